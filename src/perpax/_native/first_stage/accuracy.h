// The error test, and the best point so far. _core/accuracy.py and _core/rows.py define the test,
// and give the reason for each constant.
#pragma once

#include "problem.h"

namespace perpax {
namespace {

template <class T, int kRegisters>
class Judge : Vectors<T> {
  PERPAX_USE_VECTORS;

 public:
  T *x, *s, *terms;  // the last point offered, with Mx + q and |M||x|
  T *best_x, *best_s, best;
  int iterations;

  Judge(Problem<T, kRegisters>& problem, Arena& arena) : p_(problem) {
    arena.Zeros(p_.padded(), x, s, terms, best_x, best_s, scale_, size_, unit_, weight_, u_, v_);
  }

  void Reset() { best = kInf, iterations = 0, measured_ = false; }
  bool solved() const { return best <= p_.tol; }
  bool spent() const { return iterations >= p_.budget; }

  // Projects and measures `point`. Says whether its error is within `margin` times the tolerance.
  bool Offer(const T* point, T margin) {
    for (int i = 0; i < p_.padded(); i += kWidth) At(x + i) = p_.Project(At(point + i), i);
    p_.ValueAndTerms(x, s, terms);
    const T goal = std::min(std::max(margin * p_.tol, kLeastAimRoundings<T> * kEps), p_.tol),
            error = Error(goal);
    if (error < best || best == kInf) {
      best = error;
      for (int i = 0; i < p_.padded(); i += kWidth)
        At(best_x + i) = At(x + i), At(best_s + i) = At(s + i);
    }
    return error <= goal;
  }

 private:
  static PERPAX_INLINE V Worse(V worst, V residual) {
    return residual == residual ? Max(worst, Abs(residual)) : All(kInf);
  }
  static T PositiveOr(T a, T fallback) { return a > 0 ? a : fallback; }

  PERPAX_INLINE T MaxNorm(const T* v) const {
    V most{};
    for (int i = 0; i < p_.padded(); i += kWidth) most = Max(most, Abs(At(v + i)));
    return Greatest(most)[0];
  }

  T Error(T goal) {
    const bool constrained = p_.primal < p_.n;
    if (!measured_) constrained ? MeasureForce() : MeasureNorms();
    measured_ = true;
    T whole = constrained ? 0 : WholeOfLcp();
    if (whole > p_.tol) return whole;
    const V length = kCeiling<T> * Explained();
    if (constrained) whole = std::max(WholeOfKkt(length), DualityGap());

    // Without floors and with x exactly on its bounds, the rows' error can only come out larger.
    // As a rule even that passes.
    for (int i = 0; i < p_.padded(); i += kWidth) {
      At(size_ + i) = Min(At(terms + i), At(p_.row_sums + i) * length);
      At(unit_ + i) = Max(At(size_ + i) + Abs(At(p_.q + i)), All(kLeastUnit<T>));
    }
    T rows = OfRows</*kExact=*/true>();
    if (rows > goal) AddFloors(), rows = OfRows<false>();
    return std::max(whole, rows);
  }

  void MeasureNorms() {
    const T norm = MaxNorm(p_.row_sums);
    force_ = MaxNorm(p_.q);
    if (!p_.plain && MaxNorm(p_.origin) > 0) {
      Base::template Multiply<false>(p_.M, p_.origin, nullptr, v_, p_.n);
      force_ = std::max(force_, MaxNorm(v_));
    }
    force_ = PositiveOr(force_, PositiveOr(norm, 1));
    for (int i = 0; i < p_.padded(); i += kWidth) At(scale_ + i) = All(force_);
    stiffness_ = PositiveOr(norm, force_);
  }

  T WholeOfLcp() const {
    V worst{};
    for (int i = 0; i < p_.padded(); i += kWidth) {
      V stiffness = All(stiffness_);
      if (!p_.plain) {
        const V across = force_ / (At(p_.upper + i) - At(p_.lower + i));
        stiffness = Max(stiffness, Only(across < kInf, across));
      }
      worst = Worse(worst, p_.Residual(At(x + i), At(s + i), stiffness, i));
    }
    return Greatest(worst)[0] / force_;
  }

  void MeasureForce() {
    T norm = 0;
    force_ = 0;
    for (int i = 0; i < p_.primal; ++i)
      norm = std::max(norm, p_.row_sums[i]), force_ = std::max(force_, std::abs(p_.q[i]));
    force_ = PositiveOr(force_, PositiveOr(norm, 1));
  }

  T WholeOfKkt(V length) {
    V worst{};
    for (int i = 0; i < p_.padded(); i += kWidth) {
      const Mask primal = Base::Lanes() < T(p_.primal - i);
      const V sums = At(p_.row_sums + i),
              grown = Min(kTermsShare<T> * At(terms + i), sums * length + Abs(At(p_.q + i)));
      const V stiffness = primal ? Max(sums / force_, All(1)) : (sums > 0 ? sums : All(1)) / force_;
      const V scale = At(scale_ + i) = Max(primal ? All(force_) : All(1), grown);
      worst = Worse(worst, p_.Residual(At(x + i), At(s + i) / scale, stiffness, i));
    }
    return Greatest(worst)[0];
  }

