// Included before a .cu file to compile it for the host, where its threads run one after another.
// Barriers, shuffles, atomics and shared memory are left undefined: a kernel that used one would not compile.
#include <math.h>
#include <string.h>

#include <tuple>

#include "launch.h"

#define __global__
#define __device__
#define __forceinline__ inline __attribute__((always_inline))
#define __launch_bounds__(...)

struct Index {
  unsigned x, y, z;
};
static Index threadIdx, blockIdx, blockDim;

template <class Visit>
static void for_each_index(const unsigned* size, bool reversed, Index& index, Visit visit) {
  for (unsigned z = 0; z < size[2]; z++)
    for (unsigned y = 0; y < size[1]; y++)
      for (unsigned x = 0; x < size[0]; x++) {
        index = reversed ? Index{size[0] - 1 - x, size[1] - 1 - y, size[2] - 1 - z} : Index{x, y, z};
        visit();
      }
}

template <class... Parameters>
static bool run_kernel(void (*kernel)(Parameters...), const Launch& launch) {
  if (launch.count != sizeof...(Parameters)) return false;
  std::tuple<Parameters...> values;
  unsigned next = 0;
  auto take = [&](auto& value) {
    const unsigned index = next++;
    return launch.sizes[index] == sizeof value && memcpy(&value, launch.arguments + launch.offsets[index], sizeof value);
  };
  if (!std::apply([&](auto&... value) { return (take(value) && ...); }, values)) return false;
  blockDim = {launch.block[0], launch.block[1], launch.block[2]};
  for_each_index(launch.grid, launch.reversed, blockIdx, [&] {
    for_each_index(launch.block, launch.reversed, threadIdx, [&] { std::apply(kernel, values); });
  });
  return true;
}

#define TWIN_ENTRY(name) \
  extern "C" bool twin_##name(const Launch& launch) { return run_kernel(name, launch); }
