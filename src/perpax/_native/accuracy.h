// The error test, and the best point so far. _core/accuracy.py defines and explains the test.
#pragma once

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
    for (int i = 0; i < p_.padded(); i += kWidth) {
      At(x + i) = p_.Project(At(point + i), i);
      At(u_ + i) = Abs(At(x + i));
    }
    p_.Value(x, s);
    const T goal = std::min(std::max(margin * p_.tol, 50 * kEps), p_.tol), error = Error(goal);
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
  static constexpr T kTiny = ByPrecision(1e-280, 1e-30);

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
    p_.Across(u_, terms);
    const V length = 100 * Explained();
    if (constrained) whole = WholeOfKkt(length);

    // Without floors and with x exactly on its bounds, the rows' error can only come out larger.
    // As a rule even that passes.
    for (int i = 0; i < p_.padded(); i += kWidth) {
      At(size_ + i) = Min(At(terms + i), At(p_.row_sums + i) * length);
      At(unit_ + i) = Max(At(size_ + i) + Abs(At(p_.q + i)), All(kTiny));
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
              grown = Min(ByPrecision(1e-5, 1e-2) * At(terms + i), sums * length);
      const V stiffness = primal ? Max(sums / force_, All(1)) : (sums > 0 ? sums : All(1)) / force_;
      const V scale = At(scale_ + i) = Max(primal ? All(force_) : All(1), grown);
      worst = Worse(worst, p_.Residual(At(x + i), At(s + i) / scale, stiffness, i));
    }
    return Greatest(worst)[0];
  }

  // How large an x the active rows and bounds explain.
  V Explained() const {
    V length{};
    for (int i = 0; i < p_.padded(); i += kWidth) {
      const V given = Abs(At(p_.q + i)), here = At(x + i);
      const Mask held = (here <= At(p_.lower + i)) | (here >= At(p_.upper + i));
      length = Max(length, Max(Only(Abs(At(s + i)) <= T(0.9) * given, given * At(p_.rows + i)),
                               Only(held, Abs(here))));
    }
    return Greatest(length);
  }

  template <bool kExact>
  T OfRows() const {
    const T share = p_.tol / std::max(2 * p_.tol, ByPrecision(9e-7, 9e-4));
    const T eased = p_.primal < p_.n ? std::clamp<T>(p_.tol * T(1e6), 0.01, 1) : 1;
    V worst{};
    for (int i = 0; i < p_.padded(); i += kWidth) {
      const V here = At(x + i), per_unit = 1 / At(unit_ + i), relative = At(s + i) * per_unit;
      const V residual =
          kExact ? Only(relative > 0 ? here > At(p_.lower + i) : here < At(p_.upper + i), relative)
                 : p_.Residual(here, relative, At(weight_ + i), i);
      const V hidden = Max(V{}, kEps / 2 * At(terms + i) - Abs(At(s + i)));
      worst =
          Worse(Worse(worst, eased * residual), share * hidden * Max(per_unit, 1 / At(scale_ + i)));
    }
    return Greatest(worst)[0];
  }

  void AddFloors() {
    const int n = p_.n;
    const T* column_sums = p_.ColumnSums();
    T pushed = 0, push = 0, any = 0;
    for (int i = 0; i < n; ++i) {
      const bool held = x[i] <= p_.lower[i] || x[i] >= p_.upper[i];
      u_[i] = held ? 0 : p_.rows[i] * (p_.rows[i] * size_[i]);
      const T size = std::abs(p_.q[i]) * p_.rows[i];
      if (p_.q[i] < 0 ? p_.upper[i] > 0 : p_.lower[i] < 0)
        pushed = std::max(pushed, size), push = std::max(push, std::abs(p_.q[i]));
      any = std::max(any, size);
    }
    const T length = PositiveOr(pushed, PositiveOr(any, 1)),
            least = 1 / std::max(MaxNorm(x), length);
    const auto has_data = [&](int i) {
      return std::abs(p_.q[i]) > T(1e-15) * std::min(p_.row_sums[i] * pushed, push);
    };
    p_.Down(u_, v_);
    for (int j = 0; j < n; ++j)
      u_[j] = column_sums[j] > 0 ? v_[j] / column_sums[j] / column_sums[j] : 0;
    p_.Across(u_, v_);
    for (int i = 0; i < n; ++i) unit_[i] += T(1e-3) * v_[i], u_[i] = has_data(i) ? 1 / unit_[i] : 0;
    p_.Down(u_, v_);
    std::fill_n(weight_, p_.padded(), T{1});
    for (int j = 0; j < n; ++j) weight_[j] = std::max(v_[j], least), u_[j] = 1 / weight_[j];
    p_.Across(u_, v_);
    for (int i = 0; i < n; ++i) unit_[i] += has_data(i) ? 0 : v_[i];
  }

  Problem<T, kRegisters>& p_;
  T *scale_, *size_, *unit_, *weight_, *u_, *v_;
  T force_, stiffness_;
  bool measured_;
};
