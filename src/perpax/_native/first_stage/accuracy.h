// The error test, and the best point so far. _core/accuracy.py and _core/rows.py define the test,
// and give the reason for each constant.
//
// Every vector is padded as problem.h describes, so each loop runs over whole SIMD vectors.
#pragma once

#include <algorithm>
#include <cmath>

#include "../runtime/vectors.h"
#include "constants.h"
#include "problem.h"

namespace perpax {
namespace {

template <class T, int kRegisters>
class ErrorTest : Vectors<T> {
  PERPAX_USE_VECTORS;

 public:
  T *x, *s, *terms;  // the last point offered, with Mx + q and |M||x|
  T *best_x, *best_s, best;
  int iterations;

  ErrorTest(Problem<T, kRegisters>& problem, Arena& arena) : p_(problem) {
    arena.Zeros(p_.padded(), x, s, terms, best_x, best_s, scale_, size_, unit_, row_gap_factor_, u_,
                v_);
  }

  void Reset() {
    best = kInf;
    iterations = 0;
    measured_ = false;
  }
  bool solved() const { return best <= p_.tol; }
  bool out_of_iterations() const { return iterations >= p_.budget; }

  // Projects `point` onto the bounds, measures it, and keeps it if it is the best so far. Returns
  // whether its error is within `margin` times the tolerance.
  bool Offer(const T* point, T margin) {
    for (int i = 0; i < p_.padded(); i += kWidth) At(x + i) = p_.Project(At(point + i), i);
    p_.ValueAndTerms(x, s, terms);
    const T goal = std::min(std::max(margin * p_.tol, kLeastAimRoundings<T> * kEps), p_.tol);
    const T error = Error(goal);
    if (error < best || best == kInf) {
      best = error;
      for (int i = 0; i < p_.padded(); i += kWidth) {
        At(best_x + i) = At(x + i);
        At(best_s + i) = At(s + i);
      }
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
    if (!measured_ && constrained) MeasureF();
    if (!measured_ && !constrained) MeasureNorms();
    measured_ = true;
    T normwise = constrained ? 0 : NormwiseErrorOfLcp();
    if (normwise > p_.tol) return normwise;
    const V length = kCeiling<T> * Explained();
    if (constrained) normwise = std::max(NormwiseErrorOfKkt(length), DualityGap());

    // First try a cheap upper bound on the rowwise error, with no floors on the units and with x
    // counted as on a bound only if it is exactly there. Most solutions pass even that.
    for (int i = 0; i < p_.padded(); i += kWidth) {
      At(size_ + i) = Min(At(terms + i), At(p_.row_sums + i) * length);
      At(unit_ + i) = Max(At(size_ + i) + Abs(At(p_.q + i)), All(kLeastUnit<T>));
    }
    T rows = RowwiseError</*kExact=*/true>();
    if (rows > goal) {
      AddFloors();
      rows = RowwiseError<false>();
    }
    return std::max(normwise, rows);
  }

  void MeasureNorms() {
    const T norm = MaxNorm(p_.row_sums);
    size_of_F_ = MaxNorm(p_.q);
    if (!p_.plain && MaxNorm(p_.origin) > 0) {
      Base::template Multiply<false>(p_.M, p_.origin, nullptr, v_, p_.n);
      size_of_F_ = std::max(size_of_F_, MaxNorm(v_));
    }
    size_of_F_ = PositiveOr(size_of_F_, PositiveOr(norm, 1));
    for (int i = 0; i < p_.padded(); i += kWidth) At(scale_ + i) = All(size_of_F_);
    gap_factor_ = PositiveOr(norm, size_of_F_);
  }

  T NormwiseErrorOfLcp() const {
    V worst{};
    for (int i = 0; i < p_.padded(); i += kWidth) {
      V gap_factor = All(gap_factor_);
      if (!p_.plain) {
        const V across = size_of_F_ / (At(p_.upper + i) - At(p_.lower + i));
        gap_factor = Max(gap_factor, Only(across < kInf, across));
      }
      worst = Worse(worst, p_.Residual(At(x + i), At(s + i), gap_factor, i));
    }
    return Greatest(worst)[0] / size_of_F_;
  }

  void MeasureF() {
    T norm = 0;
    size_of_F_ = 0;
    for (int i = 0; i < p_.primal; ++i) {
      norm = std::max(norm, p_.row_sums[i]);
      size_of_F_ = std::max(size_of_F_, std::abs(p_.q[i]));
    }
    size_of_F_ = PositiveOr(size_of_F_, PositiveOr(norm, 1));
  }

  T NormwiseErrorOfKkt(V length) {
    V worst{};
    for (int i = 0; i < p_.padded(); i += kWidth) {
      const Mask primal = Base::Lanes() < T(p_.primal - i);
      const V sums = At(p_.row_sums + i),
              grown = Min(kTermsShare<T> * At(terms + i), sums * length + Abs(At(p_.q + i)));
      const V gap_factor =
          primal ? Max(sums / size_of_F_, All(1)) : (sums > 0 ? sums : All(1)) / size_of_F_;
      const V scale = Max(primal ? All(size_of_F_) : All(1), grown);
      At(scale_ + i) = scale;
      worst = Worse(worst, p_.Residual(At(x + i), At(s + i) / scale, gap_factor, i));
    }
    return Greatest(worst)[0];
  }

  T DualityGap() const {
    V gap{}, size{}, dual{}, length{};
    for (int i = 0; i < p_.padded(); i += kWidth) {
      const Mask primal = Base::Lanes() < T(p_.primal - i);
      const V primal_x = Only(primal, Abs(At(x + i))), y = Only(~primal, At(x + i));
      const V slack = Abs(At(s + i)), q = At(p_.q + i);
      gap += Abs(y) * Max(slack, kEps / 2 * At(terms + i));
      size += primal_x * (Abs(q) + slack);
      dual += y * q;
      length = Max(length, Max(primal_x, Only(primal, Abs(q) * At(p_.rows + i))));
    }
    const T objective = Base::Sum(size) + std::abs(Base::Sum(dual));
    const T scale = PositiveOr(objective + size_of_F_ * Greatest(length)[0], 1);
    return Worse(V{}, All(Base::Sum(gap) / scale))[0];
  }

  // The largest x that the data account for, as `Rows._explained`.
  V Explained() const {
    V sizes{}, limits{}, least_size{}, noise{};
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
      const V distance = Only(IsViolatedAtZero(i), implied), nearest = Abs(At(p_.origin + i));
      const Mask is_limit = is_constraint & (distance == 0);
      const Mask at_bound = IsAtBound(i) & (slack > kMultiplierRoundings<T> * kEps * At(terms + i));
      const Mask is_binding = Abs(At(x + i)) * At(p_.row_sums + i) > noise;
      least_size = Max(least_size, is_constraint ? distance : nearest);
      limits = Max(limits, is_limit ? Only(is_binding, size) : Only(at_bound, Abs(At(x + i))));
      sizes = Max(sizes, Only(~is_limit, Max(size, nearest)));
    }
    if (p_.plain) return Greatest(sizes);
    const T most = kLimitFactor<T> * PositiveOr(Greatest(least_size)[0], kInf);
    return Greatest(Max(sizes, Min(limits, All(most))));
  }

