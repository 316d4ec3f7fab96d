// SIMD vectors as GCC and Clang provide them, and the product of a row-major matrix with a vector.
//
// `V` holds `kWidth` numbers, each of which is called a lane. `Mask` holds as many integers of the
// same width. A comparison gives a `Mask` with all bits set in the lanes where it is true.
#pragma once

#include <algorithm>
#include <climits>
#include <cmath>
#include <cstdint>
#include <limits>
#include <type_traits>
#include <utility>

#include "interface.h"

namespace perpax {
namespace {

// A file that wants another width defines this before it includes any arithmetic.
#ifndef PERPAX_VECTOR_BYTES
#define PERPAX_VECTOR_BYTES kUsualVectorBytes
#endif
constexpr int kVectorBytes = PERPAX_VECTOR_BYTES;

#define PERPAX_ALWAYS __attribute__((always_inline))
#define PERPAX_INLINE inline PERPAX_ALWAYS

// The vector that starts at p, aligned or not. A function would have to return a reference, and
// Clang takes every reference to a vector for aligned.
#define At(p) (*Address(p))

template <class T>
struct Vectors {
  static constexpr int kWidth = kVectorBytes / sizeof(T);
  static constexpr T kInf = std::numeric_limits<T>::infinity();
  static constexpr T kEps = std::numeric_limits<T>::epsilon();
  using Bits = std::conditional_t<sizeof(T) == 8, int64_t, int32_t>;
  typedef T V __attribute__((vector_size(kVectorBytes), aligned(sizeof(T))));
  typedef Bits Mask __attribute__((vector_size(kVectorBytes), aligned(sizeof(T))));
  using Each = std::make_integer_sequence<int, kWidth>;

  static constexpr T ByPrecision(double wide, double narrow) {
    return sizeof(T) == 8 ? wide : narrow;
  }
  // n, rounded up to a whole number of vectors.
  static int Padded(int n) { return (n + kWidth - 1) & -kWidth; }
  static PERPAX_INLINE V* Address(T* p) { return reinterpret_cast<V*>(p); }
  static PERPAX_INLINE const V* Address(const T* p) { return reinterpret_cast<const V*>(p); }
  static PERPAX_INLINE V All(T value) { return value - V{}; }
  static PERPAX_INLINE V Abs(V v) { return (V)((Mask)v & ~(Mask)(-V{})); }
  // v in the lanes of the mask, and zero in the others.
  static PERPAX_INLINE V Only(Mask where, V v) { return (V)(where & (Mask)v); }
  // These two give b if either is NaN.
  static PERPAX_INLINE V Max(V a, V b) { return a > b ? a : b; }
  static PERPAX_INLINE V Min(V a, V b) { return a < b ? a : b; }

  static PERPAX_INLINE void Swap(Mask where, V* a, V* b) {
    const Mask difference = ((Mask)*a ^ (Mask)*b) & where;
    *a = (V)((Mask)*a ^ difference);
    *b = (V)((Mask)*b ^ difference);
  }

  // The vector whose lane l is lane(l).
  template <class F, int... l>
  static PERPAX_INLINE V Build(const F& lane, std::integer_sequence<int, l...>) {
    return V{lane(l)...};
  }

#ifdef __clang__
#define PERPAX_SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define PERPAX_SHUFFLE(a, b, ...) __builtin_shuffle(a, b, Mask{__VA_ARGS__})
#endif

  template <int kSpan, int... l>
  static PERPAX_INLINE V Swapped(V v, std::integer_sequence<int, l...>) {
    return PERPAX_SHUFFLE(v, v, (l ^ kSpan)...);
  }

  // The largest lane, in every lane.
  template <int kSpan = kWidth / 2>
  static PERPAX_INLINE V Greatest(V v) {
    v = Max(v, Swapped<kSpan>(v, Each{}));
    if constexpr (kSpan > 1) return Greatest<kSpan / 2>(v);
    return v;
  }

  template <int kSpan = kWidth / 2>
  static PERPAX_INLINE V Least(V v) {
    v = Min(v, Swapped<kSpan>(v, Each{}));
    if constexpr (kSpan > 1) return Least<kSpan / 2>(v);
    return v;
  }

  template <int kSpan = kWidth / 2>
  static PERPAX_INLINE bool Any(Mask mask) {
    if constexpr (kSpan * sizeof(T) < sizeof(int64_t)) {
      typedef int64_t Words __attribute__((vector_size(kVectorBytes)));
      return ((Words)mask)[0];
    } else {
      return Any<kSpan / 2>(mask | (Mask)Swapped<kSpan>((V)mask, Each{}));
    }
  }

  static PERPAX_INLINE T Sum(V v) {
    T sum = 0;
    for (int l = 0; l < kWidth; ++l) sum += v[l];
    return sum;
  }

  template <int kSpan, int... l>
  static PERPAX_INLINE V AddPairs(V a, V b, std::integer_sequence<int, l...>) {
    return PERPAX_SHUFFLE(a, b, (l & kSpan ? kWidth + l : l)...) +
           PERPAX_SHUFFLE(a, b, (l & kSpan ? kWidth + l - kSpan : l + kSpan)...);
  }

