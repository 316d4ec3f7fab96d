// Factoring one large matrix with LAPACK: by Cholesky if it is symmetric positive definite, and
// otherwise by LU. The kept block is copied into a column-major array.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>

#include "../runtime/interface.h"
#include "lanes.h"

namespace perpax {
namespace {

template <class T>
struct Lapack : LapackRoutines<T> {
  using Base = LapackRoutines<T>;
  using Base::getrf, Base::getrs, Base::potrf, Base::potrs;
  static constexpr int kWidth = 1;
  static constexpr int kTile = 8;  // rows that are transposed together, to use whole cache lines

  // Copies the block, transposing it to column-major order.
  static void Gather(Block<T> block, Order order, T* a) {
    const int64_t k = order.size(), n = order.n;
    const int32_t* kept = order.columns();
    for (int64_t tile = 0; tile < k; tile += kTile) {
      for (int64_t j = 0; j < k; ++j) {
        for (int64_t i = tile; i < std::min(k, tile + kTile); ++i) {
          a[j * k + i] = block.M[kept[i] * n + kept[j]];
        }
      }
    }
    for (int64_t i = 0; i < k; ++i) a[i * k + i] += block.d[kept[i]];
  }

  static bool MayBeDefinite(const T* a, int64_t k) {
    // After scaling, a symmetric matrix is symmetric only up to rounding. LU would add errors of
    // that size too.
    constexpr T kSlack = 32 * std::numeric_limits<T>::epsilon();
    for (int64_t tile = 0; tile < k; tile += kTile) {
      bool alike = true;
      for (int64_t j = 0; j < std::min(k, tile + kTile); ++j)
        for (int64_t i = tile; i < std::min(k, tile + kTile); ++i)
          alike &= std::abs(a[i * k + j] - a[j * k + i]) <= kSlack * std::abs(a[i * k + j]);
      for (int64_t i = tile; i < std::min(k, tile + kTile); ++i) alike &= a[i * k + i] > 0;
      if (!alike) return false;
    }
    return true;
  }

  static void Factor(const Block<T>* block, Order order, T* a) {
    int k = order.list(block->keep), failed = 1;
    if (k == 0) return;
    Gather(*block, order, a);
    if (MayBeDefinite(a, k)) {
      potrf("L", &k, a, &k, &failed);
      if (failed) Gather(*block, order, a);
    }
    order.cholesky() = !failed;
    if (failed) getrf(&k, &k, a, &k, order.rows(), &failed);
  }

  static void Substitute(const T* a, Order order, const T* const* rhs, T* const* x, T* work) {
    int k = order.size(), one = 1, info;
    if (k == 0) return;
    for (int i = 0; i < k; ++i) work[i] = rhs[0][order.columns()[i]];
    if (order.cholesky()) {
      potrs("L", &k, &one, a, &k, work, &k, &info);
    } else {
      getrs("N", &k, &one, a, &k, order.rows(), work, &k, &info);
    }
    for (int i = 0; i < k; ++i) x[0][order.columns()[i]] = work[i];
  }
};

}  // namespace
}  // namespace perpax