  T DualityGap() const {
    V gap{}, size{}, dual{}, length{};
    for (int i = 0; i < p_.padded(); i += kWidth) {
      const Mask primal = Base::Lanes() < T(p_.primal - i);
      const V own = Only(primal, Abs(At(x + i))), y = Only(~primal, At(x + i));
      const V slack = Abs(At(s + i)), q = At(p_.q + i);
      gap += Abs(y) * Max(slack, kEps / 2 * At(terms + i));
      size += own * (Abs(q) + slack), dual += y * q;
      length = Max(length, Max(own, Only(primal, Abs(q) * At(p_.rows + i))));
    }
    const T objective = Base::Sum(size) + std::abs(Base::Sum(dual));
    const T scale = PositiveOr(objective + force_ * Greatest(length)[0], 1);
    return Worse(V{}, All(Base::Sum(gap) / scale))[0];
  }

  // The largest x that the data account for, as `Rows._explained`.
  V Explained() const {
    V sizes{}, limits{}, demanded{}, noise{};
    for (int i = 0; i < p_.primal && p_.primal < p_.n; i += kWidth)
      noise = Max(noise, Only(Base::Lanes() < T(p_.primal - i), At(terms + i)));
    noise = kMultiplierRoundings<T> * kEps * Greatest(noise);
    for (int i = 0; i < p_.padded(); i += kWidth) {
      const V q = At(p_.q + i), slack = Abs(At(s + i)), implied = Abs(q) * At(p_.rows + i);
      const V size = Only(slack <= kInactiveShare<T> * Abs(q), implied);
      if (p_.plain) {
        sizes = Max(sizes, size);
        continue;
      }
      const Mask is_constraint = Base::Lanes() >= T(p_.primal - i);
      const V demand = Only(Pushes(i), implied), nearest = Abs(At(p_.origin + i));
      const Mask is_limit = is_constraint & (demand == 0);
      const Mask at_bound = Held(i) & (slack > kMultiplierRoundings<T> * kEps * At(terms + i));
      const Mask presses = Abs(At(x + i)) * At(p_.row_sums + i) > noise;
      demanded = Max(demanded, is_constraint ? demand : nearest);
      limits = Max(limits, is_limit ? Only(presses, size) : Only(at_bound, Abs(At(x + i))));
      sizes = Max(sizes, Only(~is_limit, Max(size, nearest)));
    }
    if (p_.plain) return Greatest(sizes);
    const T most = kLimitFactor<T> * PositiveOr(Greatest(demanded)[0], kInf);
    return Greatest(Max(sizes, Min(limits, All(most))));
  }

  // Whether q moves x away from zero.
  PERPAX_INLINE Mask Pushes(int i) const {
    return At(p_.q + i) < 0 ? At(p_.upper + i) > 0 : At(p_.lower + i) < 0;
  }

  template <bool kExact>
  T OfRows() const {
    V worst{}, hidden{};
    for (int i = 0; i < p_.padded(); i += kWidth) {
      const V here = At(x + i), per_unit = 1 / At(unit_ + i), relative = At(s + i) * per_unit;
      const V residual =
          kExact ? Only(relative > 0 ? here > At(p_.lower + i) : here < At(p_.upper + i), relative)
                 : p_.Residual(here, relative, At(weight_ + i), i);
      const V unclear = Max(V{}, kEps / 2 * At(terms + i) - Abs(At(s + i)));
      worst = Worse(worst, residual);
      hidden = Worse(hidden, unclear * Max(per_unit, 1 / At(scale_ + i)));
    }
    T error = Greatest(worst)[0];
    if (p_.primal < p_.n && error <= kMultiplierLimit<T>) error /= kMultiplierLoss<T>;
    const T most_hidden = Greatest(hidden)[0];
    return most_hidden <= kHiddenError<T> ? error : std::max(error, most_hidden / 2);
  }

  void AddFloors() {
    const T* column_sums = p_.ColumnSums();
    V pushed{}, push{}, any{};
    for (int i = 0; i < p_.padded(); i += kWidth) {
      const V rows = At(p_.rows + i), q = At(p_.q + i), size = Abs(q) * rows;
      const Mask pushes = Pushes(i);
      At(u_ + i) = Only(~Held(i), rows * (rows * At(size_ + i)));
      pushed = Max(pushed, Only(pushes, size)), push = Max(push, Only(pushes, Abs(q)));
      any = Max(any, size);
    }
    pushed = Greatest(pushed), push = Greatest(push);
    const T length = PositiveOr(pushed[0], PositiveOr(Greatest(any)[0], 1));
    const V least = All(1 / std::max(MaxNorm(x), length));
    const auto has_data = [&](int i) {
      return Abs(At(p_.q + i)) > kNegligibleQ<T> * Min(At(p_.row_sums + i) * pushed, push);
    };
    p_.Down(u_, v_);
    for (int j = 0; j < p_.padded(); j += kWidth) {
      const V sums = At(column_sums + j);
      At(u_ + j) = Only(sums > 0, At(v_ + j) / sums / sums);
    }
    p_.Across(u_, v_);
    for (int i = 0; i < p_.padded(); i += kWidth)
      At(u_ + i) = Only(has_data(i), 1 / (At(unit_ + i) += kNeighbourShare<T> * At(v_ + i)));
    p_.Down(u_, v_);
    for (int j = 0; j < p_.padded(); j += kWidth)
      At(u_ + j) = 1 / (At(weight_ + j) = Max(At(v_ + j), least));
    p_.Across(u_, v_);
    for (int i = 0; i < p_.padded(); i += kWidth) At(unit_ + i) += Only(~has_data(i), At(v_ + i));
  }

  PERPAX_INLINE Mask Held(int i) const {
    return (At(x + i) <= At(p_.lower + i)) | (At(x + i) >= At(p_.upper + i));
  }

  Problem<T, kRegisters>& p_;
  T *scale_, *size_, *unit_, *weight_, *u_, *v_;
  T force_, stiffness_;
  bool measured_;
};

}  // namespace
}  // namespace perpax
