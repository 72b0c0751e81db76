// The Python module cbct_mbir.runtime._cpu.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>

#include <memory>

#include "bundle_driver.h"
#include "cosine_driver.h"
#include "dispatch.h"
#include "driver.h"
#include "roughness.h"
#include "warp.h"

namespace nb = nanobind;

namespace {

using Input = nb::ndarray<const float, nb::ndim<3>, nb::c_contig, nb::device::cpu>;
using Output = nb::ndarray<float, nb::ndim<3>, nb::c_contig, nb::device::cpu>;
using Image = nb::ndarray<float, nb::ndim<2>, nb::c_contig, nb::device::cpu>;
using Memory = nb::ndarray<uint32_t, nb::shape<-1, 2, -1, -1>, nb::c_contig, nb::device::cpu>;
using Spans = nb::ndarray<const int32_t, nb::shape<-1, 2>, nb::c_contig, nb::device::cpu>;
using Views = nb::ndarray<const float, nb::shape<-1, sizeof(View) / sizeof(float)>, nb::c_contig, nb::device::cpu>;
using Integers = nb::ndarray<const int32_t, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
template <int COLUMNS>
using Table = nb::ndarray<const float, nb::shape<-1, COLUMNS>, nb::c_contig, nb::device::cpu>;
using Features = nb::ndarray<float, nb::ndim<4>, nb::device::cpu>;
using Line = nb::ndarray<const float, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
using Weights = nb::ndarray<float, nb::ndim<5>, nb::c_contig, nb::device::cpu>;
using Homographies = nb::ndarray<const float, nb::shape<-1, 3, 3>, nb::c_contig, nb::device::cpu>;

const TileKernels& choose_kernels(const char* name, bool fan_beam) {
  const TileKernels* kernels = find_kernels(name, fan_beam);
  if (!kernels) throw nb::value_error("this processor has no such kernels");
  return *kernels;
}

nb::list kernel_names() {
  nb::list names;
  for (const KernelSet& set : usable_kernels()) names.append(set.name);
  return names;
}

template <class Array>
bool has_shape(const Array& array, int64_t a, int64_t b, int64_t c) {
  return int64_t(array.shape(0)) == a && int64_t(array.shape(1)) == b && int64_t(array.shape(2)) == c;
}

template <class Volume, class Frames>
Problem describe(const nb::bytes& geometry, const Spans& spans, const Views& views, const Volume& volume,
                 const Frames& frames) {
  Problem problem{{}, spans.data(), reinterpret_cast<const View*>(views.data()), int(views.shape(0))};
  if (geometry.size() != sizeof problem.g) throw nb::value_error("the packed geometry has the wrong size");
  std::memcpy(&problem.g, geometry.c_str(), sizeof problem.g);
  const Geometry& g = problem.g;
  if (!has_shape(volume, g.ny, g.nx, g.nz) || int(spans.shape(0)) != g.ny ||
      !has_shape(frames, problem.views, g.rows, g.columns))
    throw nb::value_error("the arrays do not match the projector's geometry");
  return problem;
}

void check_signals() {
  nb::gil_scoped_acquire gil;
  if (PyErr_CheckSignals()) throw nb::python_error();
  nb::module_::import_("cbct_mbir.runtime.watching").attr("stop_if_asked")();
}

void forward(nb::bytes geometry, Spans spans, Views views, Input volume, Output frames, int threads,
             const char* kernels, bool adds) {
  const Problem problem = describe(geometry, spans, views, volume, frames);
  ThreadPool pool(threads, check_signals);
  nb::gil_scoped_release unlocked;
  project_forward(choose_kernels(kernels, problem.g.fan_beam), problem, volume.data(), frames.data(), adds, pool);
}

void back(nb::bytes geometry, Spans spans, Views views, Input frames, Output volume, int threads, const char* kernels,
          bool fdk) {
  const Problem problem = describe(geometry, spans, views, volume, frames);
  ThreadPool pool(threads, check_signals);
  nb::gil_scoped_release unlocked;
  project_back(choose_kernels(kernels, problem.g.fan_beam), problem, frames.data(), volume.data(), fdk, pool);
}

void fdk_bundled(nb::bytes geometry, Spans spans, Views views, Input frames, Output volume, Integers bundle_of_view,
                 Table<NODES> weights, Views nodes, Table<2> dithers, int tile, int phases, int threads,
                 const char* kernels) {
  const Problem problem = describe(geometry, spans, views, volume, frames);
  bool fits = bundle_of_view.shape(0) == views.shape(0) && weights.shape(0) == views.shape(0) &&
              nodes.shape(0) == NODES * dithers.shape(0) && tile > 0 && phases > 0 && !(phases & (phases - 1));
  for (int view = 0; fits && view < problem.views; view++) fits = size_t(bundle_of_view(view)) < dithers.shape(0);
  if (!fits) throw nb::value_error("the bundles do not match the views");
  const Bundling bundling{bundle_of_view.data(), weights.data(), reinterpret_cast<const View*>(nodes.data()),
                          dithers.data(), tile, phases};
  ThreadPool pool(threads, check_signals);
  nb::gil_scoped_release unlocked;
  backproject_bundles(choose_kernels(kernels, false), problem, bundling, frames.data(), volume.data(), pool);
}

void fdk_slice(Input frames, Homographies matrices, Spans spans, Image image, bool repeats_rows, int threads,
               const char* kernels) {
  constexpr int LINES = 16;  // of a job, whose part of the image then stays in cache
  const int height = int(image.shape(0)), width = int(image.shape(1));
  bool fits = matrices.shape(0) == frames.shape(0) && int(spans.shape(0)) == height && frames.shape(1) > 0;
  for (int i = 0; fits && i < 2 * height; i++) fits = spans.data()[i] >= 0 && spans.data()[i] <= width;
  if (!fits) throw nb::value_error("the matrices or the spans do not fit the frames and the image");
  const TileKernels& chosen = choose_kernels(kernels, false);
  ThreadPool pool(threads, check_signals);
  nb::gil_scoped_release unlocked;
  pool.run((height + LINES - 1) / LINES, [&](int item, int) {
    chosen.fdk_slice({frames.data(), matrices.data(), spans.data(), image.data(), int(frames.shape(0)), int(frames.shape(1)),
                      int(frames.shape(2)), width, item * LINES, std::min(height, (item + 1) * LINES), repeats_rows});
  });
}

template <class Source, class Target, class Work>
void for_each_warp(const Homographies& matrices, const Source& source, const Target& target, bool repeats_rows,
                   bool repeats_columns, int threads, Work work) {
  if (source.shape(0) != matrices.shape(0) || target.shape(0) != matrices.shape(0))
    throw nb::value_error("there must be a homography for each frame");
  ThreadPool pool(threads, check_signals);
  nb::gil_scoped_release unlocked;
  std::vector<Warp> warps(threads, Warp(source.shape(1), source.shape(2), target.shape(1), target.shape(2),
                                        repeats_rows, repeats_columns));
  pool.run(int(matrices.shape(0)), [&](size_t view, int worker) {
    work(warps[worker], matrices.data() + 9 * view, source.data() + view * source.shape(1) * source.shape(2),
         target.data() + view * target.shape(1) * target.shape(2));
  });
}

void warp(Homographies matrices, Input source, Output target, bool repeats_rows, bool repeats_columns, int threads) {
  for_each_warp(matrices, source, target, repeats_rows, repeats_columns, threads, std::mem_fn(&Warp::apply));
}

void warp_adjoint(Homographies matrices, Output source, Input target, int threads) {
  for_each_warp(matrices, source, target, false, false, threads, std::mem_fn(&Warp::apply_adjoint));
}

void cosine_transform(Output values, bool inverse, int threads, const char* kernels) {
  if (!is_quick_length(values.shape(1))) throw nb::value_error("that length has a prime factor above 11");
  const TileKernels& chosen = choose_kernels(kernels, false);
  ThreadPool pool(threads, check_signals);
  nb::gil_scoped_release unlocked;
  if (values.size()) transform_cosines(chosen, values.data(), values.shape(0), values.shape(1), values.shape(2), inverse, pool);
}

Block block_of(const Input& planes, int64_t first, int64_t stop) {
  const Block block{int64_t(planes.shape(0)), int64_t(planes.shape(1)), int64_t(planes.shape(2)), first, stop};
  if (first < 0 || stop < first || stop > block.planes) throw nb::value_error("the block lacks those planes");
  return block;
}

// The block whose own planes begin at `first`, and are as many as those of `target`.
Block block_for(const Input& planes, int64_t first, const Output& target) {
  const Block block = block_of(planes, first, first + target.shape(0));
  if (!has_shape(target, block.stop - first, block.lines, block.length)) throw nb::value_error("the blocks differ");
  return block;
}

void check_alike(const Block& block, const Input& other) {
  if (!has_shape(other, block.planes, block.lines, block.length)) throw nb::value_error("the blocks differ");
}

template <auto work, class... Numbers>
void update_block(Input planes, int64_t first, Output target, Numbers... numbers) {
  const Block block = block_for(planes, first, target);
  nb::gil_scoped_release unlocked;
  if (target.size()) work(block, planes.data(), target.data(), numbers...);
}

void add_weighted_roughness(Input planes, Input weights, int64_t first, Output target, float beta) {
  const Block block = block_for(planes, first, target);
  check_alike(block, weights);
  nb::gil_scoped_release unlocked;
  if (target.size()) add_weighted_gradient(block, planes.data(), weights.data(), target.data(), beta);
}

template <auto parabola>
std::array<double, 3> along(Input planes, Input direction, int64_t first, int64_t stop, float step, float threshold) {
  const Block block = block_of(planes, first, stop);
  check_alike(block, direction);
  nb::gil_scoped_release unlocked;
  return parabola(block, planes.data(), direction.data(), step, threshold);
}

void divide_modes(Output modes, std::array<Input, 3> across, std::array<Line, 3> along, float share) {
  for (int i = 0; i < 3; i++)
    if (!has_shape(across[i], modes.shape(0), modes.shape(1), 1) || along[i].shape(0) != modes.shape(2))
      throw nb::value_error("the tables do not fit the modes");
  nb::gil_scoped_release unlocked;
  divide_by_curvature(modes.data(), modes.shape(0) * modes.shape(1), modes.shape(2),
                      {across[0].data(), across[1].data(), across[2].data()},
                      {along[0].data(), along[1].data(), along[2].data()}, share);
}

AdmmJob admm_job(const Input& planes, const Memory& memory, int axis, float relaxation) {
  const Block b = block_of(planes, 0, memory.shape(0));
  if (axis < 0 || axis > 2 || b.planes > b.stop + (axis == 0) || int64_t(memory.shape(2)) != b.lines ||
      int64_t(memory.shape(3)) != b.length)
    throw nb::value_error("the blocks differ");
  return {b.planes, b.lines, b.length, axis, planes.data(), memory.data(), relaxation};
}

void admm_moves(Input step, Memory memory, int axis, float relaxation, const char* kernels) {
  const AdmmJob job = admm_job(step, memory, axis, relaxation);
  const TileKernels& chosen = choose_kernels(kernels, false);
  nb::gil_scoped_release unlocked;
  chosen.admm_moves(job);
}

void admm_pulls(Input stiffness, Memory memory, Output total, int axis, float weight, float following, float beta,
                float relaxation, const char* kernels) {
  AdmmJob job = admm_job(stiffness, memory, axis, relaxation);
  if (!has_shape(total, job.planes, job.lines, job.length)) throw nb::value_error("the blocks differ");
  const std::unique_ptr<float[]> forces(new float[job.lines * job.length]);
  job.weight = weight, job.following = following, job.beta = beta;
  job.total = total.data(), job.forces = forces.get();
  const TileKernels& chosen = choose_kernels(kernels, false);
  nb::gil_scoped_release unlocked;
  chosen.admm_pulls(job);
}

Channels channels_of(const Features& array) {
  if (array.stride(3) != 1 || (array.shape(2) > 1 && array.stride(2) != int64_t(array.shape(3))))
    throw nb::value_error("each line of voxels must be contiguous");
  return {array.data(), array.stride(0), array.stride(1)};
}

ConvolutionJob convolution_job(const Features& source, const Weights& weights, const Features& target) {
  ConvolutionJob job{channels_of(source), channels_of(target), weights.data(), {}, {}, int64_t(source.shape(3)),
                     int64_t(target.shape(3))};
  bool fits = weights.shape(3) == source.shape(3) && weights.shape(4) == target.shape(3) && job.outputs % CHANNEL_GROUP == 0;
  for (int axis = 0; axis < 3; axis++) {
    job.shape[axis] = target.shape(axis), job.taps[axis] = int(weights.shape(axis));
    fits &= source.shape(axis) + 1 == target.shape(axis) + weights.shape(axis);
  }
  if (!fits) throw nb::value_error("the weights do not lead from that source to that target");
  return job;
}

template <auto TileKernels::*work>
void run_convolution(Features source, Weights weights, Features target, const char* kernels) {
  const ConvolutionJob job = convolution_job(source, weights, target);
  const TileKernels& chosen = choose_kernels(kernels, false);
  nb::gil_scoped_release unlocked;
  (chosen.*work)(job);
}

void add_layer(Features source, Weights weights, Line biases, Features target, Features rectified, const char* kernels) {
  ConvolutionJob job = convolution_job(source, weights, target);
  bool fits = biases.shape(0) == target.shape(3);
  for (int axis = 0; axis < 4; axis++) fits &= rectified.shape(axis) == target.shape(axis);
  if (!fits) throw nb::value_error("the biases or the rectified copy do not fit the target");
  job.biases = biases.data(), job.rectified = channels_of(rectified);
  const TileKernels& chosen = choose_kernels(kernels, false);
  nb::gil_scoped_release unlocked;
  chosen.convolve(job);
}

}  // namespace

