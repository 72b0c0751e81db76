// The work that the threaded driver hands to the vector kernels: one tile of voxel columns, some views.
#pragma once

#include <stdint.h>

#include "../footprint.h"

constexpr int TILE = 16;  // voxel columns a side: a tile and its shadows stay in the L2 cache

enum class Layout {
  cone,       // staged frames are [column][row]
  fan_batch,  // [column][8 images]
  fan_single  // [column][this column and the next three], so that one load fetches a footprint
};

struct TileJob {
  Geometry g;
  Layout layout;
  int x0, y0, height;
  const int32_t* spans;  // for each y of the grid, the first x and the one after the last
  const View* view;  // the first of these views
  int views;

  float* staged;  // these views' frames
  int64_t view_stride, column_stride;

  float* voxels;  // [TILE][TILE] columns, each padded with zeros on both sides
  int64_t voxel_stride;

  float* lines;  // cone only: 8 lines of rows, padded likewise, then 8 lines of slices
  int64_t line_stride;
  float* weights;  // room for (columns + 4) vectors
};

struct TileKernels {
  void (*forward)(const TileJob&);
  void (*adjoint)(const TileJob&);
  void (*fdk)(const TileJob&);
};

extern const TileKernels portable_kernels, avx2_kernels;
