// Block principal pivoting and the enumeration of active sets, as _auto/pivoting/block_steps.py and
// _auto/pivoting/enumeration.py define them. The handling of x0 is that of _auto/start.py.
//
// Each step copies the rows and columns of the free variables, which `inside_` marks, into
// `matrix_`, and solves with that block.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <utility>

#include "../dense/elimination.h"
#include "../dense/lanes.h"
#include "../dense/lapack.h"
#include "../runtime/interface.h"
#include "../runtime/vectors.h"
#include "accuracy.h"
#include "constants.h"
#include "problem.h"

namespace perpax {
namespace {

template <class T, int kRegisters>
class BlockSteps : Vectors<T> {
  PERPAX_USE_VECTORS;

 public:
  // `matrix` is room for n rows of Elimination<T>::Stride(n) numbers.
  BlockSteps(Problem<T, kRegisters>& problem, ErrorTest<T, kRegisters>& test, T* matrix,
             Arena& arena)
      : p_(problem), test_(test), matrix_(matrix), order_{arena.Take<int32_t>(2 * p_.n + 2), p_.n} {
    arena.Zeros(p_.padded(), x_, s_, next_x_, next_s_, gap_factor_, d_, rhs_, work_, unit_,
                inside_);
  }

  bool DiagonalIsPositive() const {
    for (int i = 0; i < p_.n; ++i)
      if (!(p_.M[size_t(i) * p_.n + i] > 0)) return false;
    return true;
  }

  // Takes up to `limit` steps. With `needs_early_progress`, it gives up at once unless the
  // projected Jacobi steps reduce the residual.
  void Run(int limit, bool needs_early_progress) {
    const bool positive = DiagonalIsPositive();
    ComputeScales();
    if (p_.warm() ? StartWarm() : StartCold(positive)) return;
    if (needs_early_progress && positive && !(residual_ < kLeastDecrease<T>)) return;
    if (p_.warm() && !test_.out_of_iterations() && PlainStepMayHelp()) {
      --limit;
      if (TryPlainStep()) return;
    }
    Iterate(limit, positive);
  }

  // Counts in a mixed radix, whose digit i puts variable i inside or on one of its bounds.
  void Enumerate() {
    if (p_.n > kEnumeratesUpTo<T>) return;
    const auto radix = [&](int i) {
      return p_.lower[i] < p_.upper[i] ? 1 + (p_.lower[i] > -kInf) + (p_.upper[i] < kInf) : 1;
    };
    int64_t sets = 1;
    for (int i = 0; i < p_.n && sets <= kMostSets<T>; ++i) sets *= radix(i);
    if (sets > kMostSets<T>) sets = 1;
    std::fill_n(d_, p_.n, T{0});
    for (int64_t set = sets - 1; set >= 0 && !test_.out_of_iterations(); --set) {
      for (int i = 0, rest = set; i < p_.n; ++i) {
        const int digit = rest % radix(i);
        rest /= radix(i);
        inside_[i] = digit == 0 && p_.lower[i] < p_.upper[i];
        next_x_[i] = inside_[i] ? 0 : digit < 2 && p_.lower[i] > -kInf ? p_.lower[i] : p_.upper[i];
      }
      ++test_.iterations;
      ValueOnBounds(next_x_, rhs_);
      for (int i = 0; i < p_.n; ++i) rhs_[i] = -rhs_[i];
      SolveInside();
      if (test_.Offer(next_x_, 1)) return;
    }
  }

 private:
  // Computes the gap factors, and the residual at the origin, which later ones are relative to.
  void ComputeScales() {
    const int n = p_.n;
    std::fill_n(gap_factor_, p_.padded(), T{1});
    for (int i = 0; i < n; ++i) {
      const T diagonal = p_.M[size_t(i) * n + i];
      if (p_.row_sums[i] > 0)
        gap_factor_[i] = diagonal > 0 ? diagonal : p_.row_sums[i] * (2 / std::sqrt(T(n)));
    }
    std::copy_n(p_.origin, n, x_);
    ValueOnBounds(x_, s_);
    scale_ = 1;
    const T at_origin = Residual(x_, s_);
    if (at_origin > 0) scale_ = at_origin;
  }

