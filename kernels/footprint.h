// Separable-footprint arithmetic (Long, Fessler and Balter, 2010), shared by the CPU and CUDA kernels.
//
// A[pixel, voxel] = transaxial trapezoid's integral over the column
//                 x axial rectangle's overlap with the row
//                 x the ray's obliquity.
//
// Each view has its own source and its own upright detector: one whose columns are parallel to z.
// Detector positions are in pixels: column c covers [c, c + 1). Rows are counted upwards here, so that
// they run with z; frame row r is staged row (rows - 1 - r). `Real` is float or a vector of floats.
#pragma once

#ifdef __CUDACC__
#define FOOTPRINT static __host__ __device__ __forceinline__
#else
#include <math.h>
#define FOOTPRINT static inline __attribute__((always_inline))
#endif

// Plan.packed() in cbct_mbir/projector/interface.py writes this.
struct Geometry {
  int nx, ny, nz, columns, rows;
  int fan_beam;  // then slice k is an image of its own, seen by frame row k alone
  int helical;   // then FDK takes the rows beyond the detector as zero, and else as the nearest one
  float first_x, first_y;  // centre of the first voxel column, mm
  float bottom_z;          // lower face of the first slice
  float dx, dy, dz;
  float usual_depth;  // from the source to the axis, which FDK's weights are relative to
};

// Plan.views() writes one of these for each view.
struct View {
  float cosine, sine;  // of the direction along a row
  float source_across, origin_depth, source_z;  // along a row, the detector's normal, and z; mm
  float focal_columns, focal_rows;              // source to detector, in pixels
  float normal_column, normal_row;              // where the normal through the source lands
};

#ifdef __CUDACC__  // one instruction each, on either kind of processor
FOOTPRINT float lesser(float a, float b) { return fminf(a, b); }
FOOTPRINT float greater(float a, float b) { return fmaxf(a, b); }
#else
FOOTPRINT float lesser(float a, float b) { return a < b ? a : b; }
FOOTPRINT float greater(float a, float b) { return a > b ? a : b; }
#endif
FOOTPRINT float root(float a) { return sqrtf(a); }

// Where a voxel column's centre lands.
template <class Real>
struct Landing {
  Real inverse_depth;  // along the detector's normal, from the source
  Real slope;          // tangent of the fan angle
  Real column;
};

template <class Real>
FOOTPRINT Landing<Real> land(const View& v, Real x, Real y) {
  Landing<Real> at;
  at.inverse_depth = 1.0f / (v.origin_depth - x * v.sine + y * v.cosine);
  at.slope = (x * v.cosine + y * v.sine - v.source_across) * at.inverse_depth;
  at.column = v.normal_column + v.focal_columns * at.slope;
  return at;
}

// The shadows of a voxel's two sides, convolved: it rises over `narrow` and ends at wide + narrow.
template <class Real>
struct Trapezoid {
  Real start, wide, narrow, half_over_narrow;
  Real height;  // the longest chord, mm
};

template <class Real>
FOOTPRINT Trapezoid<Real> trapezoid(const Geometry& g, const View& v, Landing<Real> at) {
  const Real along_x = v.cosine + at.slope * v.sine, along_y = v.sine - at.slope * v.cosine;
  const Real side_x = greater(along_x, -along_x) * g.dx, side_y = greater(along_y, -along_y) * g.dy;
  const Real longer = greater(side_x, side_y), to_pixels = v.focal_columns * at.inverse_depth;
  Trapezoid<Real> t;
  t.wide = longer * to_pixels;
  t.narrow = lesser(side_x, side_y) * to_pixels;
  t.half_over_narrow = 0.5f / (t.narrow + 1e-12f);
  t.start = at.column - 0.5f * (t.wide + t.narrow);
  t.height = root(1.0f + at.slope * at.slope) * (g.dx * g.dy) / longer;
  return t;
}

// The trapezoid's integral up to a detector position. A column's weight is the difference of two.
template <class Real>
FOOTPRINT Real integral_to(const Trapezoid<Real>& t, Real position) {
  const Real zero = Real{};
  const Real past = lesser(greater(position - t.start, zero), t.wide + t.narrow);
  const Real rising = lesser(past, t.narrow), falling = greater(past - t.wide, zero);
  return t.height * (past - rising + (rising * rising - falling * falling) * t.half_over_narrow);
}

// Slice k covers staged rows [start + k step, start + (k + 1) step).
template <class Real>
struct Ladder {
  Real start, step;
};

template <class Real>
FOOTPRINT Ladder<Real> ladder(const Geometry& g, const View& v, Landing<Real> at) {
  const Real rows_per_mm = v.focal_rows * at.inverse_depth;
  return {v.normal_row + (g.bottom_z - v.source_z) * rows_per_mm, g.dz * rows_per_mm};
}

// How much longer the ray to a pixel is than its shadow on a level plane.
template <class Real>
FOOTPRINT Real obliquity(const View& v, Real column_centre, Real row_centre) {
  const Real across = (column_centre - v.normal_column) / v.focal_columns, up = row_centre - v.normal_row;
  return root(1.0f + up * up * (1.0f / (v.focal_rows * v.focal_rows * (1.0f + across * across))));
}

// FDK interpolates linearly, which is a footprint one pixel wide, and weights by (SAD / depth)^2.
template <class Real>
FOOTPRINT Trapezoid<Real> fdk_box(const Geometry& g, Landing<Real> at) {
  const Real nearness = g.usual_depth * at.inverse_depth;
  return {at.column - 0.5f, Real{} + 1.0f, Real{}, Real{}, nearness * nearness};
}
