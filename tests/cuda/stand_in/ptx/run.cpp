// Blocks, warps and barriers. A thread runs as far ahead of the others as it may.
#include <algorithm>
#include <numeric>
#include <random>

#include "machine.h"

namespace ptx {
namespace {

std::vector<unsigned> shuffled(size_t count) {
  static std::mt19937 random(1);
  std::vector<unsigned> order(count);
  std::iota(order.begin(), order.end(), 0);
  std::shuffle(order.begin(), order.end(), random);
  return order;
}

// Sets three special registers to the x, y and z of the index-th place in a box.
void set_place(Thread& thread, Slot first, unsigned index, const unsigned* box) {
  for (int axis = 0; axis < 3; index /= box[axis++]) thread.set(first + axis, index % box[axis]);
}

void run_until_it_waits(const Kernel& kernel, Thread& thread) {
  try {
    while (thread.state == Thread::RUNNING) {
      const Statement& statement = kernel.statements.at(thread.next++);
      if (statement.guard == NO_SLOT || thread.get<bool>(statement.guard) == statement.runs_if)
        kernel.actions[thread.next - 1](thread);
    }
  } catch (const Fault& fault) {
    throw Fault(std::string(fault.what()) + ", at `" + kernel.statements[thread.next - 1].text + "`");
  }
}

// Lets a warp past the barrier or the vote at which its lanes wait. False if they have all ended.
bool release(Thread* lanes, size_t count) {
  Thread* const end = lanes + count;
  if (std::all_of(lanes, end, [](const Thread& lane) { return lane.state == Thread::ENDED; })) return false;
  if (count < WARP || std::any_of(lanes, end, [&](const Thread& lane) { return lane.next != lanes->next; }))
    throw Fault("only some lanes of a warp reach a barrier");
  const bool outcome = std::any_of(lanes, end, [](const Thread& lane) { return lane.vote; });
  if (lanes->state == Thread::AT_BARRIER) lanes->memory->pass_barrier(lanes->warp);  // a vote orders no memory
  for (Thread* lane = lanes; lane < end; lane++) {
    if (lane->state == Thread::AT_VOTE) lane->set(lane->tally, outcome);
    lane->state = Thread::RUNNING;
  }
  return true;
}

void run_block(const Kernel& kernel, std::vector<Thread>& threads) {
  const std::vector<unsigned> order = shuffled(threads.size());
  for (bool goes_on = true; goes_on;) {
    for (unsigned index : order) run_until_it_waits(kernel, threads[index]);
    goes_on = false;
    for (size_t first = 0; first < threads.size(); first += WARP)
      goes_on |= release(&threads[first], std::min<size_t>(WARP, threads.size() - first));
  }
}

}  // namespace

size_t run(const Kernel& kernel, const Launch& launch) {
  Memory memory(launch, kernel.shared_bytes);
  std::vector<Thread> threads(launch.block[0] * launch.block[1] * launch.block[2], Thread{kernel.registers, &memory});
  if (threads.size() > kernel.most_threads) throw Fault("a block is larger than the kernel's launch bounds");
  for (unsigned index = 0; index < threads.size(); index++) {
    Thread& thread = threads[index];
    thread.warp = index / WARP;
    set_place(thread, TID, index, launch.block);
    for (int axis = 0; axis < 3; axis++) thread.set(NTID + axis, launch.block[axis]), thread.set(NCTAID + axis, launch.grid[axis]);
  }
  uint32_t started = 0;
  for (unsigned block : shuffled(size_t(launch.grid[0]) * launch.grid[1] * launch.grid[2])) {
    memory.begin_block();
    for (Thread& thread : threads) {
      thread.id = ++started, thread.next = 0, thread.state = Thread::RUNNING;
      set_place(thread, CTAID, block, launch.grid);
    }
    run_block(kernel, threads);
  }
  return memory.bytes_moved;
}

}  // namespace ptx
