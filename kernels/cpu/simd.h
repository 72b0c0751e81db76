// Eight-lane vectors: AVX2 where the compiler targets it, and generic vector types elsewhere.
// Everything is static, so that no AVX2 code can be linked into the portable path.
#pragma once

#include <math.h>
#include <stdint.h>
#include <string.h>
#ifdef __AVX2__
#include <immintrin.h>
#endif

#define INLINE static inline __attribute__((always_inline))

constexpr int LANES = 8;
typedef float Vec __attribute__((vector_size(32)));
typedef int32_t Ints __attribute__((vector_size(32)));
typedef uint32_t Bits __attribute__((vector_size(32)));
typedef float Quad __attribute__((vector_size(16)));
typedef float LooseVec __attribute__((vector_size(32), aligned(4)));
typedef float LooseQuad __attribute__((vector_size(16), aligned(4)));

INLINE Vec load(const float* from) { return *reinterpret_cast<const LooseVec*>(from); }
INLINE void store(float* to, Vec value) { *reinterpret_cast<LooseVec*>(to) = value; }
INLINE Vec splat(float a) { return Vec{a, a, a, a, a, a, a, a}; }
INLINE Vec lane_numbers() { return Vec{0, 1, 2, 3, 4, 5, 6, 7}; }
INLINE Vec to_floats(Ints a) { return __builtin_convertvector(a, Vec); }
INLINE Ints truncate_lanes(Vec a) { return __builtin_convertvector(a, Ints); }

#ifdef __AVX2__

INLINE Vec lesser(Vec a, Vec b) { return _mm256_min_ps(a, b); }
INLINE Vec greater(Vec a, Vec b) { return _mm256_max_ps(a, b); }
INLINE Vec root(Vec a) { return _mm256_sqrt_ps(a); }
INLINE Vec round_down(Vec a) { return _mm256_floor_ps(a); }
INLINE bool any_above(Vec a, float limit) { return _mm256_movemask_ps((Vec)(a > limit)) != 0; }

// window[index % 8] for each lane: a permute, which is several times cheaper than a gather.
INLINE Vec pick(const float* window, Bits index) {
  return _mm256_permutevar8x32_ps(load(window), (__m256i)index);
}

INLINE void transpose_quads(Vec v[4]) {
  const Vec a = _mm256_unpacklo_ps(v[0], v[1]), b = _mm256_unpackhi_ps(v[0], v[1]);
  const Vec c = _mm256_unpacklo_ps(v[2], v[3]), d = _mm256_unpackhi_ps(v[2], v[3]);
  v[0] = _mm256_shuffle_ps(a, c, 0x44), v[1] = _mm256_shuffle_ps(a, c, 0xee);
  v[2] = _mm256_shuffle_ps(b, d, 0x44), v[3] = _mm256_shuffle_ps(b, d, 0xee);
}

// taps[k][lane] = quads[4 index[lane] + k]
INLINE void gather_quads(const float* quads, const int32_t* index, Vec taps[4]) {
  for (int i = 0; i < 4; i++) taps[i] = _mm256_loadu2_m128(quads + 4 * index[i + 4], quads + 4 * index[i]);
  transpose_quads(taps);
}

// quads[4 index[lane] + k] += taps[k][lane]
INLINE void scatter_quads(float* quads, const int32_t* index, Vec taps[4]) {
  transpose_quads(taps);
  for (int i = 0; i < 4; i++) {
    *reinterpret_cast<LooseQuad*>(quads + 4 * index[i]) += _mm256_castps256_ps128(taps[i]);
    *reinterpret_cast<LooseQuad*>(quads + 4 * index[i + 4]) += _mm256_extractf128_ps(taps[i], 1);
  }
}

#else

#define EACH_LANE(expression)                              \
  Vec result;                                              \
  for (int i = 0; i < LANES; i++) result[i] = (expression); \
  return result

INLINE Vec lesser(Vec a, Vec b) { EACH_LANE(a[i] < b[i] ? a[i] : b[i]); }
INLINE Vec greater(Vec a, Vec b) { EACH_LANE(a[i] > b[i] ? a[i] : b[i]); }
INLINE Vec root(Vec a) { EACH_LANE(sqrtf(a[i])); }
INLINE Vec round_down(Vec a) { EACH_LANE(floorf(a[i])); }
INLINE Vec pick(const float* window, Bits index) { EACH_LANE(window[index[i] % LANES]); }

INLINE bool any_above(Vec a, float limit) {
  bool found = false;
  for (int i = 0; i < LANES; i++) found |= a[i] > limit;
  return found;
}

INLINE void gather_quads(const float* quads, const int32_t* index, Vec taps[4]) {
  for (int i = 0; i < LANES; i++)
    for (int k = 0; k < 4; k++) taps[k][i] = quads[4 * index[i] + k];
}

INLINE void scatter_quads(float* quads, const int32_t* index, Vec taps[4]) {
  for (int i = 0; i < LANES; i++)
    for (int k = 0; k < 4; k++) quads[4 * index[i] + k] += taps[k][i];
}

#endif
