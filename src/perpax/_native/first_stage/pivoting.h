// Lemke's method, as the files of _auto/pivoting/ define and explain it.
//
// tableau.h holds the basis and the columns. This file holds the path: the variable that enters
// next, and the counts of pivots and rounds.
#pragma once

#include <algorithm>
#include <cmath>
#include <utility>

#include "../runtime/vectors.h"
#include "accuracy.h"
#include "certificate.h"
#include "constants.h"
#include "problem.h"
#include "tableau.h"

namespace perpax {
namespace {

// A row of `COVERS` in _auto/pivoting/covering.py.
template <class T>
struct Cover {
  T perturbation;
  bool uneven, raw, reduced;

  static constexpr int kFields = 4;
  static int Count() { return kCoverTable.size() / kFields; }
  static Cover Numbered(int number) {
    const double* row = kCoverTable.data() + kFields * number;
    const T perturbation = sizeof(T) == 8 ? row[0] : std::pow(row[0], kSingleExponent<T>);
    return {perturbation, row[1] != 0, row[2] != 0, row[3] != 0};
  }
};

template <class T, int kRegisters>
class Pivoting : Vectors<T> {
  PERPAX_USE_VECTORS;

 public:
  Certificate<T, kRegisters> certificate;
  bool refuted;
  bool measures_each_iteration;  // whether to measure the point after each iteration, and not only
                                 // at the end

  Pivoting(Problem<T, kRegisters>& problem, ErrorTest<T, kRegisters>& test, T* matrix, Arena& arena)
      : certificate(problem, arena),
        p_(problem),
        n_(p_.n),
        test_(test),
        tableau_(problem, matrix, arena) {
    arena.Zeros(p_.padded(), x_, s_, unit_, ratios_, uneven_,
                tie_breaker_);  // s_ directly follows x_
  }

  // Tries the covers [first, last) until one decides the problem.
  void Run(int first, int last) {
    tableau_.ComputeWeights();
    for (int number = first;
         number < last && !test_.solved() && !refuted && !test_.out_of_iterations(); ++number) {
      if (number != number_) {
        cover_ = Cover<T>::Numbered(number);
        FillPseudoRandom(uneven_, n_, number);
        FillPseudoRandom(tie_breaker_, n_, number + 0.5);
      }
      number_ = number;
      Attempt();
    }
  }

 private:
  // The ratio test may store a row number in the lowest bits of a ratio. A zero with such a tag
  // would be subnormal, and XLA's threads would flush it to zero, so ratios are at least this.
  static constexpr T kLeastTagged = ByPrecision(0x1p-1000, 0);
  static constexpr int kTaggedRows = 256;  // that the tag can tell apart
  enum Outcome { kGoesOn, kArrived, kRay };

  void Attempt() {
    Tableau<T, kRegisters>& tab = tableau_;
    iterations_left_ = kIterationsPerCover<T>;
    tab.Reset();
    pivoted_ = false;
    if (!p_.plain && !MakeInnerBasic()) return;
    if (p_.plain) {
      for (int i = 0; i < p_.padded(); i += kWidth) At(tab.values + i) = At(p_.q + i);
    } else {
      std::copy_n(tab.nonbasic_x, n_, x_);
      p_.Value(x_, s_);
      tab.Refine(x_);
    }
    for (int round = 0; round < kRounds<T>; ++round) {
      const bool game = round == 0 && p_.plain && IsGame();
      BeginRound(round, game);
      if (game && !ChooseFirstStrategies()) return;
      pivots_left_ = first_t_ > 0 && !game;  // t's entry is not counted
      Outcome outcome = first_t_ > 0 ? kGoesOn : kArrived;
      while (outcome == kGoesOn) {
        if (!CountPivot()) return;
        outcome = Pivot(/*complementary=*/true);
      }
      // Making the first basis is an iteration, if nothing else was.
      if (pivoted_ && iterations_left_ == kIterationsPerCover<T> && !CountPivot()) return;
      if (outcome == kRay) {
        if (!p_.plain) RefuteByRay();
        if (p_.plain && round == 0 && !game) RefuteBySimplex();
        return;
      }
      tab.Point(x_);
      p_.Value(x_, s_);
      tab.Refine(x_);
      tab.Point(x_);
      if (test_.Offer(x_, kPivotingMargin<T>)) return;
    }
  }