  // Whether the sign of q drives x away from zero.
  PERPAX_INLINE Mask IsViolatedAtZero(int i) const {
    return At(p_.q + i) < 0 ? At(p_.upper + i) > 0 : At(p_.lower + i) < 0;
  }

  template <bool kExact>
  T RowwiseError() const {
    V worst{}, hidden{};
    for (int i = 0; i < p_.padded(); i += kWidth) {
      const V here = At(x + i), per_unit = 1 / At(unit_ + i), relative = At(s + i) * per_unit;
      const V residual =
          kExact ? Only(relative > 0 ? here > At(p_.lower + i) : here < At(p_.upper + i), relative)
                 : p_.Residual(here, relative, At(row_gap_factor_ + i), i);
      const V unclear = Max(V{}, kEps / 2 * At(terms + i) - Abs(At(s + i)));
      worst = Worse(worst, residual);
      hidden = Worse(hidden, unclear * Max(per_unit, 1 / At(scale_ + i)));
    }
    T error = Greatest(worst)[0];
    if (p_.primal < p_.n && error <= kMultiplierLimit<T>) error /= kMultiplierLoss<T>;
    const T most_hidden = Greatest(hidden)[0];
    return most_hidden <= kHiddenError<T> ? error : std::max(error, most_hidden / 2);
  }

