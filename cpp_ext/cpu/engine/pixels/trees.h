// Takes a block of pixels through every tree. Values are first replaced by their ranks among the thresholds,
// so that one instruction tests a split for a whole vector of bytes.

void rank_values(const Ranking& ranking, const float* values, int8_t* planes) {
  int32_t ranks[kTreeBlock];
  const float* const thresholds = ranking.thresholds.data();
  if (ranking.starts.empty()) {  // so few that it is quicker to count them
    constexpr int kParts = 8;
    for (int x = 0; x < kTreeBlock; x += kParts * kLanes) {
      Ints counts[kParts] = {};
      for (int32_t k = 0; k < ranking.count; ++k)
#pragma GCC unroll 8
        for (int part = 0; part < kParts; ++part) counts[part] -= load(values + x + part * kLanes) > thresholds[k];
      std::memcpy(ranks + x, counts, sizeof counts);
    }
  } else {
    for (int x = 0; x < kTreeBlock; ++x) ranks[x] = ranking.cell(values[x]);
    for (int x = 0; x < kTreeBlock; ++x) ranks[x] = ranking.starts[ranks[x]];
    for (int32_t step = ranking.first_step; step; step /= 2)
      for (int x = 0; x < kTreeBlock; ++x) ranks[x] += step & -int32_t(thresholds[ranks[x] + step - 1] < values[x]);
  }
  for (const Ranking::Plane plane : ranking.planes) {
    int8_t* __restrict const bytes = planes + plane.offset;
    for (int x = 0; x < kTreeBlock; ++x) {
      const int32_t level = std::clamp(ranks[x] - plane.lowest, 0, kLevels) - 128;
      const int32_t is_missing = -int32_t(values[x] != values[x]);
      bytes[x] = int8_t((level & ~is_missing) | (plane.missing & is_missing));
    }
  }
}

void find_exits(const Tree& tree, const int8_t* ranks, uint8_t* exits) {
  constexpr int kParts = 8, kSize = sizeof(Bytes);
  for (int x = 0; x < kTreeBlock; x += kParts * kSize) {
    Bytes at[kParts] = {};
    for (const CrownSplit& split : tree.crown) {
      const Bytes limit = Bytes{} + split.limit, here = Bytes{} + split.first_exit;
      const Bytes right = Bytes{} + split.first_on_right;
      const int8_t* const plane = ranks + split.offset + x;
#pragma GCC unroll 8
      for (int part = 0; part < kParts; ++part) {
        const Bytes turns = (at[part] == here) & (load<Bytes>(plane + part * kSize) > limit);
#if defined(SWATH_HAS_AVX2)
        at[part] = Bytes(_mm256_blendv_epi8(__m256i(at[part]), __m256i(right), __m256i(turns)));
#else
        at[part] ^= turns & (here ^ right);
#endif
      }
    }
#pragma GCC unroll 8
    for (int part = 0; part < kParts; ++part) store(exits + x + part * kSize, at[part]);
  }
}

// Returns the sign bits of 64 numbers.
inline uint64_t sign_bits(const int32_t* numbers) {
  uint64_t bits = 0;
#if defined(SWATH_HAS_AVX2)
#pragma GCC unroll 8
  for (int x = 0; x < 64; x += kLanes) bits |= uint64_t(_mm256_movemask_ps(load(numbers + x))) << x;
#else
#pragma GCC unroll 16
  for (int x = 0; x < 64; x += kLanes) {
    const Ints own = (load<Ints>(numbers + x) >> 31) & Ints{1, 2, 4, 8};
    bits |= uint64_t(own[0] + own[1] + own[2] + own[3]) << x;
  }
#endif
  return bits;
}

// Goes on from the crown's exits, a level at a time, with only the pixels that have not reached a leaf. Those
// are bits, not a list: a store whose address waits for a comparison would hold up every later load.
void find_leaves(const Forest& forest, const Tree& tree, const int8_t* ranks, const uint8_t* exits, int32_t* leaves) {
  constexpr int kWords = kTreeBlock / 64;
  const int32_t* const nodes = tree.exits.data();
  const Split* const splits = forest.splits.data();
  for (int x = 0; x < kTreeBlock; ++x) leaves[x] = nodes[exits[x]];
  for (bool has_walked = true; has_walked;) {
    uint64_t waiting[kWords];
    for (int word = 0; word < kWords; ++word) waiting[word] = ~sign_bits(leaves + 64 * word);
    has_walked = false;
    for (int word = 0; word < kWords; ++word) {
      int32_t* const at = leaves + 64 * word;
      const int8_t* const own = ranks + 64 * word;
      has_walked |= waiting[word] != 0;
      for (uint64_t rest = waiting[word]; rest; rest &= rest - 1) {
        const size_t x = __builtin_ctzll(rest);
        const Split& split = splits[at[x]];
        at[x] = split.children[own[split.offset + x] > split.limit];
      }
    }
  }
}

