// A classifier of single pixels, packed for its kernels. It runs on a block of pixels at a time, and each
// of its values is a plane: that value for every pixel of the block.
#pragma once
#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>
#include <vector>

#include "api.h"

namespace swath::pixels {

constexpr int kStrip = 16;       // pixels that a matrix product holds in registers
constexpr int kPanelRows = 6;    // and its outputs
constexpr int kTreeBlock = 256;  // pixels that go through a tree together
constexpr int kLevels = 255;     // thresholds that one plane of bytes can tell apart
constexpr int kLeafLanes = 8;    // A leaf with several values is padded to a multiple of this.
constexpr int kTableExits = 16;  // the entries that one byte shuffle looks up

// A feature's thresholds. A value's rank is how many of them lie below it.
struct Ranking {
  int32_t feature, count;
  float origin, cells_per_unit, last_cell;  // a grid, whose cell says where the search may begin
  int32_t first_step;                       // of that binary search
  std::vector<int32_t> starts;              // the lowest rank in each cell
  std::vector<float> thresholds;            // sorted, with infinities after them

  // The ranks from `lowest`, as signed bytes from -128.
  struct Plane {
    int32_t lowest, offset;
    int8_t missing;
  };
  std::vector<Plane> planes;

  int32_t cell(float value) const {
    const float place = (value - origin) * cells_per_unit, low = place > 0 ? place : 0;  // NaN becomes 0
    return int32_t(low < last_cell ? low : last_cell);
  }
};

// A split near the root, which every pixel is tested against. Its crown's exits are numbered from the left,
// and a pixel holds the first exit below the node that it has reached.
struct CrownSplit {
  int32_t offset;
  int8_t limit, first_exit, first_on_right;
};

// Any other split. A negative child is the complement of a leaf's number.
struct Split {
  int32_t children[2];
  int32_t offset, limit;
};

struct Tree {
  int32_t target;
  bool is_all_crown;
  std::vector<CrownSplit> crown;  // parents first
  std::vector<int32_t> exits;     // as a Split's children
  std::vector<uint8_t> tables;    // for leaves of one value that are all exits: [exits / 16, 4 bytes, 16]
};

struct Forest {
  std::vector<Ranking> rankings;
  std::vector<Tree> trees;
  std::vector<Split> splits;
  std::vector<float> leaves;
  int32_t leaf_size = 1, rank_bytes = 0;
};

struct Step {
  SwathPixelOp op;
  int32_t places, inputs, outputs;
  std::vector<int32_t> first, second, results;  // offsets of planes
  std::vector<float> weights;                   // [panel, input, row]
  Forest forest;
};

struct Plan {
  int32_t bands, patch_lines, patch_samples;
  int32_t block, pitch;  // `pitch` is the floats from one plane to the next
  std::vector<Step> steps;
  std::vector<int32_t> scores;
};

struct Workspace {
  float *planes, *leaf_sums;
  int8_t* ranks;
};

struct Block {
  const float* pixels;
  int64_t width;
  int32_t count;
  uint8_t* classes;
  float* scores;
  int64_t scores_pitch;
};

Forest pack_forest(const SwathPixelStep& step);
using Kernel = void(const Plan&, const Workspace&, const Block&);
Kernel run_portable, run_avx2;

}  // namespace swath::pixels
