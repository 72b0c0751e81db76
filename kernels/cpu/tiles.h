// The work that is handed to the vector kernels: some views of one tile of voxel columns, some lines to
// transform, a block of planes, or a layer of the network.
#pragma once

#include <stdint.h>

#include "../footprint.h"

constexpr int TILE = 16;  // voxel columns a side: a tile and its shadows stay in the L2 cache

constexpr int LINES_AT_ONCE = 4;  // few enough to stay in the L1 cache
constexpr int FAN_IMAGES = 8;  // in one pass over a fan-beam batch

enum class Layout {
  cone,       // staged frames are [column][row]
  fan_batch,  // [column][FAN_IMAGES]
  fan_single  // [column][this column and the next three], so that one load fetches a footprint
};

struct TileJob {
  Geometry g;
  Layout layout;
  int x0, y0, height;
  const int32_t* spans;  // for each y of the grid, the first x and the one after the last
  const View* view;  // the first of these views
  int views;
  int turns;  // 1, 2 or 4: the views come in runs of so many, and the tile has as many images; see symmetry.h

  float* staged;  // these views' frames
  int64_t view_stride, column_stride;

  float* voxels;  // [turns][height][TILE] columns, each padded with zeros on both sides
  int64_t voxel_stride, turn_stride;  // from column to column, and from each to its next image

  float* lines;  // cone only: LINES_AT_ONCE lines of rows, padded likewise, then as many of slices
  int64_t line_stride;
  float* weights;  // room for (columns + 4) vectors
};

struct Phasor {
  float re, im;
};

// Up to two vectors' worth of lines, whose cosine transform is taken in place.
struct CosineJob {
  float* data;
  int length, lines;
  int64_t sample_stride, line_stride;
  bool inverse;
  const Phasor* roots;   // exp(-2 pi i k / length)
  const Phasor* shifts;  // exp(-pi i k / (2 length)), times half the factor that makes the transform orthonormal
  float* work;           // aligned room for 4 length vectors
};

// The pairs of neighbours along one axis, in a block [y][x][z]. For axis 0, it ends with the plane after its own.
struct AdmmJob {
  int64_t planes, lines, length;
  int axis;
  const float* values;
  uint32_t* memory;  // [y][2][x][z], as admm.h packs it
  float relaxation;
  // The rest is for the pulls.
  float weight = 0, following = 0, beta = 0;  // the first two are ADMM's own, over beta, in the last step and the next
  float *total = nullptr, *forces = nullptr;  // the latter is room for a plane
};

constexpr int CHANNEL_GROUP = 16;  // a convolution's outputs come in whole groups

// Voxels [plane][line][voxel][channel], in which each line is contiguous.
struct Channels {
  float* data;
  int64_t plane_stride, line_stride;

  // Inlined, so that no code for one instruction set can be linked into another's kernels.
  __attribute__((always_inline)) float* line(int64_t i, int64_t j) const { return data + i * plane_stride + j * line_stride; }
};

// A convolution without padding: along each axis, the source is longer than the target by one less than the taps.
struct ConvolutionJob {
  Channels source, target;
  float* weights;    // [tap][tap][tap][input][output]
  int64_t shape[3];  // the target's
  int taps[3];
  int64_t inputs, outputs;
  // For a whole layer: the target also gains a bias in each channel, and its positive part goes to `rectified`.
  const float* biases = nullptr;
  Channels rectified = {};
};

// Some lines of one slice, to which FDK's backprojection of some views is added.
struct SliceJob {
  const float* frames;    // [view][row][column]
  const float* matrices;  // [view][3][3], from a voxel's (x, y, 1) to (column, row, 1) times its depth over the axis's
  const int32_t* spans;   // the first and the stop voxel of each line
  float* image;
  int views, rows, columns, width, first_line, stop_line;
  bool repeats_rows;  // else the rows beyond the detector are zero
};

constexpr int NODES = 6;  // the views that stand in for a bundle; projector/bundles.py has the same number
constexpr int FINE = 3;   // a node's columns to a pixel
constexpr int RUN = 16;   // slices that read a node together

constexpr int PAIR = 2 * RUN;
constexpr int SUMMED_COLUMNS = 64;  // voxel columns that read the nodes together, from the L1 cache

// Neighbouring views, and the few nodes that stand in for them.
struct Bundle {
  int first_view, views;
  const View* node;
  const float* dither;  // shifts the fine columns and the fine rows, each by a fraction of one
};

// The part of a bundle's frames that a tile needs. Fine columns are FINE to a pixel. Fine rows lie in the
// upright plane through the tile's centre, `phases` to a slice.
struct Patch {
  float left;  // of the first fine column, in pixels from where the tile's centre lands
  int below;   // slices from the first fine row up to the job's first slice, before the dither
  int width;   // in pixels, a whole number of vectors
  int height;  // in slices, a multiple of four
};

// Where one frame has a patch.
struct Aim {
  int64_t ahead;        // the place, among all the frames' pixels, of a row that is soon to be read
  int column;           // the first pixel's
  float row, row_step;  // of the fine rows
  int tap[FINE];        // for each fine column of a pixel: the pixel before it, 0 or 1 further on,
  float share[FINE];    // and the share of the one after
};

// Some runs of slices in a square tile of voxel columns.
struct BundleJob {
  Geometry g;
  const float* frames;
  const View* view;
  const float* weights;  // [view][NODES]
  int tile, runs, phases;
  float centre_x, centre_y;
  float first_height;    // of the first slice's centre above the source, in slices
  const int32_t* spans;  // for each y of the tile, the first x and the one after the last
  float* voxels;         // [run][y][x][RUN]

  // Scratch memory, whose layouts bundles.h gives.
  Aim* aims;
  float *lines, *mixed, *nodes, *sums;
  int pair_stride, line_stride, phase_stride;
};

struct TileKernels {
  void (*forward)(const TileJob&);
  void (*adjoint)(const TileJob&);
  void (*fdk)(const TileJob&);
  void (*cosine)(const CosineJob&);
  void (*admm_moves)(const AdmmJob&);
  void (*admm_pulls)(const AdmmJob&);
  void (*convolve)(const ConvolutionJob&);
  void (*correlate)(const ConvolutionJob&);
  void (*fdk_slice)(const SliceJob&);
  void (*fdk_bundle)(const BundleJob&, const Bundle&, Patch);
  int lanes;
};

extern const TileKernels portable_kernels, ssse3_kernels, avx2_kernels, avx512_kernels;
