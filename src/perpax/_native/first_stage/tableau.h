// The tableau of _auto/pivoting/tableau.py, stored by columns in one of two ways that have the same
// operations.
//
// A small problem keeps every column. A larger one keeps only the columns that make up the inverse
// of the basis, as the revised simplex method does.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <utility>

#include "../dense/elimination.h"
#include "../runtime/vectors.h"
#include "basis.h"
#include "problem.h"

namespace perpax {
namespace {

// For a few registers of unknowns, every column is kept. A pivot then has no branch to mispredict.
template <class T, int kRegisters>
class Tableau : public Basis<T, kRegisters> {
  PERPAX_USE_VECTORS;
  using Parent = Basis<T, kRegisters>;
  using Parent::p_, Parent::n_;
  static constexpr int kPadded = kRegisters * kWidth;

 public:
  using Parent::basic, Parent::column, Parent::values;

  Tableau(Problem<T, kRegisters>& problem, T* /*matrix*/, Arena& arena) : Parent(problem, arena) {}

  // Every slack is basic, and x is at the allowed point nearest to zero.
  void Reset() {
    this->ResetBasis();
    const T* rows[kPadded];
    for (int i = 0; i < kPadded; ++i) rows[i] = p_.M + std::min(i, n_ - 1) * n_;
    for (int j = 0; j < n_; ++j) {
#pragma GCC unroll 8
      for (int i = 0; i < kPadded; i += kWidth)
        At(entries_[j] + i) =
            Build([&](int l) { return rows[i + l][j]; }, Each{}) * At(p_.ones + i);
      columns_[j] = j;
      columns_[n_ + j] = -1;
    }
    std::fill_n(entries_[n_], kPadded, T{0});
    columns_[this->t()] = n_;
  }

  // The values of this basis at t = 0, taken afresh from a point x, which its s = Mx + q follows.
  void Refine(const T* x) {
    this->TakeValues(x);
    for (int j = 0; j < n_; ++j) {
      const int c = columns_[n_ + j];
      const T residual = c < 0 ? 0 : x[kPadded + j], *entries = entries_[std::max(c, 0)];
      for (int i = 0; i < kPadded; i += kWidth) At(values + i) -= residual * At(entries + i);
    }
  }

  // Makes `column` that of the nonbasic x or s with this label.
  PERPAX_INLINE void Form(int label) {
    for (int i = 0; i < kPadded; i += kWidth) At(column + i) = At(entries_[columns_[label]] + i);
  }

  // `entering`, whose column this is, takes row r with `value`. Then `column` becomes that of
  // `next`, unless that is negative.
  PERPAX_INLINE void Exchange(int entering, int r, T value, int next) {
    const int leaving = basic[r], c = columns_[entering];
    this->Enter(entering, r, value);
    V factors[kRegisters];
    Mask others[kRegisters];
#pragma GCC unroll 8
    for (int v = 0; v < kRegisters; ++v) {
      factors[v] = At(column + v * kWidth);
      others[v] = Base::Lanes() != T(r - v * kWidth);
    }
    for (int j = 0; j <= n_; ++j) {
      const V pivot_row = All(entries_[j][r]);
#pragma GCC unroll 8
      for (int v = 0; v < kRegisters; ++v)
        At(entries_[j] + v * kWidth) =
            Only(others[v], At(entries_[j] + v * kWidth)) - pivot_row * factors[v];
    }
#pragma GCC unroll 8
    for (int v = 0; v < kRegisters; ++v) At(entries_[c] + v * kWidth) = factors[v];
    columns_[entering] = -1;
    columns_[leaving] = c;
    if (next >= 0) Form(next);
  }

  // How the variable in row r changes with slack i, or zero if that is basic.
  T ReducedCost(int r, int i) const {
    return columns_[n_ + i] < 0 ? 0 : entries_[columns_[n_ + i]][r];
  }

 private:
  alignas(kVectorBytes) T entries_[kPadded + 1][kPadded];
  int32_t columns_[2 * kPadded + 1];  // of each label, or -1
};

// Otherwise only the columns of the k slacks that have left the basis are kept. The column of an x
// is formed from them and from M when it enters, so a pivot costs 2nk operations instead of n^2.
template <class T>
class Tableau<T, 0> : public Basis<T, 0> {
  PERPAX_USE_VECTORS;
  using Parent = Basis<T, 0>;
  using Parent::p_, Parent::n_;

 public:
  using Parent::basic, Parent::column, Parent::values;

  // `matrix` is room for n columns of Elimination<T>::Stride(n) numbers.
  Tableau(Problem<T, 0>& problem, T* matrix, Arena& arena)
      : Parent(problem, arena), stride_(Elimination<T>::Stride(n_)), entries_(matrix) {
    arena.Zeros(p_.padded(), next_, is_slack_, owners_, offsets_, columns_, changes_);
  }

  void Reset() {
    this->ResetBasis();
    kept_ = 0;
    std::copy_n(p_.ones, n_, is_slack_);
    for (int i = 0; i < n_; ++i) {
      offsets_[i] = i * n_;
      columns_[i] = -1;
    }
  }

  void Refine(const T* x) {
    this->TakeValues(x);
    for (int c = 0; c < kept_; ++c) changes_[c] = {Kept(c), 0, x[p_.padded() + owners_[c]]};
    Sweep<false>(kept_, values);
  }

