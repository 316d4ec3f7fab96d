// The linear algebra that a caller's own function may hold, as in jnp.linalg.solve.
//
// Matrices are row-major in the frame. The solvers' Newton systems use the quicker
// `Layout::Factor`.
#pragma once

#include <algorithm>
#include <cstdint>

#include "../runtime/vectors.h"
#include "layouts.h"
#include "program.h"

namespace perpax {
namespace {

template <class T, class Layout>
struct Solves : Vectors<T> {
  PERPAX_USE_VECTORS;

  // Partial pivoting, as in LAPACK. The result has n + 2 rows: the factors, then the row that each
  // pivot came from, and then the permutation.
  static void Lu(int64_t n, const T* matrix, T* out) {
    const int64_t pivots = n * n, permutation = pivots + n;
    const auto get = [&](int64_t address) { return Layout::Get(out, address); };
    const auto swap = [&](Mask where, int64_t first, int64_t second) {
      const V a = get(first), b = get(second);
      Layout::Set(out, first, where ? b : a);
      Layout::Set(out, second, where ? a : b);
    };
    std::copy_n(matrix, n * n * Layout::kLanes, out);
    for (int64_t r = 0; r < n; ++r) Layout::Set(out, permutation + r, (V)(Mask{} + Bits(r)));
    for (int64_t c = 0; c < n; ++c) {
      const Mask chosen = PivotRow(n, out, c);
      Layout::Set(out, pivots + c, (V)chosen);
      for (int64_t r = c + 1; r < n; ++r) {
        const Mask here = chosen == Bits(r);
        if (!Base::Any(here)) continue;
        for (int64_t j = 0; j < n; ++j) swap(here, c * n + j, r * n + j);
        swap(here, permutation + c, permutation + r);
      }
      const V pivot = get(c * n + c), inverse = pivot == 0 ? All(1) : 1 / pivot;
      for (int64_t r = c + 1; r < n; ++r) {
        const V multiplier = get(r * n + c) * inverse;
        Layout::Set(out, r * n + c, multiplier);
        for (int64_t j = c + 1; j < n; ++j)
          Layout::Set(out, r * n + j, get(r * n + j) - multiplier * get(c * n + j));
      }
    }
  }

  // Forward substitution with the lower triangle of the first operand, for each column of the
  // second.
  static void Lower(const Instruction& i, T* frame, bool unit_diagonal) {
    const auto entry = [&](int operand, int64_t r, int64_t c) {
      const Instruction::Operand& a = i.in[operand];
      return Layout::Get(frame, a.at + r * a.down + c * a.across);
    };
    for (int64_t r = 0; r < i.rows; ++r) {
      for (int64_t c = 0; c < i.columns; ++c) {
        V rest = entry(1, r, c);
        for (int64_t k = 0; k < r; ++k)
          rest -= entry(0, r, k) * Layout::Get(frame, i.out + k * i.columns + c);
        Layout::Set(frame, i.out + r * i.columns + c, unit_diagonal ? rest : rest / entry(0, r, r));
      }
    }
  }

 private:
  // The first row, from c on, with the largest entry in column c.
  static Mask PivotRow(int64_t n, const T* a, int64_t c) {
    V largest = Abs(Layout::Get(a, c * n + c));
    Mask chosen = Mask{} + Bits(c);
    for (int64_t r = c + 1; r < n; ++r) {
      const V size = Abs(Layout::Get(a, r * n + c));
      chosen = size > largest ? Mask{} + Bits(r) : chosen;
      largest = Max(size, largest);
    }
    return chosen;
  }
};

}  // namespace
}  // namespace perpax
