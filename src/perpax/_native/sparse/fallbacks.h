// Two other ways to solve with one sparse matrix. BiCGStab is for matrices whose fronts would be
// too large, and LU with partial pivoting for those whose diagonal pivots are not stable.
//
// Both take the matrix in compressed sparse column format.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <numeric>
#include <utility>
#include <vector>

#include "../runtime/vectors.h"
#include "analysis.h"

namespace perpax {
namespace {

struct ByColumns {
  int n;
  std::vector<int64_t> start;
  std::vector<int32_t> rows{};
  std::vector<double> values{};

  void Multiply(const double* x, double* y) const {
    std::fill_n(y, n, 0.0);
    for (int j = 0; j < n; ++j)
      for (int64_t e = start[j]; e < start[j + 1]; ++e) y[rows[e]] += values[e] * x[j];
  }
};

// Van der Vorst's BiCGStab with the diagonal as preconditioner. False unless it reduces the
// residual by `goal` within `steps`.
inline bool Iterate(const ByColumns& A, const double* diagonal, const double* b, double* x,
                    double goal, int steps) {
  const int n = A.n;
  std::vector<double> r(n), shadow, p, v(n), t(n);
  const auto dot = [&](const auto& u, const auto& w) {
    return std::transform_reduce(u.begin(), u.end(), w.begin(), 0.0);
  };
  const auto apply = [&](const auto& from, auto& to) {
    A.Multiply(from.data(), to.data());
    for (int i = 0; i < n; ++i) to[i] /= diagonal[i];
  };
  for (int i = 0; i < n; ++i) {
    x[i] = 0;
    r[i] = b[i] / diagonal[i];
  }
  shadow = r;
  p = r;
  const double enough = goal * goal * dot(r, r);
  for (double rho = dot(r, r); steps-- && dot(r, r) > enough;) {
    apply(p, v);
    const double alpha = rho / dot(shadow, v);
    for (int i = 0; i < n; ++i) {
      r[i] -= alpha * v[i];
      x[i] += alpha * p[i];
    }
    if (dot(r, r) <= enough) break;
    apply(r, t);
    const double omega = dot(t, r) / dot(t, t);
    for (int i = 0; i < n; ++i) {
      x[i] += omega * r[i];
      r[i] -= omega * t[i];
    }
    const double last = std::exchange(rho, dot(shadow, r)), beta = rho / last * alpha / omega;
    for (int i = 0; i < n; ++i) p[i] = r[i] + beta * (p[i] - omega * v[i]);
  }
  return dot(r, r) <= enough;
}

// Gilbert and Peierls's LU, a column at a time, with row exchanges.
class Pivoted {
 public:
  enum Outcome { kFactored, kSingular, kTooLong };

  // The columns are taken in `order`. It gives up after about `budget` operations.
  Outcome Factor(const ByColumns& A, const std::vector<int32_t>& order, double budget) {
    constexpr double kThreshold = 0.01;  // the diagonal causes least fill, so it may be this small
    const int n = A.n;
    order_ = &order;
    lower_ = upper_ = {n, {0}};
    step_of_.assign(n, -1);
    pivots_.resize(n);
    pivot_rows_.resize(n);
    seen_.assign(n, -1);
    std::vector<double> x(n);
    for (int k = 0; k < n; ++k) {
      const int j = order[k];
      reached_.clear();
      for (int64_t e = A.start[j]; e < A.start[j + 1]; ++e) {
        x[A.rows[e]] += A.values[e];
        Reach(A.rows[e], k);
      }
      int best = -1;
      for (auto i = reached_.rbegin(); i != reached_.rend(); ++i) {
        const int step = step_of_[*i];
        if (step < 0 && (best < 0 || std::abs(x[*i]) > std::abs(x[best]))) best = *i;
        if (step < 0) continue;
        for (int64_t e = lower_.start[step]; e < lower_.start[step + 1]; ++e)
          x[lower_.rows[e]] -= lower_.values[e] * x[*i];
        budget -= 2 * (lower_.start[step + 1] - lower_.start[step]);
      }
      if (best < 0 || !(std::abs(x[best]) > 0)) return kSingular;
      if (budget < 0) return kTooLong;
      if (step_of_[j] < 0 && std::abs(x[j]) >= kThreshold * std::abs(x[best])) best = j;
      pivots_[k] = x[best];
      pivot_rows_[k] = best;
      for (const int i : reached_) {
        const double entry = std::exchange(x[i], 0.0);
        if (i == best || entry == 0) continue;
        ByColumns& factor = step_of_[i] < 0 ? lower_ : upper_;
        factor.rows.push_back(i);
        factor.values.push_back(step_of_[i] < 0 ? entry / pivots_[k] : entry);
      }
      step_of_[best] = k;
      for (ByColumns* factor : {&lower_, &upper_}) factor->start.push_back(factor->rows.size());
    }
    return kFactored;
  }

  void Solve(const double* b, double* x) const {
    std::vector<double> y(b, b + lower_.n);
    const auto subtract = [&](const ByColumns& factor, int k, double known) {
      for (int64_t e = factor.start[k]; e < factor.start[k + 1]; ++e)
        y[factor.rows[e]] -= factor.values[e] * known;
    };
    for (int k = 0; k < lower_.n; ++k) subtract(lower_, k, y[pivot_rows_[k]]);
    for (int k = lower_.n - 1; k >= 0; --k) {
      x[(*order_)[k]] = y[pivot_rows_[k]] / pivots_[k];
      subtract(upper_, k, x[(*order_)[k]]);
    }
  }

 private:
  // Lists the rows that an entry in `row` fills in, each after all that it affects.
  void Reach(int row, int k) {
    const auto enter = [&](int i) {
      if (std::exchange(seen_[i], k) != k)
        path_.push_back({i, step_of_[i] < 0 ? 0 : lower_.start[step_of_[i]]});
    };
    for (enter(row); !path_.empty();) {
      const auto [i, next] = path_.back();
      if (step_of_[i] >= 0 && next < lower_.start[step_of_[i] + 1]) {
        ++path_.back().second;
        enter(lower_.rows[next]);
      } else {
        reached_.push_back(i);
        path_.pop_back();
      }
    }
  }

  const std::vector<int32_t>* order_;
  ByColumns lower_, upper_;  // by the rows of A
  std::vector<double> pivots_;
  std::vector<int32_t> step_of_, pivot_rows_, seen_, reached_;
  std::vector<std::pair<int32_t, int64_t>> path_;
};

}  // namespace
}  // namespace perpax
