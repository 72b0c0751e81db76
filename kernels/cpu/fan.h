// Fan-beam tiles. There is no z to run vectors along, so they hold images, or else voxels.
#pragma once

#include "strip.h"

namespace {

constexpr int FAN_VIEWS_TOGETHER = 16;

#ifdef __AVX2__

// Each half by itself.
INLINE void transpose_halves(Vec v[4]) {
  const Vec a = _mm256_unpacklo_ps(v[0], v[1]), b = _mm256_unpackhi_ps(v[0], v[1]);
  const Vec c = _mm256_unpacklo_ps(v[2], v[3]), d = _mm256_unpackhi_ps(v[2], v[3]);
  v[0] = _mm256_shuffle_ps(a, c, 0x44), v[1] = _mm256_shuffle_ps(a, c, 0xee);
  v[2] = _mm256_shuffle_ps(b, d, 0x44), v[3] = _mm256_shuffle_ps(b, d, 0xee);
}

// taps[k][lane] = quads[4 index[lane] + k]
INLINE void gather_quads(const float* quads, const int32_t* index, Vec taps[4]) {
  for (int i = 0; i < 4; i++) taps[i] = _mm256_loadu2_m128(quads + 4 * index[i + 4], quads + 4 * index[i]);
  transpose_halves(taps);
}

// quads[4 index[lane] + k] += taps[k][lane]
INLINE void scatter_quads(float* quads, const int32_t* index, Vec taps[4]) {
  transpose_halves(taps);
  for (int i = 0; i < 4; i++) {
    *reinterpret_cast<LooseQuad*>(quads + 4 * index[i]) += _mm256_castps256_ps128(taps[i]);
    *reinterpret_cast<LooseQuad*>(quads + 4 * index[i + 4]) += _mm256_extractf128_ps(taps[i], 1);
  }
}

#else

INLINE void gather_quads(const float* quads, const int32_t* index, Vec taps[4]) {
  for (int i = 0; i < 4; i++) taps[i] = load(quads + 4 * index[i]);
  transpose_quads(taps);
}

INLINE void scatter_quads(float* quads, const int32_t* index, Vec taps[4]) {
  transpose_quads(taps);
  for (int i = 0; i < 4; i++) store(quads + 4 * index[i], load(quads + 4 * index[i]) + taps[i]);
}

#endif

// Four taps of a strip's voxels in one view.
struct Quartet {
  Vec weights[4];
  alignas(Ints) int32_t first[LANES];
  float* frame;
};

// Footprints are long chains of divisions. Finding those of many views in one loop, before using any,
// lets the processor overlap them.
template <Kind kind, class Use>
INLINE void for_each_quartet(const TileJob& job, const Strip& strip, Use use) {
  for (int group = 0; group < job.views; group += FAN_VIEWS_TOGETHER) {
    const int views = job.views - group < FAN_VIEWS_TOGETHER ? job.views - group : FAN_VIEWS_TOGETHER;
    Shadow<kind> shadows[FAN_VIEWS_TOGETHER];
    Quartet quartets[FAN_VIEWS_TOGETHER];
    for (int i = 0; i < views; i++) shadows[i].at = Shadow<kind>::landing(job, strip, group + i);
    for (int i = 0; i < views; i++) shadows[i].take_shape(job, group + i);
    Vec widest{};
    for (int i = 0; i < views; i++) widest = greater(widest, shadows[i].place(job.g));
    for (int tap = 0; any_above(widest, float(tap)); tap += 4) {
      for (int i = 0; i < views; i++) {
        Vec before = shadows[i].integral(tap);
        for (int k = 0; k < (kind == Kind::fdk ? 2 : 4); k++) {
          const Vec after = shadows[i].integral(tap + k + 1);
          quartets[i].weights[k] = after - before;
          before = after;
        }
        if (kind == Kind::fdk) quartets[i].weights[2] = quartets[i].weights[3] = Vec{};
        // Taps past the detector land in its padding.
        const Vec column = lesser(shadows[i].first + float(tap), splat(float(job.g.columns)));
        *reinterpret_cast<Ints*>(quartets[i].first) = truncate_lanes(column);
        quartets[i].frame = job.staged + (group + i) * job.view_stride;
      }
      use(quartets, views);
    }
  }
}

template <Kind kind, bool forward>
INLINE void fan_batch_strip(const TileJob& job, const Strip& strip) {
  constexpr int taps = kind == Kind::fdk ? 2 : 4;
  for_each_quartet<kind>(job, strip, [&](const Quartet* quartets, int views) {
    for (int at = 0; at < strip.count * FAN_IMAGES; at += LANES) {
      const int lane = at / FAN_IMAGES;
      const Vec images = load(strip.voxels + at);
      Vec sums[taps] = {};
      for (const Quartet* quartet = quartets; quartet < quartets + views; quartet++) {
        float* column = quartet->frame + quartet->first[lane] * FAN_IMAGES + at % FAN_IMAGES;
        for (int k = 0; k < taps; k++) {
          const float weight = reinterpret_cast<const float*>(quartet->weights + k)[lane];
          if (forward) store(column + k * FAN_IMAGES, load(column + k * FAN_IMAGES) + weight * images);
          else sums[k] += weight * load(column + k * FAN_IMAGES);
        }
      }
      for (int k = 1; k < taps; k++) sums[0] += sums[k];
      if (!forward) store(strip.voxels + at, images + sums[0]);
    }
  });
}

template <Kind kind, bool forward>
INLINE void fan_single_strip(const TileJob& job, const Strip& strip) {
  const Vec used = lesser(greater(float(strip.count) - lane_numbers(), Vec{}), splat(1));
  const Vec values = forward ? used * load(strip.voxels) : Vec{};
  Vec sum{};
  for_each_quartet<kind>(job, strip, [&](const Quartet* quartets, int views) {
    for (const Quartet* quartet = quartets; quartet < quartets + views; quartet++) {
      const Vec* weights = quartet->weights;
      Vec taps[4] = {weights[0] * values, weights[1] * values, weights[2] * values, weights[3] * values};
      if (forward) {
        scatter_quads(quartet->frame, quartet->first, taps);
      } else {
        gather_quads(quartet->frame, quartet->first, taps);
        sum += (weights[0] * taps[0] + weights[1] * taps[1]) + (weights[2] * taps[2] + weights[3] * taps[3]);
      }
    }
  });
  if (!forward) store(strip.voxels, load(strip.voxels) + used * sum);
}

}  // namespace