  // An iteration is n/8 pivots. False if no more may begin.
  PERPAX_INLINE bool CountPivot() {
    if (pivots_left_-- > 0) return true;
    if (measures_each_iteration) {
      tableau_.Point(x_);
      test_.Offer(x_, kPivotingMargin<T>);
    }
    if (iterations_left_-- == 0 || test_.out_of_iterations()) return false;
    ++test_.iterations;
    pivots_left_ = int((n_ - 1) / kIterationsInN<T>);
    return true;
  }

  // Raises t until every basic variable is strictly within its range. A game gets only the
  // perturbation.
  void BeginRound(int round, bool game) {
    Tableau<T, kRegisters>& tab = tableau_;
    const Cover<T>& cover = cover_;
    const bool reduced = cover.reduced && round == 0 && !p_.plain;
    if (reduced) std::fill_n(unit_, n_, T{0});
    for (int j = 0; reduced && j < n_; ++j) {
      if (tab.RowOf(j) < n_) continue;
      tab.Form(j);
      for (int r = 0; r < n_; ++r) unit_[r] += std::abs(tab.column[r]) / tab.label_weights[j];
    }
    V top{};
    for (int i = 0; i < p_.padded(); i += kWidth) {
      const V values = At(tab.values + i), uneven = At(uneven_ + i);
      const Mask real = At(p_.ones + i) > 0;
      V unit = cover.raw && round == 0 ? All(1) : 1 / At(tab.weights + i);
      if (reduced) unit = At(unit_ + i) > 0 ? At(unit_ + i) : unit;
      if (cover.uneven) unit *= uneven * uneven * uneven;
      At(unit_ + i) = Only(real, unit);
      At(ratios_ + i) = Max(Max(At(tab.low + i) - values, values - At(tab.high + i)), V{});
      top = Max(top, Only(real, At(ratios_ + i) / unit));
    }
    first_t_ = 2 * Greatest(top)[0];
    if (round) {
      for (int i = 0; i < n_; ++i) s_[i] = std::abs(x_[i]);
      p_.AbsoluteTimes(s_, x_);
      for (int r = 0; r < n_; ++r) {
        const int i = tab.basic[r] % n_;
        s_[r] = kBasisRoundings<T> * kEps * x_[i] * tab.label_weights[n_ + i] / tab.weights[r];
      }
    }
    const T share = kEps * cover.perturbation * first_t_;
    for (int i = 0; i < p_.padded(); i += kWidth) {
      const V values = At(tab.values + i), low = At(tab.low + i), high = At(tab.high + i);
      V column = At(unit_ + i),
        perturbation = (share * column + (round ? At(s_ + i) : V{})) * At(tie_breaker_ + i);
      if (!p_.plain) {
        const V side =
            Only((low > -kInf) | (high < kInf), values - low <= high - values ? All(1) : All(-1));
        column = side *
                 Min(column, (At(ratios_ + i) + (high - low) / 4) / (first_t_ > 0 ? first_t_ : 1));
        perturbation = side * Min(perturbation, (high - low) / 8);
      }
      At(tab.column + i) = column;
      At(tab.values + i) = values + perturbation + (game ? 0 : first_t_) * column;
    }
    artificial_ = tab.t();
    entering_ = artificial_;
  }

