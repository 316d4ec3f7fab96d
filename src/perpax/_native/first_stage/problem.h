// One problem of a batch in box form, as `Data.problem` in _core/data.py makes it, with its scales.
//
// M is row-major and n x n. It is read in place, unless there are constraints to border it with.
// Each vector is a copy that is padded with zeros to a whole number of SIMD vectors. All of a
// solver's memory comes from one `Arena`, and is reused for the next problem.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>

#include "../runtime/interface.h"
#include "../runtime/threads.h"
#include "../runtime/vectors.h"
#include "constants.h"

namespace perpax {
namespace {

// Hands out pieces of one allocation. Without memory, it only adds up their sizes.
struct Arena {
  char* memory = nullptr;
  size_t used = 0;

  template <class U>
  U* Take(size_t count) {
    U* piece = memory ? reinterpret_cast<U*>(memory + used) : nullptr;
    used += (count * sizeof(U) + kVectorBytes - 1) / kVectorBytes * kVectorBytes;
    return piece;
  }
  // Vectors are padded to whole registers. The padding starts as zero, and is kept finite.
  template <class... U>
  void Zeros(size_t count, U*&... pieces) {
    const size_t start = used;
    ((pieces = Take<U>(count)), ...);
    if (memory) std::memset(memory + start, 0, used - start);
  }
};

// If kRegisters is not zero, a vector of this problem fills that many SIMD vectors. Loops over it
// then have a fixed length, and are unrolled.
template <class T, int kRegisters>
struct Problem : Vectors<T> {
  PERPAX_USE_VECTORS;

  const Stage& stage;
  const int n, primal;
  const bool plain;  // whether the bounds are x >= 0
  const T* M;
  T *q, *lower, *upper, *x0;
  T* origin;              // the point within the bounds that is nearest to zero
  T* ones;                // zero in the padding
  T* row_sums;            // of |M|
  T *rows, *column_sums;  // diag(rows) M has row sums of one, and these column sums
  T tol, budget;          // the budget is in iterations

  Problem(const Stage& stage, Arena& arena)
      : stage(stage),
        n(stage.size()),
        primal(stage.in[Stage::M].last() - stage.multipliers),
        plain(!stage.in[Stage::lower] && !stage.in[Stage::A]),
        bordered_(arena.Take<T>(stage.in[Stage::A] ? size_t(n) * n : 0)) {
    arena.Zeros(padded(), q, lower, upper, origin, x0, ones, row_sums, rows, column_sums);
    if (!arena.memory) return;
    std::fill_n(ones, n, T{1});
    std::fill_n(upper, n, kInf);
    for (int i = 0; i < Stage::kInputs; ++i) {
      const View& view = stage.in[i];
      const int64_t count = view.count(Stage::ProblemAxes(i));
      sizes_[i] = view.last() * (Stage::ProblemAxes(i) == 2 ? view.last(2) : 1);
      steps_[i] = count == 1 ? 0 : count == stage.batch() ? sizes_[i] : -1;
    }
  }

  int padded() const { return kRegisters ? kRegisters * kWidth : Base::Padded(n); }
  bool warm() const { return bool(stage.in[Stage::x0]); }
  bool x0_has_multipliers() const { return stage.in[Stage::x0].last() == n; }
  void Value(const T* x, T* s) const { Multiply<false, false>(x, q, s, nullptr); }
  void ValueAndTerms(const T* x, T* s, T* terms) const { Multiply<false, true>(x, q, s, terms); }
  void AbsoluteTimes(const T* v, T* y) const { Multiply<true, false>(v, nullptr, y, nullptr); }
  void AbsoluteTransposedTimes(const T* v, T* y) const {
    Base::template MultiplyTransposed<true>(M, v, nullptr, y, n);
  }
  PERPAX_INLINE V Project(V x, int i) const { return Min(Max(x, At(lower + i)), At(upper + i)); }
  PERPAX_INLINE V Residual(V x, V s, V gap_factor, int i) const {
    return Min(gap_factor * (x - At(lower + i)), Max(gap_factor * (x - At(upper + i)), s));
  }

  // Loads problem b, and returns whether its data are valid.
  bool Load(int64_t b) {
    const int variables = stage.in[Stage::M].last();
    const T* last = matrix_;
    M = matrix_ = Input(Stage::M, b);
    Copy(Stage::q, b, q, variables);
    if (stage.in[Stage::lower]) {
      Copy(Stage::lower, b, lower, variables);
      Copy(Stage::upper, b, upper, variables);
    }
    if (warm()) Copy(Stage::x0, b, x0, stage.in[Stage::x0].last());
    if (variables < n) AddConstraints(b, variables);
    tol = stage.in[Stage::tol] ? *Input(Stage::tol, b) : kTolerance<T>;
    budget = stage.in[Stage::max_iter] ? std::floor(*Input(Stage::max_iter, b)) : kInf;

    if (M != last) {
      AbsoluteTimes(ones, row_sums);
      has_columns_ = false;
    }
    for (int i = primal; i < n; ++i)  // as `_without_empty_rows` in _core/checks.py
      if (row_sums[i] == 0 && std::abs(q[i]) <= kRoundedZero<T>) q[i] = 0;
    Mask bad{};
    for (int i = 0; i < padded(); i += kWidth) {
      const V sums = At(row_sums + i), low = At(lower + i), high = At(upper + i);
      // This is NaN, and not zero, if any of the three is infinite or NaN.
      const V zero = sums * 0 + At(q + i) * 0 + At(x0 + i) * 0;
      bad |= ~((zero == 0) & (low <= high) & (low < kInf) & (high > -kInf));
      At(rows + i) = Only(sums > 0, 1 / sums);
      At(origin + i) = Project(V{}, i);
    }
    return Greatest(Only(bad, All(1)))[0] == 0 && tol > 0 && tol < kInf && budget >= 0;
  }

