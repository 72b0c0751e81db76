// Vectors as wide as the target's registers: 16 floats with AVX-512, 8 with AVX2, and else 4, which the
// compiler's generic vector types turn into NEON, SSE or whatever there is.
// Everything is static, so that no code for one instruction set can be linked into another's kernels.
#pragma once

#include <math.h>
#include <stdint.h>
#if defined(__SSE2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#define METHOD inline __attribute__((always_inline))
#define INLINE static METHOD

#if defined(__AVX512F__)
constexpr int LANES = 16;
#elif defined(__AVX2__)
constexpr int LANES = 8;
#else
constexpr int LANES = 4;
#endif

typedef float Vec __attribute__((vector_size(4 * LANES)));
typedef int32_t Ints __attribute__((vector_size(4 * LANES)));
typedef uint32_t Bits __attribute__((vector_size(4 * LANES)));
typedef float Quad __attribute__((vector_size(16)));
typedef float LooseVec __attribute__((vector_size(4 * LANES), aligned(4)));
typedef float LooseQuad __attribute__((vector_size(16), aligned(4)));

INLINE Vec load(const float* from) { return *reinterpret_cast<const LooseVec*>(from); }
INLINE void store(float* to, Vec value) { *reinterpret_cast<LooseVec*>(to) = value; }
INLINE Vec splat(float a) { return a - Vec{}; }
INLINE Vec between(Vec a, Vec b, Vec share) { return a + share * (b - a); }
INLINE Vec to_floats(Ints a) { return __builtin_convertvector(a, Vec); }
INLINE Ints truncate_lanes(Vec a) { return __builtin_convertvector(a, Ints); }

INLINE Vec lane_numbers() {
  static const float numbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return load(numbers);
}

#ifdef __clang__
#define SHUFFLE __builtin_shufflevector
#else  // GCC has had Clang's form only since version 12
typedef int32_t QuadOrder __attribute__((vector_size(16)));
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, QuadOrder{__VA_ARGS__})
#endif

INLINE void transpose_quads(Quad v[4]) {
  auto low = [](Quad a, Quad b) { return SHUFFLE(a, b, 0, 4, 1, 5); };
  auto high = [](Quad a, Quad b) { return SHUFFLE(a, b, 2, 6, 3, 7); };
  const Quad a = low(v[0], v[2]), b = low(v[1], v[3]), c = high(v[0], v[2]), d = high(v[1], v[3]);
  v[0] = low(a, b), v[1] = high(a, b), v[2] = low(c, d), v[3] = high(c, d);
}

// The vector that starts SHIFT floats past `from`, for a SHIFT of up to 4. With AVX2, all such shifts share two
// loads, of which some processors make only one in a cycle.
template <int SHIFT>
INLINE Vec load_shifted(const float* from) {
#if defined(__AVX2__) && !defined(__AVX512F__)
  if constexpr (SHIFT % 4) return (Vec)_mm256_alignr_epi8((__m256i)load(from + 4), (__m256i)load(from), 4 * SHIFT);
#endif
  return load(from + SHIFT);
}

// Each target defines `pick(window, selector(index))`, which is window[index % LANES] for each lane. It is
// one shuffle, and several times cheaper than a gather. With HAS_WIDE_PICK, `pick_wide` takes two vectors.
#if defined(__AVX512F__)

// The masked forms, since the plain ones make GCC 12 warn of its own headers.
INLINE Vec lesser(Vec a, Vec b) { return _mm512_maskz_min_ps(0xffff, a, b); }
INLINE Vec greater(Vec a, Vec b) { return _mm512_maskz_max_ps(0xffff, a, b); }
INLINE Vec root(Vec a) { return _mm512_maskz_sqrt_ps(0xffff, a); }
INLINE bool any_above(Vec a, float limit) { return _mm512_cmp_ps_mask(a, splat(limit), _CMP_GT_OQ) != 0; }
INLINE Bits selector(Bits index) { return index; }
INLINE Vec pick(const float* window, Bits lanes) { return _mm512_maskz_permutexvar_ps(0xffff, (__m512i)lanes, load(window)); }
#define HAS_WIDE_PICK
INLINE Vec pick_wide(Vec low, Vec high, Bits lanes) { return _mm512_permutex2var_ps(low, (__m512i)lanes, high); }

#elif defined(__AVX2__)

INLINE Vec lesser(Vec a, Vec b) { return _mm256_min_ps(a, b); }
INLINE Vec greater(Vec a, Vec b) { return _mm256_max_ps(a, b); }
INLINE Vec root(Vec a) { return _mm256_sqrt_ps(a); }
INLINE bool any_above(Vec a, float limit) { return _mm256_movemask_ps((Vec)(a > limit)) != 0; }
INLINE Bits selector(Bits index) { return index; }
INLINE Vec pick(const float* window, Bits lanes) { return _mm256_permutevar8x32_ps(load(window), (__m256i)lanes); }

#elif defined(__aarch64__)

INLINE Vec lesser(Vec a, Vec b) { return vminq_f32(a, b); }
INLINE Vec greater(Vec a, Vec b) { return vmaxq_f32(a, b); }
INLINE Vec root(Vec a) { return vsqrtq_f32(a); }
INLINE bool any_above(Vec a, float limit) { return vmaxvq_f32(a) > limit; }
// The look-up is of bytes. An index past the window gives zero, in a lane that no caller keeps.
INLINE Bits selector(Bits index) { return index * 0x04040404u + 0x03020100u; }
INLINE Vec pick(const float* window, Bits bytes) { return (Vec)vqtbl1q_u8((uint8x16_t)load(window), (uint8x16_t)bytes); }

#elif defined(__SSSE3__)

INLINE Vec lesser(Vec a, Vec b) { return _mm_min_ps(a, b); }
INLINE Vec greater(Vec a, Vec b) { return _mm_max_ps(a, b); }
INLINE Vec root(Vec a) { return _mm_sqrt_ps(a); }
INLINE bool any_above(Vec a, float limit) { return _mm_movemask_ps((Vec)(a > limit)) != 0; }
// The look-up is of bytes. Spreading each index over its four is quicker than a multiplication.
INLINE Bits selector(Bits index) {
  return (Bits)_mm_shuffle_epi8((__m128i)(index << 2), (__m128i)Bits{0, 0x04040404, 0x08080808, 0x0c0c0c0c}) | 0x03020100u;
}
INLINE Vec pick(const float* window, Bits bytes) { return (Vec)_mm_shuffle_epi8((__m128i)load(window), (__m128i)bytes); }

#else

#define EACH_LANE(expression)                               \
  Vec result;                                               \
  for (int i = 0; i < LANES; i++) result[i] = (expression); \
  return result

INLINE Vec lesser(Vec a, Vec b) { return a < b ? a : b; }
INLINE Vec greater(Vec a, Vec b) { return a > b ? a : b; }
INLINE Vec root(Vec a) { EACH_LANE(sqrtf(a[i])); }
INLINE bool any_above(Vec a, float limit) { return a[0] > limit || a[1] > limit || a[2] > limit || a[3] > limit; }
INLINE Bits selector(Bits index) { return index % LANES; }
INLINE Vec pick(const float* window, Bits lanes) { EACH_LANE(window[lanes[i]]); }

#endif
