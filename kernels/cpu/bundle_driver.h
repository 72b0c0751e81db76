// Cuts the volume into blocks for the kernel of bundles.h, and shares them among threads.
//
// Tiles and runs of slices lie on a lattice that is fixed in space. So a voxel gets the same value, to
// rounding, whichever slab, region or rank's planes it is part of.
#pragma once

#include "staging.h"
#include "thread_pool.h"

// The arrays of `Bundling` in cbct_mbir/projector/bundles.py.
struct Bundling {
  const int32_t* bundle_of_view;
  const float* weights;
  const View* nodes;
  const float* dithers;
  int tile, phases;
};

constexpr int BLOCK_RUNS = 8;  // taller blocks waste fewer rows at their ends, and fit less well in the cache
constexpr int COLUMNS_AHEAD = 3;  // that are fetched while a block is added to the volume

// Where the lattice's cell around the first of some voxels begins, counted from that voxel: zero or less.
// Centres are at whole or half multiples of the size, so a quarter keeps rounding from deciding.
inline int cell_start(double first_centre, double size, int cell) {
  const int64_t index = int64_t(std::floor(first_centre / size + 0.25));
  return -int((index % cell + cell) % cell);
}

inline Patch patch_of(const BundleJob& job, const Bundle& bundle, int lanes) {
  const float reach_x = (job.tile - 1) * job.g.dx / 2, reach_y = (job.tile - 1) * job.g.dy / 2;
  const float bottom = job.first_height, top = bottom + job.runs * RUN - 1;
  float left = 0, right = 0, down = 0, up = 0;
  for (int node = 0; node < NODES; node++) {
    const Landing<float> centre = land(bundle.node[node], job.centre_x, job.centre_y);
    for (float x : {-reach_x, reach_x})
      for (float y : {-reach_y, reach_y}) {
        const Landing<float> corner = land(bundle.node[node], job.centre_x + x, job.centre_y + y);
        const float across = corner.column - centre.column, growth = corner.inverse_depth / centre.inverse_depth - 1;
        left = std::min(left, across), right = std::max(right, across);
        down = std::min({down, growth * bottom, growth * top}), up = std::max({up, growth * bottom, growth * top});
      }
  }
  // What is spare allows for the dither, the interpolation, the sharpening across, and rounding.
  Patch patch{(std::floor(FINE * left - 2.02f) + bundle.dither[0]) / FINE, int(1.01f - down), 0, 0};
  patch.width = int(round_up(int(right - patch.left + 1.01f + 2.0f / FINE), lanes));
  patch.height = int(round_up(patch.below + job.runs * RUN + int(up + 2.01f), 4));
  return patch;
}

// One worker's scratch memory, which grows to fit the largest patch that it meets.
class BundleSpace {
 public:
  void lend(BundleJob& job, const Bundle& bundle, const Patch& patch) {
    const int runs = (patch.height + RUN - 1) / RUN;
    job.pair_stride = NODES * FINE * patch.width * PAIR;
    job.phase_stride = int(round_up(runs, job.phases == 1 ? 2 : 1)) * RUN;
    job.line_stride = job.phases * job.phase_stride | 16;  // an odd number of cache lines, to use every set
    const int64_t lines = round_up(2 * int64_t(bundle.views) * (patch.width + 16), 16);
    const int64_t mixed = round_up((RUN * job.phases + 2) * NODES * FINE * patch.width, 16);
    const int64_t nodes = (runs * job.phases + 1) / 2 * int64_t(job.pair_stride);
    if (const int64_t size = lines + mixed + nodes + SUMMED_COLUMNS * job.line_stride; size > size_) floats_ = Buffer(size_ = size);
    aims_.resize(bundle.views);
    job.aims = aims_.data(), job.lines = floats_.data(), job.mixed = job.lines + lines;
    job.nodes = job.mixed + mixed, job.sums = job.nodes + nodes;
  }

 private:
  int64_t size_ = 0;
  Buffer floats_{0};
  std::vector<Aim> aims_;
};