  // This and the next two functions return whether they have solved the problem.
  bool StartWarm() {
    if (test_.Offer(p_.x0, kBlockMargin<T>)) return true;
    if (!p_.x0_has_multipliers() && FindMultipliers() && test_.Offer(x_, kBlockMargin<T>))
      return true;
    std::copy_n(test_.x, p_.n, x_);
    std::copy_n(test_.s, p_.n, s_);
    residual_ = Residual(x_, s_);
    if (!p_.x0_has_multipliers()) HintActiveSet();
    return false;
  }

  bool StartCold(bool positive) {
    for (int step = 0; positive && step < kProjectedSteps<T>; ++step) {
      for (int i = 0; i < p_.padded(); i += kWidth)
        At(x_ + i) = p_.Project(At(x_ + i) - At(s_ + i) / (2 * At(gap_factor_ + i)), i);
      p_.Value(x_, s_);
    }
    residual_ = Residual(x_, s_);
    return residual_ < kWorthMeasuring<T> && test_.Offer(x_, kBlockMargin<T>);
  }

  // A step that treats every variable as free. It is kept only if it stays within the bounds.
  bool TryPlainStep() {
    ++test_.iterations;
    Step(kLeastDamping<T>, /*plain=*/true);
    if (!IsWithinBounds(next_x_)) return false;
    Accept(Residual(next_x_, next_s_));
    return residual_ < kWorthMeasuring<T> && test_.Offer(x_, kBlockMargin<T>);
  }

  void Iterate(int limit, bool positive) {
    // With constraints, Lemke's method takes over where damping would otherwise begin.
    const bool may_damp = p_.primal == p_.n || p_.n > kPivotsFirstUpTo<T>;
    bool damped = !positive && !p_.warm();
    for (; limit > 0 && !test_.out_of_iterations() && (may_damp || !damped); --limit) {
      ++test_.iterations;
      Step(Damping(damped, positive));
      const T residual = Residual(next_x_, next_s_);
      if (!damped && !(residual < kSingularGrowth<T> * residual_)) {
        damped = true;
        continue;
      }
      if (!(residual < kInf)) return;
      damped |= residual > (may_damp ? kCycleGrowth<T> : 1) * residual_;
      Accept(residual);
      const bool is_last = limit == 1 || test_.out_of_iterations();
      if ((residual < kWorthMeasuring<T> || is_last) && test_.Offer(x_, kBlockMargin<T>)) return;
    }
  }

  // As `_BlockSteps._damping`.
  T Damping(bool damped, bool positive) const {
    if (!damped) return p_.warm() ? kLeastDamping<T> : 0;
    const T fading = positive ? residual_ / 10 : T(0.4) * std::cbrt(residual_ * residual_);
    return std::clamp<T>(fading, kLeastDamping<T>, kMostDamping<T>);
  }

  void Accept(T residual) {
    std::swap(x_, next_x_);
    std::swap(s_, next_s_);
    residual_ = residual;
  }

  // s = Mx + q, for an x whose entries are on a bound or zero. Often they are all zero.
  void ValueOnBounds(const T* x, T* s) const {
    if (p_.plain || std::all_of(x, x + p_.n, [](T v) { return v == 0; }))
      std::copy_n(p_.q, p_.n, s);
    else
      p_.Value(x, s);
  }

  T Residual(const T* x, const T* s) const {
    V squares{};
    for (int i = 0; i < p_.padded(); i += kWidth) {
      const V residual = p_.Residual(At(x + i), At(s + i), At(gap_factor_ + i), i) *
                         (At(p_.rows + i) > 0 ? At(p_.rows + i) : All(1)) / scale_;
      squares += residual * residual;
    }
    return std::sqrt(Base::Sum(squares));
  }

  // Replaces s_ by the hint of `active_set_hint`. The error test must just have measured x_.
  void HintActiveSet() {
    constexpr T kCertain = 1e30;
    T margin = 0;
    for (int i = 0; i < p_.n; ++i) margin = std::max(margin, kActiveDistance<T> * std::abs(x_[i]));
    for (int i = 0; i < p_.primal; ++i)
      s_[i] = x_[i] - p_.lower[i] <= margin   ? kCertain
              : p_.upper[i] - x_[i] <= margin ? -kCertain
                                              : 0;
    for (int i = p_.primal; i < p_.n; ++i) {
      const bool slack = s_[i] > kActiveDistance<T> * (test_.terms[i] + std::abs(p_.q[i]));
      s_[i] = p_.lower[i] == -kInf ? 0 : slack ? s_[i] : -kCertain;
    }
  }