  // What q says about the size of x and of the rows. Each is the same in every lane.
  struct Sizes {
    V violation;  // the largest |q| among the rows that x = 0 violates
    V distance;   // the largest |q| / row sum among those rows
    V least_gap_factor;
  };

  // Raises `unit_` and computes `row_gap_factor_`, as `Rows.units` does.
  void AddFloors() {
    const Sizes sizes = SizesOfData();
    AddNeighbours();
    ComputeGapFactors(sizes);
    AddUnitsOfVariables(sizes);
  }

  Sizes SizesOfData() const {
    V violation{}, distance{}, suggested{};
    for (int i = 0; i < p_.padded(); i += kWidth) {
      const V q = Abs(At(p_.q + i)), size = q * At(p_.rows + i);
      const Mask is_violated = IsViolatedAtZero(i);
      violation = Max(violation, Only(is_violated, q));
      distance = Max(distance, Only(is_violated, size));
      suggested = Max(suggested, size);
    }
    distance = Greatest(distance);
    const T length = PositiveOr(distance[0], PositiveOr(Greatest(suggested)[0], 1));
    return {Greatest(violation), distance, All(1 / std::max(MaxNorm(x), length))};
  }

  // The rows whose q is not negligible.
  PERPAX_INLINE Mask HasData(const Sizes& sizes, int i) const {
    const V others = Min(At(p_.row_sums + i) * sizes.distance, sizes.violation);
    return Abs(At(p_.q + i)) > kNegligibleQ<T> * others;
  }

  // Adds a share of the active rows that have a variable in common with each row.
  void AddNeighbours() {
    const T* column_sums = p_.ColumnSums();
    for (int i = 0; i < p_.padded(); i += kWidth) {
      const V rows = At(p_.rows + i);
      At(u_ + i) = Only(~IsAtBound(i), rows * (rows * At(size_ + i)));
    }
    p_.AbsoluteTransposedTimes(u_, v_);
    for (int j = 0; j < p_.padded(); j += kWidth) {
      const V sums = At(column_sums + j);
      At(u_ + j) = Only(sums > 0, At(v_ + j) / sums / sums);
    }
    p_.AbsoluteTimes(u_, v_);
    for (int i = 0; i < p_.padded(); i += kWidth) At(unit_ + i) += kNeighbourShare<T> * At(v_ + i);
  }

  // How much a change in each variable changes the rows that have data, relative to their units.
  void ComputeGapFactors(const Sizes& sizes) {
    for (int i = 0; i < p_.padded(); i += kWidth)
      At(u_ + i) = Only(HasData(sizes, i), 1 / At(unit_ + i));
    p_.AbsoluteTransposedTimes(u_, v_);
    for (int j = 0; j < p_.padded(); j += kWidth)
      At(row_gap_factor_ + j) = Max(At(v_ + j), sizes.least_gap_factor);
  }

  // A row with no data may be off by as much as its variables may.
  void AddUnitsOfVariables(const Sizes& sizes) {
    for (int j = 0; j < p_.padded(); j += kWidth) At(u_ + j) = 1 / At(row_gap_factor_ + j);
    p_.AbsoluteTimes(u_, v_);
    for (int i = 0; i < p_.padded(); i += kWidth)
      At(unit_ + i) += Only(~HasData(sizes, i), At(v_ + i));
  }

  PERPAX_INLINE Mask IsAtBound(int i) const {
    return (At(x + i) <= At(p_.lower + i)) | (At(x + i) >= At(p_.upper + i));
  }

  Problem<T, kRegisters>& p_;
  T* scale_;                   // of each row in the normwise test
  T* size_;                    // the terms of each row, up to their ceiling
  T *unit_, *row_gap_factor_;  // of the rowwise test
  T *u_, *v_;                  // work space
  T size_of_F_, gap_factor_;
  bool measured_;  // whether the norms of this problem's data are known
};

}  // namespace
}  // namespace perpax