  // The row that blocks the entering variable first, and how far that lets it move.
  template <bool kPlain, bool kTagged>
  PERPAX_INLINE std::pair<int, T> RatioTest(T sign) const {
    // Where there are digits to spare, a ratio carries its row in its last eight bits, and one
    // search finds both.
    const Tableau<T, kRegisters>& tab = tableau_;
    V largest{}, least = All(kInf), where{}, index = Base::Lanes();
    const Mask lanes = __builtin_convertvector(index, Mask);
    for (int i = 0; i < p_.padded(); i += kWidth)
      largest = Max(largest, Abs(At(tab.column + i)) * At(tab.weights + i));
    const V negligible = kLeastPivot<T> * Greatest(largest);
    for (int i = 0; i < p_.padded(); i += kWidth, index += T(kWidth)) {
      const V fall = -sign * At(tab.column + i), values = At(tab.values + i),
              rate = kPlain ? fall : Abs(fall);
      const V room = kPlain     ? values
                     : fall > 0 ? values - At(tab.low + i)
                                : At(tab.high + i) - values;
      const V ratio = Max(room, V{}) / rate;
      const Mask blocks = rate * At(tab.weights + i) > negligible,
                 better = blocks & (ratio < least);
      if constexpr (kTagged) {
        const Mask tagged =
            ((Mask)Max(ratio, All(kLeastTagged)) & ~(kTaggedRows - 1)) | (lanes + i);
        least = Min(blocks ? (V)tagged : All(kInf), least);
      } else {
        least = better ? ratio : least;
        where = better ? index : where;
      }
    }
    if constexpr (kTagged) {
      least = Base::Least(least);
      const T length = ((V)((Mask)least & ~(kTaggedRows - 1)))[0];
      return {((Mask)least)[0] & (kTaggedRows - 1), length > kLeastTagged ? length : 0};
    }
    const V length = Base::Least(least);
    return {int(Greatest(Only(least == length, where))[0]), length[0]};
  }

  // Moves the entering variable until it or a basic one reaches a bound.
  PERPAX_INLINE Outcome Pivot(bool complementary) {
    Tableau<T, kRegisters>& tab = tableau_;
    const int entering = entering_, i = entering < n_ ? entering : entering - n_;
    T sign = 1, origin = 0, reach = kInf;
    if (entering == tab.t()) {
      sign = -1;
      origin = reach = first_t_;
    } else if (!p_.plain) {
      if (tab.nonbasic_x[i] == p_.upper[i]) sign = -1;
      if (entering < n_) {
        origin = tab.nonbasic_x[i];
        reach = p_.upper[i] - p_.lower[i];
      }
    }
    constexpr bool kWide = sizeof(T) == 8;
    const auto [r, ratio] = !kRegisters && n_ > kTaggedRows ? RatioTest<false, false>(sign)
                            : p_.plain                      ? RatioTest<true, kWide>(sign)
                                                            : RatioTest<false, kWide>(sign);
    const bool flips = reach <= ratio;
    const T change = sign * std::min(reach, ratio);
    if (!(std::abs(change) < kInf)) return kRay;
    for (int k = 0; k < p_.padded(); k += kWidth) At(tab.values + k) += change * At(tab.column + k);

    const int leaving = flips ? entering : tab.basic[r];
    if (!p_.plain && leaving < n_)
      tab.nonbasic_x[leaving] =
          (flips ? sign < 0 : sign * tab.column[r] < 0) ? p_.lower[leaving] : p_.upper[leaving];
    const bool done = leaving == artificial_ || leaving == artificial_ + n_;
    entering_ = done || !complementary ? -1 : tab.Partner(leaving);
    if (!flips) {
      tab.Exchange(entering, r, origin + change, entering_);
    } else if (entering_ >= 0) {
      tab.Form(entering_);
    }
    return done ? kArrived : kGoesOn;
  }