  // Completes x0 with its multipliers in x_, as `with_multipliers` does. Returns false if x0 cannot
  // be a solution. The error test has just measured x0, so `test_.s` holds F(x0) throughout.
  bool FindMultipliers() {
    std::copy_n(test_.x, p_.n, x_);
    std::copy_n(test_.s, p_.n, s_);
    if (!MeetsConstraints()) return false;
    HintActiveSet();
    const T size_of_F = SetUpProjection();
    T last_imbalance = kInf;
    for (int count = 0; count <= kMostMultiplierSteps<T>; ++count) {
      if (!SolveProjection()) return count > 0;
      // The first step holds every active constraint. If x moves even then, it is no solution.
      if (count == 0 && !IsStationary(size_of_F)) return false;
      const bool changed = UpdateActiveSet();
      const T imbalance = Imbalance();
      const bool makes_progress = changed || imbalance < last_imbalance / 2;
      if (!(makes_progress && imbalance > kBalanceRoundings<T> * kEps * size_of_F)) break;
      last_imbalance = imbalance;
    }
    return true;
  }

  bool MeetsConstraints() const {
    for (int i = p_.primal; i < p_.n; ++i) {
      const T violation = std::abs(std::min(-p_.lower[i], std::max(-p_.upper[i], s_[i])));
      if (violation > kActiveDistance<T> * (test_.terms[i] + std::abs(p_.q[i]))) return false;
    }
    return true;
  }

  // Whether unknown i of the projection may be negative, and positive, by the hint in s_.
  bool MayFall(int i) const {
    return p_.lower[i] < p_.upper[i] && (i < p_.primal ? s_[i] <= 0 : s_[i] == 0);
  }
  bool MayRise(int i) const {
    return p_.lower[i] < p_.upper[i] && (i < p_.primal ? s_[i] >= 0 : s_[i] <= 0);
  }

  // Sets the metric in `unit_` and `d_`, and the first active set. Returns the size of F(x0).
  T SetUpProjection() {
    const int n = p_.n, primal = p_.primal;
    T *ones = next_x_, *sums = next_s_, *column_sums = rhs_;
    for (int i = 0; i < n; ++i) ones[i] = i < primal;
    p_.AbsoluteTimes(ones, sums);
    p_.AbsoluteTransposedTimes(ones, column_sums);
    T largest = 0, size_of_F = 0;
    for (int i = 0; i < primal; ++i) {
      sums[i] += column_sums[i];
      largest = std::max(largest, sums[i]);
    }
    if (largest == 0) largest = 1;
    std::fill(unit_ + primal, unit_ + n, T{0});
    for (int i = 0; i < primal; ++i) {
      unit_[i] = 1 / std::sqrt(kMetricFactor<T> * (sums[i] > 0 ? sums[i] : largest));
      d_[i] = 1 / (unit_[i] * unit_[i]);
      size_of_F = std::max(size_of_F, unit_[i] * std::abs(test_.s[i]));
    }
    p_.AbsoluteTimes(unit_, sums);
    for (int i = primal; i < n; ++i)
      d_[i] = kMultiplierRegularisation<T> * (sums[i] > 0 ? sums[i] * sums[i] : 1);
    for (int i = 0; i < n; ++i) inside_[i] = MayRise(i) && (MayFall(i) || i >= primal);
    return size_of_F;
  }

  // One block step. It leaves the direction and the multipliers in next_x_, and returns whether
  // they are finite.
  bool SolveProjection() {
    std::fill_n(next_x_, p_.n, T{0});
    for (int i = 0; i < p_.n; ++i) rhs_[i] = i < p_.primal ? -test_.s[i] : d_[i] * x_[i];
    SolveInside();
    return std::all_of(next_x_, next_x_ + p_.n, [](T v) { return std::abs(v) < kInf; });
  }

  bool IsStationary(T size_of_F) const {
    for (int i = 0; i < p_.primal; ++i)
      if (!(unit_[i] * d_[i] * std::abs(next_x_[i]) <= kStationaryShare<T> * size_of_F))
        return false;
    return true;
  }