  // Lane r of the result is the sum of the lanes of v[r]. Each round halves the number of vectors.
  template <int kSpan = 1>
  static PERPAX_INLINE V AddAcross(V* v) {
    if constexpr (kSpan < kWidth) {
#pragma GCC unroll 4
      for (int r = 0; r < kWidth / kSpan / 2; ++r)
        v[r] = AddPairs<kSpan>(v[2 * r], v[2 * r + 1], Each{});
      return AddAcross<2 * kSpan>(v);
    } else {
      return v[0];
    }
  }

  // The vector (0, 1, 2, ...).
  static PERPAX_INLINE V Lanes() {
    return Build([](int l) { return T(l); }, Each{});
  }

  template <bool kAbsolute>
  static PERPAX_INLINE V Load(const T* from) {
    return kAbsolute ? Abs(At(from)) : At(from);
  }

  // The rows [begin, end) of y = Mx + q, or |M|x + q. q may be null. With kTerms, also of
  // terms = |M||x|. Where n is not a whole number of vectors, the last one overlaps the one before
  // it, so nothing beyond n is touched.
  template <bool kAbsolute, int kRegisters = 0, bool kTerms = false>
  static void Multiply(const T* M, const T* x, const T* q, T* y, int64_t n, T* terms = nullptr,
                       int64_t begin = 0, int64_t end = INT_MAX) {
    if (n < kWidth) {
      for (int64_t i = 0; kTerms && i < n; ++i) y[i] = std::abs(x[i]);
      if (kTerms) MultiplySmall<true>(M, n, 1, y, nullptr, terms, n);
      return MultiplySmall<kAbsolute>(M, n, 1, x, q, y, n);
    }
    const int64_t last = n - kWidth,
                  whole = (kRegisters ? kRegisters - 1 : (n - 1) / kWidth) * kWidth;
    const Mask fresh = Lanes() >= T(whole - last);
    const V tail = Only(fresh, At(x + last));
    for (int64_t next = begin; next <= whole && next < end; next += kWidth) {
      const int64_t i = std::min(next, last);
      const T* rows = M + i * n;
      V sums[kWidth] = {}, sizes[kWidth] = {};
      const auto add = [&](int64_t j, V part) __attribute__((always_inline)) {
#pragma GCC unroll 8
        for (int r = 0; r < kWidth; ++r) {
          const V entries = Load<kAbsolute>(rows + r * n + j);
          sums[r] += entries * part;
          if (kTerms) sizes[r] += Abs(entries) * Abs(part);
        }
      };
      add(last, tail);
      for (int64_t j = 0; j < whole; j += kWidth) add(j, At(x + j));
      At(y + i) = q ? AddAcross(sums) + At(q + i) : AddAcross(sums);
      if (kTerms) At(terms + i) = AddAcross(sizes);
    }
  }

  // The same with M transposed.
  template <bool kAbsolute>
  static void MultiplyTransposed(const T* M, const T* x, const T* q, T* y, int64_t n) {
    if (n < kWidth) return MultiplySmall<kAbsolute>(M, 1, n, x, q, y, n);
    int64_t j = 0;
    for (; j + 8 * kWidth <= n; j += 8 * kWidth) AddRows<kAbsolute, 8>(M, x, q, y, n, j);
    for (; j + 2 * kWidth <= n; j += 2 * kWidth) AddRows<kAbsolute, 2>(M, x, q, y, n, j);
    for (; j < n; j += kWidth) AddRows<kAbsolute, 1>(M, x, q, y, n, std::min(j, n - kWidth));
  }

  template <bool kAbsolute, int kVectors>
  static PERPAX_INLINE void AddRows(const T* M, const T* x, const T* q, T* y, int64_t n,
                                    int64_t j) {
    V sums[kVectors] = {};
    for (int64_t i = 0; i < n; ++i) {
#pragma GCC unroll 8
      for (int v = 0; v < kVectors; ++v)
        sums[v] += Load<kAbsolute>(M + i * n + j + v * kWidth) * x[i];
    }
#pragma GCC unroll 8
    for (int v = 0; v < kVectors; ++v)
      At(y + j + v * kWidth) = q ? sums[v] + At(q + j + v * kWidth) : sums[v];
  }

  template <bool kAbsolute>
  static void MultiplySmall(const T* M, int64_t down, int64_t across, const T* x, const T* q, T* y,
                            int64_t n) {
    for (int64_t i = 0; i < n; ++i) {
      T sum = 0;
      for (int64_t j = 0; j < n; ++j) {
        const T entry = M[i * down + j * across];
        sum += (kAbsolute ? std::abs(entry) : entry) * x[j];
      }
      y[i] = q ? sum + q[i] : sum;
    }
  }
};

// Brings the names of Vectors<T> into a class template, which inheriting from it would not.
#define PERPAX_USE_VECTORS                                                                 \
  using Base = Vectors<T>;                                                                 \
  using typename Base::V, typename Base::Mask, typename Base::Bits, typename Base::Each;   \
  using Base::kWidth, Base::kInf, Base::kEps, Base::ByPrecision, Base::Address, Base::All; \
  using Base::Abs, Base::Only, Base::Max, Base::Min, Base::Greatest, Base::Build

}  // namespace
}  // namespace perpax
