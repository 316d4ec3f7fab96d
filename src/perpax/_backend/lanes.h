// LU factorisation of several small matrices at once, one in each lane of a vector register.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <type_traits>
#include <utility>

namespace perpax {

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
  int32_t& size() const { return data[0]; }
  int32_t& cholesky() const { return data[1]; }
  int32_t* columns() const { return data + 2; }
  int32_t* rows() const { return data + 2 + n; }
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
    return size() = k;
  }
};

template <class T>
struct Lanes {
  static constexpr int kWidth = 32 / sizeof(T);
  // Rows are exchanged only for a pivot this much smaller than its column, which is rare.
  static constexpr T kThreshold = 0.1;
  using Bits = std::conditional_t<sizeof(T) == 8, int64_t, int32_t>;
  typedef T V __attribute__((vector_size(32), aligned(sizeof(T)), may_alias));
  typedef Bits Mask __attribute__((vector_size(32), aligned(sizeof(T)), may_alias));
  using Each = std::make_integer_sequence<int, kWidth>;

  static V Abs(V v) { return (V)((Mask)v & ~(Mask)(-V{})); }

  template <class F, int... l>
  static V Build(F lane, std::integer_sequence<int, l...>) {
    return V{lane(l)...};
  }

  static V Sizes(Order order) {
    return Build([&](int l) { return T(order[l].size()); }, Each{});
  }

  static int Largest(Order order) {
    int k = 0;
    for (int l = 0; l < kWidth; ++l) k = std::max(k, order[l].size());
    return k;
  }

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
      V* to = a + i * k;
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

  static void Pivot(V* a, int k, int c, Order order) {
    V largest{};
    for (int i = c + 1; i < k; ++i) {
      V size = Abs(a[i * k + c]);
      largest = size > largest ? size : largest;
    }
    const Mask weak = Abs(a[c * k + c]) < kThreshold * largest;
    Bits any = 0;
#pragma GCC unroll 8
    for (int l = 0; l < kWidth; ++l) any |= weak[l];
    if (!any) return;
    for (int l = 0; l < kWidth; ++l) {
      if (!weak[l]) continue;
      T* lane = reinterpret_cast<T*>(a) + l;
      int p = c + 1;
      while (p < k - 1 && std::abs(lane[(p * k + c) * kWidth]) != largest[l]) ++p;
      if (p >= order[l].size()) continue;  // only after a NaN: padding is never exchanged
      for (int j = 0; j < k; ++j) std::swap(lane[(c * k + j) * kWidth], lane[(p * k + j) * kWidth]);
      std::swap(order[l].rows()[c], order[l].rows()[p]);
    }
  }

  // Subtracts from R rows their multiples of the P pivot rows that start at row j.
  template <int P, int R>
  static void Update(V* a, int k, int j, int i) {
    V multiplier[R][P];
#pragma GCC unroll 8
    for (int e = 0; e < R * P; ++e) multiplier[e / P][e % P] = a[(i + e / P) * k + j + e % P];
    for (int c = j + P; c < k; ++c) {
      V entry[R];
#pragma GCC unroll 2
      for (int r = 0; r < R; ++r) entry[r] = a[(i + r) * k + c];
#pragma GCC unroll 4
      for (int p = 0; p < P; ++p) {
        const V u = a[(j + p) * k + c];
#pragma GCC unroll 2
        for (int r = 0; r < R; ++r) entry[r] -= multiplier[r][p] * u;
      }
#pragma GCC unroll 2
      for (int r = 0; r < R; ++r) a[(i + r) * k + c] = entry[r];
    }
  }

