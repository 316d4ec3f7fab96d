// LU factorisation of several small matrices at once, one in each lane of a vector.
//
// Entry (i, j) of all the matrices is one vector, at i * Stride(k) + j. k is the size of the
// largest block, and smaller blocks are padded with the identity.
#pragma once

#include <algorithm>
#include <cstdint>
#include <utility>

#include "../runtime/vectors.h"

namespace perpax {
namespace {

// One problem: the rows and columns `keep` of the row-major n x n matrix M + diag(d).
template <class T>
struct Block {
  const T* M;
  const T* d;
  const bool* keep;
};

// What a solve needs besides the factors. It lives in 2n + 2 integers.
struct Order {
  int32_t* data;
  int n;
  int32_t& size() const { return data[0]; }       // of the block
  int32_t& cholesky() const { return data[1]; }   // whether the factors are Cholesky's
  int32_t* columns() const { return data + 2; }   // the kept indices
  int32_t* rows() const { return data + 2 + n; }  // the same, after pivoting
  Order operator[](int64_t i) const { return {data + i * (2 * n + 2), n}; }

  // Lists the kept indices. What follows them is padding, but still a valid index.
  int list(const bool* keep) const {
    int32_t* to = columns();
    int k = 0;
    for (int i = 0; i < n; ++i) {
      to[i] = 0;
      to[k] = i;
      k += keep[i];
    }
    size() = k;
    return k;
  }
};

template <class T>
struct Lanes : Vectors<T> {
  PERPAX_USE_VECTORS;
  // Rows are exchanged only for a pivot this much smaller than its column, which is rare.
  static constexpr T kThreshold = 0.1;

  static V Sizes(Order order) {
    return Build([&](int l) { return T(order[l].size()); }, Each{});
  }

  static int Largest(Order order) {
    int k = 0;
    for (int l = 0; l < kWidth; ++l) k = std::max(k, order[l].size());
    return k;
  }

  // Rows lie an odd number of vectors apart. A power of two would put a column in one cache set.
  static int Stride(int k) { return k | 1; }

  // Copies the blocks into the k x k array `a`, padding the smaller ones with the identity.
  static int Gather(const Block<T>* blocks, Order order, V* a) {
    const int n = order.n;
    const int32_t* columns[kWidth];
    for (int l = 0; l < kWidth; ++l) {
      order[l].list(blocks[l].keep);
      columns[l] = order[l].columns();
    }
    const int k = Largest(order);
    const V sizes = Sizes(order);
    int smallest = k;
    for (int l = 0; l < kWidth; ++l) smallest = std::min(smallest, order[l].size());
    for (int i = 0; i < k; ++i) {
      const T* row[kWidth];
#pragma GCC unroll 8
      for (int l = 0; l < kWidth; ++l) {
        row[l] = blocks[l].M + columns[l][i] * n;
        order[l].rows()[i] = columns[l][i];
      }
      V* to = a + i * Stride(k);
      const Mask real = T(i) < sizes;
      if (smallest == n) {
        for (int j = 0; j < k; ++j) to[j] = Build([&](int l) { return row[l][j]; }, Each{});
      } else {
        V j_each{};
        for (int j = 0; j < k; ++j, j_each += 1) {
          V entry = Build([&](int l) { return row[l][columns[l][j]]; }, Each{});
          to[j] = (V)((Mask)entry & real & (j_each < sizes));
        }
      }
      V d = Build([&](int l) { return blocks[l].d[columns[l][i]]; }, Each{});
      to[i] += real ? d : V{} + 1;
    }
    return k;
  }

  // Exchanges row c with a later one, in the lanes where its pivot is weak, and tells the caller by
  // exchanged(those lanes, c, the other row). Padding holds only zeros and NaN, so it never moves.
  template <class Exchanged>
  static PERPAX_INLINE void Pivot(V* a, int k, int c, const Exchanged& exchanged) {
    const int64_t stride = Stride(k);
    V *row = a + c * stride, *end = a + k * stride;
    V largest{};
    for (const V* other = row + stride; other != end; other += stride)
      largest = Max(Abs(other[c]), largest);
    const Mask weak = Abs(row[c]) < kThreshold * largest;
    if (Base::Any(weak)) Exchange(a, k, c, weak, largest, exchanged);
  }

  template <class Exchanged>
  static void Exchange(V* a, int k, int c, Mask weak, V largest, const Exchanged& exchanged) {
    V* row = a + int64_t(c) * Stride(k);
    Mask chosen{};  // the first row that has the largest entry
    for (int r = k - 1; r > c; --r)
      chosen = Abs(a[int64_t(r) * Stride(k) + c]) == largest ? Mask{} + r : chosen;
    for (V waiting = Only(weak, __builtin_convertvector(chosen, V)); Base::Any(waiting > 0);) {
      const V last = Greatest(waiting);
      const Mask here = waiting == last;
      const int r = last[0];
      V* other = a + int64_t(r) * Stride(k);
      for (int j = 0; j < k; ++j) Base::Swap(here, row + j, other + j);
      exchanged(here, c, r);
      waiting = Only(~here, waiting);
    }
  }

