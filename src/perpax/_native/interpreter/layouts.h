// The two layouts of a frame, and the operations that depend on the layout.
//
// `InLanes` stores a SIMD vector at each address, with one problem in each lane. `Alone` stores one
// number at each address, and vectorises along the arrays of its single problem.
#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>
#include <type_traits>
#include <vector>

#include "../dense/lanes.h"
#include "../dense/lapack.h"
#include "../runtime/vectors.h"
#include "program.h"

namespace perpax {
namespace {

// Operand k of an instruction that has kOperands. One that it lacks repeats the last, so that the
// compiler drops it.
template <int k, int kOperands>
PERPAX_INLINE const Instruction::Operand& Nth(const Instruction& i) {
  return i.in[std::min(k, kOperands - 1)];
}

// Each address is a vector, with one problem in each lane.
template <class T>
class InLanes : Vectors<T> {
  PERPAX_USE_VECTORS;

 public:
  static constexpr int kLanes = kWidth;

  explicit InLanes(int) {}

  template <int kOperands, class F>
  static PERPAX_INLINE void Map(const Instruction& i, T* frame, const F& formula) {
    const auto &u = Nth<0, kOperands>(i), &v = Nth<1, kOperands>(i);
    const auto &w = Nth<2, kOperands>(i), &z = Nth<3, kOperands>(i);
    V *f = Address(frame), *out = f + i.out;
    const V *a = f + u.at, *b = f + v.at, *c = f + w.at, *d = f + z.at;
    const int64_t columns = i.columns;
    if (columns == 1) {
      *out = formula(*a, *b, *c, *d);
      return;
    }
    const int64_t du = u.across, dv = v.across, dw = w.across, dz = z.across;
    for (int rows = i.rows;;) {
      for (V* last = out + columns - 1; out < last; out += 2) {
        out[0] = formula(*a, *b, *c, *d);
        out[1] = formula(a[du], b[dv], c[dw], d[dz]);
        a += 2 * du;
        b += 2 * dv;
        c += 2 * dw;
        d += 2 * dz;
      }
      if (columns & 1) *out++ = formula(*a, *b, *c, *d);
      if (--rows == 0) return;
      const int64_t passed = columns & -2;
      a += u.down - passed * du;
      b += v.down - passed * dv;
      c += w.down - passed * dw;
      d += z.down - passed * dz;
    }
  }

  static PERPAX_INLINE V Get(const T* frame, int64_t address) { return Address(frame)[address]; }
  static PERPAX_INLINE void Set(T* frame, int64_t address, V value) {
    Address(frame)[address] = value;
  }

  // The entrywise product, where the first operand is in a shared input.
  static void MultiplyShared(const Instruction& i, const T* a, const T* b, T* out) {
    const auto u = i.in[0], v = i.in[1];
    V* to = Address(out);
    for (int64_t r = 0, rows = i.rows, columns = i.columns; r < rows; ++r)
      for (int64_t c = 0; c < columns; ++c)
        *to++ = a[r * u.down + c * u.across] * Get(b, r * v.down + c * v.across);
  }

  // Entry (r, c) is the inner product of row r of one operand and row c of the other.
  static void Dot(const Instruction& i, const T* a, const T* b, T* out) {
    const auto &u = i.in[0], &v = i.in[1];
    const Product product{i.rows, i.columns, i.extra, u, v, i.columns, 1};
    const Product transposed{i.columns, i.rows, i.extra, v, u, 1, i.columns};
    if (u.input >= 0) return product.Run(a, Address(b), Address(out));
    if (v.input >= 0) return transposed.Run(b, Address(a), Address(out));
    if (i.rows < i.columns) return transposed.Run(Address(b), Address(a), Address(out));
    product.Run(Address(a), Address(b), Address(out));
  }

  // The factors of M + diag(d), with the identity outside `keep`, and then the order of their rows.
  static void Factor(int n, const T* matrix, const T* diagonal, const T* mask, T* factors) {
    const V *M = Address(matrix), *d = Address(diagonal), *keep = Address(mask);
    const int64_t stride = Lanes<T>::Stride(n);
    V *out = Address(factors), *order = out + n * stride;
    Mask dropped{};
    for (int r = 0; r < n; ++r) dropped |= ~(Mask)keep[r];
    const bool keeps_all = !Base::Any(dropped);
    for (int r = 0; r < n; ++r, M += n, out += stride) {
      const Mask kept = (Mask)keep[r];
      if (keeps_all) {
#pragma GCC unroll 4
        for (int c = 0; c < n; ++c) out[c] = Only(kept, M[c]);
      } else {
        for (int c = 0; c < n; ++c) out[c] = Only(kept & (Mask)keep[c], M[c]);
      }
      out[r] += kept ? d[r] : All(1);
      order[r] = (V)(Mask{} + r);
    }
    Lanes<T>::Decompose(Address(factors), n, [order](Mask lanes, int first, int second) {
      Base::Swap(lanes, order + first, order + second);
    });
  }

