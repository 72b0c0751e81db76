// Included before the kernels to compile them for the host, where their warps run one after another.
// Block-wide barriers, shuffles and atomics are left undefined: a kernel that used one would not compile.
#include <math.h>
#include <string.h>

#include <algorithm>
#include <tuple>

#include "launch.h"

#define __global__
#define __device__
#define __shared__ static
#define __forceinline__ inline __attribute__((always_inline))
#define __launch_bounds__(...)

using std::max, std::min;

// Inline, unlike the library's. Both ignore a NaN that comes first, which is all that the kernels rely on.
#define fminf(a, b) min<float>(b, a)
#define fmaxf(a, b) max<float>(b, a)

static float __saturatef(float value) { return value > 0 ? min(value, 1.0f) : 0; }
static float __ldg(const float* place) { return *place; }
static void __syncwarp() { stand_in_vote(false); }
static bool __any_sync(unsigned, bool value) { return stand_in_vote(value); }

struct Index {
  unsigned x, y, z;
};
static Index threadIdx, blockIdx, blockDim, gridDim;

template <class Visit>
static void for_each_index(const unsigned* size, bool reversed, Visit visit) {
  for (unsigned z = 0; z < size[2]; z++)
    for (unsigned y = 0; y < size[1]; y++)
      for (unsigned x = 0; x < size[0]; x++)
        visit(reversed ? Index{size[0] - 1 - x, size[1] - 1 - y, size[2] - 1 - z} : Index{x, y, z});
}

static void run_grid(const Launch& launch, void (*work)()) {
  static Index threads[1024], *warp;
  int count = 0;
  for_each_index(launch.block, false, [&](Index thread) { threads[count++] = thread; });
  blockDim = {launch.block[0], launch.block[1], launch.block[2]};
  gridDim = {launch.grid[0], launch.grid[1], launch.grid[2]};
  for_each_index(launch.grid, launch.reversed, [&](Index block) {
    blockIdx = block;
    for (int turn = 0, warps = (count + 31) / 32; turn < warps; turn++) {
      const int first = 32 * (launch.reversed ? warps - 1 - turn : turn);
      warp = threads + first;
      stand_in_run_warp(min(32, count - first), launch.reversed, [](int lane) { threadIdx = warp[lane]; }, work);
    }
  });
}

template <auto kernel, class... Parameters>
static bool run_kernel(void (*)(Parameters...), const Launch& launch) {
  if (launch.count != sizeof...(Parameters)) return false;
  static std::tuple<Parameters...> values;
  unsigned next = 0;
  auto take = [&](auto& value) {
    const unsigned index = next++;
    return launch.sizes[index] == sizeof value && memcpy(&value, launch.arguments + launch.offsets[index], sizeof value);
  };
  if (!std::apply([&](auto&... value) { return (take(value) && ...); }, values)) return false;
  run_grid(launch, [] { std::apply(kernel, values); });
  return true;
}

#define TWIN_ENTRY(name) \
  extern "C" bool twin_##name(const Launch& launch) { return run_kernel<name>(name, launch); }
