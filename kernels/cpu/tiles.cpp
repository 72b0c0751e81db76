// Compiled once for each instruction set; TILE_KERNELS names the table.
#include "cone.h"
#include "cosine.h"
#ifndef __AVX512F__  // a fan-beam batch fills only eight lanes, so those go to the AVX2 kernels
#include "fan.h"
#endif

namespace {

template <Kind kind, bool forward>
void run_tile(const TileJob& shared) {
  const TileJob job = shared;  // a private copy cannot alias the arrays, so it stays in registers
#ifndef __AVX512F__
  if (job.layout == Layout::fan_single)
    return for_each_strip(job, [&](const Strip& strip) { fan_single_strip<kind, forward>(job, strip); });
  if (job.layout == Layout::fan_batch)
    return for_each_strip(job, [&](const Strip& strip) { fan_batch_strip<kind, forward>(job, strip); });
#endif
  for (int view = 0; view < job.views; view++)
    for_each_strip(job, [&](const Strip& strip) {
      if constexpr (forward) cone_forward_strip(job, strip, view);
      else cone_back_strip<kind>(job, strip, view);
    });
}

}  // namespace

const TileKernels TILE_KERNELS = {run_tile<Kind::footprint, true>, run_tile<Kind::footprint, false>,
                                  run_tile<Kind::fdk, false>, cosine_transform, LANES};
