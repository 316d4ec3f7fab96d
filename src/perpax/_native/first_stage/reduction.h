// An affine VI whose variables are all free, and whose M is regular, as an LCP in its multipliers:
// x = -M^-1 (q + A'y) leaves the slacks (b + A M^-1 q) + A M^-1 A' y.
//
// The first basis of `Pivoting` amounts to the same, but goes on to update the rows of x at each
// pivot.
#pragma once

#include "../dense/elimination.h"
#include "pivoting.h"

namespace perpax {
namespace {

template <class T>
class Reduction : Vectors<T> {
  PERPAX_USE_VECTORS;

 public:
  Reduction(const Stage& stage, Arena& arena)
      : n_(stage.in[Stage::M].last()),
        m_(stage.size() - n_),
        start_(Base::Padded(n_)),
        stride_(Elimination<T>::Stride(start_ + m_)),
        dims_{m_, m_},
        table_(arena.Take<T>(size_t(n_) * stride_)),
        stage_(Reduced(stage, arena)),
        p_(stage_, arena),
        judge_(p_, arena),
        pivoting_(p_, judge_, arena.Take<T>(size_t(m_ + 1) * Elimination<T>::Stride(m_)), arena) {
    arena.Zeros(Base::Padded(stage.size()) + kWidth, point_);
  }

  // Offers the solution to the whole problem's judge, unless there turns out to be none to offer.
  template <int kRegisters>
  void Try(const Problem<T, kRegisters>& whole, Judge<T, kRegisters>& judge) {
    const int size = whole.n;
    for (int i = 0; i < n_; ++i)
      if (whole.lower[i] > -kInf || whole.upper[i] < kInf) return;
    for (int i = 0; i < n_; ++i) {
      T* row = table_ + i * stride_;
      std::fill_n(row, stride_, T{0});
      std::copy_n(whole.M + i * size, n_, row),
          std::copy_n(whole.M + i * size + n_, m_, row + start_);
      row[start_ + m_] = whole.q[i];
    }
    Elimination<T>::SolveMany(table_, n_, start_, m_ + 1);
    int k = 0;
    for (; k + 4 <= m_; k += 4) Multiply<4>(whole.M + (n_ + k) * size, size, k);
    for (; k < m_; ++k) Multiply<1>(whole.M + (n_ + k) * size, size, k);
    for (k = 0; k < m_; ++k) In(Stage::q)[k] += whole.q[n_ + k];
    if (stage_.in[Stage::lower]) {
      std::copy_n(whole.lower + n_, m_, In(Stage::lower)),
          std::copy_n(whole.upper + n_, m_, In(Stage::upper));
    } else if (std::count(whole.upper + n_, whole.upper + size, T{0})) {  // a row that never binds
      return;
    }

    p_.Forget();
    if (!p_.Load(0)) return;
    p_.tol = whole.tol, p_.budget = whole.budget - judge.iterations;
    judge_.Reset(), pivoting_.refuted = pivoting_.watchful = false;
    if (judge_.spent()) return;
    pivoting_.Run(0, 1);
    if (!judge_.solved()) return;
    std::copy_n(judge_.best_x, m_, point_ + n_), point_[size] = 1;
    for (int i = 0; i < n_; ++i) {
      V sums{};
      for (int c = 0; c <= m_; c += kWidth)
        sums -= At(table_ + i * stride_ + start_ + c) * At(point_ + n_ + c);
      point_[i] = Base::Sum(sums);
    }
    if (judge.Offer(point_, kPivotingMargin<T>) || judge.solved())
      judge.iterations += std::max(judge_.iterations, 1);
  }

 private:
  Stage Reduced(const Stage& whole, Arena& arena) const {
    const auto array = [&](int rank) {
      return View{arena.Take<T>(rank == 2 ? size_t(m_) * m_ : m_), whole.in[Stage::M].type, rank,
                  dims_};
    };
    Stage stage;
    stage.in[Stage::M] = array(2), stage.out[Stage::x] = stage.in[Stage::q] = array(1);
    if (whole.inequalities < m_)
      stage.in[Stage::lower] = array(1), stage.in[Stage::upper] = array(1);
    return stage;
  }

  T* In(int input) const { return stage_.in[input].template as<T>(); }

  // R rows of A M^-1 [A' q], from row k on. `rows` are those of -A.
  template <int R>
  void Multiply(const T* rows, int size, int k) {
    for (int c = 0; c <= m_; c += 2 * kWidth) {
      const int second = c + kWidth <= m_ ? kWidth : 0;
      V sums[R][2] = {};
      for (int j = 0; j < n_; ++j) {
        const T* from = table_ + j * stride_ + start_ + c;
#pragma GCC unroll 4
        for (int r = 0; r < R; ++r)
          sums[r][0] -= rows[r * size + j] * At(from),
              sums[r][1] -= rows[r * size + j] * At(from + second);
      }
#pragma GCC unroll 8
      for (int e = 0; e < 2 * R; ++e) {
        const int column = c + e % 2 * second;
        const V sum = sums[e / 2][e % 2];
        T* to = In(Stage::M) + (k + e / 2) * m_ + column;
        if (column + kWidth <= m_)
          At(to) = sum;
        else
          for (int l = 0; column + l <= m_; ++l)
            (column + l < m_ ? to[l] : In(Stage::q)[k + e / 2]) = sum[l];
      }
    }
  }

  const int n_, m_, start_, stride_;
  const int64_t dims_[2];
  T* table_;  // M, and from column `start_` on [A' q], which becomes M^-1 [A' q]
  const Stage stage_;
  Problem<T, 0> p_;
  Judge<T, 0> judge_;
  Pivoting<T, 0> pivoting_;
  T* point_;
};

}  // namespace
}  // namespace perpax
