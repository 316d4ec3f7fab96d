// The basis of Lemke's method: which variable is basic in each row, with its value and its range.
//
// Labels are those of _auto/pivoting/tableau.py: x_i is i, s_i is n + i, and t is 2n. `nonbasic_x`
// directly follows `values` in memory, so one index can point into either.
#pragma once

#include <algorithm>
#include <cstdint>

#include "../runtime/vectors.h"
#include "problem.h"

namespace perpax {
namespace {

template <class T, int kRegisters>
class Basis : public Vectors<T> {
 public:
  PERPAX_USE_VECTORS;

  T *values, *low, *high, *weights;  // of the basic variable in each row
  T* column;                         // of the entering variable
  T* nonbasic_x;                     // where each x lies while it is not basic
  T* label_weights;                  // the factor that takes each variable to scaled units
  int32_t* basic;                    // the label of each row

  Basis(Problem<T, kRegisters>& problem, Arena& arena) : p_(problem), n_(p_.n) {
    arena.Zeros(p_.padded(), values, nonbasic_x, low, high, weights, column, work_, basic,
                sources_);
    arena.Zeros(2 * p_.padded() + 1, label_weights);
  }

  int t() const { return 2 * n_; }
  int Partner(int label) const { return label < n_ ? label + n_ : label - n_; }
  int RowOf(int label) const { return std::find(basic, basic + n_, label) - basic; }

  // As `label_weights` in _auto/pivoting/tableau.py.
  void ComputeWeights() {
    T *x_weights = label_weights, *s_weights = label_weights + n_;
    const T *rows = p_.rows, *sums = x_weights;
    if (p_.primal == n_) {
      sums = p_.ColumnSums();
    } else {
      std::fill_n(work_, n_, T{1});
      for (int count : {p_.primal, n_}) {
        std::fill(work_ + p_.primal, work_ + n_, T{0});
        p_.AbsoluteTimes(work_, column);
        for (int i = 0; i < n_; ++i) column[i] = i >= count ? 0 : column[i] > 0 ? 1 / column[i] : 1;
        p_.AbsoluteTransposedTimes(column, x_weights);
        for (int i = 0; i < p_.primal; ++i) work_[i] = sums[i] > 0 ? 1 / sums[i] : 1;
      }
      rows = column;
    }
    for (int i = 0; i < p_.padded(); i += kWidth)
      At(x_weights + i) = At(sums + i) > 0 ? At(sums + i) : All(1);
    for (int i = 0; i < p_.padded(); i += kWidth)
      At(s_weights + i) = At(rows + i) > 0 ? At(rows + i) : All(1);
    label_weights[t()] = 1;
  }

  // Every slack is basic, and x is at the allowed point nearest to zero.
  void ResetBasis() {
    for (int i = 0; i < p_.padded(); i += kWidth) {
      const V origin = At(p_.origin + i), lower = At(p_.lower + i), upper = At(p_.upper + i);
      At(nonbasic_x + i) = origin;
      const Mask real = At(p_.ones + i) > 0, movable = lower < upper;
      At(column + i) = At(values + i) = V{};
      At(weights + i) = Only(real, At(label_weights + n_ + i));
      At(low + i) = (movable & (origin == lower)) | ~real ? V{} : All(-kInf);
      At(high + i) = movable & (origin == upper) ? V{} : All(kInf);
    }
    for (int i = 0; i < n_; ++i) {
      basic[i] = n_ + i;
      sources_[i] = p_.padded() + i;
    }
  }

  // Records that `label` is basic in row r.
  PERPAX_INLINE void Place(int label, int r) {
    const int leaving = basic[r];
    if (leaving < n_) sources_[leaving] = p_.padded() + leaving;
    if (label < n_) sources_[label] = r;
    basic[r] = label;
    Put(weights, r, label_weights[label]);
    if (p_.plain) return;
    const bool slack = label >= n_ && label < t();
    const int i = label < n_ ? label : slack ? label - n_ : 0;
    const T lower = p_.lower[i], upper = p_.upper[i];
    Put(low, r,
        label < n_                                            ? lower
        : !slack || (nonbasic_x[i] == lower && lower < upper) ? 0
                                                              : -kInf);
    Put(high, r, label < n_ ? upper : slack && nonbasic_x[i] == upper && lower < upper ? 0 : kInf);
  }

  PERPAX_INLINE void Point(T* x) const {
    for (int i = 0; i < p_.padded(); i += kWidth)
      At(x + i) =
          At(p_.ones + i) > 0 ? Build([&](int l) { return values[sources_[i + l]]; }, Each{}) : V{};
  }

 protected:
  // Sets v[r]. Storing one number would stall the next vector load of it, so whole vectors are
  // stored.
  PERPAX_INLINE void Put(T* v, int r, T value) const {
    const int first = kRegisters ? 0 : r & -kWidth, end = kRegisters ? p_.padded() : first + kWidth;
    for (int i = first; i < end; i += kWidth)
      At(v + i) = Base::Lanes() == T(r - i) ? All(value) : At(v + i);
  }

  // The basic variables of the point x, with s = Mx + q stored `padded` numbers after x.
  PERPAX_INLINE void TakeValues(const T* x) {
    const int shift = p_.padded() - n_;
    for (int i = 0; i < p_.padded(); i += kWidth) {
      const V taken =
          Build([&](int l) { return x[basic[i + l] + (basic[i + l] >= n_) * shift]; }, Each{});
      At(values + i) = Only(At(p_.ones + i) > 0, taken);
    }
  }

  // `entering` becomes basic in row r, with `value`. `column` becomes the eta vector of that pivot.
  // To update another column, clear its entry in row r, and subtract that entry times the eta
  // vector.
  PERPAX_INLINE void Enter(int entering, int r, T value) {
    const T inverse = 1 / column[r];
    for (int i = 0; i < p_.padded(); i += kWidth) At(column + i) *= inverse;
    Put(column, r, inverse);
    Put(values, r, value);
    Place(entering, r);
  }

  Problem<T, kRegisters>& p_;
  const int n_;
  T* work_;
  int32_t* sources_;  // where each x is, counting through `values` and on into `nonbasic_x`
};

}  // namespace
}  // namespace perpax