  void Form(int label) { Prepare</*kExchange=*/false>(label, 0, 0); }

  // The next column is formed in the same pass over the kept ones.
  PERPAX_INLINE void Exchange(int entering, int r, T value, int next) {
    const auto is_slack = [&](int label) { return label >= n_ && label < this->t(); };
    const int leaving = basic[r];
    if (is_slack(entering)) {
      const int c = ColumnOf(entering);
      owners_[c] = owners_[--kept_];
      columns_[owners_[c]] = c;
      columns_[entering - n_] = -1;
      for (int i = 0; i < p_.padded(); i += kWidth) At(Kept(c) + i) = At(Kept(kept_) + i);
    }
    offsets_[r] = is_slack(entering) ? (entering - n_) * n_ : 0;
    this->Put(is_slack_, r, is_slack(entering));
    this->Enter(entering, r, value);
    for (int i = 0; is_slack(leaving) && i < p_.padded(); i += kWidth)
      At(Kept(kept_) + i) = At(column + i);
    Prepare<true>(next, r, is_slack(leaving) ? leaving - n_ : -1);
  }

  T ReducedCost(int r, int i) const { return columns_[i] < 0 ? 0 : Kept(columns_[i])[r]; }

 private:
  // The work on one kept column. `column` times `pivot_row` is subtracted from it. Then the result
  // times `of_M` is subtracted from the next entering column.
  struct Change {
    T *entries, pivot_row, of_M;
  };

  int ColumnOf(int slack) const { return columns_[slack - n_]; }

  template <bool kExchange>
  PERPAX_INLINE void Prepare(int label, int r, int owner) {
    const bool is_x = label >= 0 && label < n_;
    const T* of_M = p_.M + (is_x ? label : 0);
    int count = 0;
    for (int c = 0; c < kept_; ++c) {  // contact matrices have many zeros, which need no work
      T* entries = Kept(c);
      const Change change{entries, kExchange ? entries[r] : 0, is_x ? of_M[owners_[c] * n_] : 0};
      if (kExchange) entries[r] = 0;
      changes_[count] = change;
      count += std::abs(change.pivot_row) + std::abs(change.of_M) > 0;
    }
    const T of_owner = kExchange && owner >= 0 && is_x ? of_M[owner * n_] : 0;
    if (kExchange && owner >= 0) {
      columns_[owner] = kept_;
      owners_[kept_++] = owner;
    }
    for (int i = 0; is_x && i < p_.padded(); i += kWidth) {
      const V gathered =
          Build([&](int l) { return of_M[offsets_[i + l]]; }, Each{}) * At(is_slack_ + i);
      At(next_ + i) = kExchange ? gathered - of_owner * At(column + i) : gathered;
    }
    Sweep<kExchange>(count, next_);
    std::swap(column, next_);
    if (label < n_) return;
    const T* entries = Kept(ColumnOf(label));
    for (int i = 0; i < p_.padded(); i += kWidth) At(column + i) = At(entries + i);
  }

  template <bool kExchange>
  PERPAX_INLINE void Sweep(int count, T* sum) {
    // Every other sweep runs backwards, and so starts on the rows that are still in the cache.
    const int strips = p_.padded() / (6 * kWidth), i = strips * 6 * kWidth;
    backwards_ = !backwards_;
    for (int s = 0; s < strips; ++s)
      Strip<kExchange, 6>(count, sum, (backwards_ ? strips - 1 - s : s) * 6 * kWidth);
    switch ((p_.padded() - i) / kWidth) {
      case 1:
        return Strip<kExchange, 1>(count, sum, i);
      case 2:
        return Strip<kExchange, 2>(count, sum, i);
      case 3:
        return Strip<kExchange, 3>(count, sum, i);
      case 4:
        return Strip<kExchange, 4>(count, sum, i);
      case 5:
        return Strip<kExchange, 5>(count, sum, i);
    }
  }

  // The rows from i on, as many as fit in registers.
  template <bool kExchange, int kVectors>
  PERPAX_INLINE void Strip(int count, T* sum, int i) {
    V factors[kVectors], sums[kVectors];
#pragma GCC unroll 6
    for (int v = 0; v < kVectors; ++v) {
      factors[v] = At(column + i + v * kWidth);
      sums[v] = At(sum + i + v * kWidth);
    }
    for (const Change *change = changes_, *end = change + count; change != end; ++change) {
      T* entries = change->entries + i;
      const V pivot_row = All(change->pivot_row), of_M = All(change->of_M);
#pragma GCC unroll 6
      for (int v = 0; v < kVectors; ++v) {
        V entry = At(entries + v * kWidth);
        if (kExchange) {
          entry -= pivot_row * factors[v];
          At(entries + v * kWidth) = entry;
        }
        sums[v] -= of_M * entry;
      }
    }
#pragma GCC unroll 6
    for (int v = 0; v < kVectors; ++v) At(sum + i + v * kWidth) = sums[v];
  }

  T* Kept(int c) const { return entries_ + size_t(c) * stride_; }

  bool backwards_ = false;
  const int stride_;
  T *entries_, *next_, *is_slack_;
  int32_t *owners_, kept_;  // kept column c belongs to the slack of pair owners_[c]
  int32_t* offsets_;        // where the row of M for each basic slack starts
  int32_t* columns_;        // the reverse of `owners_`
  Change* changes_;
};

}  // namespace
}  // namespace perpax
