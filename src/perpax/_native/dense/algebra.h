// Multiplying, factoring and substituting over a batch, for the methods that run in Python or XLA.
//
// Matrices are (count, n, n) and vectors (batch, n). The live problems are packed into groups of
// one for each lane. A group's factors are n(n + 1) vectors, and each of its problems has an
// `Order`.
#pragma once

#include <algorithm>
#include <cstdint>

#include "../runtime/interface.h"
#include "../runtime/memory.h"
#include "../runtime/vectors.h"
#include "lanes.h"
#include "lapack.h"

namespace perpax {
namespace {

template <class T>
const T* MatrixOf(const Algebra& work, int64_t b) {
  return static_cast<const T*>(work.matrices) + work.index[work.shared ? 0 : b] * work.n * work.n;
}

template <class T>
void MultiplyBatch(const Algebra& work, int64_t begin, int64_t end) {
  using V = Vectors<T>;
  const auto multiply = [&](auto... arguments) {
    if (work.transposed)
      return work.absolute ? V::template MultiplyTransposed<true>(arguments...)
                           : V::template MultiplyTransposed<false>(arguments...);
    return work.absolute ? V::template Multiply<true>(arguments...)
                         : V::template Multiply<false>(arguments...);
  };
  const T *x = static_cast<const T*>(work.vectors), *q = static_cast<const T*>(work.offsets);
  for (int64_t i = begin; i < end; ++i) {
    const int64_t b = (*work.live)[i], at = b * work.n;
    multiply(MatrixOf<T>(work, b), x + at, q ? q + at : nullptr, static_cast<T*>(work.result) + at,
             work.n);
  }
}

template <class Engine, class T>
void FactorGroups(const Algebra& work, int64_t begin, int64_t end) {
  constexpr int W = Engine::kWidth;
  const int64_t n = work.n;
  for (int64_t g = begin; g < end; ++g) {
    Block<T> blocks[W];
    for (int l = 0; l < W; ++l) {
      const int64_t b = (*work.live)[g * W + l];
      blocks[l] = {MatrixOf<T>(work, b), static_cast<const T*>(work.vectors) + b * n,
                   work.keep + b * n};
    }
    Engine::Factor(blocks, Order{work.orders, int(n)}[g * W],
                   static_cast<T*>(work.factors) + g * n * (n + 1) * W);
  }
}

template <class Engine, class T>
void SubstituteGroups(const Algebra& work, int64_t begin, int64_t end) {
  constexpr int W = Engine::kWidth;
  const int64_t n = work.n;
  const Scratch scratch(n * W * sizeof(T));
  for (int64_t g = begin; g < end; ++g) {
    const T* from[W];
    T* to[W];
    for (int l = 0; l < W; ++l) {
      const int64_t at = (*work.live)[g * W + l] * n;
      from[l] = static_cast<const T*>(work.vectors) + at;
      to[l] = static_cast<T*>(work.result) + at;
      std::fill_n(to[l], n, T{0});
    }
    Engine::Substitute(static_cast<const T*>(work.factors) + g * n * (n + 1) * W,
                       Order{work.orders, int(n)}[g * W], from, to,
                       reinterpret_cast<T*>(scratch.get()));
  }
}

template <class T>
void FactorBatch(const Algebra& work, int64_t begin, int64_t end) {
  if (work.lanes == 1) return FactorGroups<Lapack<T>, T>(work, begin, end);
  FactorGroups<Lanes<T>, T>(work, begin, end);
}

template <class T>
void SubstituteBatch(const Algebra& work, int64_t begin, int64_t end) {
  if (work.lanes == 1) return SubstituteGroups<Lapack<T>, T>(work, begin, end);
  SubstituteGroups<Lanes<T>, T>(work, begin, end);
}

}  // namespace
}  // namespace perpax
