// Copies between the caller's arrays and the padded, cache-friendly layouts that the tile kernels use.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstring>
#include <vector>

#include "symmetry.h"

inline int64_t round_up(int64_t value, int64_t multiple) { return (value + multiple - 1) / multiple * multiple; }

// Zeroed floats on a cache-line boundary.
class Buffer {
 public:
  explicit Buffer(int64_t size) : storage_(size + 16) {}
  float* data() { return storage_.data() + (-reinterpret_cast<uintptr_t>(storage_.data()) % 64) / 4; }

 private:
  std::vector<float> storage_;
};

// The layout of one pass over a set of views: of a cone-beam volume, or of up to eight fan-beam images from
// `first_image` on. Views are counted within the set.
class Staging {
 public:
  Staging(const Problem& problem, const ViewSet& set, int first_image, bool fdk, int lanes)
      : frame_(problem.g), lanes_(lanes), first_image_(first_image), spans_(sector_spans(problem, set.turns)),
        views_(set.geometry) {
    job_.g = problem.g, job_.turns = set.turns;
    tile_height_ = set.turns == 4 ? TILE / 2 : TILE;  // four whole tiles would not stay in the cache
    if (frame_.fan_beam) lay_out_fan();
    else lay_out_cone(problem, fdk);
    job_.turn_stride = tile_height_ * TILE * job_.voxel_stride + 5 * lanes;  // spreads them over cache sets
  }

  int64_t view_stride() const { return job_.view_stride; }
  int tiles() const { return tiles_across() * ((frame_.ny + tile_height_ - 1) / tile_height_); }

  // One worker's scratch memory.
  struct Workspace {
    Buffer voxels, lines, weights;
  };

  Workspace workspace() const {
    return {Buffer(job_.turns * job_.turn_stride + 2 * voxel_margin_ + lanes_),
            Buffer(2 * LINES_AT_ONCE * job_.line_stride + 2 * line_margin_), Buffer(lanes_ * (frame_.columns + 4))};
  }

  TileJob job(int tile, Workspace& space, float* staged, int first_view, int views) const {
    TileJob job = job_;
    job.x0 = tile % tiles_across() * TILE, job.y0 = tile / tiles_across() * tile_height_;
    job.height = std::min(tile_height_, frame_.ny - job.y0), job.spans = spans_.data();
    job.view = views_.data() + first_view, job.views = views, job.staged = staged;
    job.voxels = space.voxels.data() + voxel_margin_;
    job.lines = space.lines.data() + line_margin_;
    job.weights = space.weights.data();
    return job;
  }

  void read_tile(const TileJob& job, const float* volume) const {
    for_each_column(job, [&](float* column, int64_t offset, bool counts) {
      if (counts) std::copy_n(volume + offset, depth_, column);
      else std::fill_n(column, depth_, 0.0f);
    });
  }

  // Adds the tile to the volume, and clears it for the next.
  void flush_tile(const TileJob& job, float* volume) const {
    for_each_column(job, [&](float* column, int64_t offset, bool counts) {
      for (int z = 0; counts && z < depth_; z++) volume[offset + z] += column[z];
      std::fill_n(column, std::min(job.voxel_stride, round_up(depth_, lanes_)), 0.0f);
    });
  }

  void stage(int view, const float* frame, float* staged) const {
    if (job_.layout == Layout::fan_single) {
      const float* row = frame + int64_t(first_image_) * frame_.columns;
      for (int column = 0; column < frame_.columns; column++)
        for (int k = 0; k < 4 && column + k < frame_.columns; k++) staged[4 * column + k] = row[column + k];
      return;
    }
    for_each_pixel([&](int64_t pixel, int64_t place) { staged[place] = frame[pixel]; });
    apply_obliquity(view, staged);
  }

  // It overwrites `staged`.
  void unstage(int view, float* staged, float* frame, bool adds) const {
    if (job_.layout == Layout::fan_single) {
      float* row = frame + int64_t(first_image_) * frame_.columns;
      for (int column = 0; column < frame_.columns; column++) {
        if (!adds) row[column] = 0;
        for (int k = 0; k < 4 && k <= column; k++) row[column] += staged[4 * (column - k) + k];
      }
      return;
    }
    apply_obliquity(view, staged);
    if (adds) for_each_pixel([&](int64_t pixel, int64_t place) { frame[pixel] += staged[place]; });
    else for_each_pixel([&](int64_t pixel, int64_t place) { frame[pixel] = staged[place]; });
  }

 private:
  int tiles_across() const { return (frame_.nx + TILE - 1) / TILE; }

  void lay_out_fan() {
    depth_ = std::min(FAN_IMAGES, frame_.nz - first_image_);
    const bool single = depth_ == 1;
    job_.layout = single ? Layout::fan_single : Layout::fan_batch;
    job_.voxel_stride = single ? 1 : FAN_IMAGES;
    job_.column_stride = single ? 4 : FAN_IMAGES;
    job_.view_stride = round_up((frame_.columns + 4) * job_.column_stride, 1024) + 80;  // spreads views over cache sets
    for (int image = 0; image < depth_; image++) source_rows_.push_back(first_image_ + image);
  }