  // Eliminates P columns from j on, so that the rest is read and written once for all P.
  template <int P>
  static void Panel(V* a, int k, int j, Order order) {
#pragma GCC unroll 4
    for (int p = 0; p < P; ++p) {
      const int c = j + p;
      if (c + 1 < k) Pivot(a, k, c, order);
      const V inverse = 1 / a[c * k + c];
      a[c * k + c] = inverse;
      for (int i = c + 1; i < k; ++i) {
        const V multiplier = a[i * k + c] *= inverse;
#pragma GCC unroll 4
        for (int e = p + 1; e < P; ++e) a[i * k + j + e] -= multiplier * a[c * k + j + e];
      }
    }
    for (int c = j + P; c < k; ++c) {
#pragma GCC unroll 4
      for (int r = 1; r < P; ++r) {
#pragma GCC unroll 4
        for (int p = 0; p < r; ++p) a[(j + r) * k + c] -= a[(j + r) * k + j + p] * a[(j + p) * k + c];
      }
    }
    int i = j + P;
    for (; i + 1 < k; i += 2) Update<P, 2>(a, k, j, i);
    if (i < k) Update<P, 1>(a, k, j, i);
  }

  // Leaves L below the diagonal, U above it and the reciprocal pivots on it.
  static void Factor(const Block<T>* blocks, Order order, T* factors) {
    V* a = reinterpret_cast<V*>(factors);
    const int k = Gather(blocks, order, a);
    int j = 0;
    for (; j + 4 <= k; j += 4) Panel<4>(a, k, j, order);
    for (; j < k; ++j) Panel<1>(a, k, j, order);
  }

  // `x` is zero on entry. `work` has room for n vectors.
  static void Substitute(const T* factors, Order order, const T* const* rhs, T* const* x, T* work) {
    const V* a = reinterpret_cast<const V*>(factors);
    V* y = reinterpret_cast<V*>(work);
    const int k = Largest(order);
    const V sizes = Sizes(order);
    for (int i = 0; i < k; ++i) {
      V sum = Build([&](int l) { return rhs[l][order[l].rows()[i]]; }, Each{});
      sum = (V)((Mask)sum & (T(i) < sizes));
      for (int j = 0; j < i; ++j) sum -= a[i * k + j] * y[j];
      y[i] = sum;
    }
    for (int i = k - 1; i >= 0; --i) {
      V sum = y[i];
      for (int j = k - 1; j > i; --j) sum -= a[i * k + j] * y[j];
      y[i] = sum * a[i * k + i];
    }
    for (int l = 0; l < kWidth; ++l) {
      const int32_t* columns = order[l].columns();
      for (int i = 0, size = order[l].size(); i < size; ++i) x[l][columns[i]] = work[i * kWidth + l];
    }
  }

  // y = Mx for one problem, with the lanes running along the rows.
  template <bool kAbsolute>
  static void Multiply(const T* M, const T* x, T* y, int n) {
    int i = 0;
    for (; i + 4 <= n; i += 4) Rows<kAbsolute, 4>(M + int64_t{i} * n, x, y + i, n);
    for (; i < n; ++i) Rows<kAbsolute, 1>(M + int64_t{i} * n, x, y + i, n);
  }

  template <bool kAbsolute, int R>
  static void Rows(const T* M, const T* x, T* y, int n) {
    V sums[R] = {};
    int j = 0;
    for (; j + kWidth <= n; j += kWidth) {
#pragma GCC unroll 4
      for (int r = 0; r < R; ++r) sums[r] += Load<kAbsolute>(M + r * n + j) * Load<false>(x + j);
    }
#pragma GCC unroll 4
    for (int r = 0; r < R; ++r) {
      T sum = 0;
#pragma GCC unroll 8
      for (int l = 0; l < kWidth / 2; ++l) sum += sums[r][l] + sums[r][l + kWidth / 2];
      for (int c = j; c < n; ++c) sum += (kAbsolute ? std::abs(M[r * n + c]) : M[r * n + c]) * x[c];
      y[r] = sum;
    }
  }

  // y += M'x.
  template <bool kAbsolute>
  static void MultiplyTransposed(const T* M, const T* x, T* y, int n) {
    for (int i = 0; i < n; ++i, M += n) {
      int j = 0;
      for (; j + kWidth <= n; j += kWidth) *reinterpret_cast<V*>(y + j) += Load<kAbsolute>(M + j) * x[i];
      for (; j < n; ++j) y[j] += (kAbsolute ? std::abs(M[j]) : M[j]) * x[i];
    }
  }

  template <bool kAbsolute>
  static V Load(const T* from) {
    const V v = *reinterpret_cast<const V*>(from);
    return kAbsolute ? Abs(v) : v;
  }
};

}  // namespace perpax
