// Multifrontal LU with static pivoting: every pivot is taken from the diagonal.
//
// E is a number, or a SIMD vector with one problem in each lane. analysis.h describes the panels.
// The update matrix of a front waits on a stack until its parent adds it in.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <type_traits>
#include <vector>

#include "../runtime/interface.h"
#include "../runtime/memory.h"
#include "../runtime/vectors.h"
#include "analysis.h"

namespace perpax {
namespace {

template <class E>
class Fronts {
 public:
  explicit Fronts(const Analysis& analysis)
      : a_(analysis), factors_(2 * a_.panels), work_(2 * size_t(a_.n)) {}

  // Zeros, to which the entries are to be added at their slots.
  E* Cleared() {
    std::fill(factors_.begin(), factors_.end(), E{});
    return factors_.data();
  }

  // Leaves the reciprocal pivots on the diagonal of L. `scales` are the sizes of the matrix's rows.
  // A pivot that is nearly zero is replaced by the share `raised` of its row. Iterative refinement
  // then corrects for that.
  void Factor(const E* scales, E raised) {
    raised_ = raised;
    for (int j = 0; j < a_.n; ++j) work_[j] = scales[a_.order[j]];
    const Scratch scratch((a_.stacks[0] + a_.stacks[1]) * sizeof(E));
    E* tops[] = {reinterpret_cast<E*>(scratch.get()),
                 reinterpret_cast<E*>(scratch.get()) + a_.stacks[0]};
    std::vector<const Front*> waiting;
    for (const Front& front : a_.fronts) {
      const int k = front.pivots, r = front.below, m = k + r;
      E *L = factors_.data() + front.panel, *U = L + a_.panels, *update = tops[front.stack];
      tops[front.stack] = std::fill_n(update, size_t(r) * r, E{});
      for (int c = 0; c < front.children; ++c) {
        const Front& child = *waiting.back();
        waiting.pop_back();
        tops[child.stack] -= size_t(child.below) * child.below;
        Add(child, tops[child.stack], front, L, U, update);
      }
      Eliminate(L, U, m, k, m, &work_[front.first]);
      Subtract(r, r, k, L + k, U + k, m, update, r);
      if (r) waiting.push_back(&front);
    }
  }

  // In place, with the unknowns in the caller's order.
  void Solve(E* b) {
    E *x = work_.data(), *t = x + a_.n;
    for (int j = 0; j < a_.n; ++j) x[j] = b[a_.order[j]];
    for (const Front& front : a_.fronts) {
      const int k = front.pivots, m = front.height();
      const int32_t* rows = a_.rows.data() + front.rows;
      const E* L = factors_.data() + front.panel;
      E* x_of_front = x + front.first;
      if (k <= kNarrow) {
        for (int j = 0; j < k; ++j, L += m) {
          const E known = x_of_front[j];
          for (int i = j + 1; i < k; ++i) x_of_front[i] -= L[i] * known;
          for (int i = k; i < m; ++i) x[rows[i - k]] -= L[i] * known;
        }
        continue;
      }
      std::fill(std::copy_n(x_of_front, k, t), t + m, E{});
      for (int j = 0; j < k; ++j, L += m) {
        x_of_front[j] = t[j];
        Less(t + j + 1, L + j + 1, t[j], m - j - 1);
      }
      for (int i = k; i < m; ++i) x[rows[i - k]] += t[i];
    }
    for (auto front = a_.fronts.rbegin(); front != a_.fronts.rend(); ++front) {
      const int k = front->pivots, m = front->height();
      const int32_t* rows = a_.rows.data() + front->rows;
      const E *L = factors_.data() + front->panel, *U = L + a_.panels;
      E* x_of_front = x + front->first;
      for (int i = k; i < m; ++i) t[i] = x[rows[i - k]];
      for (int64_t j = k - 1, at = j * (m + 1); j >= 0; --j, at -= m + 1)
        x_of_front[j] = t[j] = (x_of_front[j] - Inner(U + at + 1, t + j + 1, m - j - 1)) * L[at];
    }
    for (int j = 0; j < a_.n; ++j) b[a_.order[j]] = x[j];
  }

