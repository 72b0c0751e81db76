// Compiled once for any processor and once for AVX2; TILE_KERNELS names the table.
#include "cone.h"
#include "fan.h"

namespace {

template <Kind kind, bool forward>
void run_tile(const TileJob& shared) {
  const TileJob job = shared;  // a private copy cannot alias the arrays, so it stays in registers
  if (job.layout == Layout::fan_single) {
    for_each_strip(job, [&](const Strip& strip) { fan_single_strip<kind, forward>(job, strip); });
  } else if (job.layout == Layout::fan_batch) {
    for_each_strip(job, [&](const Strip& strip) { fan_batch_strip<kind, forward>(job, strip); });
  } else {
    for (int view = 0; view < job.views; view++)
      for_each_strip(job, [&](const Strip& strip) {
        if constexpr (forward) cone_forward_strip(job, strip, view);
        else cone_back_strip<kind>(job, strip, view);
      });
  }
}

}  // namespace

const TileKernels TILE_KERNELS = {run_tile<Kind::footprint, true>, run_tile<Kind::footprint, false>,
                                  run_tile<Kind::fdk, false>};
