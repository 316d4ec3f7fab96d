// Correcting and checking a Farkas certificate, as _auto/certificates/proof.py defines it. The
// candidate is `y`, which the caller fills in.
#pragma once

#include <algorithm>
#include <cmath>

#include "../runtime/vectors.h"
#include "constants.h"
#include "problem.h"

namespace perpax {
namespace {

template <class T, int kRegisters>
class Certificate : Vectors<T> {
  PERPAX_USE_VECTORS;

 public:
  T* y;

  Certificate(const Problem<T, kRegisters>& problem, Arena& arena) : p_(problem) {
    arena.Zeros(p_.padded(), y, v_, size_, slope_, rows_, direction_, gradient_, work_, image_,
                residual_);
  }

  // Corrects y by conjugate gradients if it is nearly a certificate. Returns whether it is one now.
  bool Polish() {
    const int n = p_.n;
    T largest = 0;
    for (int i = 0; i < n; ++i) largest = std::max(largest, std::abs(y[i]));
    for (int i = 0; i < n; ++i) {
      y[i] /= largest;
      v_[i] = y[i];
      direction_[i] = 0;
      work_[i] = std::abs(y[i]);
    }
    p_.AbsoluteTransposedTimes(work_, size_);
    Transposed(y, slope_);
    if (!Holds(kNearlyZero<T>)) return false;
    for (int j = 0; j < n; ++j)
      rows_[j] =
          size_[j] > 0 && std::abs(slope_[j]) <= kNearlyZero<T> * size_[j] ? 1 / size_[j] : 0;
    for (int j = 0; j < n; ++j) residual_[j] = rows_[j] * slope_[j] / kEps;
    T last = 1;
    for (int step = 0; !Holds(kProofRoundings<T> * kEps); ++step) {
      if (step == kMostCorrections<T>) return false;
      for (int j = 0; j < n; ++j) work_[j] = rows_[j] * residual_[j];
      Base::template Multiply<false>(p_.M, work_, nullptr, gradient_, n);
      for (int i = 0; i < n; ++i) gradient_[i] *= v_[i];
      const T squared_gradient = Dot(gradient_, gradient_);
      for (int i = 0; i < n; ++i) {
        direction_[i] = squared_gradient / last * direction_[i] - gradient_[i];
        work_[i] = v_[i] * direction_[i];
      }
      Transposed(work_, image_);
      for (int j = 0; j < n; ++j) image_[j] *= rows_[j];
      const T length = squared_gradient / Dot(image_, image_);
      for (int i = 0; i < n; ++i) {
        if (!(std::abs(kEps * length * direction_[i]) < T{1} / kMostCorrections<T>)) return false;
        y[i] += kEps * length * work_[i];
        residual_[i] += length * image_[i];
      }
      Transposed(y, slope_);
      last = squared_gradient;
    }
    return true;
  }

 private:
  void Transposed(const T* v, T* to) const {
    Base::template MultiplyTransposed<false>(p_.M, v, nullptr, to, p_.n);
  }

  T Dot(const T* a, const T* b) const {
    T sum = 0;
    for (int i = 0; i < p_.n; ++i) sum += a[i] * b[i];
    return sum;
  }

  // As `is_certificate`, with M'y in `slope_` and |M|'|y| in `size_`.
  bool Holds(T leeway) const {
    T value = 0, total = 0, side = 0;
    for (int i = 0; i < p_.n; ++i) {
      const bool is_flat = std::abs(slope_[i]) <= leeway * size_[i];
      const T maximiser = is_flat ? p_.origin[i] : slope_[i] > 0 ? p_.upper[i] : p_.lower[i];
      if (std::abs(maximiser) == kInf) return false;
      const T of_q = y[i] * p_.q[i], of_x = slope_[i] * maximiser;
      value += of_q + of_x + kProofMargin<T> * (std::abs(of_q) + std::abs(of_x)) +
               10 * kEps * size_[i] * std::abs(maximiser);
      total += std::abs(y[i]);
      side = std::max(side, i < p_.primal ? 0 : std::abs(p_.q[i]));
    }
    return value + kNegligibleQ<T> * total * std::min<T>(side, 1) < 0;
  }

  const Problem<T, kRegisters>& p_;
  T *v_, *size_, *slope_, *rows_, *direction_, *gradient_, *work_, *image_, *residual_;
};

}  // namespace
}  // namespace perpax