  // For a monotone problem the ray is itself a certificate. With constraints, only its multipliers
  // are tried: they show that K is empty.
  void RefuteByRay() {
    Tableau<T, kRegisters>& tab = tableau_;
    tab.Point(x_);
    test_.Offer(x_, kPivotingMargin<T>);
    if (test_.solved()) return;
    const int pair = entering_ % n_;
    const T sign = tab.nonbasic_x[pair] == p_.upper[pair] ? -1 : 1;
    T *y = certificate.y, largest = 0;
    std::fill_n(y, n_, T{0});
    if (entering_ < n_) y[entering_] = sign;
    for (int r = 0; r < n_; ++r)
      if (tab.basic[r] < n_) y[tab.basic[r]] = sign * tab.column[r];
    for (int i = 0; i < n_; ++i) largest = std::max(largest, std::abs(y[i]) * tab.label_weights[i]);
    for (int i = 0; i < n_; ++i) {
      const bool endless = y[i] > 0 ? p_.upper[i] == kInf : p_.lower[i] == -kInf;
      const bool counts = std::abs(y[i]) * tab.label_weights[i] > kRayNoise<T> * largest;
      if (!endless || !counts || (i < p_.primal && p_.primal < n_)) y[i] = 0;
    }
    refuted = certificate.Polish();
  }

  // After a ray, minimises t by the simplex method. Its reduced costs may prove the problem
  // infeasible.
  void RefuteBySimplex() {
    Tableau<T, kRegisters>& tab = tableau_;
    T* y = certificate.y;
    for (;;) {
      const int row = tab.RowOf(tab.t());
      if (row == n_) return;
      for (int i = 0; i < n_; ++i) y[i] = tab.ReducedCost(row, i);
      Base::template MultiplyTransposed<false>(p_.M, y, nullptr, s_, n_);
      for (int r = 0; r < n_; ++r)
        if (tab.basic[r] < n_) s_[tab.basic[r]] = 0;
      T lowest = 0, largest = 0;
      for (int label = 0; label < 2 * n_; ++label) {
        const T cost = (label < n_ ? -s_[label] : y[label - n_]) / tab.label_weights[label];
        if (cost < lowest) {
          lowest = cost;
          entering_ = label;
        }
        largest = std::max(largest, std::abs(cost));
      }
      if (lowest >= -kLeastCost<T> * largest) break;
      tab.Form(entering_);
      if (!CountPivot() || Pivot(false) != kGoesOn) return;
    }
    T largest = 0;
    for (int i = 0; i < n_; ++i) {
      s_[i] = y[i] / tab.label_weights[n_ + i];
      largest = std::max(largest, std::abs(s_[i]));
    }
    for (int i = 0; i < n_; ++i) y[i] = s_[i] > kLeastCost<T> * largest ? y[i] : 0;
    refuted = certificate.Polish();
  }

  // Makes basic each x that starts between its bounds. False if that breaks down.
  bool MakeInnerBasic() {
    Tableau<T, kRegisters>& tab = tableau_;
    T* waiting = x_;
    for (int i = 0; i < p_.padded(); i += kWidth) {
      const V lower = At(p_.lower + i), upper = At(p_.upper + i);
      At(waiting + i) = Only((lower < 0) & (upper > 0), All(1));
      // Zero marks a row that may not be chosen.
      At(unit_ + i) = Only(lower < upper, At(tab.weights + i));
    }
    const auto next = [&] {
      const int i = std::find(waiting, waiting + n_, T{1}) - waiting;
      return i < n_ ? i : -1;
    };
    int entering = next();
    if (entering >= 0) tab.Form(entering);
    for (int first = entering; first >= 0;) {
      V sizes{}, of_equations{};
      for (int i = 0; i < p_.padded(); i += kWidth) {
        At(ratios_ + i) = Abs(At(tab.column + i)) * At(unit_ + i);
        sizes = Max(sizes, At(ratios_ + i));
        of_equations = Max(of_equations, At(ratios_ + i) * At(waiting + i));
      }
      T largest = Greatest(sizes)[0];
      if (Greatest(of_equations)[0] > kEquationShare<T> * largest) {
        largest = Greatest(of_equations)[0];
        for (int i = 0; i < p_.padded(); i += kWidth) At(ratios_ + i) *= At(waiting + i);
      }
      if (!(largest > kZeroColumn<T> * tab.label_weights[entering] && largest < kInf)) {
        if (entering != first) return false;
        waiting[first] = 0;
        entering = next();
        tab.nonbasic_x[first] = PlaceOfRedundant(first);
        tab.Place(n_ + first, first);
        first = entering;
        if (first >= 0) tab.Form(first);
        continue;
      }
      // No slack has come back yet, so slack i is still in row i.
      const bool direct = ratios_[first] >= kDiagonalShare<T> * largest;
      const int r = direct ? first : std::find(ratios_, ratios_ + n_, largest) - ratios_;
      if (r == n_) return false;
      waiting[r] = unit_[r] = 0;
      pivoted_ = true;
      if (direct) first = next();
      tab.Exchange(entering, r, 0, direct ? first : r);
      entering = direct ? first : r;
    }
    return true;
  }

