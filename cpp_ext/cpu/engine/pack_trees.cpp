// Packs trees for pixels/trees.h.
#include <map>
#include <queue>
#include <set>

#include "pixels/plan.h"

namespace swath::pixels {
namespace {

constexpr int kMaxCounted = 40;  // thresholds of a feature; more are searched
constexpr int kCellsPerThreshold = 4;
constexpr int kMaxCrown = 127;       // splits, so that an exit's number fits a signed byte
constexpr double kMinShare = 0.008;  // of the pixels, for which a split in the crown is cheaper than a walk
constexpr int kWholeCrown = 80;      // A tree with so few splits gains more by needing no walk at all.

void add_grid(Ranking& ranking) {
  const std::vector<float>& sorted = ranking.thresholds;
  // A few far thresholds, such as infinity, must not take all the cells.
  const float low = sorted[ranking.count / 64 + 1], high = sorted[ranking.count - ranking.count / 64 - 2];
  const int32_t cells = kCellsPerThreshold * ranking.count;
  const float density = float(cells) / (high - low);
  const bool is_usable = std::isfinite(density) && density > 0;
  ranking.origin = is_usable ? low : 0;
  ranking.cells_per_unit = is_usable ? density : 1;
  ranking.last_cell = float(cells - 1);
  ranking.starts.assign(cells + 1, 0);
  for (float threshold : sorted) ++ranking.starts[ranking.cell(threshold) + 1];
  const int32_t fullest = *std::max_element(ranking.starts.begin(), ranking.starts.end());
  for (int32_t cell = 0; cell < cells; ++cell) ranking.starts[cell + 1] += ranking.starts[cell];
  for (ranking.first_step = 1; 2 * ranking.first_step <= fullest;) ranking.first_step *= 2;
  ranking.thresholds.resize(ranking.count + 2 * ranking.first_step, std::numeric_limits<float>::infinity());
}

// Gives each split the plane of ranks that it reads, and its limit there.
void add_splits(const SwathPixelStep& step, Forest& forest) {
  std::map<int32_t, std::vector<int32_t>> by_feature;
  for (int32_t node = 0; node < step.splits; ++node) by_feature[step.features[node]].push_back(node);
  forest.splits.resize(step.splits);
  for (const auto& [feature, nodes] : by_feature) {
    Ranking& ranking = forest.rankings.emplace_back();
    std::vector<float>& sorted = ranking.thresholds;
    for (int32_t node : nodes) sorted.push_back(step.thresholds[node]);
    std::sort(sorted.begin(), sorted.end());
    sorted.erase(std::unique(sorted.begin(), sorted.end()), sorted.end());
    ranking.feature = feature;
    ranking.count = int32_t(sorted.size());
    std::map<std::pair<int32_t, int8_t>, int32_t> offsets;
    for (int32_t node : nodes) {
      const auto rank = int32_t(std::lower_bound(sorted.begin(), sorted.end(), step.thresholds[node]) - sorted.begin());
      const int32_t lowest = rank - rank % kLevels;
      const int8_t missing = step.missing[node] ? 127 : -128;
      const auto [found, is_new] = offsets.try_emplace({lowest, missing}, forest.rank_bytes);
      if (is_new) {
        ranking.planes.push_back({lowest, forest.rank_bytes, missing});
        forest.rank_bytes += kTreeBlock;
      }
      forest.splits[node] = {
          {step.children[2 * node], step.children[2 * node + 1]}, found->second, rank - lowest - 128};
    }
    if (ranking.count > kMaxCounted) add_grid(ranking);
  }
}

// Picks the splits that most pixels should reach. No counts are stored, so a branch's size stands for its share.
std::set<int32_t> choose_crown(const Forest& forest, int32_t root, const std::vector<double>& sizes) {
  auto size = [&](int32_t node) { return node < 0 ? 0 : sizes[node]; };
  std::set<int32_t> crown;
  std::priority_queue<std::pair<double, int32_t>> open;
  if (root >= 0) open.emplace(1, root);
  for (; !open.empty() && crown.size() < kMaxCrown;) {
    const auto [share, node] = open.top();
    open.pop();
    if (share < kMinShare && size(root) > kWholeCrown) break;
    crown.insert(node);
    const int32_t* const children = forest.splits[node].children;
    const double weights[2] = {std::sqrt(size(children[0]) + 1), std::sqrt(size(children[1]) + 1)};
    for (int side = 0; side < 2; ++side)
      if (children[side] >= 0) open.emplace(share * weights[side] / (weights[0] + weights[1]), children[side]);
  }
  return crown;
}

void add_to_crown(const Forest& forest, const std::set<int32_t>& crown, int32_t node, Tree& tree) {
  if (!crown.count(node)) return tree.exits.push_back(node);
  const Split& split = forest.splits[node];
  const size_t place = tree.crown.size();
  tree.crown.push_back({split.offset, int8_t(split.limit), int8_t(tree.exits.size()), 0});
  add_to_crown(forest, crown, split.children[0], tree);
  tree.crown[place].first_on_right = int8_t(tree.exits.size());
  add_to_crown(forest, crown, split.children[1], tree);
}

void add_tables(const Forest& forest, Tree& tree) {
  tree.tables.resize((tree.exits.size() + kTableExits - 1) / kTableExits * 4 * kTableExits);
  for (size_t exit = 0; exit < tree.exits.size(); ++exit) {
    uint8_t bytes[4];
    std::memcpy(bytes, &forest.leaves[~tree.exits[exit]], 4);
    for (int b = 0; b < 4; ++b) tree.tables[(exit / kTableExits * 4 + b) * kTableExits + exit % kTableExits] = bytes[b];
  }
}

}  // namespace

Forest pack_forest(const SwathPixelStep& step) {
  Forest forest;
  const size_t width = step.leaf_width;
  if (width > 1) forest.leaf_size = (step.leaf_width + kLeafLanes - 1) / kLeafLanes * kLeafLanes;
  forest.leaves.resize(size_t(step.leaves) * forest.leaf_size);
  for (size_t leaf = 0; leaf < size_t(step.leaves); ++leaf)
    std::copy_n(step.weights + leaf * width, width, &forest.leaves[leaf * forest.leaf_size]);
  add_splits(step, forest);
  std::vector<double> sizes(step.splits, 1);  // the splits at and below each. A child comes after its parent.
  for (int32_t node = step.splits - 1; node >= 0; --node)
    for (int32_t child : forest.splits[node].children) sizes[node] += child < 0 ? 0 : sizes[child];
  for (int32_t k = 0; k < step.trees; ++k) {
    Tree& tree = forest.trees.emplace_back();
    tree.target = step.targets[k];
    add_to_crown(forest, choose_crown(forest, step.roots[k], sizes), step.roots[k], tree);
    tree.is_all_crown = *std::max_element(tree.exits.begin(), tree.exits.end()) < 0;
    if (tree.is_all_crown && width == 1) add_tables(forest, tree);
  }
  return forest;
}

}  // namespace swath::pixels