 private:
  using Wide = Vectors<double>;
  static constexpr bool kNumbers = std::is_same_v<E, double>;
  // A pivot below this share of its row counts as zero.
  static constexpr double kLeastPivot = 1e-12;
  // A front with at most this many pivots is not worth gathering into a dense vector.
  static constexpr int kNarrow = 3;
  // From this many multiplications on, a call of BLAS is faster.
  static constexpr int kBlasFrom = 4096;

  // A child's update goes to the parent's two panels, and the rest to the parent's x_of_front
  // update.
  void Add(const Front& child, const E* from, const Front& front, E* L, E* U, E* update) const {
    const int32_t* to = a_.in_parent.data() + child.rows;
    const int64_t q = child.below, k = front.pivots, m = front.height(), r = front.below;
    const int64_t pivots = std::lower_bound(to, to + q, k) - to;
    for (int64_t j = 0; j < q; ++j, from += q) {
      const int64_t above = std::min(j, pivots);
      for (int64_t i = 0; i < above; ++i) U[to[i] * m + to[j]] += from[i];
      E* column = j < pivots ? L + to[j] * m : update + (to[j] - k) * r;
      const int64_t first = j < pivots ? 0 : k;
      for (int64_t i = above; i < q; ++i) column[to[i] - first] += from[i];
    }
  }

  // The first k columns of two panels with m rows, by halves.
  void Eliminate(E* L, E* U, int m, int k, int stride, const E* scales) const {
    if (k == 1) {
      const E least = kLeastPivot * *scales;
      const E inverse = 1 / ((L[0] < least) & (L[0] > -least) ? raised_ * *scales : L[0]);
      L[0] = inverse;
      for (int i = 1; i < m; ++i) L[i] *= inverse;
      return;
    }
    const int h = k / 2;
    const size_t corner = size_t(h) * (stride + 1);
    Eliminate(L, U, m, h, stride, scales);
    Subtract(m - h, k - h, h, L + h, U + h, stride, L + corner, stride);
    Subtract(m - h, k - h, h, U + h, L + h, stride, U + corner, stride);
    Eliminate(L + corner, U + corner, m - h, k - h, stride, scales + h);
  }

  // C -= A B', all by columns, where C is m x n.
  static void Subtract(int m, int n, int k, const E* A, const E* B, int stride, E* C, int step) {
    if constexpr (kNumbers) {
      double minus = -1, one = 1;
      if (k > kNarrow && int64_t(m) * n * k >= kBlasFrom)
        return Blas::gemm("N", "T", &m, &n, &k, &minus, A, &stride, B, &stride, &one, C, &step);
    }
    const int64_t s = stride;
    for (int j = 0; j < n; ++j, C += step) {
      int p = 0;
      for (; !kNumbers && p + 4 <= k; p += 4) {
        const E *a = A + p * s, *b = B + p * s + j;
        const E b0 = b[0], b1 = b[s], b2 = b[2 * s], b3 = b[3 * s];
        for (int i = 0; i < m; ++i)
          C[i] = C[i] - a[i] * b0 - a[i + s] * b1 - a[i + 2 * s] * b2 - a[i + 3 * s] * b3;
      }
      for (; p < k; ++p) Less(C, A + p * s, B[p * s + j], m);
    }
  }

  // y -= factor * x.
  static PERPAX_INLINE void Less(E* y, const E* x, E factor, int length) {
    int i = 0;
    if constexpr (kNumbers)
      for (; i + Wide::kWidth <= length; i += Wide::kWidth)
        *Wide::Address(y + i) -= *Wide::Address(x + i) * factor;
    for (; i < length; ++i) y[i] -= x[i] * factor;
  }

  static PERPAX_INLINE E Inner(const E* a, const E* b, int length) {
    E sum{};
    int i = 0;
    if constexpr (kNumbers) {
      if (length >= 2 * Wide::kWidth) {
        Wide::V sums{};
        for (; i + Wide::kWidth <= length; i += Wide::kWidth)
          sums += *Wide::Address(a + i) * *Wide::Address(b + i);
        sum = Wide::Sum(sums);
      }
    }
    for (; i < length; ++i) sum += a[i] * b[i];
    return sum;
  }

  const Analysis& a_;
  Aligned<E> factors_, work_;
  E raised_{};
};

}  // namespace
}  // namespace perpax
