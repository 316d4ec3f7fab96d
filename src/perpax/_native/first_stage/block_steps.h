// Block steps and the enumeration of active sets: _auto/pivoting/block_steps.py and
// _auto/pivoting/enumeration.py.
#pragma once

#include "../dense/elimination.h"
#include "../dense/lapack.h"
#include "accuracy.h"
#include "problem.h"

namespace perpax {
namespace {

template <class T, int kRegisters>
class BlockSteps : Vectors<T> {
  PERPAX_USE_VECTORS;

 public:
  // `matrix` is room for n rows of Elimination<T>::Stride(n) numbers.
  BlockSteps(Problem<T, kRegisters>& problem, Judge<T, kRegisters>& judge, T* matrix, Arena& arena)
      : p_(problem),
        judge_(judge),
        matrix_(matrix),
        order_{arena.Take<int32_t>(2 * p_.n + 2), p_.n} {
    arena.Zeros(p_.padded(), x_, s_, next_x_, next_s_, stiffness_, d_, rhs_, work_, unit_, inside_);
  }

  bool DiagonalIsPositive() const {
    for (int i = 0; i < p_.n; ++i)
      if (!(p_.M[size_t(i) * p_.n + i] > 0)) return false;
    return true;
  }

  // With `wary`, gives up at once unless the projected steps have made progress.
  void Run(int limit, bool wary) {
    const int n = p_.n;
    const bool positive = DiagonalIsPositive();
    std::fill_n(stiffness_, p_.padded(), T{1});
    for (int i = 0; i < n; ++i) {
      const T diagonal = p_.M[size_t(i) * n + i];
      if (p_.row_sums[i] > 0)
        stiffness_[i] = diagonal > 0 ? diagonal : p_.row_sums[i] * (2 / std::sqrt(T(n)));
    }
    std::copy_n(p_.origin, n, x_), ValueAtCorner(x_, s_);
    scale_ = 1, scale_ = Residual(x_, s_);
    if (!(scale_ > 0)) scale_ = 1;
    if (p_.warm()) {
      if (judge_.Offer(p_.x0, kBlockMargin<T>)) return;
      if (!p_.x0_has_multipliers() && FindMultipliers() && judge_.Offer(x_, kBlockMargin<T>)) return;
      std::copy_n(judge_.x, n, x_), std::copy_n(judge_.s, n, s_);
    }
    for (int step = 0; step < kProjectedSteps<T> && positive && !p_.warm(); ++step) {
      for (int i = 0; i < p_.padded(); i += kWidth)
        At(x_ + i) = p_.Project(At(x_ + i) - At(s_ + i) / (2 * At(stiffness_ + i)), i);
      p_.Value(x_, s_);
    }
    T last = Residual(x_, s_);
    if (wary && positive && !(last < kLeastDecrease<T>)) return;
    if (!p_.warm() && last < kWorthMeasuring<T> && judge_.Offer(x_, kBlockMargin<T>)) return;
    if (p_.warm() && !p_.x0_has_multipliers()) PressureAtStart();

    if (p_.warm() && !judge_.spent() && PlainStepMayHelp()) {
      ++judge_.iterations;
      --limit;
      Step(kLeastDamping<T>, /*plain=*/true);
      if (IsWithinBounds(next_x_)) {
        std::swap(x_, next_x_);
        std::swap(s_, next_s_);
        last = Residual(x_, s_);
        if (last < kWorthMeasuring<T> && judge_.Offer(x_, kBlockMargin<T>)) return;
      }
    }

    const bool gives_up = p_.primal < n && n <= kPivotsFirstUpTo<T>;  // where it would damp
    bool damped = !positive && !p_.warm();
    for (; limit > 0 && !judge_.spent() && !(damped && gives_up); --limit) {
      ++judge_.iterations;
      const T damping = positive ? last / 10 : T(0.4) * std::cbrt(last * last);
      Step(damped      ? std::clamp<T>(damping, kLeastDamping<T>, kMostDamping<T>)
           : p_.warm() ? kLeastDamping<T>
                       : 0);
      const T residual = Residual(next_x_, next_s_);
      if (!damped && !(residual < kSingularGrowth<T> * last)) {
        damped = true;
        continue;
      }
      if (!(residual < kInf)) return;
      std::swap(x_, next_x_), std::swap(s_, next_s_);
      damped |= residual > (gives_up ? 1 : kCycleGrowth<T>)*last;
      last = residual;
      const bool ending = limit == 1 || judge_.spent();
      if ((residual < kWorthMeasuring<T> || ending) && judge_.Offer(x_, kBlockMargin<T>)) return;
    }
  }