  static void Substitute(int n, const T* factors, const T* rhs, T* x) {
    const V* order = Address(factors) + n * Lanes<T>::Stride(n);
    for (int r = 0; r < n; ++r) {
      const Mask rows = (Mask)order[r];
      const auto entry = [&](int l) { return rhs[Within(rows[l], n) * kWidth + l]; };
      Address(x)[r] = Base::Any(rows != r) ? Build(entry, Each{}) : Address(rhs)[r];
    }
    Lanes<T>::Triangular(Address(factors), n, Address(x));
  }

  // The index, or 0 if it is out of range. A lane with no problem may hold any bits.
  static PERPAX_INLINE Bits Within(Bits index, int length) {
    return std::make_unsigned_t<Bits>(index) < unsigned(length) ? index : 0;
  }

 private:
  // Entry (r, c) of the result sums a[r, k] b[c, k] in the order of k, whatever the tiles are. The
  // entries of `a` are vectors, or the numbers of a shared input.
  struct Product {
    static constexpr int64_t kDepthOfPass = 128;  // so that the part of b in use stays in the cache
    int64_t rows, columns, depth;
    Instruction::Operand u, v;
    int64_t down, across;  // of the result

    template <class Entry>
    void Run(const Entry* a, const V* b, V* out) const {
      for (int64_t k = 0; k < depth; k += kDepthOfPass) {
        int64_t c = 0;
        for (; c + 3 <= columns; c += 3) Columns<4, 3>(a, b, out, c, k);
        for (; c < columns; ++c) Columns<8, 1>(a, b, out, c, k);
      }
    }

    template <int R, int C, class Entry>
    PERPAX_INLINE void Columns(const Entry* a, const V* b, V* out, int64_t c, int64_t k) const {
      int64_t r = 0;
      for (; r + R <= rows; r += R) Tile<R, C>(a, b, out, r, c, k);
      for (; r + 2 <= rows; r += 2) Tile<2, C>(a, b, out, r, c, k);
      if (r < rows) Tile<1, C>(a, b, out, r, c, k);
    }

    template <int R, int C, class Entry>
    PERPAX_INLINE void Tile(const Entry* a, const V* b, V* out, int64_t r, int64_t c,
                            int64_t k) const {
      const int64_t a_down = u.down, a_across = u.across, b_down = v.down, b_across = v.across;
      a += r * a_down + k * a_across;
      b += c * b_down + k * b_across;
      out += r * down + c * across;
      V sums[R * C];
#pragma GCC unroll 12
      for (int e = 0; e < R * C; ++e) sums[e] = k ? out[e / C * down + e % C * across] : V{};
      for (int64_t left = std::min(kDepthOfPass, depth - k); left--; a += a_across, b += b_across) {
#pragma GCC unroll 12
        for (int e = 0; e < R * C; ++e) sums[e] += a[e / C * a_down] * b[e % C * b_down];
      }
#pragma GCC unroll 12
      for (int e = 0; e < R * C; ++e) out[e / C * down + e % C * across] = sums[e];
    }
  };
};

// Each address is a number, and a vector holds neighbouring entries of the one problem.
template <class T>
class Alone : Vectors<T> {
  PERPAX_USE_VECTORS;

 public:
  static constexpr int kLanes = 1;

  explicit Alone(int largest) : keep_(new bool[largest]), work_(largest) {}

  template <int kOperands, class F>
  static PERPAX_INLINE void Map(const Instruction& i, T* f, const F& formula) {
    const auto &u = Nth<0, kOperands>(i), &v = Nth<1, kOperands>(i);
    const auto &w = Nth<2, kOperands>(i), &z = Nth<3, kOperands>(i);
    T* out = f + i.out;
    const T *a = f + u.at, *b = f + v.at, *c = f + w.at, *d = f + z.at;
    const int64_t columns = i.columns, du = u.across, dv = v.across, dw = w.across, dz = z.across;
    if (columns == 1) return Set(out, 0, formula(Get(a, 0), Get(b, 0), Get(c, 0), Get(d, 0)));
    // A row's last vector overlaps the one before it. An instruction that overwrites its own
    // operand is a `select`, which gives the same when it is done twice.
    const bool is_short = columns < kWidth;
    for (int r = i.rows; r--; out += columns, a += u.down, b += v.down, c += w.down, d += z.down) {
      for (int64_t e = 0; is_short && e < columns; ++e)
        Set(out, e, formula(Get(a, e * du), Get(b, e * dv), Get(c, e * dw), Get(d, e * dz)));
      for (int64_t next = 0; !is_short && next < columns; next += kWidth) {
        const int64_t e = std::min(next, columns - kWidth);
        At(out + e) = formula(Run(a + e * du, du), Run(b + e * dv, dv), Run(c + e * dw, dw),
                              Run(d + e * dz, dz));
      }
    }
  }

