// The Python module cbct_mbir.runtime._cpu.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>

#include "cosine_driver.h"
#include "dispatch.h"
#include "driver.h"
#include "roughness.h"
#include "warp.h"

namespace nb = nanobind;

namespace {

using Input = nb::ndarray<const float, nb::ndim<3>, nb::c_contig, nb::device::cpu>;
using Output = nb::ndarray<float, nb::ndim<3>, nb::c_contig, nb::device::cpu>;
using Memory = nb::ndarray<uint16_t, nb::shape<-1, 4, -1, -1>, nb::c_contig, nb::device::cpu>;
using Spans = nb::ndarray<const int32_t, nb::shape<-1, 2>, nb::c_contig, nb::device::cpu>;
using Views = nb::ndarray<const float, nb::shape<-1, sizeof(View) / sizeof(float)>, nb::c_contig, nb::device::cpu>;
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

void add_roughness(Input planes, int64_t first, Output target, float beta, float threshold) {
  const Block block = block_of(planes, first, first + target.shape(0));
  if (!has_shape(target, block.stop - first, block.lines, block.length)) throw nb::value_error("the blocks differ");
  nb::gil_scoped_release unlocked;
  if (target.size()) add_roughness_gradient(block, planes.data(), target.data(), beta, threshold);
}

std::array<double, 3> roughness_along(Input planes, Input direction, int64_t first, int64_t stop, float step,
                                      float threshold) {
  const Block block = block_of(planes, first, stop);
  if (!has_shape(direction, block.planes, block.lines, block.length)) throw nb::value_error("the blocks differ");
  nb::gil_scoped_release unlocked;
  return roughness_parabola(block, planes.data(), direction.data(), step, threshold);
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

void admm_pulls(Input planes, Input scalings, Input thresholds, Memory memory, Output total, int axis, float weight,
                float following, float beta, float relaxation, const char* kernels) {
  AdmmJob job = admm_job(planes, memory, axis, relaxation);
  if (!has_shape(total, job.planes, job.lines, job.length) || !has_shape(thresholds, memory.shape(0), job.lines, 1) ||
      !has_shape(scalings, memory.shape(0), job.lines, job.length))
    throw nb::value_error("the blocks differ");
  std::vector<float> forces(std::max(job.lines, job.length));
  job.weight = weight, job.following = following, job.beta = beta;
  job.scalings = scalings.data(), job.thresholds = thresholds.data(), job.total = total.data(), job.forces = forces.data();
  const TileKernels& chosen = choose_kernels(kernels, false);
  nb::gil_scoped_release unlocked;
  chosen.admm_pulls(job);
}

}  // namespace

NB_MODULE(_cpu, m) {
  m.def("kernel_names", kernel_names);
  // Outputs are never converted: the result would land in a temporary copy.
  m.def("forward", forward, nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg().noconvert(), nb::arg(), nb::arg(),
        nb::arg());
  m.def("back", back, nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg().noconvert(), nb::arg(), nb::arg(),
        nb::arg());
  m.def("add_roughness", add_roughness, nb::arg(), nb::arg(), nb::arg().noconvert(), nb::arg(), nb::arg());
  m.def("roughness_along", roughness_along);
  m.def("add_admm_pulls", admm_pulls, nb::arg(), nb::arg(), nb::arg(), nb::arg().noconvert(), nb::arg().noconvert(),
        nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg());
  m.def("add_admm_moves", admm_moves, nb::arg(), nb::arg().noconvert(), nb::arg(), nb::arg(), nb::arg());
  m.def("is_quick_length", is_quick_length);
  m.def("cosine_transform", cosine_transform, nb::arg().noconvert(), nb::arg(), nb::arg(), nb::arg());
  m.def("warp", warp, nb::arg(), nb::arg(), nb::arg().noconvert(), nb::arg(), nb::arg(), nb::arg());
  m.def("warp_adjoint", warp_adjoint, nb::arg(), nb::arg().noconvert(), nb::arg(), nb::arg());
}