  // Counts in a mixed radix, whose digit i puts variable i inside or on one of its bounds.
  void Enumerate() {
    const auto radix = [&](int i) {
      return p_.lower[i] < p_.upper[i] ? 1 + (p_.lower[i] > -kInf) + (p_.upper[i] < kInf) : 1;
    };
    int64_t sets = 1;
    for (int i = 0; i < p_.n && sets <= kMostSets<T>; ++i) sets *= radix(i);
    if (sets > kMostSets<T> || p_.n > kEnumeratesUpTo<T>) sets = 1;
    std::fill_n(d_, p_.n, T{0});
    for (int64_t set = sets - 1; set >= 0 && !judge_.spent(); --set) {
      for (int i = 0, rest = set; i < p_.n; rest /= radix(i++)) {
        const int digit = rest % radix(i);
        inside_[i] = digit == 0 && p_.lower[i] < p_.upper[i];
        next_x_[i] = inside_[i] ? 0 : digit < 2 && p_.lower[i] > -kInf ? p_.lower[i] : p_.upper[i];
      }
      ++judge_.iterations;
      ValueAtCorner(next_x_, rhs_);
      for (int i = 0; i < p_.n; ++i) rhs_[i] = -rhs_[i];
      SolveInside();
      if (judge_.Offer(next_x_, 1)) return;
    }
  }

 private:
  void ValueAtCorner(const T* x, T* s) const {
    const bool zero = p_.plain || std::all_of(x, x + p_.n, [](T v) { return v == 0; });
    zero ? void(std::copy_n(p_.q, p_.n, s)) : p_.Value(x, s);
  }

  T Residual(const T* x, const T* s) const {
    V squares{};
    for (int i = 0; i < p_.padded(); i += kWidth) {
      const V residual = p_.Residual(At(x + i), At(s + i), At(stiffness_ + i), i) *
                         (At(p_.rows + i) > 0 ? At(p_.rows + i) : All(1)) / scale_;
      squares += residual * residual;
    }
    return std::sqrt(Base::Sum(squares));
  }

  // This and the next are as in _auto/start.py. The judge has just measured the point.
  void PressureAtStart() {
    constexpr T kPush = 1e30;
    T margin = 0;
    for (int i = 0; i < p_.n; ++i) margin = std::max(margin, kActiveDistance<T> * std::abs(x_[i]));
    for (int i = 0; i < p_.primal; ++i)
      s_[i] = x_[i] - p_.lower[i] <= margin ? kPush : p_.upper[i] - x_[i] <= margin ? -kPush : 0;
    for (int i = p_.primal; i < p_.n; ++i) {
      const bool slack = s_[i] > kActiveDistance<T> * (judge_.terms[i] + std::abs(p_.q[i]));
      s_[i] = p_.lower[i] == -kInf ? 0 : slack ? s_[i] : -kPush;
    }
  }