  // These move bits, which may be those of a mask or an integer.
  static PERPAX_INLINE V Get(const T* frame, int64_t address) {
    return Build([&](int) { return frame[address]; }, Each{});
  }
  static PERPAX_INLINE void Set(T* frame, int64_t address, V value) { frame[address] = value[0]; }

  static void MultiplyShared(const Instruction& i, const T* a, const T* b, T* out) {
    const auto u = i.in[0], v = i.in[1];
    for (int64_t r = 0, rows = i.rows, columns = i.columns; r < rows; ++r)
      for (int64_t c = 0; c < columns; ++c)
        *out++ = a[r * u.down + c * u.across] * b[r * v.down + c * v.across];
  }

  static void Dot(const Instruction& i, const T* left, const T* right, T* out) {
    const Matrix a{left, i.in[0].down, i.in[0].across}, b{right, i.in[1].down, i.in[1].across};
    const bool along_rows = i.columns < kWidth || (b.down != 1 && a.down == 1 && i.rows >= kWidth);
    const auto &few = along_rows ? b : a, &many = along_rows ? a : b;
    const int count = along_rows ? i.columns : i.rows, length = along_rows ? i.rows : i.columns;
    const int next = along_rows ? 1 : i.columns, step = along_rows ? i.columns : 1;
    const bool inner = length < kWidth || (many.down != 1 && a.across == 1 && b.across == 1);
    int r = 0;
    for (; !inner && r + 6 <= count; r += 6)
      Combine<6>(few, many, r, length, i.extra, out, next, step);
    for (; !inner && r < count; ++r) Combine<1>(few, many, r, length, i.extra, out, next, step);
    for (; r < count; ++r)
      for (int c = 0; c < length; ++c)
        out[r * next + c * step] =
            Inner(few.at + r * few.down, few.across, many.at + c * many.down, many.across, i.extra);
  }

  void Factor(int n, const T* M, const T* d, const T* keep, T* factors) {
    for (int r = 0; r < n; ++r) keep_[r] = ((Mask)Get(keep, r))[0];
    const Block<T> block{M, d, keep_.get()};
    Lapack<T>::Factor(&block, OrderIn(factors, n), factors);
  }

  void Substitute(int n, const T* factors, const T* rhs, T* x) {
    std::fill_n(x, n, T{0});
    Lapack<T>::Substitute(factors, OrderIn(factors, n), &rhs, &x, work_.data());
  }

 private:
  struct Matrix {
    const T* at;
    int64_t down, across;
  };

  static Order OrderIn(const T* factors, int n) {
    return {reinterpret_cast<int32_t*>(const_cast<T*>(factors) + n * n), n};
  }

  static PERPAX_INLINE V Run(const T* a, int64_t step) {
    if (step == 1) return At(a);
    return step == 0 ? Get(a, 0) : Build([&](int l) { return a[l * step]; }, Each{});
  }

  static PERPAX_INLINE T Inner(const T* a, int64_t da, const T* b, int64_t db, int depth) {
    V sums{};
    int k = 0;
    for (; k + kWidth <= depth; k += kWidth) sums += Run(a + k * da, da) * Run(b + k * db, db);
    T sum = Base::Sum(sums);
    for (; k < depth; ++k) sum += a[k * da] * b[k * db];
    return sum;
  }

  // R results for each row of `many`, two vectors of those rows at a time. The last may overlap.
  template <int R>
  static void Combine(Matrix few, Matrix many, int r, int length, int depth, T* out, int next,
                      int step) {
    for (int start = 0; start < length; start += 2 * kWidth) {
      const int at[] = {std::min(start, length - kWidth),
                        std::min(start + kWidth, length - kWidth)};
      const T *a = few.at + r * few.down, *b = many.at;
      V sums[R][2] = {};
      for (int k = 0; k < depth; ++k, a += few.across, b += many.across) {
        const V left = Run(b + at[0] * many.down, many.down),
                right = Run(b + at[1] * many.down, many.down);
#pragma GCC unroll 6
        for (int e = 0; e < R; ++e) {
          sums[e][0] += a[e * few.down] * left;
          sums[e][1] += a[e * few.down] * right;
        }
      }
#pragma GCC unroll 12
      for (int e = 0; e < 2 * R; ++e) {
        T* to = out + (r + e / 2) * next + at[e % 2] * step;
        const V sum = sums[e / 2][e % 2];
        if (step == 1) At(to) = sum;
        for (int l = 0; step != 1 && l < kWidth; ++l) to[l * step] = sum[l];
      }
    }
  }

  std::unique_ptr<bool[]> keep_;
  std::vector<T> work_;
};

}  // namespace
}  // namespace perpax
