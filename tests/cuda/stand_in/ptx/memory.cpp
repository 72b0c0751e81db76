// The checks on each load and store. They hold for every order of the threads, and not only the one that was run.
#include <algorithm>

#include "../stand_in.h"
#include "machine.h"

namespace ptx {

Memory::Memory(const Launch& launch, size_t shared_bytes)
    : arguments_(launch.arguments, launch.offsets[launch.count - 1] + launch.sizes[launch.count - 1]),
      shared_(shared_bytes),
      shared_record_(shared_bytes) {}

void Memory::begin_block() {
  std::fill(shared_record_.begin(), shared_record_.end(), SharedByte{});
  barriers_.fill(0);
}

// Records an access, and says whether another thread has written the byte, or has read what this one now writes.
template <class Byte>
static bool conflicts(Byte& byte, Access access, uint32_t id, uint32_t several) {
  const bool found = (byte.writer && byte.writer != id) || (access == WRITE && byte.reader && byte.reader != id);
  if (access == WRITE) byte.writer = id;
  else byte.reader = byte.reader && byte.reader != id ? several : id;
  return found;
}

// Nothing orders two threads' accesses to global memory, since the kernels have no atomics and no fences.
void Memory::touch(GlobalByte& byte, Access access, const Thread& thread) {
  bytes_moved += (access == WRITE ? byte.writer : byte.reader) == NOBODY;
  if (conflicts(byte, access, thread.id, SEVERAL)) throw Fault("a race in global memory");
  byte.is_read_only |= access == READ_ONLY;
  if (byte.is_read_only && byte.writer) throw Fault("memory that is read through the read-only cache is also written");
}

// The only barrier is a warp's, so shared memory may pass only between its lanes.
void Memory::touch(SharedByte& byte, Access access, const Thread& thread) {
  if (byte.warp >= 0 && byte.warp != int(thread.warp)) throw Fault("a race in shared memory, between warps");
  if (byte.warp < 0 && access != WRITE) throw Fault("shared memory is read before it is written, with no barrier between two lanes");
  if (byte.barriers != barriers_[thread.warp]) byte = {NOBODY, NOBODY, barriers_[thread.warp]};
  byte.warp = thread.warp;
  if (conflicts(byte, access, thread.id, SEVERAL)) throw Fault("a race in shared memory, with no barrier between two lanes");
}

char* Memory::at(Space space, Access access, const Thread& thread, uint64_t address, size_t size) {
  if (space == SHARED) address = uint32_t(address);
  if (address % size) throw Fault("a misaligned access");
  const size_t end = space == SHARED ? shared_.size() : arguments_.size();
  if (space == GLOBAL ? !stand_in_holds(address, size) : address >= end || address + size > end)
    throw Fault("an access out of bounds");
  if (space == PARAMETER) return arguments_.data() + address;
  if (space == SHARED) {
    for (size_t k = 0; k < size; k++) touch(shared_record_[address + k], access, thread);
    return shared_.data() + address;
  }
  auto& page = global_record_[address / PAGE];  // an aligned access lies within one
  for (size_t k = 0; k < size; k++) touch(page[address % PAGE + k], access, thread);
  return reinterpret_cast<char*>(address);
}

}  // namespace ptx
