// From a kernel's text to its statements, with a slot for each operand.
#include <sstream>

#include "machine.h"

namespace ptx {
namespace {

constexpr uint64_t UNSET = ~0ull;  // a NaN, as a float or a double

bool begins(const std::string& text, const char* start) { return text.rfind(start, 0) == 0; }

std::vector<std::string> split(std::string text, const std::string& separators) {
  for (char& letter : text) letter = separators.find(letter) == std::string::npos ? letter : ' ';
  std::istringstream stream(text);
  std::vector<std::string> parts;
  for (std::string part; stream >> part;) parts.push_back(part);
  return parts;
}

// Each statement or label, without comments, and without the braces that only open or close a scope.
std::vector<std::string> statements_in(const std::string& body) {
  std::vector<std::string> found(1);
  for (size_t k = 0; k < body.size(); k++) {
    if (!body.compare(k, 2, "//")) k = std::min(body.find('\n', k), body.size() - 1);
    const char letter = isspace(body[k]) ? ' ' : body[k];
    if (found.back().empty() && strchr(" {}", letter)) continue;
    if (letter != ';') found.back() += letter;
    if (letter == ';' || (letter == ':' && found.back()[0] == '$' && found.back().find(' ') == std::string::npos)) found.emplace_back();
  }
  found.pop_back();
  return found;
}

class Parser {
 public:
  Parser(const std::string& name, const std::vector<unsigned>& offsets) {
    for (const char* special : {"%tid.", "%ntid.", "%ctaid.", "%nctaid."})
      for (const char axis : {'x', 'y', 'z'}) slot_of(special + std::string(1, axis));
    for (size_t index = 0; index < offsets.size(); index++) define(name + "_param_" + std::to_string(index), offsets[index]);
  }

  void read(const std::string& text) {
    if (text.back() == ':') labels_[text.substr(0, text.size() - 1)] = kernel_.statements.size();
    else if (begins(text, ".shared")) declare_shared(split(text, "[]"));
    else if (begins(text, ".reg")) declare_registers(split(text, ","));
    else if (!begins(text, ".pragma")) read_instruction(text);
  }

  Kernel finish() {
    for (Statement& statement : kernel_.statements) {
      if (statement.words[0] == "bra") statement.target = labels_.at(split(statement.text, "").back());
      kernel_.actions.push_back(action_for(statement));
    }
    return std::move(kernel_);
  }

 private:
  Slot define(const std::string& name, uint64_t value) {
    kernel_.registers.push_back(value);
    return slots_[name] = Slot(kernel_.registers.size() - 1);
  }

  // Integers are in decimal or hexadecimal, and 0f or 0d comes before the bits of a float or a double.
  Slot slot_of(const std::string& name) {
    if (slots_.count(name)) return slots_[name];
    if (begins(name, "0f") || begins(name, "0d")) return define(name, std::stoull(name.substr(2), nullptr, 16));
    if (isdigit(name[0]) || name[0] == '-') return define(name, std::stoull(name, nullptr, 0));
    const bool is_special = kernel_.registers.size() < SPECIAL_SLOTS;
    if (is_special || (name[0] == '%' && isdigit(name.back())) || name == "_") return define(name, UNSET);
    throw Fault("the machine does not know the operand " + name);
  }

  // .shared .align 16 .b8 name[bytes]
  void declare_shared(const std::vector<std::string>& words) {
    const size_t alignment = std::stoul(words.at(2)), start = (kernel_.shared_bytes + alignment - 1) / alignment * alignment;
    define(words.at(4), start);
    kernel_.shared_bytes = start + std::stoul(words.at(5));
  }

  // Numbered registers, as in `.reg .f32 %f<12>`, get their slots when they are first used.
  void declare_registers(const std::vector<std::string>& words) {
    for (size_t k = 2; k < words.size(); k++)
      if (words[k].back() != '>') define(words[k], UNSET);
  }

  void read_instruction(const std::string& text) {
    Statement statement{text};
    std::istringstream stream(text);
    std::string word, rest;
    stream >> word;
    if (word[0] == '@') {
      statement.runs_if = word[1] != '!';
      statement.guard = slot_of(word.substr(statement.runs_if ? 1 : 2));
      stream >> word;
    }
    statement.words = split(word, ".");
    if (word[0] == '.') throw Fault("the machine does not know `" + text + "`");
    while (statement.words[0] != "bra" && stream >> std::ws && !stream.eof()) {
      const char opening = stream.peek();
      std::getline(stream, rest, opening == '{' ? '}' : ',');
      if (opening == '[' && rest.find('+') == std::string::npos) rest += "+0";
      std::vector<Slot> slots;
      for (const std::string& name : split(rest, "{[],+")) slots.push_back(slot_of(name));
      if (!slots.empty()) statement.operands.push_back(slots);
    }
    kernel_.statements.push_back(statement);
  }

  Kernel kernel_;
  std::map<std::string, Slot> slots_;
  std::map<std::string, size_t> labels_;
};

}  // namespace

Kernel parse(const std::string& module, const std::string& name, const std::vector<unsigned>& offsets) {
  const size_t entry = module.find(".entry " + name + "("), body = module.find("\n{", entry);
  size_t end = body + 1;
  for (int depth = 0; (depth += (module.at(end) == '{') - (module[end] == '}'));) end++;
  Parser parser(name, offsets);
  for (const std::string& text : statements_in(module.substr(body, end - body))) parser.read(text);
  Kernel kernel = parser.finish();
  if (const size_t bound = module.find(".maxntid", entry); bound < body)
    kernel.most_threads = std::stoul(module.substr(bound + strlen(".maxntid"), 8));
  return kernel;
}

}  // namespace ptx
