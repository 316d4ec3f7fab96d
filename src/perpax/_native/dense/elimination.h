// Gaussian elimination with threshold pivoting on one matrix, vectorised along its rows.
//
// The matrix is row-major, with its right sides as further columns. Rows are `Stride` numbers
// apart, and are padded with zeros.
#pragma once

#include <algorithm>
#include <cmath>

#include "../runtime/vectors.h"

namespace perpax {
namespace {

template <class T>
struct Elimination : Vectors<T> {
  PERPAX_USE_VECTORS;

  static constexpr T kPivotThreshold = 0.1;  // as in lanes.h

  // An odd number of vectors, so that a column does not fall into one cache set.
  static int Stride(int k) { return Base::Padded(k + 1) | kWidth; }

  // Solves the k x k system in `a`, whose column k is the right side, into x. Rows are zero from
  // there up to the stride. Four columns are eliminated in each pass over the rest.
  static void Solve(T* a, int k, T* x) {
    const int stride = Stride(k);
    Triangulate(a, k, k + 1);
    for (int i = k - 1; i >= 0; --i) {
      const T* row = a + i * stride;
      T sums[2] = {row[k], 0};
      int c = k - 1;
      for (; c > i + 1; c -= 2) {
        sums[0] -= row[c] * x[c];
        sums[1] -= row[c - 1] * x[c - 1];
      }
      if (c > i) sums[0] -= row[c] * x[c];
      x[i] = (sums[0] + sums[1]) * row[i];
    }
  }

  // The same in place, for `count` right sides from column `start` on, a multiple of the width.
  static void SolveMany(T* a, int k, int start, int count) {
    const int stride = Stride(start + count - 1), end = Base::Padded(start + count);
    Triangulate(a, k, start + count);
    int c = start;
    for (; c + 7 * kWidth <= end; c += 7 * kWidth) Substitute<7>(a, k, stride, c);
    for (; c + 3 * kWidth <= end; c += 3 * kWidth) Substitute<3>(a, k, stride, c);
    for (; c < end; c += kWidth) Substitute<1>(a, k, stride, c);
  }

 private:
  static void Triangulate(T* a, int k, int columns) {
    const int stride = Stride(columns - 1), end = Base::Padded(columns);
    int j = 0;
    for (; j + 4 <= k; j += 4) Panel<4>(a, k, stride, end, j);
    for (; j < k; ++j) Panel<1>(a, k, stride, end, j);
  }

  template <int kVectors>
  static void Substitute(T* a, int k, int stride, int c) {
    for (int i = k - 1; i >= 0; --i) {
      T* row = a + i * stride;
      V sums[kVectors];
#pragma GCC unroll 8
      for (int v = 0; v < kVectors; ++v) sums[v] = At(row + c + v * kWidth);
      for (int j = k - 1; j > i; --j) {
#pragma GCC unroll 8
        for (int v = 0; v < kVectors; ++v) sums[v] -= row[j] * At(a + j * stride + c + v * kWidth);
      }
#pragma GCC unroll 8
      for (int v = 0; v < kVectors; ++v) At(row + c + v * kWidth) = sums[v] * row[i];
    }
  }

  // Eliminates the P columns from j on. It leaves the reciprocal pivots on the diagonal, and the
  // entries below it are not used again.
  template <int P>
  static void Panel(T* a, int k, int stride, int end, int j) {
    T* top = a + j * stride;
    for (int p = 0; p < P; ++p) {
      // In a banded matrix, most of a column's last entries are zero.
      T *pivot = top + p * stride, *last = a + (k - 1) * stride;
      while (last > pivot && last[j + p] == 0) last -= stride;
      T largest = 0;
      for (T* row = pivot + stride; row <= last; row += stride)
        largest = std::max(largest, std::abs(row[j + p]));
      if (std::abs(pivot[j + p]) < kPivotThreshold * largest) {
        T* other = pivot + stride;
        while (std::abs(other[j + p]) != largest) other += stride;
        std::swap_ranges(pivot + j, pivot + end, other + j);
      }
      const T inverse = 1 / pivot[j + p];
      pivot[j + p] = inverse;
      for (T* row = pivot + stride; row <= last; row += stride) {
        const T multiplier = row[j + p] * inverse;
        row[j + p] = multiplier;
        for (int e = p + 1; e < P; ++e) row[j + e] -= multiplier * pivot[j + e];
      }
    }
    for (int r = 1; r < P; ++r) {
      T* row = top + r * stride;
      for (int p = 0; p < r; ++p) {
        const T multiplier = row[j + p], *above = top + p * stride;
        int c = j + P;
        for (; c % kWidth; ++c) row[c] -= multiplier * above[c];
        for (; c < end; c += kWidth) At(row + c) -= multiplier * At(above + c);
      }
    }
    // This starts on a whole vector, and may overwrite multipliers that have been read.
    const int first = (j + P) / kWidth * kWidth;
    int i = j + P;
    for (; i + 2 <= k; i += 2) Update<P, 2>(a + i * stride, top, stride, j, first, end);
    if (i < k) Update<P, 1>(a + i * stride, top, stride, j, first, end);
  }

  template <int P, int R>
  static PERPAX_INLINE void Update(T* rows, const T* top, int stride, int j, int first, int end) {
    V multipliers[R][P];
    bool any = false;
#pragma GCC unroll 8
    for (int e = 0; e < R * P; ++e) {
      any |= rows[e / P * stride + j + e % P] != 0;
      multipliers[e / P][e % P] = All(rows[e / P * stride + j + e % P]);
    }
    for (int c = first; any && c < end; c += kWidth) {
      V above[P];
#pragma GCC unroll 4
      for (int p = 0; p < P; ++p) above[p] = At(top + p * stride + c);
#pragma GCC unroll 2
      for (int r = 0; r < R; ++r) {
        V entry = At(rows + r * stride + c);
#pragma GCC unroll 4
        for (int p = 0; p < P; ++p) entry -= multipliers[r][p] * above[p];
        At(rows + r * stride + c) = entry;
      }
    }
  }
};

}  // namespace
}  // namespace perpax
