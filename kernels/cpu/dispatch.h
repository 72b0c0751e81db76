// Which of the compiled kernels this processor can run.
#pragma once

#include <cstring>
#include <vector>

#include "tiles.h"

struct KernelSet {
  const char* name;
  const TileKernels *cone, *fan;
};

// The fastest first. "portable" has 128-bit vectors. On x86-64 their shuffle takes SSSE3, and "SSE2" is for
// the virtual machines that hide it.
inline std::vector<KernelSet> usable_kernels() {
  std::vector<KernelSet> sets;
#ifdef WITH_X86_KERNELS
  const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (has_avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
    sets.push_back({"AVX-512", &avx512_kernels, &avx2_kernels});
  if (has_avx2) sets.push_back({"AVX2", &avx2_kernels, &avx2_kernels});
  if (__builtin_cpu_supports("ssse3")) sets.push_back({"portable", &ssse3_kernels, &ssse3_kernels});
  sets.push_back({"SSE2", &portable_kernels, &portable_kernels});
#else
  sets.push_back({"portable", &portable_kernels, &portable_kernels});
#endif
  return sets;
}

// Null if there are none of that name.
inline const TileKernels* find_kernels(const char* name, bool fan_beam) {
  for (const KernelSet& set : usable_kernels())
    if (!std::strcmp(set.name, name)) return fan_beam ? set.fan : set.cone;
  return nullptr;
}