inline std::vector<Bundle> bundles_of(const Bundling& bundling, int views) {
  std::vector<Bundle> bundles;
  for (int view = 0; view < views; view++) {
    const int number = bundling.bundle_of_view[view];
    if (view && number == bundling.bundle_of_view[view - 1]) bundles.back().views++;
    else bundles.push_back({view, 1, bundling.nodes + NODES * number, bundling.dithers + 2 * number});
  }
  return bundles;
}

// Adds to `volume`.
inline void backproject_bundles(const TileKernels& kernels, const Problem& problem, const Bundling& bundling,
                                const float* frames, float* volume, ThreadPool& pool) {
  const Geometry& g = problem.g;
  const std::vector<Bundle> bundles = bundles_of(bundling, problem.views);
  if (bundles.empty()) return;
  const double lowest = g.bottom_z + g.dz / 2.0;
  const int tile = bundling.tile, first_x = cell_start(g.first_x, g.dx, tile), first_y = cell_start(g.first_y, g.dy, tile);
  const int first_z = cell_start(lowest, g.dz, RUN), runs = (g.nz - first_z + RUN - 1) / RUN;
  const int across = (g.nx - first_x + tile - 1) / tile, tiles = across * ((g.ny - first_y + tile - 1) / tile);
  const int layers = (runs + BLOCK_RUNS - 1) / BLOCK_RUNS;
  std::vector<BundleSpace> spaces(pool.threads());

  pool.run(layers * tiles, [&](int block, int worker) {
    const int layer = block / tiles, first_run = runs * layer / layers;
    const int x0 = first_x + block % across * tile, y0 = first_y + block % tiles / across * tile;
    const int z0 = first_z + first_run * RUN;
    std::vector<int32_t> spans(2 * tile);
    bool is_empty = true;
    for (int y = std::max(y0, 0); y < std::min(y0 + tile, g.ny); y++) {
      int32_t* span = &spans[2 * (y - y0)];
      for (int end : {0, 1}) span[end] = std::clamp(problem.spans[2 * y + end] - x0, 0, tile);
      is_empty &= span[0] == span[1];
    }
    if (is_empty) return;

    BundleJob job{};
    job.g = g, job.frames = frames, job.view = problem.view, job.weights = bundling.weights;
    job.tile = tile, job.runs = runs * (layer + 1) / layers - first_run, job.phases = bundling.phases;
    job.centre_x = float(g.first_x + (x0 + (tile - 1) / 2.0) * g.dx);
    job.centre_y = float(g.first_y + (y0 + (tile - 1) / 2.0) * g.dy);
    job.first_height = float((lowest - bundles[0].node->source_z) / g.dz + z0);
    Buffer voxels(int64_t(job.runs) * tile * tile * RUN);
    job.spans = spans.data(), job.voxels = voxels.data();
    for (const Bundle& bundle : bundles) {
      const Patch patch = patch_of(job, bundle, kernels.lanes);
      spaces[worker].lend(job, bundle, patch);
      kernels.fdk_bundle(job, bundle, patch);
    }

    for (int y = 0; y < tile; y++)
      for (int x = spans[2 * y]; x < spans[2 * y + 1]; x++) {
        float* column = volume + (int64_t(y0 + y) * g.nx + x0 + x) * g.nz;
        // A block's part of each column is too short for the processor to foresee the next.
        if (x + COLUMNS_AHEAD < spans[2 * y + 1])
          for (int z = std::max(z0, 0); z < std::min(z0 + job.runs * RUN, g.nz); z += RUN)
            __builtin_prefetch(column + int64_t(COLUMNS_AHEAD) * g.nz + z, 1);
        for (int run = 0; run < job.runs; run++) {
          const float* sums = job.voxels + ((run * tile + y) * tile + x) * RUN;
          const int bottom = z0 + run * RUN;
          for (int z = std::max(bottom, 0); z < std::min(bottom + RUN, g.nz); z++) column[z] += sums[z - bottom];
        }
      }
  });
}