  // Where a redundant variable goes: to its nearer bound or, if that is far, to zero. See
  // `_with_redundant_on_bounds`.
  T PlaceOfRedundant(int j) const {
    const T nearer = -p_.lower[j] <= p_.upper[j] ? p_.lower[j] : p_.upper[j];
    if (std::abs(nearer) == kInf) return 0;
    const T* weights = tableau_.label_weights;
    T typical_x = 0;
    for (int i = 0; i < n_; ++i) {
      const bool is_violated = p_.q[i] < 0 ? p_.upper[i] > 0 : p_.lower[i] < 0;
      typical_x = std::max({typical_x, is_violated * std::abs(p_.q[i]) * weights[n_ + i],
                            std::abs(p_.origin[i]) * weights[i]});
    }
    const bool is_near = std::abs(nearer) * weights[j] <= kFarBound<T> * typical_x;
    return is_near || number_ % 2 == 1 ? nearer : 0;
  }

  bool IsGame() const {
    for (int i = 0; i < n_; ++i)
      if (p_.M[i * n_ + i] != 0 || p_.q[i] >= 0 || p_.row_sums[i] == 0) return false;
    return *std::min_element(p_.M, p_.M + n_ * n_) >= 0;
  }

  // The start of Lemke and Howson's method.
  bool ChooseFirstStrategies() {
    Tableau<T, kRegisters>& tab = tableau_;
    entering_ = artificial_ = int(std::fmod(number_ * kGolden<T>, 1) * n_);
    tab.Form(entering_);
    for (int lift = 0; lift < 2; ++lift) {
      int r = -1;
      T rise = -kInf;
      for (int k = 0; k < n_; ++k)
        if (tab.column[k] > 0 && -tab.values[k] / tab.column[k] > rise) {
          rise = -tab.values[k] / tab.column[k];
          r = k;
        }
      if (r < 0) return false;
      for (int k = 0; k < n_; ++k) tab.values[k] += rise * tab.column[k];
      const int next = tab.Partner(tab.basic[r]);
      // With more than two players, the path may already be back at its first pair.
      const bool closed = next % n_ == artificial_;
      tab.Exchange(entering_, r, rise, closed ? -1 : next);
      if (closed) return false;
      entering_ = next;
    }
    return true;
  }

  Problem<T, kRegisters>& p_;
  const int n_;
  ErrorTest<T, kRegisters>& test_;
  Tableau<T, kRegisters> tableau_;
  T *x_, *s_, *unit_, *ratios_;  // work space
  T *uneven_, *tie_breaker_;     // the pseudo-random vectors of this covering vector
  T first_t_;
  Cover<T> cover_;
  bool pivoted_;     // whether the first basis took any pivots
  int number_ = -1;  // of the covering vector
  int entering_;
  int artificial_;  // a round ends when it or its partner leaves: t, or a game's dropped label
  int iterations_left_, pivots_left_;
};

}  // namespace
}  // namespace perpax