NB_MODULE(_cpu, m) {
  m.def("kernel_names", kernel_names);
  // Outputs are never converted: the result would land in a temporary copy.
  m.def("forward", forward, nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg().noconvert(), nb::arg(), nb::arg(),
        nb::arg());
  m.def("back", back, nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg().noconvert(), nb::arg(), nb::arg(),
        nb::arg());
  m.def("fdk_bundled", fdk_bundled, nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg().noconvert(), nb::arg(), nb::arg(),
        nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg());
  m.def("fdk_slice", fdk_slice, nb::arg(), nb::arg(), nb::arg(), nb::arg().noconvert(), nb::arg(), nb::arg(), nb::arg());
  m.def("add_roughness", update_block<add_roughness_gradient, float, float>, nb::arg(), nb::arg(), nb::arg().noconvert(),
        nb::arg(), nb::arg());
  m.def("add_weighted_roughness", add_weighted_roughness, nb::arg(), nb::arg(), nb::arg(), nb::arg().noconvert(), nb::arg());
  m.def("huber_stiffness", update_block<find_huber_stiffness, float>, nb::arg(), nb::arg(), nb::arg().noconvert(), nb::arg());
  m.def("divide_by_curvature", divide_modes, nb::arg().noconvert(), nb::arg(), nb::arg(), nb::arg());
  m.def("roughness_along", along<roughness_parabola>);
  m.def("huber_along", along<huber_parabola>);
  m.def("add_admm_pulls", admm_pulls, nb::arg(), nb::arg().noconvert(), nb::arg().noconvert(), nb::arg(), nb::arg(),
        nb::arg(), nb::arg(), nb::arg(), nb::arg());
  m.def("add_admm_moves", admm_moves, nb::arg(), nb::arg().noconvert(), nb::arg(), nb::arg(), nb::arg());
  m.def("add_convolution", run_convolution<&TileKernels::convolve>, nb::arg(), nb::arg(), nb::arg().noconvert(), nb::arg());
  m.def("add_layer", add_layer, nb::arg(), nb::arg(), nb::arg(), nb::arg().noconvert(), nb::arg().noconvert(), nb::arg());
  m.def("add_correlation", run_convolution<&TileKernels::correlate>, nb::arg(), nb::arg().noconvert(), nb::arg(), nb::arg());
  m.def("is_quick_length", is_quick_length);
  m.def("cosine_transform", cosine_transform, nb::arg().noconvert(), nb::arg(), nb::arg(), nb::arg());
  m.def("warp", warp, nb::arg(), nb::arg(), nb::arg().noconvert(), nb::arg(), nb::arg(), nb::arg());
  m.def("warp_adjoint", warp_adjoint, nb::arg(), nb::arg().noconvert(), nb::arg(), nb::arg());
}