#if defined(SWATH_HAS_AVX2)
// Looks up each of a value's four bytes with shuffles, which is several times quicker than a gather.
void add_from_tables(const Tree& tree, const uint8_t* exits, float* sums) {
  const __m256i order = _mm256_setr_epi32(0, 2, 4, 6, 1, 3, 5, 7);  // which the interleaving below undoes
  for (int x = 0; x < kTreeBlock; x += 32) {
    __m256i at = _mm256_permutevar8x32_epi32(load<__m256i>(exits + x), order), bytes[4] = {};
    for (size_t table = 0; table < tree.tables.size(); table += 4 * kTableExits) {
      // A shuffle gives 0 where the index has its top bit, as any outside this table then does.
      const __m256i index = _mm256_adds_epu8(at, _mm256_set1_epi8(128 - kTableExits));
#pragma GCC unroll 4
      for (int b = 0; b < 4; ++b) {
        const __m256i entries = _mm256_broadcastsi128_si256(load<__m128i>(&tree.tables[table + b * kTableExits]));
        bytes[b] |= _mm256_shuffle_epi8(entries, index);
      }
      at = _mm256_sub_epi8(at, _mm256_set1_epi8(kTableExits));
    }
    const __m256i low[2] = {_mm256_unpacklo_epi8(bytes[0], bytes[1]), _mm256_unpackhi_epi8(bytes[0], bytes[1])};
    const __m256i high[2] = {_mm256_unpacklo_epi8(bytes[2], bytes[3]), _mm256_unpackhi_epi8(bytes[2], bytes[3])};
#pragma GCC unroll 2
    for (int half = 0; half < 2; ++half) {
      float* const to = sums + x + 16 * half;
      store(to, load(to) + Floats(_mm256_unpacklo_epi16(low[half], high[half])));
      store(to + 8, load(to + 8) + Floats(_mm256_unpackhi_epi16(low[half], high[half])));
    }
  }
}
#endif

// `sums` is [lanes of a leaf, pixel, lane].
void add_wide_leaves(const Forest& forest, const int32_t* leaves, float* sums) {
  const int64_t size = forest.leaf_size;
  for (int64_t lane = 0; lane < size; lane += kLanes, sums += kTreeBlock * kLanes) {
    const float* const values = forest.leaves.data() + lane;
#pragma GCC unroll 4
    for (int x = 0; x < kTreeBlock; ++x)
      store(sums + x * kLanes, load(sums + x * kLanes) + load(values + ~leaves[x] * size));
  }
}

void run_trees(const Step& step, const Workspace& work) {
  const Forest& forest = step.forest;
  const bool is_wide = forest.leaf_size > 1;
  for (const Ranking& each : forest.rankings) rank_values(each, work.planes + step.first[each.feature], work.ranks);
  for (int32_t result : step.results) std::fill_n(work.planes + result, kTreeBlock, 0.f);
  std::fill_n(work.leaf_sums, kTreeBlock * forest.leaf_size, 0.f);
  alignas(32) uint8_t exits[kTreeBlock];
  int32_t leaves[kTreeBlock];
  for (const Tree& tree : forest.trees) {
    float* const sums = work.planes + step.results[tree.target];
    find_exits(tree, work.ranks, exits);
#if defined(SWATH_HAS_AVX2)
    if (!tree.tables.empty()) {
      add_from_tables(tree, exits, sums);
      continue;
    }
#endif
    if (tree.is_all_crown) {
      for (int x = 0; x < kTreeBlock; ++x) leaves[x] = tree.exits[exits[x]];
    } else {
      find_leaves(forest, tree, work.ranks, exits, leaves);
    }
    if (is_wide) {
      add_wide_leaves(forest, leaves, work.leaf_sums);
    } else {
      for (int x = 0; x < kTreeBlock; ++x) sums[x] += forest.leaves[~leaves[x]];
    }
  }
  for (int32_t k = 0; k < step.outputs; ++k) {
    float* const sums = work.planes + step.results[k];
    const float* const wide = work.leaf_sums + k / kLanes * kTreeBlock * kLanes + k % kLanes;
    for (int x = 0; x < kTreeBlock; ++x)
      sums[x] = (is_wide ? wide[x * kLanes] : sums[x]) + work.planes[step.second[k] + x];
  }
}