  void lay_out_cone(const Problem& problem, bool fdk) {
    Geometry& g = job_.g;
    job_.layout = Layout::cone;
    depth_ = g.nz;
    is_oblique_ = !fdk;
    const double radius = furthest_column(problem), top = g.bottom_z + double(g.nz) * g.dz;
    auto depths = [&](const View& v) { return std::array{v.origin_depth - radius, v.origin_depth + radius}; };

    int first_row = 0;
    if (fdk && !g.helical && !views_.empty()) {  // Stage just the rows that the volume projects to, repeating the outermost.
      double low = INFINITY, high = -INFINITY;
      for (const View& v : views_)
        for (double depth : depths(v)) {
          low = std::min(low, v.normal_row + (g.bottom_z - v.source_z) * v.focal_rows / depth);
          high = std::max(high, v.normal_row + (top - v.source_z) * v.focal_rows / depth);
        }
      first_row = int(std::floor(low)) - 2;
      g.rows = int(std::ceil(high)) + 2 - first_row;
      for (View& v : views_) v.normal_row -= first_row;
    }
    for (int row = 0; row < g.rows; row++)
      source_rows_.push_back(frame_.rows - 1 - std::clamp(first_row + row, 0, frame_.rows - 1));

    // A strip's columns share one range, rounded out to whole vectors, so each may read this far past its own.
    for (const View& v : views_) {
      const auto [nearest, furthest] = depths(v);
      const double spread = lanes_ * g.dx / nearest, step = g.dz * v.focal_rows;
      const double rows = std::abs(v.normal_row) + g.rows, slices = std::abs((g.bottom_z - v.source_z) / g.dz) + g.nz;
      line_margin_ = std::max(line_margin_, round_up(int64_t((lanes_ + 2) * step / nearest + spread * rows) + 4 * lanes_, lanes_));
      voxel_margin_ = std::max(voxel_margin_, round_up(int64_t((lanes_ + 2) * furthest / step + spread * slices) + 4 * lanes_, lanes_));
    }
    job_.line_stride = odd_vectors(std::max(g.rows, g.nz) + lanes_ + line_margin_);
    job_.voxel_stride = odd_vectors(g.nz + voxel_margin_);
    job_.column_stride = odd_vectors(g.rows);
    job_.view_stride = g.columns * job_.column_stride;
  }

  // Power-of-two strides would map every column to the same few cache sets.
  int64_t odd_vectors(int64_t length) const { return round_up(length, lanes_) | lanes_; }

  static double furthest_column(const Problem& problem) {
    const Geometry& g = problem.g;
    double radius = 0;
    for (int y = 0; y < g.ny; y++) {
      const int32_t* span = problem.spans + 2 * y;
      if (span[0] == span[1]) continue;
      for (int x : {span[0], span[1] - 1})
        radius = std::max(radius, std::hypot(g.first_x + double(x) * g.dx, g.first_y + double(y) * g.dy));
    }
    return radius;
  }

  void apply_obliquity(int view, float* staged) const {
    const View v = views_[view];
    const int rows = frame_.rows;
    for (int column = 0; is_oblique_ && column < frame_.columns; column++) {
      float* line = staged + column * job_.column_stride;
      for (int row = 0; row < rows; row++) line[row] *= obliquity(v, column + 0.5f, row + 0.5f);
    }
  }

  // The column on the axis is its own image, and counts only once.
  template <class Visit>
  void for_each_column(const TileJob& job, Visit visit) const {
    for (int row = 0; row < job.height; row++) {
      const int32_t* span = job.spans + 2 * (job.y0 + row);
      for (int x = std::max(span[0], job.x0); x < std::min(span[1], job.x0 + TILE); x++)
        for (int turn = 0; turn < job.turns; turn++) {
          const Column image = turned(frame_, {x, job.y0 + row}, turn, job.turns);
          visit(job.voxels + turn * job.turn_stride + (row * TILE + x - job.x0) * job.voxel_stride,
                (int64_t(image.y) * frame_.nx + image.x) * frame_.nz + first_image_,
                !turn || image.x != x || image.y != job.y0 + row);
        }
    }
  }

  // A transpose, in bands of one cache line of columns.
  template <class Visit>
  void for_each_pixel(Visit visit) const {
    const int columns = frame_.columns, rows = int(source_rows_.size());
    for (int band = 0; band < columns; band += 16)
      for (int row = 0; row < rows; row++) {
        const int64_t line = int64_t(source_rows_[row]) * columns;
        for (int column = band; column < std::min(band + 16, columns); column++)
          visit(line + column, column * job_.column_stride + row);
      }
  }

  Geometry frame_;  // as the caller's arrays have it
  int lanes_, first_image_, depth_ = 0, tile_height_;
  std::vector<int32_t> spans_;  // of the sector that the tiles cover
  TileJob job_{};
  int64_t voxel_margin_ = 0, line_margin_ = 0;
  std::vector<int> source_rows_;  // the frame row behind each staged row
  std::vector<View> views_;       // with rows counted as they are staged
  bool is_oblique_ = false;
};