  // Guesses the next active set, and returns whether it differs. The step's multipliers, with any
  // wrong signs set to zero, go to x_.
  bool UpdateActiveSet() {
    const T* u = next_x_;
    T* product = next_s_;
    Base::template Multiply<false>(p_.M, u, nullptr, product, p_.n);
    bool changed = false;
    for (int i = 0; i < p_.n; ++i) {
      const T gap_factor = d_[i] / kMultiplierRegularisation<T>;
      const T tendency = (i < p_.primal ? -test_.s[i] : gap_factor * u[i]) - product[i];
      const bool inside = tendency > 0   ? MayRise(i)
                          : tendency < 0 ? MayFall(i)
                                         : MayRise(i) && MayFall(i);
      changed |= inside != inside_[i];
      inside_[i] = inside;
      if (i >= p_.primal) x_[i] = MayFall(i) ? u[i] : std::max(u[i], T{0});
    }
    return changed;
  }

  // How much of F(x0) the multipliers in x_ leave unbalanced.
  T Imbalance() {
    T *y = next_x_, *value = next_s_;
    for (int i = 0; i < p_.n; ++i) y[i] = i < p_.primal ? 0 : x_[i];
    Base::template Multiply<false>(p_.M, y, test_.s, value, p_.n);
    T imbalance = 0;
    for (int i = 0; i < p_.primal; ++i)
      if (value[i] > 0 ? MayFall(i) : MayRise(i))
        imbalance = std::max(imbalance, unit_[i] * std::abs(value[i]));
    return imbalance;
  }

  // Whether the start touches no bound, although the usual guess would put a variable on one.
  bool PlainStepMayHelp() const {
    bool looks_active = false;
    for (int i = 0; i < p_.primal; ++i) {
      const T below = x_[i] - p_.lower[i], above = p_.upper[i] - x_[i];
      if (p_.lower[i] == p_.upper[i]) continue;
      if (below <= 0 || above <= 0) return false;
      looks_active |= gap_factor_[i] * below <= s_[i] || gap_factor_[i] * above <= -s_[i];
    }
    return looks_active;
  }

  bool IsWithinBounds(const T* x) const {
    for (int i = 0; i < p_.n; ++i)
      if (!(p_.lower[i] <= x[i] && x[i] <= p_.upper[i])) return false;
    return true;
  }

  // A `plain` step guesses that no variable goes to a bound.
  void Step(T damping, bool plain = false) {
    for (int i = 0; i < p_.n; ++i) {
      const T k = gap_factor_[i], lower = p_.lower[i], upper = p_.upper[i];
      const T s = plain && i < p_.primal ? 0 : s_[i];
      const bool low = (k * (x_[i] - lower) <= s) | (lower == upper);
      const bool high = k * (x_[i] - upper) >= s;
      inside_[i] = !(low | high);
      next_x_[i] = low ? lower : high ? upper : 0;
    }
    ValueOnBounds(next_x_, rhs_);
    for (int i = 0; i < p_.padded(); i += kWidth) {
      At(d_ + i) = damping * At(gap_factor_ + i);
      At(rhs_ + i) = At(d_ + i) * p_.Project(At(x_ + i), i) - At(rhs_ + i);
    }
    SolveInside();
    p_.Value(next_x_, next_s_);
  }

  // Solves with the block `inside_` of M + diag(d_) for those entries of next_x_.
  void SolveInside() {
    if (p_.n >= kLapackFrom) {
      const Block<T> block{p_.M, d_, inside_};
      Lapack<T>::Factor(&block, order_, matrix_);
      return Lapack<T>::Substitute(matrix_, order_, &rhs_, &next_x_, work_);
    }
    const int k = order_.list(inside_), stride = Elimination<T>::Stride(k);
    const int32_t* kept = order_.columns();
    for (int r = 0; r < k; ++r) {
      const int i = kept[r];
      const T *from = p_.M + i * p_.n, scale = p_.rows[i] > 0 ? p_.rows[i] : 1;
      T* row = matrix_ + r * stride;
      At(row + k / kWidth * kWidth) = V{};
      for (int c = 0; c < k; ++c) row[c] = scale * from[kept[c]];
      row[r] += scale * d_[i];
      row[k] = scale * rhs_[i];
    }
    Elimination<T>::Solve(matrix_, k, work_);
    for (int r = 0; r < k; ++r) next_x_[kept[r]] = work_[r];
  }

  Problem<T, kRegisters>& p_;
  ErrorTest<T, kRegisters>& test_;
  T* matrix_;
  T *x_, *s_, *next_x_, *next_s_;
  T *gap_factor_, *unit_;
  T *d_, *rhs_, *work_;  // the diagonal and the right side of a step, and work space
  T scale_, residual_;   // the residual at x_ is relative to `scale_`
  bool* inside_;         // the variables that a step solves for
  Order order_;
};

}  // namespace
}  // namespace perpax
