// The dual of an affine VI whose variables are all free and whose M is nonsingular. Substituting x
// = -M^-1 (q + A'y) leaves an LCP in the multipliers y, with the slacks (b + A M^-1 q) + A M^-1 A'
// y.
//
// The first basis of `Pivoting` is the same LCP, but it goes on updating the rows of x at each
// pivot. `table_` holds [M | A' q] by rows, and elimination turns its right part into M^-1 [A' q].
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>

#include "../dense/elimination.h"
#include "../runtime/interface.h"
#include "../runtime/vectors.h"
#include "accuracy.h"
#include "constants.h"
#include "pivoting.h"
#include "problem.h"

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
        test_(p_, arena),
        pivoting_(p_, test_, arena.Take<T>(size_t(m_ + 1) * Elimination<T>::Stride(m_)), arena) {
    arena.Zeros(Base::Padded(stage.size()) + kWidth, point_);
  }

  // Solves the dual and, if that succeeds, offers the point to the error test of the whole problem.
  template <int kRegisters>
  void Try(const Problem<T, kRegisters>& whole, ErrorTest<T, kRegisters>& test) {
    const int size = whole.n;
    for (int i = 0; i < n_; ++i)
      if (whole.lower[i] > -kInf || whole.upper[i] < kInf) return;
    for (int i = 0; i < n_; ++i) {
      T* row = table_ + i * stride_;
      std::fill_n(row, stride_, T{0});
      std::copy_n(whole.M + i * size, n_, row);
      std::copy_n(whole.M + i * size + n_, m_, row + start_);
      row[start_ + m_] = whole.q[i];
    }
    Elimination<T>::SolveMany(table_, n_, start_, m_ + 1);
    int k = 0;
    for (; k + 4 <= m_; k += 4) Multiply<4>(whole.M + (n_ + k) * size, size, k);
    for (; k < m_; ++k) Multiply<1>(whole.M + (n_ + k) * size, size, k);
    for (k = 0; k < m_; ++k) In(Stage::q)[k] += whole.q[n_ + k];
    if (stage_.in[Stage::lower]) {
      std::copy_n(whole.lower + n_, m_, In(Stage::lower));
      std::copy_n(whole.upper + n_, m_, In(Stage::upper));
    } else if (std::count(whole.upper + n_, whole.upper + size, T{0})) {  // a row that never binds
      return;
    }

    p_.Forget();
    if (!p_.Load(0)) return;
    p_.tol = whole.tol;
    p_.budget = whole.budget - test.iterations;
    test_.Reset();
    pivoting_.refuted = pivoting_.measures_each_iteration = false;
    if (test_.out_of_iterations()) return;
    pivoting_.Run(0, 1);
    if (!test_.solved()) return;
    std::copy_n(test_.best_x, m_, point_ + n_);
    point_[size] = 1;
    for (int i = 0; i < n_; ++i) {
      V sums{};
      for (int c = 0; c <= m_; c += kWidth)
        sums -= At(table_ + i * stride_ + start_ + c) * At(point_ + n_ + c);
      point_[i] = Base::Sum(sums);
    }
    if (test.Offer(point_, kPivotingMargin<T>) || test.solved())
      test.iterations += std::max(test_.iterations, 1);
  }

 private:
  Stage Reduced(const Stage& whole, Arena& arena) const {
    const auto array = [&](int rank) {
      return View{arena.Take<T>(rank == 2 ? size_t(m_) * m_ : m_), whole.in[Stage::M].type, rank,
                  dims_};
    };
    Stage stage;
    stage.in[Stage::M] = array(2);
    stage.out[Stage::x] = stage.in[Stage::q] = array(1);
    if (whole.inequalities < m_) {
      stage.in[Stage::lower] = array(1);
      stage.in[Stage::upper] = array(1);
    }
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
        for (int r = 0; r < R; ++r) {
          sums[r][0] -= rows[r * size + j] * At(from);
          sums[r][1] -= rows[r * size + j] * At(from + second);
        }
      }
#pragma GCC unroll 8
      for (int e = 0; e < 2 * R; ++e) {
        const int column = c + e % 2 * second;
        const V sum = sums[e / 2][e % 2];
        T* to = In(Stage::M) + (k + e / 2) * m_ + column;
        if (column + kWidth <= m_) {
          At(to) = sum;
          continue;
        }
        for (int l = 0; column + l < m_; ++l) to[l] = sum[l];
        In(Stage::q)[k + e / 2] = sum[m_ - column];  // the column after the matrix
      }
    }
  }

  const int n_, m_, start_, stride_;
  const int64_t dims_[2];
  T* table_;  // M, and from column `start_` on [A' q], which becomes M^-1 [A' q]
  const Stage stage_;
  Problem<T, 0> p_;
  ErrorTest<T, 0> test_;
  Pivoting<T, 0> pivoting_;
  T* point_;
};

}  // namespace
}  // namespace perpax
