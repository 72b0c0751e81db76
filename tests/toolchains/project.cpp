// The CPU kernels without Python, so that they can run under an emulator or a sanitiser.
//
// Each case on standard input is a Geometry, the number of views, the spans, the Views, a volume and frames.
// Then come the number of bundles, their tile and their phases, and if there are any, their arrays.
// For each set of kernels in turn, it writes the projection, its adjoint, FDK's backprojection, the volume's
// cosine transform along x and its inverse along z, where the kernels take those lengths, Huber's pulls, a layer
// of the network, a single slice of FDK, and FDK from any bundles.
#include <cstdio>

#include "cpu/bundle_driver.h"
#include "cpu/cosine_driver.h"
#include "cpu/dispatch.h"
#include "cpu/driver.h"

template <class T>
std::vector<T> take(size_t count) {
  std::vector<T> values(count);
  values.resize(std::fread(values.data(), sizeof(T), count, stdin));
  return values;
}

void give(const std::vector<float>& values) { std::fwrite(values.data(), sizeof(float), values.size(), stdout); }

// The volume serves as the last step and as the stiffness.
std::vector<float> huber_pulls(const TileKernels& kernels, const Geometry& g, const std::vector<float>& volume) {
  std::vector<uint32_t> memory(2 * volume.size());
  std::vector<float> total(volume.size()), forces(g.nx * g.nz);
  for (int axis = 0; axis < 3; axis++) {
    const float* values = volume.data();
    const AdmmJob job{g.ny, g.nx, g.nz, axis, values, memory.data(), 1.5f, 0.5f, 0.25f, 3, total.data(), forces.data()};
    kernels.admm_moves(job);
    kernels.admm_pulls(job);
  }
  return total;
}

// The volume serves as three input channels, and as the weights and biases. Gives the layer's output, its weights'
// gradient, and the rectified output.
std::vector<float> network_layer(const TileKernels& kernels, const Geometry& g, const std::vector<float>& volume) {
  const int64_t length = g.nx + 2, outputs = 2 * CHANNEL_GROUP, count = 2 * g.nx * outputs, weights = 9 * 3 * outputs;
  std::vector<float> source(4 * length * 3), result(2 * count + weights);
  for (size_t i = 0; i < source.size(); i++) source[i] = volume[i % volume.size()];
  for (int64_t i = 0; i < weights; i++) result[count + i] = volume[i % volume.size()];
  const ConvolutionJob job{{source.data(), length * 3, 0}, {result.data(), g.nx * outputs, 0}, result.data() + count,
                           {2, 1, g.nx}, {3, 1, 3}, 3, outputs, result.data() + count,
                           {result.data() + count + weights, g.nx * outputs, 0}};
  kernels.convolve(job);
  kernels.correlate(job);
  return result;
}

// Four views of 5 x 70 pixels, whose rays fall inside and past every edge, close together and far apart.
std::vector<float> fdk_slice(const TileKernels& kernels, const Geometry& g, const std::vector<float>& volume) {
  std::vector<float> frames(4 * 5 * 70), image(3 * 90), matrices;
  for (size_t i = 0; i < frames.size(); i++) frames[i] = volume[i % volume.size()];
  for (float step : {1.0f, -0.75f, 0.25f, 3.0f})
    matrices.insert(matrices.end(), {step, 0.5f, 35 - 45 * step, 0.125f, 0.25f, -3, 1 / 512.0f, 0, 1});
  const int32_t spans[] = {0, 90, 7, 40, 0, 0};
  kernels.fdk_slice({frames.data(), matrices.data(), spans, image.data(), 4, 5, 70, 90, 0, 3, !g.helical});
  return image;
}

int main() {
  ThreadPool pool(2, [] {});
  for (std::vector<Geometry> header; !(header = take<Geometry>(1)).empty();) {
    const Geometry g = header[0];
    const int count = take<int32_t>(1).at(0);
    const auto spans = take<int32_t>(2 * g.ny);
    const auto views = take<View>(count);
    const auto volume = take<float>(size_t(g.nx) * g.ny * g.nz), frames = take<float>(size_t(count) * g.rows * g.columns);
    const auto bundled = take<int32_t>(3), bundle_of_view = take<int32_t>(bundled[0] ? count : 0);
    const auto weights = take<float>(NODES * bundle_of_view.size()), dithers = take<float>(2 * bundled[0]);
    const auto nodes = take<View>(NODES * bundled[0]);
    const Bundling bundling{bundle_of_view.data(), weights.data(), nodes.data(), dithers.data(), bundled[1], bundled[2]};
    const Problem problem{g, spans.data(), views.data(), count};
    for (const KernelSet& set : usable_kernels()) {
      const TileKernels& kernels = *find_kernels(set.name, g.fan_beam);
      std::vector<float> projected(frames.size());
      project_forward(kernels, problem, volume.data(), projected.data(), false, pool);
      give(projected);
      for (bool fdk : {false, true}) {
        std::vector<float> back(volume.size());
        project_back(kernels, problem, frames.data(), back.data(), fdk, pool);
        give(back);
      }
      std::vector<float> cosines = volume;
      if (is_quick_length(g.nx)) transform_cosines(*set.cone, cosines.data(), g.ny, g.nx, g.nz, false, pool);
      if (is_quick_length(g.nz)) transform_cosines(*set.cone, cosines.data(), g.ny * g.nx, g.nz, 1, true, pool);
      give(cosines);
      give(huber_pulls(*set.cone, g, volume));
      give(network_layer(*set.cone, g, volume));
      give(fdk_slice(*set.cone, g, volume));
      if (!bundled[0]) continue;
      std::vector<float> back(volume.size());
      backproject_bundles(kernels, problem, bundling, frames.data(), back.data(), pool);
      give(back);
    }
  }
}
