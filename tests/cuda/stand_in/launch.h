// What the stand-in driver hands to a kernel's host twin.
#pragma once

struct Launch {
  unsigned grid[3], block[3];
  bool reversed;  // run blocks, warps and lanes last to first
  const char* arguments;
  const unsigned *offsets, *sizes;  // of each argument, as the real module lays them out
  unsigned count;
};

// False if the host's idea of the arguments differs from the module's.
typedef bool (*TwinEntry)(const Launch&);

// From warp.cpp. The lanes of a warp take turns, each running until it ends or waits for the others.
extern "C" {
// `enter` is called whenever a lane takes its turn, and `work` once for each.
void stand_in_run_warp(int lanes, bool reversed, void (*enter)(int lane), void (*work)());
// Waits for the lanes that have not ended, and says whether any of them gave true.
bool stand_in_vote(bool value);
}
