// Winograd's matrix product for AVX-512 on AMD, which has four vector pipes of which two multiply.
//
// `Paired` in isa_avx2.cpp explains how two additions stand in for every other multiplication.
// Here four terms of every six go that way and two go plainly, which keeps all four pipes busy.
// The paired ones are the first matrix.paired of the depth.

struct PartlyPaired {
  static constexpr int kMaxPanels = 2, kRun = 2;
  static constexpr int rows(int) { return 8; }

  // A layer of one panel has too few products to repay `prepare`.
  static int paired(int depth, int panels) { return panels > 1 ? depth / 6 * 4 : 0; }

  static SWATH_INLINE void prepare(const Matrix& matrix, const int16_t* operands, int count, int32_t* offsets) {
    const int pitch = matrix.pitch, paired = matrix.paired;
    if (!paired) return;
    for (int row = 0; row < count; row += 8, operands += 8 * pitch) {
      Sums sum[8] = {};
      for (int k = 0; k < paired; k += 32) {
        const __mmask8 inside = __mmask8((1 << std::min(8, (paired - k) / 4)) - 1);
        SWATH_UNROLL
        for (int r = 0; r < 8; ++r) {
          const __m512i x = load<__m512i>(operands + r * pitch + k);
          sum[r] = Dot<true>::add(sum[r], Sums(x), Sums(_mm512_maskz_srli_epi64(inside, x, 32)));
        }
      }
      // The odd lanes are zero, so two rows share one register.
      Sums two[4], four[2];
      SWATH_UNROLL
      for (int i = 0; i < 4; ++i)
        two[i] = sum[2 * i] | Sums(_mm512_maskz_slli_epi64(0xFF, __m512i(sum[2 * i + 1]), 32));
      SWATH_UNROLL
      for (int i = 0; i < 2; ++i) {
        const __m512i a = __m512i(two[2 * i]), b = __m512i(two[2 * i + 1]);
        four[i] = Sums(_mm512_maskz_unpacklo_epi64(0xFF, a, b)) + Sums(_mm512_maskz_unpackhi_epi64(0xFF, a, b));
      }
      const __m512i a = __m512i(four[0]), b = __m512i(four[1]);
      const __m512i halves = __m512i(Sums(_mm512_maskz_shuffle_i64x2(0xFF, a, b, 0x44)) +
                                     Sums(_mm512_maskz_shuffle_i64x2(0xFF, a, b, 0xEE)));
      const Sums all = Sums(_mm512_maskz_shuffle_i64x2(0xFF, halves, halves, 0x08)) +
                       Sums(_mm512_maskz_shuffle_i64x2(0xFF, halves, halves, 0x0D));
      std::memcpy(offsets + row, &all, 8 * sizeof(int32_t));
    }
  }

  template <int R, int P>
  static SWATH_INLINE void multiply(const Matrix& matrix, const int16_t* operands, int turn, const int32_t* offsets,
                                    int32_t* sums) {
    const ptrdiff_t pitch = matrix.pitch, next = matrix.depth * kPanel, panel_pitch = matrix.panel_pitch;
    const int16_t *weights = matrix.weights, *end = weights + next;
    const int16_t *plain_weights = weights + matrix.paired * kPanel, *plain_operands = operands + matrix.paired;
    Sums sum[R][P] = {};
    auto terms = [pitch](const int16_t* from, int r) { return Sums{} + load<uint32_t>(from + r * pitch); };
    auto add = [](Sums& to, const Sums& a, const Sums& b) {
      Sums total = to;  // given the element itself, GCC keeps the array in memory
      asm volatile("vpdpwssd %1, %2, %0" : "+v"(total) : "v"(a), "v"(b));
      to = total;
    };
    if (matrix.paired) {
      SWATH_UNROLL
      for (int p = 0; p < P; ++p) {
        const Sums start = -load<Sums>(matrix.offsets + p * kPanel);
        SWATH_UNROLL
        for (int r = 0; r < R; ++r) sum[r][p] = start - uint32_t(offsets[r]);
      }
      // Each of the first three turns with this matrix fetches a third of the next.
      const int16_t* ahead = end + turn % 3 * matrix.paired / 2 * kPanel;
      for (const int16_t* last = plain_weights; weights < last; ahead += 2 * kPanel) {
        Words u[P], v[P];
        Sums w[P];
        SWATH_UNROLL
        for (int p = 0; p < P; ++p) {
          const int16_t* from = weights + p * panel_pitch;
          u[p] = load<Words>(from), v[p] = load<Words>(from + 2 * kPanel),
          w[p] = load<Sums>(plain_weights + p * panel_pitch);
          __builtin_prefetch(ahead + p * panel_pitch, 0, 2);
        }
        SWATH_UNROLL
        for (int r = 0; r < R; ++r) {
          const Words x = Words(terms(operands, r)), y = Words(terms(operands + 2, r));
          SWATH_UNROLL
          for (int p = 0; p < P; ++p) add(sum[r][p], Sums(x + v[p]), Sums(y + u[p]));
          const int other = (r + R / 2) % R;  // whose sums are not being waited for
          const Sums z = terms(plain_operands, other);
          SWATH_UNROLL
          for (int p = 0; p < P; ++p) add(sum[other][p], z, w[p]);
        }
        weights += 4 * kPanel, operands += 4, plain_weights += 2 * kPanel, plain_operands += 2;
      }
    }
    for (; plain_weights < end; plain_weights += 2 * kPanel, plain_operands += 2) {
      Sums w[P];
      SWATH_UNROLL
      for (int p = 0; p < P; ++p) {
        w[p] = load<Sums>(plain_weights + p * panel_pitch);
        __builtin_prefetch(plain_weights + p * panel_pitch + next);
      }
      SWATH_UNROLL
      for (int r = 0; r < R; ++r) {
        const Sums z = terms(plain_operands, r);
        SWATH_UNROLL
        for (int p = 0; p < P; ++p) add(sum[r][p], z, w[p]);
      }
    }
    SWATH_UNROLL
    for (int r = 0; r < R; ++r) SWATH_UNROLL
    for (int p = 0; p < P; ++p) store(sums + p * kPanelSums + r * kPanel, sum[r][p]);
  }
};