  // Makes x_ the start with its multipliers. False if that start cannot be a solution.
  bool FindMultipliers() {
    const int n = p_.n, primal = p_.primal;
    std::copy_n(judge_.x, n, x_), std::copy_n(judge_.s, n, s_);
    for (int i = primal; i < n; ++i)
      if (std::abs(std::min(-p_.lower[i], std::max(-p_.upper[i], s_[i]))) >
          kActiveDistance<T> * (judge_.terms[i] + std::abs(p_.q[i])))
        return false;
    PressureAtStart();
    const auto falls = [&](int i) {
      return p_.lower[i] < p_.upper[i] && (i < primal ? s_[i] <= 0 : s_[i] == 0);
    };
    const auto rises = [&](int i) {
      return p_.lower[i] < p_.upper[i] && (i < primal ? s_[i] >= 0 : s_[i] <= 0);
    };
    const auto force = [&](int i) { return i < primal ? judge_.s[i] : 0; };

    T largest = 0, size = 0, last_miss = kInf, *u = next_x_, *v = next_s_;
    for (int i = 0; i < n; ++i) u[i] = i < primal;
    p_.Across(u, v), p_.Down(u, rhs_);
    for (int i = 0; i < primal; ++i) largest = std::max(largest, v[i] += rhs_[i]);
    for (int i = 0; i < n; ++i) {
      unit_[i] = u[i] / std::sqrt(kMetricFactor<T> * (i < primal && v[i] > 0 ? v[i]
                                                      : largest > 0          ? largest
                                                                             : 1));
      size = std::max(size, unit_[i] * std::abs(force(i)));
      inside_[i] = rises(i) && (falls(i) || i >= primal);
    }
    p_.Across(unit_, v);
    for (int i = 0; i < n; ++i)
      d_[i] = i < primal ? 1 / (unit_[i] * unit_[i])
                         : kMultiplierRegularisation<T> * (v[i] > 0 ? v[i] * v[i] : 1);

    for (int count = 0; count <= kMostMultiplierSteps<T>; ++count) {
      for (int i = 0; i < n; ++i) u[i] = 0, rhs_[i] = i < primal ? -force(i) : d_[i] * x_[i];
      SolveInside();
      for (int i = 0; i < n; ++i) {
        const bool moves =
            count == 0 && !(unit_[i] * d_[i] * std::abs(u[i]) <= kStationaryShare<T> * size);
        if (moves || !(std::abs(u[i]) < kInf)) return count > 0;
      }
      Base::template Multiply<false>(p_.M, u, nullptr, v, n);
      bool changed = false;
      for (int i = 0; i < n; ++i) {
        const T stiffness = d_[i] / kMultiplierRegularisation<T>;
        const T push = i < primal ? -force(i) - v[i] : stiffness * u[i] - v[i];
        const bool inside = push > 0 ? rises(i) : push < 0 ? falls(i) : rises(i) && falls(i);
        changed |= inside != inside_[i], inside_[i] = inside;
        u[i] = i < primal ? 0 : x_[i] = falls(i) ? u[i] : std::max(u[i], T{0});
      }
      Base::template Multiply<false>(p_.M, u, judge_.s, v, n);
      T miss = 0;
      for (int i = 0; i < primal; ++i)
        if (v[i] > 0 ? falls(i) : rises(i)) miss = std::max(miss, unit_[i] * std::abs(v[i]));
      if (!((changed || miss < last_miss / 2) && miss > kBalanceRoundings<T> * kEps * size)) break;
      last_miss = miss;
    }
    return true;
  }

  // Whether the start touches no bound, although the usual guess would put a variable on one.
  bool PlainStepMayHelp() const {
    bool held = false;
    for (int i = 0; i < p_.primal; ++i) {
      const T below = x_[i] - p_.lower[i], above = p_.upper[i] - x_[i];
      if (p_.lower[i] == p_.upper[i]) continue;
      if (below <= 0 || above <= 0) return false;
      held |= stiffness_[i] * below <= s_[i] || stiffness_[i] * above <= -s_[i];
    }
    return held;
  }

  bool IsWithinBounds(const T* x) const {
    for (int i = 0; i < p_.n; ++i)
      if (!(p_.lower[i] <= x[i] && x[i] <= p_.upper[i])) return false;
    return true;
  }

  // A `plain` step guesses that no variable goes to a bound.
  void Step(T damping, bool plain = false) {
    for (int i = 0; i < p_.n; ++i) {
      const T k = stiffness_[i], lower = p_.lower[i], upper = p_.upper[i];
      const T s = plain && i < p_.primal ? 0 : s_[i];
      const bool low = (k * (x_[i] - lower) <= s) | (lower == upper);
      const bool high = k * (x_[i] - upper) >= s;
      inside_[i] = !(low | high), next_x_[i] = low ? lower : high ? upper : 0;
    }
    ValueAtCorner(next_x_, rhs_);
    for (int i = 0; i < p_.padded(); i += kWidth) {
      At(d_ + i) = damping * At(stiffness_ + i);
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
      row[r] += scale * d_[i], row[k] = scale * rhs_[i];
    }
    Elimination<T>::Solve(matrix_, k, work_);
    for (int r = 0; r < k; ++r) next_x_[kept[r]] = work_[r];
  }

  Problem<T, kRegisters>& p_;
  Judge<T, kRegisters>& judge_;
  T *matrix_, *x_, *s_, *next_x_, *next_s_, *stiffness_, *d_, *rhs_, *work_, *unit_, scale_;
  bool* inside_;
  Order order_;
};

}  // namespace
}  // namespace perpax
