// Finds the views that are each other's images under a quarter or a half turn about the axis.
//
// If the grid is its own image too, a voxel column has the same footprint in one such view as its image has in
// the next. So the kernels visit only one sector of the grid, and use each footprint two or four times.
#pragma once

#include <algorithm>
#include <cmath>
#include <map>
#include <numeric>
#include <vector>

#include "tiles.h"

struct Problem {
  Geometry g;
  const int32_t* spans;
  const View* view;
  int views;
};

// Views that are projected together: runs of `turns`, each of which is a whole turn over `turns` past the last.
struct ViewSet {
  int turns;
  std::vector<int> views;      // ABSENT where a run is made up with a view that the scan lacks
  std::vector<View> geometry;  // of each
};

constexpr int ABSENT = -1;
// A pass of their own would copy the whole volume for a few lone views, as for the one that closes a turn.
// Up to this many are quicker in runs that are made up.
constexpr size_t FEW_VIEWS = 2;

struct Column {
  int x, y;
};

// The voxel column that lies `turn` steps on, of `turns` to the circle.
inline Column turned(const Geometry& g, Column at, int turn, int turns) {
  if (2 * turn >= turns) at = {g.nx - 1 - at.x, g.ny - 1 - at.y};
  return turns == 4 && turn % 2 ? Column{g.nx - 1 - at.y, at.x} : at;
}

// The spans of a sector that covers the grid once in so many turns. A column on the axis is in it too.
inline std::vector<int32_t> sector_spans(const Problem& problem, int turns) {
  const Geometry& g = problem.g;
  std::vector<int32_t> spans(problem.spans, problem.spans + 2 * g.ny);
  for (int y = 0; turns > 1 && y < g.ny; y++) {
    const int end = 2 * y + 1 > g.ny ? 0 : 2 * y + 1 == g.ny ? (g.nx + 1) / 2 : turns == 4 ? g.nx / 2 : g.nx;
    spans[2 * y + 1] = std::max(spans[2 * y], std::min(spans[2 * y + 1], end));
  }
  return spans;
}

// Positions that differ by less than this share of the grid, or of the detector, differ only by rounding.
constexpr float SAME_PLACE = 1e-6f;

inline bool is_near(float a, float b, float scale) { return std::abs(a - b) <= SAME_PLACE * scale; }

inline bool is_own_image(const Problem& problem, int turns) {
  const Geometry& g = problem.g;
  auto is_centred = [](float first, int count, float size) { return is_near(first, (1 - count) * size / 2, count * size); };
  if (!is_centred(g.first_x, g.nx, g.dx) || !is_centred(g.first_y, g.ny, g.dy)) return false;
  if (turns == 4 && (g.nx != g.ny || g.dx != g.dy)) return false;
  for (int y = 0; y < g.ny; y++) {
    const int first = problem.spans[2 * y], end = problem.spans[2 * y + 1];
    for (int x = first; x < end; x++) {
      const Column image = turned(g, {x, y}, 1, turns);
      if (image.x < problem.spans[2 * image.y] || image.x >= problem.spans[2 * image.y + 1]) return false;
    }
  }
  return true;
}

inline View quarter_turned(View v) {
  std::swap(v.cosine, v.sine);
  v.cosine = -v.cosine;
  return v;
}

inline View next_in_run(const View& v, int turns) { return quarter_turned(turns == 4 ? v : quarter_turned(v)); }

inline bool is_same_view(const Geometry& g, const View& a, const View& b) {
  return is_near(a.cosine, b.cosine, 1) && is_near(a.sine, b.sine, 1) &&
         is_near(a.source_across, b.source_across, g.nx * g.dx) && is_near(a.source_z, b.source_z, g.nz * g.dz) &&
         is_near(a.origin_depth, b.origin_depth, a.origin_depth) &&
         is_near(a.focal_columns, b.focal_columns, a.focal_columns) && is_near(a.focal_rows, b.focal_rows, a.focal_rows) &&
         is_near(a.normal_column, b.normal_column, g.columns) && is_near(a.normal_row, b.normal_row, g.rows);
}

// Takes every whole run out of `single`.
inline ViewSet take_runs(const Problem& problem, int turns, std::vector<int>& single) {
  std::multimap<float, int> by_cosine;
  for (int view : single) by_cosine.emplace(problem.view[view].cosine, view);
  std::vector<bool> is_taken(problem.views);
  auto find = [&](const View& wanted) {
    for (auto at = by_cosine.lower_bound(wanted.cosine - SAME_PLACE);
         at != by_cosine.end() && at->first <= wanted.cosine + SAME_PLACE; ++at)
      if (!is_taken[at->second] && is_same_view(problem.g, wanted, problem.view[at->second])) return at->second;
    return -1;
  };
  ViewSet set{turns, {}, {}};
  for (int first : single) {
    std::vector<int> run{is_taken[first] ? -1 : first};
    for (View next = problem.view[first]; run.back() >= 0 && int(run.size()) < turns; run.push_back(find(next)))
      next = next_in_run(next, turns);
    if (run.back() < 0) continue;
    for (int view : run) is_taken[view] = true, set.views.push_back(view), set.geometry.push_back(problem.view[view]);
  }
  single.erase(std::remove_if(single.begin(), single.end(), [&](int view) { return is_taken[view]; }), single.end());
  return set;
}

// Every view once, in the longest run that it belongs to. Unless the caller `shares`, each is alone.
inline std::vector<ViewSet> view_sets(const Problem& problem, bool shares) {
  std::vector<int> single(problem.views);
  std::iota(single.begin(), single.end(), 0);
  std::vector<ViewSet> sets;
  for (int turns = shares ? 4 : 1; turns > 1; turns /= 2)
    if (is_own_image(problem, turns)) sets.push_back(take_runs(problem, turns, single));
  sets.erase(std::remove_if(sets.begin(), sets.end(), [](const ViewSet& set) { return set.views.empty(); }), sets.end());
  if (!single.empty() && (sets.empty() || single.size() > FEW_VIEWS)) sets.push_back({1, {}, {}});
  for (int view : single) {
    ViewSet& set = sets.back();
    for (int turn = 0; turn < set.turns; turn++) {
      set.views.push_back(turn ? ABSENT : view);
      set.geometry.push_back(turn ? next_in_run(set.geometry.back(), set.turns) : problem.view[view]);
    }
  }
  return sets;
}