  // To be called when the numbers at the same address have changed.
  void Forget() { matrix_ = nullptr; }

  const T* ColumnSums() {
    if (!has_columns_) AbsoluteTransposedTimes(rows, column_sums);
    has_columns_ = true;
    return column_sums;
  }

 private:
  // Large problems are solved one at a time, so the cores share their rows.
  template <bool kAbsolute, bool kTerms>
  void Multiply(const T* x, const T* offset, T* y, T* terms) const {
    if (kRegisters || n < kLapackFrom)
      return Base::template Multiply<kAbsolute, kRegisters, kTerms>(M, x, offset, y, n, terms);
    // The last vector overlaps the one before it, so both go to one thread.
    const int64_t strips = n / kWidth;
    Parallel(stage.cores, strips, n * kWidth / 2, [&](int64_t begin, int64_t end) {
      Base::template Multiply<kAbsolute, 0, kTerms>(M, x, offset, y, n, terms, begin * kWidth,
                                                    end == strips ? n : end * kWidth);
    });
  }

  PERPAX_INLINE const T* Input(int input, int64_t b) const {
    const View& view = stage.in[input];
    if (steps_[input] >= 0) return view.as<T>() + b * steps_[input];
    int64_t at = 0, stride = sizes_[input];
    for (int k = 1, axes = Stage::ProblemAxes(input); k <= view.rank - axes; ++k) {
      const int64_t length = stage.out[Stage::x].last(1 + k);
      if (view.last(axes + k) > 1) {
        at += b % length * stride;
        stride *= length;
      }
      b /= length;
    }
    return view.as<T>() + at;
  }

  PERPAX_INLINE void Copy(int input, int64_t b, T* to, int count) const {
    const T* from = Input(input, b);
    if (sizes_[input] == 1) {
      std::fill_n(to, count, *from);
    } else if (count < kWidth) {
      std::copy_n(from, count, to);
    } else {  // the last vector overlaps the one before it
      for (int i = 0; i < count; i += kWidth)
        At(to + std::min(i, count - kWidth)) = At(from + std::min(i, count - kWidth));
    }
  }

  // M becomes [[M, A'], [-A, 0]]. A row with b = +inf never binds, so it is cleared, and its
  // multiplier is fixed at zero.
  void AddConstraints(int64_t problem, int variables) {
    const T *A = Input(Stage::A, problem), *b = Input(Stage::b, problem);
    const int m = n - variables;
    for (int i = 0; i < variables; ++i) {
      T* row = bordered_ + size_t(i) * n;
      std::memcpy(row, M + size_t(i) * variables, variables * sizeof(T));
      for (int k = 0; k < m; ++k) row[variables + k] = A[size_t(k) * variables + i];
    }
    for (int k = 0; k < m; ++k) {
      T* row = bordered_ + size_t(variables + k) * n;
      for (int j = 0; j < variables; ++j) row[j] = -A[size_t(k) * variables + j];
      std::fill_n(row + variables, m, T{0});
      const bool inequality = k < stage.inequalities, absent = inequality && b[k] == kInf;
      q[variables + k] = absent ? 0 : b[k];
      lower[variables + k] = inequality ? 0 : -kInf;
      upper[variables + k] = absent ? 0 : kInf;
      // Multiplying by zero keeps a NaN, so that the input is still found to be invalid.
      for (int j = 0; absent && j < variables; ++j) {
        row[j] *= 0;
        bordered_[size_t(j) * n + variables + k] = row[j];
      }
    }
    M = bordered_;
  }

  T* bordered_;
  const T* matrix_ = nullptr;  // the caller's; problems that share it share its scales
  bool has_columns_ = false;
  int64_t sizes_[Stage::kInputs], steps_[Stage::kInputs];  // a step of -1 means partly shared
};

// The same vector as `pseudo_random` in _arrays/ops.py.
template <class T>
void FillPseudoRandom(T* v, int n, double seed) {
  for (int i = 1; i <= n; ++i) {
    const double value = i * (0.6180339887 + 0.4142135624 * seed) + double(i) * i * 0.0137507764;
    v[i - 1] = 1 + (value - int64_t(value));
  }
}

}  // namespace
}  // namespace perpax
