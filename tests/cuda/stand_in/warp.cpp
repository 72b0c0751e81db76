// The lanes of a warp as coroutines. A lane runs as far ahead of the others as it may, so one that reads or
// overwrites shared memory without __syncwarp gets a wrong result.
#include <ucontext.h>

#include "launch.h"
#include "stand_in.h"

namespace {

constexpr int WARP = 32, STACK_BYTES = 1 << 17;

// The compiler's own jumps: swapcontext makes a system call, and sanitisers intercept longjmp.
typedef void* Jump[5];
__attribute__((noinline)) void jump(Jump to) { __builtin_longjmp(to, 1); }
__attribute__((noinline)) void hand_over(Jump from, Jump to) {
  if (!__builtin_setjmp(from)) jump(to);
}

struct Lane {
  Jump resume;
  bool exists, has_ended;
  ucontext_t start;
  char stack[STACK_BYTES];
} lanes[WARP];

Jump scheduler;
Lane* current;
void (*lane_work)();
bool votes, last_votes;

void live() {
  for (Lane* self = current;; hand_over(self->resume, scheduler)) lane_work(), self->has_ended = true;
}

__attribute__((noinline)) void take_turn(Lane& lane) {
  current = &lane;
  if (lane.exists) return hand_over(scheduler, lane.resume);
  lane.exists = true;
  getcontext(&lane.start);
  lane.start.uc_stack = {lane.stack, 0, sizeof lane.stack};
  makecontext(&lane.start, live, 0);
  if (!__builtin_setjmp(scheduler)) setcontext(&current->start);
}

}  // namespace

void stand_in_run_warp(int count, bool reversed, void (*enter)(int), void (*work)()) {
  lane_work = work;
  for (int lane = 0; lane < count; lane++) lanes[lane].has_ended = false;
  for (int running = count, round = 0; running; last_votes = votes, round++) {
    votes = false;
    for (int turn = 0; turn < count; turn++) {
      const int lane = reversed ? count - 1 - turn : turn;
      if (lanes[lane].has_ended) continue;
      enter(lane);
      // If the first lane never waited, neither may the others, and they need no stacks of their own.
      if (!round && turn && running == count - turn) current = nullptr, work(), lanes[lane].has_ended = true;
      else take_turn(lanes[lane]);
      running -= lanes[lane].has_ended;
    }
  }
}

bool stand_in_vote(bool value) {
  if (!current) complain(0, "a lane waits for one that ended without waiting"), abort();
  votes |= value;
  hand_over(current->resume, scheduler);
  return last_votes;
}
