// Compiled once for each instruction set; TILE_KERNELS names the table.
#include "admm.h"
#include "bundles.h"
#include "cone.h"
#include "convolution.h"
#include "cosine.h"
#include "slice.h"
#ifndef __AVX512F__  // a fan-beam batch fills only eight lanes, so those go to the AVX2 kernels
#include "fan.h"
#endif

namespace {

template <Kind kind, bool forward, int TURNS>
void run_cone(const TileJob& shared) {
  const TileJob job = shared;  // a private copy cannot alias the arrays, so it stays in registers
  for (int view = 0; view < job.views; view++)
    for_each_strip(job, [&](const Strip& strip) {
      if constexpr (forward) cone_forward_strip<TURNS>(job, strip, view);
      else cone_back_strip<kind, TURNS>(job, strip, view);
    });
}

template <Kind kind, bool forward>
void run_tile(const TileJob& shared) {
  const TileJob job = shared;  // likewise
#ifndef __AVX512F__
  if (job.layout == Layout::fan_single)
    return for_each_strip(job, [&](const Strip& strip) { fan_single_strip<kind, forward>(job, strip); });
  if (job.layout == Layout::fan_batch)
    return for_each_strip(job, [&](const Strip& strip) { fan_batch_strip<kind, forward>(job, strip); });
#endif
  if constexpr (kind == Kind::footprint) {  // FDK comes a few neighbouring views at a time, which share nothing
    if (job.turns == 4) return run_cone<kind, forward, 4>(job);
    if (job.turns == 2) return run_cone<kind, forward, 2>(job);
  }
  run_cone<kind, forward, 1>(job);
}

}  // namespace

const TileKernels TILE_KERNELS = {run_tile<Kind::footprint, true>, run_tile<Kind::footprint, false>,
                                  run_tile<Kind::fdk, false>, cosine_transform, add_admm_moves, add_admm_pulls,
                                  add_convolution, add_correlation, add_fdk_slice, add_bundle, LANES};
