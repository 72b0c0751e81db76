// Splits projection over threads so that no two write the same memory: forward by views, back by tiles.
// Sums are taken in an order that does not depend on the number of threads.
#pragma once

#include "thread_pool.h"
#include "staging.h"

// Enough views to pay for copying a tile in or out.
constexpr int FORWARD_VIEWS = 32, FAN_FORWARD_VIEWS = 48, BACK_VIEWS = 128;
constexpr int64_t MAX_STAGED_FLOATS = int64_t(1) << 26;

// Calls work(staging, set) for each set of views and, in fan-beam, each batch of images.
template <class Work>
void for_each_pass(const TileKernels& kernels, const Problem& problem, bool fdk, Work work) {
  const Geometry& g = problem.g;
  for (const ViewSet& set : view_sets(problem, !g.fan_beam && !fdk))
    for (int image = 0; image < (g.fan_beam ? g.nz : 1); image += FAN_IMAGES)
      work(Staging(problem, set, image, fdk, kernels.lanes), set);
}

// Sets `frames`, or `adds` to them.
inline void project_forward(const TileKernels& kernels, const Problem& problem, const float* volume, float* frames,
                            bool adds, ThreadPool& pool) {
  const int64_t frame_size = int64_t(problem.g.rows) * problem.g.columns;
  for_each_pass(kernels, problem, false, [&](const Staging& staging, const ViewSet& set) {
    const int64_t runs = set.views.size() / set.turns;
    const int most = (problem.g.fan_beam ? FAN_FORWARD_VIEWS : FORWARD_VIEWS) / set.turns;
    const int blocks = int(std::min(runs, round_up((runs + most - 1) / most, pool.threads())));
    pool.run(blocks, [&](int block, int) {
      const int first = int(runs * block / blocks) * set.turns, views = int(runs * (block + 1) / blocks) * set.turns - first;
      Buffer staged(views * staging.view_stride());
      Staging::Workspace space = staging.workspace();
      for (int tile = 0; tile < staging.tiles() && !pool.stopping(); tile++) {
        const TileJob job = staging.job(tile, space, staged.data(), first, views);
        staging.read_tile(job, volume);
        kernels.forward(job);
      }
      for (int view = 0; view < views; view++)
        if (const int own = set.views[first + view]; own != ABSENT)
          staging.unstage(first + view, staged.data() + view * staging.view_stride(), frames + own * frame_size, adds);
    });
  });
}

// Adds to `volume`.
inline void project_back(const TileKernels& kernels, const Problem& problem, const float* frames, float* volume,
                         bool fdk, ThreadPool& pool) {
  const int64_t frame_size = int64_t(problem.g.rows) * problem.g.columns;
  for_each_pass(kernels, problem, fdk, [&](const Staging& staging, const ViewSet& set) {
    const int count = int(set.views.size());
    const int most = int(round_up(std::clamp<int64_t>(MAX_STAGED_FLOATS / staging.view_stride(), 1, BACK_VIEWS), set.turns));
    Buffer staged(std::min(most, count) * staging.view_stride());
    std::vector<Staging::Workspace> spaces;
    for (int worker = 0; worker < pool.threads(); worker++) spaces.push_back(staging.workspace());
    for (int first = 0; first < count; first += most) {
      const int views = std::min(most, count - first);
      pool.run(views, [&](int view, int) {
        float* place = staged.data() + view * staging.view_stride();
        if (const int own = set.views[first + view]; own != ABSENT) staging.stage(first + view, frames + own * frame_size, place);
        else std::fill_n(place, staging.view_stride(), 0.0f);
      });
      pool.run(staging.tiles(), [&](int tile, int worker) {
        const TileJob job = staging.job(tile, spaces[worker], staged.data(), first, views);
        (fdk ? kernels.fdk : kernels.adjoint)(job);
        staging.flush_tile(job, volume);
      });
    }
  });
}
