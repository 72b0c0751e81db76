// The Python module cbct_mbir.projector._cpu.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include "dispatch.h"
#include "driver.h"
#include "warp.h"

namespace nb = nanobind;

namespace {

using Input = nb::ndarray<const float, nb::ndim<3>, nb::c_contig, nb::device::cpu>;
using Output = nb::ndarray<float, nb::ndim<3>, nb::c_contig, nb::device::cpu>;
using Spans = nb::ndarray<const int32_t, nb::shape<-1, 2>, nb::c_contig, nb::device::cpu>;
using Views = nb::ndarray<const float, nb::shape<-1, sizeof(View) / sizeof(float)>, nb::c_contig, nb::device::cpu>;
using Homographies = nb::ndarray<const float, nb::shape<-1, 3, 3>, nb::c_contig, nb::device::cpu>;

const TileKernels& choose_kernels(const char* name, const Geometry& g) {
  const TileKernels* kernels = find_kernels(name, g);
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
  project_forward(choose_kernels(kernels, problem.g), problem, volume.data(), frames.data(), adds, pool);
}

void back(nb::bytes geometry, Spans spans, Views views, Input frames, Output volume, int threads, const char* kernels,
          bool fdk) {
  const Problem problem = describe(geometry, spans, views, volume, frames);
  ThreadPool pool(threads, check_signals);
  nb::gil_scoped_release unlocked;
  project_back(choose_kernels(kernels, problem.g), problem, frames.data(), volume.data(), fdk, pool);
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

}  // namespace

NB_MODULE(_cpu, m) {
  m.def("kernel_names", kernel_names);
  // Outputs are never converted: the result would land in a temporary copy.
  m.def("forward", forward, nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg().noconvert(), nb::arg(), nb::arg(),
        nb::arg());
  m.def("back", back, nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg().noconvert(), nb::arg(), nb::arg(),
        nb::arg());
  m.def("warp", warp, nb::arg(), nb::arg(), nb::arg().noconvert(), nb::arg(), nb::arg(), nb::arg());
  m.def("warp_adjoint", warp_adjoint, nb::arg(), nb::arg().noconvert(), nb::arg(), nb::arg());
}