  // Brings the R x C tile at (i, j) up to date with the first `depth` columns, in registers.
  template <int R, int C>
  static void Tile(V* a, int stride, int i, int j, int depth) {
    V *corner = a + i * stride + j, tile[R][C];
#pragma GCC unroll 12
    for (int e = 0; e < R * C; ++e) tile[e / C][e % C] = corner[e / C * stride + e % C];
    const V *left = a + i * stride, *above = a + j;
    for (int p = 0; p < depth; ++p, ++left, above += stride) {
#pragma GCC unroll 12
      for (int e = 0; e < R * C; ++e) {  // the shorter side varies fastest, to fit 16 registers
        const int r = R < C ? e % R : e / C, c = R < C ? e / R : e % C;
        tile[r][c] -= left[r * stride] * above[c];
      }
    }
#pragma GCC unroll 12
    for (int e = 0; e < R * C; ++e) corner[e / C * stride + e % C] = tile[e / C][e % C];
  }

  // Crout's method on the P columns and P rows from j on.
  template <int P, class Exchanged>
  static void Panel(V* a, int k, int j, const Exchanged& exchanged) {
    const int stride = Stride(k);
    int next = j;
    for (; j && next + 3 <= k; next += 3) Tile<3, P>(a, stride, next, j, j);
    for (; j && next < k; ++next) Tile<1, P>(a, stride, next, j, j);
#pragma GCC unroll 4
    for (int p = 0; p < P; ++p) {
      const int c = j + p;
      if (c + 1 < k) Pivot(a, k, c, exchanged);
      V pivot_row[P];
#pragma GCC unroll 4
      for (int e = p; e < P; ++e) pivot_row[e] = a[c * stride + j + e];
      const V inverse = 1 / pivot_row[p];
      a[c * stride + c] = inverse;
      for (int i = c + 1; i < k; ++i) {
        V* row = a + i * stride + j;
        const V multiplier = row[p] * inverse;
        row[p] = multiplier;
#pragma GCC unroll 4
        for (int e = p + 1; e < P; ++e) row[e] -= multiplier * pivot_row[e];
      }
    }
    for (next = j + P; j && next + 3 <= k; next += 3) Tile<P, 3>(a, stride, j, next, j);
    for (; j && next < k; ++next) Tile<P, 1>(a, stride, j, next, j);
    V* corner = a + j * stride + j;
    for (int c = P; j + c < k; ++c) {
#pragma GCC unroll 4
      for (int r = 1; r < P; ++r) {
        V entry = corner[r * stride + c];
#pragma GCC unroll 4
        for (int p = 0; p < r; ++p) entry -= corner[r * stride + p] * corner[p * stride + c];
        corner[r * stride + c] = entry;
      }
    }
  }

  // Leaves L below the diagonal, U above it and the reciprocal pivots on it.
  template <class Exchanged>
  static void Decompose(V* a, int k, const Exchanged& exchanged) {
    int j = 0;
    for (; j + 4 <= k; j += 4) Panel<4>(a, k, j, exchanged);
    for (; j + 2 <= k; j += 2) Panel<2>(a, k, j, exchanged);
    if (j < k) Panel<1>(a, k, j, exchanged);
  }

  static void Factor(const Block<T>* blocks, Order order, T* factors) {
    V* a = reinterpret_cast<V*>(factors);
    Decompose(a, Gather(blocks, order, a), [order](Mask lanes, int first, int second) {
      for (int l = 0; l < kWidth; ++l)
        if (lanes[l]) std::swap(order[l].rows()[first], order[l].rows()[second]);
    });
  }

  // Solves with L and then with U, in place. Two rows at a time hide each other's latency.
  static void Triangular(const V* a, int k, V* y) {
    const int stride = Stride(k);
    for (int i = k % 2; i < k; i += 2) {
      const V *row = a + i * stride, *next = row + stride;
      V first = y[i], second = y[i + 1];
      for (int j = 0; j < i; ++j) {
        first -= row[j] * y[j];
        second -= next[j] * y[j];
      }
      y[i] = first;
      y[i + 1] = second - next[i] * first;
    }
    if (k % 2) y[k - 1] *= a[(k - 1) * stride + k - 1];
    for (int i = k - 1 - k % 2; i > 0; i -= 2) {
      const V *row = a + i * stride, *next = row - stride;
      V first = y[i], second = y[i - 1];
      for (int j = k - 1; j > i; --j) {
        first -= row[j] * y[j];
        second -= next[j] * y[j];
      }
      first *= row[i];
      y[i] = first;
      y[i - 1] = (second - next[i] * first) * next[i - 1];
    }
  }

  // Writes only the kept entries of `x`. `work` has room for n vectors.
  static void Substitute(const T* factors, Order order, const T* const* rhs, T* const* x, T* work) {
    const V* a = reinterpret_cast<const V*>(factors);
    V* y = reinterpret_cast<V*>(work);
    const int k = Largest(order);
    const V sizes = Sizes(order);
    for (int i = 0; i < k; ++i) {
      y[i] = Only(T(i) < sizes, Build([&](int l) { return rhs[l][order[l].rows()[i]]; }, Each{}));
    }
    Triangular(a, k, y);
    for (int l = 0; l < kWidth; ++l) {
      const int32_t* columns = order[l].columns();
      for (int i = 0, size = order[l].size(); i < size; ++i)
        x[l][columns[i]] = work[i * kWidth + l];
    }
  }
};

}  // namespace
}  // namespace perpax
