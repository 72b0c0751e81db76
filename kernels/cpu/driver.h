// Splits projection over threads so that no two write the same memory: forward by views, back by tiles.
// Sums are taken in an order that does not depend on the number of threads.
#pragma once

#include "thread_pool.h"
#include "staging.h"

// Enough views to pay for copying a tile in or out.
constexpr int FORWARD_VIEWS = 16, FAN_FORWARD_VIEWS = 48, BACK_VIEWS = 128;
constexpr int64_t MAX_STAGED_FLOATS = int64_t(1) << 26;

inline int passes(const Geometry& g) { return g.fan_beam ? (g.nz + FAN_IMAGES - 1) / FAN_IMAGES : 1; }

// Sets `frames`, or `adds` to them.
inline void project_forward(const TileKernels& kernels, const Problem& problem, const float* volume, float* frames,
                            bool adds, ThreadPool& pool) {
  const int64_t frame_size = int64_t(problem.g.rows) * problem.g.columns;
  const int most = problem.g.fan_beam ? FAN_FORWARD_VIEWS : FORWARD_VIEWS;
  const int blocks = int(std::min<int64_t>(problem.views, round_up((problem.views + most - 1) / most, pool.threads())));
  for (int pass = 0; pass < passes(problem.g); pass++) {
    const Staging staging(problem, FAN_IMAGES * pass, false, kernels.lanes);
    pool.run(blocks, [&](int block, int) {
      const int first = int(int64_t(problem.views) * block / blocks);
      const int views = int(int64_t(problem.views) * (block + 1) / blocks) - first;
      Buffer staged(views * staging.view_stride());
      Staging::Workspace space = staging.workspace();
      for (int tile = 0; tile < staging.tiles() && !pool.stopping(); tile++) {
        const TileJob job = staging.job(tile, space, staged.data(), first, views);
        staging.read_tile(job, volume);
        kernels.forward(job);
      }
      for (int view = 0; view < views; view++)
        staging.unstage(first + view, staged.data() + view * staging.view_stride(), frames + (first + view) * frame_size, adds);
    });
  }
}

// Adds to `volume`.
inline void project_back(const TileKernels& kernels, const Problem& problem, const float* frames, float* volume,
                         bool fdk, ThreadPool& pool) {
  const int64_t frame_size = int64_t(problem.g.rows) * problem.g.columns;
  for (int pass = 0; pass < passes(problem.g); pass++) {
    const Staging staging(problem, FAN_IMAGES * pass, fdk, kernels.lanes);
    const int most = int(std::clamp<int64_t>(MAX_STAGED_FLOATS / staging.view_stride(), 1, BACK_VIEWS));
    Buffer staged(std::min(most, problem.views) * staging.view_stride());
    std::vector<Staging::Workspace> spaces;
    for (int worker = 0; worker < pool.threads(); worker++) spaces.push_back(staging.workspace());
    for (int first = 0; first < problem.views; first += most) {
      const int views = std::min(most, problem.views - first);
      pool.run(views, [&](int view, int) {
        staging.stage(first + view, frames + (first + view) * frame_size, staged.data() + view * staging.view_stride());
      });
      pool.run(staging.tiles(), [&](int tile, int worker) {
        const TileJob job = staging.job(tile, spaces[worker], staged.data(), first, views);
        (fdk ? kernels.fdk : kernels.adjoint)(job);
        staging.flush_tile(job, volume);
      });
    }
  }
}
