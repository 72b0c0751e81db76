// A machine that runs the PTX that NVRTC makes, one instruction at a time, with its threads in a shuffled order.
// It stops at the first access that is out of bounds, misaligned or in a race, and at a barrier that only some
// lanes of a warp reach. It knows the instructions that our kernels need, and refuses any other by name.
//
//   parse.cpp          text to statements         memory.cpp   the checks on each load and store
//   instructions.cpp   what each statement does   run.cpp      blocks, warps and barriers
#pragma once

#include <array>
#include <cstdint>
#include <cstring>
#include <functional>
#include <map>
#include <memory>
#include <stdexcept>
#include <string>
#include <type_traits>
#include <unordered_map>
#include <vector>

#include "../launch.h"

namespace ptx {

constexpr unsigned WARP = 32;

struct Fault : std::runtime_error {
  using std::runtime_error::runtime_error;
};

// Every operand is a slot in a thread's registers. Constants and the special registers have slots too.
using Slot = int;
enum SpecialSlot { TID = 0, NTID = 3, CTAID = 6, NCTAID = 9, SPECIAL_SLOTS = 12 };  // each as x, y and z
constexpr Slot NO_SLOT = -1;

class Memory;

struct Thread {
  enum State { RUNNING, AT_BARRIER, AT_VOTE, ENDED };

  std::vector<uint64_t> registers;
  Memory* memory;
  uint32_t id;  // from 1, and unique within a launch
  unsigned warp;
  size_t next;  // instruction
  State state;
  bool vote;
  Slot tally;  // where the outcome of the vote goes

  template <class T>
  T get(Slot slot) const {
    if constexpr (std::is_same_v<T, bool>) return registers[slot] & 1;
    T value;
    memcpy(&value, &registers[slot], sizeof value);
    return value;
  }

  template <class T>
  void set(Slot slot, T value) {
    if constexpr (std::is_integral_v<T>) registers[slot] = value;  // extends a sign, as a load of a narrow type does
    else memcpy(&registers[slot], &value, sizeof value);
  }
};

// For example, `@!%p1 ld.global.v2.f32 {%f1, %f2}, [%rd3+8]`.
struct Statement {
  std::string text;
  std::vector<std::string> words;           // ld, global, v2, f32
  std::vector<std::vector<Slot>> operands;  // a vector has several slots, and an address a base and an offset
  Slot guard = NO_SLOT;
  bool runs_if = true;  // the guard's value
  size_t target = 0;    // of a branch
};

using Action = std::function<void(Thread&)>;
Action action_for(const Statement&);

struct Kernel {
  std::vector<Statement> statements;
  std::vector<Action> actions;
  std::vector<uint64_t> registers;  // at a thread's start
  size_t shared_bytes = 0;
  unsigned most_threads = 1024;
};

// `offsets` are those of the kernel's arguments.
Kernel parse(const std::string& module, const std::string& name, const std::vector<unsigned>& offsets);

// Runs a launch, and gives the bytes of global memory that it read plus those that it wrote, each counted once.
size_t run(const Kernel&, const Launch&);

enum Space { PARAMETER, SHARED, GLOBAL };
enum Access { READ, READ_ONLY, WRITE };  // the second is ld.global.nc, whose cache sees no writes

// The memory of one launch, with a record of who has touched each byte.
class Memory {
 public:
  Memory(const Launch& launch, size_t shared_bytes);
  void begin_block();
  void pass_barrier(unsigned warp) { barriers_[warp]++; }
  // The place on the host of these bytes, once the access has passed its checks.
  char* at(Space, Access, const Thread&, uint64_t address, size_t size);

  size_t bytes_moved = 0;

 private:
  // A thread's id, or none, or several. For shared memory, also how many barriers its warp had passed.
  static constexpr uint32_t NOBODY = 0, SEVERAL = ~0u;
  struct GlobalByte {
    uint32_t writer = NOBODY, reader = NOBODY;
    bool is_read_only = false;
  };
  struct SharedByte {
    uint32_t writer = NOBODY, reader = NOBODY, barriers = 0;
    int warp = -1;
  };
  static constexpr size_t PAGE = 4096;

  void touch(GlobalByte&, Access, const Thread&);
  void touch(SharedByte&, Access, const Thread&);

  std::string arguments_;
  std::vector<char> shared_;
  std::vector<SharedByte> shared_record_;
  std::unordered_map<uint64_t, std::array<GlobalByte, PAGE>> global_record_;
  std::array<uint32_t, 1024 / WARP> barriers_;
};

}  // namespace ptx
