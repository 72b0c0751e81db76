// What each instruction does, after NVIDIA's "Parallel Thread Execution ISA". The approximate ones are exact here.
#include <algorithm>
#include <cmath>
#include <limits>

#include "machine.h"

namespace ptx {
namespace {

bool has(const Statement& s, const char* word) { return std::count(s.words.begin() + 1, s.words.end(), word); }
Slot operand(const Statement& s, size_t index) { return s.operands.at(index).at(0); }

// Calls make(T{}) for the type of this name, such as f32.
template <class Make>
auto for_type(const std::string& name, Make make) -> decltype(make(0.0f)) {
  const std::string bits = name.substr(1);
  if (name == "f32") return make(float{});
  if (name == "f64") return make(double{});
  if (bits == "8") return name[0] == 's' ? make(int8_t{}) : make(uint8_t{});
  if (bits == "16" && name[0] != 'f') return name[0] == 's' ? make(int16_t{}) : make(uint16_t{});
  if (bits == "32") return name[0] == 's' ? make(int32_t{}) : make(uint32_t{});
  if (bits == "64") return name[0] == 's' ? make(int64_t{}) : make(uint64_t{});
  return {};
}

// The action that sets the first operand to a function of the others, which are read as `Inputs`.
template <class... Inputs, class Function>
Action computing(const Statement& s, Function function) {
  if (s.operands.size() != sizeof...(Inputs) + 1) return {};
  std::array<Slot, sizeof...(Inputs)> slots;
  for (size_t k = 0; k < slots.size(); k++) slots[k] = operand(s, k + 1);
  return [=, result = operand(s, 0)](Thread& thread) {
    size_t k = 0;
    thread.set(result, std::apply(function, std::tuple<Inputs...>{thread.get<Inputs>(slots[k++])...}));
  };
}

// Each name is for ordered operands, and with a `u` after it also holds if either is a NaN.
template <class T>
Action comparison(const Statement& s) {
  static const std::map<std::string, std::string> orders{{"eq", "="},  {"ne", "<>"}, {"lt", "<"}, {"le", "<="}, {"gt", ">"},
                                                         {"ge", ">="}, {"nan", ""},  {"num", "<=>"}};
  const std::string name = s.words[1];
  const bool unordered = name.back() == 'u' || name == "nan";
  const auto found = orders.find(name.back() == 'u' ? name.substr(0, 2) : name);
  if (found == orders.end()) return {};
  auto holds = [&](char order) { return found->second.find(order) != std::string::npos; };
  return computing<T, T>(s, [less = holds('<'), equal = holds('='), greater = holds('>'), unordered](T a, T b) {
    return a < b ? less : a == b ? equal : a > b ? greater : unordered;
  });
}

template <class T>
Action real_arithmetic(const Statement& s) {
  const std::string name = s.words[0];
  if (name == "fma" && has(s, "rm"))  // rounded down
    return computing<T, T, T>(s, [](T a, T b, T c) {
      const long double exact = static_cast<long double>(a) * b + c;
      return T(exact) > exact ? std::nextafter(T(exact), -std::numeric_limits<T>::infinity()) : T(exact);
    });
  if (has(s, "rm") || has(s, "rp") || has(s, "rz") || has(s, "sat")) return {};
  if (name == "fma") return computing<T, T, T>(s, [](T a, T b, T c) { return std::fma(a, b, c); });
  if (name == "add") return computing<T, T>(s, std::plus<T>());
  if (name == "sub") return computing<T, T>(s, std::minus<T>());
  if (name == "mul") return computing<T, T>(s, std::multiplies<T>());
  if (name == "div") return computing<T, T>(s, std::divides<T>());
  if (name == "min") return computing<T, T>(s, [](T a, T b) { return std::fmin(a, b); });
  if (name == "max") return computing<T, T>(s, [](T a, T b) { return std::fmax(a, b); });
  if (name == "neg") return computing<T>(s, std::negate<T>());
  if (name == "abs") return computing<T>(s, [](T a) { return std::abs(a); });
  if (name == "rcp") return computing<T>(s, [](T a) { return 1 / a; });
  if (name == "sqrt") return computing<T>(s, [](T a) { return std::sqrt(a); });
  if (name == "ex2") return computing<T>(s, [](T a) { return std::exp2(a); });
  return {};
}

// Sums and products are taken unsigned, where C++ too wraps around.
template <class T>
Action integer_arithmetic(const Statement& s) {
  using Wide = std::conditional_t<std::is_signed_v<T>, __int128, unsigned __int128>;
  constexpr uint32_t BITS = 8 * sizeof(T);
  const std::string name = s.words[0];
  if (name == "add") return computing<T, T>(s, [](uint64_t a, uint64_t b) { return T(a + b); });
  if (name == "sub") return computing<T, T>(s, [](uint64_t a, uint64_t b) { return T(a - b); });
  if (name == "neg") return computing<T>(s, [](uint64_t a) { return T(-a); });
  if (name == "mul" && has(s, "hi")) return computing<T, T>(s, [](Wide a, Wide b) { return T(a * b >> BITS); });
  // A register keeps 64 bits, of which a narrower instruction reads the lowest. So `lo` and `wide` are the same.
  if (name == "mul") return computing<T, T>(s, std::multiplies<uint64_t>());
  if (name == "mad" && !has(s, "hi"))
    return computing<T, T, uint64_t>(s, [](uint64_t a, uint64_t b, uint64_t c) { return a * b + c; });
  if (name == "div" || name == "rem")
    return computing<T, T>(s, [remainder = name == "rem"](T a, T b) {
      return b ? T(remainder ? a % b : a / b) : throw Fault("a division by zero");
    });
  if (name == "min") return computing<T, T>(s, [](T a, T b) { return std::min(a, b); });
  if (name == "max") return computing<T, T>(s, [](T a, T b) { return std::max(a, b); });
  if (name == "abs") return computing<T>(s, [](int64_t a) { return T(a < 0 ? -a : a); });
  if (name == "and") return computing<T, T>(s, std::bit_and<T>());
  if (name == "or") return computing<T, T>(s, std::bit_or<T>());
  if (name == "xor") return computing<T, T>(s, std::bit_xor<T>());
  if (name == "not") return computing<T>(s, std::bit_not<T>());
  if (name == "shl") return computing<T, uint32_t>(s, [](uint64_t a, uint32_t by) { return T(by < BITS ? a << by : 0); });
  if (name == "shr") return computing<T, uint32_t>(s, [](Wide a, uint32_t by) { return T(a >> (by < BITS ? by : BITS)); });
  return {};
}

Action logic(const Statement& s) {
  const std::string name = s.words[0];
  if (name == "mov") return computing<bool>(s, [](bool a) { return a; });
  if (name == "not") return computing<bool>(s, std::logical_not<bool>());
  if (name == "and") return computing<bool, bool>(s, std::logical_and<bool>());
  if (name == "or") return computing<bool, bool>(s, std::logical_or<bool>());
  if (name == "xor") return computing<bool, bool>(s, std::not_equal_to<bool>());
  return {};
}

// A long double holds every value of every type exactly.
Action conversion(const Statement& s) {
  using Reader = std::function<long double(const Thread&)>;
  const Slot result = operand(s, 0), source = operand(s, 1);
  const std::string from = s.words.back(), to = s.words.end()[-2];
  if (from[0] != 'f' && to[0] != 'f')
    return for_type(from, [&](auto zero) { return computing<decltype(zero)>(s, [](auto value) { return value; }); });
  const Reader read = for_type(from, [=](auto zero) -> Reader {
    return [=](const Thread& thread) { return thread.get<decltype(zero)>(source); };
  });
  long double (*round)(long double) = has(s, "rmi") ? floorl : has(s, "rpi") ? ceill : has(s, "rzi") ? truncl
                                      : has(s, "rni") ? nearbyintl : nullptr;
  if (!read || has(s, "rm") || has(s, "rp") || has(s, "rz")) return {};
  return for_type(to, [&](auto zero) -> Action {
    using T = decltype(zero);
    const bool saturates = has(s, "sat"), clamps = saturates || std::is_integral_v<T>;
    const long double low = saturates ? 0 : std::numeric_limits<T>::lowest(), high = saturates ? 1 : std::numeric_limits<T>::max();
    return [=](Thread& thread) {
      const long double value = round ? round(read(thread)) : read(thread);
      thread.set(result, T(!clamps ? value : std::isnan(value) ? 0 : std::clamp(value, low, high)));
    };
  });
}

template <class T>
Action transfer(const Statement& s) {
  if (!has(s, "param") && !has(s, "shared") && !has(s, "global")) return {};
  const Space space = has(s, "param") ? PARAMETER : has(s, "shared") ? SHARED : GLOBAL;
  const Access access = s.words[0] == "st" ? WRITE : has(s, "nc") ? READ_ONLY : READ;
  return [=, place = s.operands.at(access != WRITE), values = s.operands.at(access == WRITE)](Thread& thread) {
    const uint64_t address = thread.get<uint64_t>(place[0]) + thread.get<uint64_t>(place[1]);
    char* bytes = thread.memory->at(space, access, thread, address, sizeof(T) * values.size());
    for (Slot slot : values) {
      T value = thread.get<T>(slot);
      if (access == WRITE) memcpy(bytes, &value, sizeof value);
      else memcpy(&value, bytes, sizeof value), thread.set(slot, value);
      bytes += sizeof value;
    }
  };
}

// A copy, which may also join several registers into one, or cut one into several.
Action move(const Statement& s) {
  const std::vector<Slot> to = s.operands.at(0), from = s.operands.at(1);
  if (to.size() == 1 && from.size() == 1) return computing<uint64_t>(s, [](uint64_t bits) { return bits; });
  const size_t bytes = std::stoul(s.words.back().substr(1)) / 8;
  return [=](Thread& thread) {
    char whole[8];
    for (size_t k = 0, each = bytes / from.size(); k < from.size(); k++) memcpy(whole + k * each, &thread.registers[from[k]], each);
    for (size_t k = 0, each = bytes / to.size(); k < to.size(); k++) memcpy(&thread.registers[to[k]], whole + k * each, each);
  };
}

Action warp_barrier(const Statement& s) {
  const bool votes = s.words[0] == "vote";
  if (votes ? !has(s, "any") : !has(s, "warp")) return {};
  return [=, mask = s.operands.back()[0], tally = operand(s, 0), ballot = operand(s, votes)](Thread& thread) {
    if (thread.get<uint32_t>(mask) != ~0u) throw Fault("the machine has barriers only for whole warps");
    thread.state = votes ? Thread::AT_VOTE : Thread::AT_BARRIER;
    thread.tally = tally, thread.vote = votes && thread.get<bool>(ballot);
  };
}

Action known_action(const Statement& s) {
  const std::string name = s.words[0];
  if (name == "bra") return [target = s.target](Thread& thread) { thread.next = target; };
  if (name == "ret") return [](Thread& thread) { thread.state = Thread::ENDED; };
  if (name == "bar" || name == "vote") return warp_barrier(s);
  if (s.words.back() == "pred") return logic(s);
  if (name == "mov" || (name == "cvta" && has(s, "global"))) return move(s);
  if (name == "selp") return computing<uint64_t, uint64_t, bool>(s, [](uint64_t a, uint64_t b, bool p) { return p ? a : b; });
  if (name == "cvt") return conversion(s);
  return for_type(s.words.back(), [&](auto zero) -> Action {
    using T = decltype(zero);
    if (name == "ld" || name == "st") return transfer<T>(s);
    if (name == "setp") return comparison<T>(s);
    if constexpr (std::is_floating_point_v<T>) return real_arithmetic<T>(s);
    else return integer_arithmetic<T>(s);
  });
}

}  // namespace

Action action_for(const Statement& statement) {
  const Action action = known_action(statement);
  return action ? action : throw Fault("the machine does not know `" + statement.text + "`");
}

}  // namespace ptx
