// What the stand-in driver hands to a kernel's host twin.
#pragma once

struct Launch {
  unsigned grid[3], block[3];
  bool reversed;  // run blocks and threads last to first
  const char* arguments;
  const unsigned *offsets, *sizes;  // of each argument, as the real cubin lays them out
  unsigned count;
};

// False if the host's idea of the arguments differs from the cubin's.
typedef bool (*TwinEntry)(const Launch&);
