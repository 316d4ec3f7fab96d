// The two ways in which a frame holds problems, and the operations that depend on which it is.
#pragma once

#include "../dense/lanes.h"
#include "../dense/lapack.h"
#include "program.h"

namespace perpax {
namespace {

// Each address is a vector, with one problem in each lane.
template <class T>
class InLanes : Vectors<T> {
  PERPAX_USE_VECTORS;

 public:
  static constexpr int kLanes = kWidth;

  explicit InLanes(int largest) : orders_(kWidth * (2 * largest + 2)) {}

  template <int kOperands, class F>
  static PERPAX_INLINE void Map(const Instruction& i, T* frame, const F& formula) {
    const auto &u = i.in[0], &v = i.in[kOperands > 1], &w = i.in[kOperands - 1];
    V *f = Address(frame), *out = f + i.out;
    const int64_t columns = i.columns, du = u.across, dv = v.across, dw = w.across;
    if (columns == 1) return void(*out = formula(f[u.at], f[v.at], f[w.at]));
    for (int r = 0, rows = i.rows; r < rows; ++r) {
      const V *a = f + u.at + r * u.down, *b = f + v.at + r * v.down, *c = f + w.at + r * w.down;
      for (V* end = out + columns; out != end; a += du, b += dv, c += dw)
        *out++ = formula(*a, *b, *c);
    }
  }

  static PERPAX_INLINE V Get(const T* frame, int64_t address) { return Address(frame)[address]; }
  static PERPAX_INLINE void Set(T* frame, int64_t address, V value) {
    Address(frame)[address] = value;
  }

  // Entry (r, c) is the inner product of row r of one operand and row c of the other.
  static void Dot(const Instruction& i, T* frame) {
    V* f = Address(frame);
    for (int c = 0; c < i.columns; ++c) {
      const V *a = f + i.in[0].at, *b = f + i.in[1].at + c * i.in[1].down;
      int r = 0;
      for (; r + 6 <= i.rows; r += 6) DotRows<6>(i, r, a, b, f + i.out + c);
      for (; r + 2 <= i.rows; r += 2) DotRows<2>(i, r, a, b, f + i.out + c);
      if (r < i.rows) DotRows<1>(i, r, a, b, f + i.out + c);
    }
  }

  // The factors of M + diag(d), with the identity outside `keep`, and then the order of their rows.
  void Factor(int n, const T* matrix, const T* diagonal, const T* mask, T* factors) {
    const V *M = Address(matrix), *d = Address(diagonal), *keep = Address(mask);
    V* out = Address(factors);
    const int stride = Lanes<T>::Stride(n);
    const Order order{orders_.data(), n};
    for (int r = 0; r < n; ++r) {
      const Mask kept = (Mask)keep[r];
      for (int c = 0; c < n; ++c) out[r * stride + c] = Only(kept & (Mask)keep[c], M[r * n + c]);
      out[r * stride + r] += kept ? d[r] : All(1);
    }
    for (int l = 0; l < kWidth; ++l)
      order[l].size() = n, std::iota(order[l].rows(), order[l].rows() + n, 0);
    Lanes<T>::Decompose(out, n, order);
    for (int r = 0; r < n; ++r) {
      Mask rows;
#pragma GCC unroll 8
      for (int l = 0; l < kWidth; ++l) rows[l] = order[l].rows()[r];
      out[n * stride + r] = (V)rows;
    }
  }

  static void Substitute(int n, const T* factors, const T* rhs, T* x) {
    const V* rows = Address(factors) + n * Lanes<T>::Stride(n);
    for (int r = 0; r < n; ++r) {
      const auto entry = [&](int l) { return rhs[Within(((Mask)rows[r])[l], n) * kWidth + l]; };
      Address(x)[r] = Build(entry, Each{});
    }
    Lanes<T>::Triangular(Address(factors), n, Address(x));
  }

  // An idle lane may hold any bits.
  static PERPAX_INLINE Bits Within(Bits index, int length) {
    return std::make_unsigned_t<Bits>(index) < unsigned(length) ? index : 0;
  }

 private:
  template <int R>
  static PERPAX_INLINE void DotRows(const Instruction& i, int r, const V* a, const V* b, V* out) {
    const int64_t down = i.in[0].down, da = i.in[0].across, db = i.in[1].across;
    V sums[R] = {};
    a += r * down;
    for (int k = i.extra; k--; a += da, b += db) {
#pragma GCC unroll 6
      for (int e = 0; e < R; ++e) sums[e] += a[e * down] * *b;
    }
#pragma GCC unroll 6
    for (int e = 0; e < R; ++e) out[(r + e) * i.columns] = sums[e];
  }

  std::vector<int32_t> orders_;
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
    const auto &u = i.in[0], &v = i.in[kOperands > 1], &w = i.in[kOperands - 1];
    const int columns = i.columns;
    if (columns == 1) return Set(f, i.out, formula(Get(f, u.at), Get(f, v.at), Get(f, w.at)));
    const int64_t du = u.across, dv = v.across, dw = w.across, whole = columns & -kWidth;
    T* out = f + i.out;
    const T *a = f + u.at, *b = f + v.at, *c = f + w.at;
    const auto row = [&](auto first, auto second, auto third) PERPAX_ALWAYS {
      int64_t e = 0;
      for (; e < whole; e += kWidth) At(out + e) = formula(first(e), second(e), third(e));
      for (; e < columns; ++e) Set(out, e, formula(Get(a, e * du), Get(b, e * dv), Get(c, e * dw)));
    };
    const auto any = [](const T* from, int64_t step) PERPAX_ALWAYS {
      return [=](int64_t e) PERPAX_ALWAYS { return Run(from + e * step, step); };
    };
    if (i.rows == 1 && du == 1 && dv == 1 && dw == 1) return row(any(a, 1), any(b, 1), any(c, 1));
    if (i.rows == 1 && du == 1 && dv == 0 && dw == 0) return row(any(a, 1), any(b, 0), any(c, 0));
    if (i.rows == 1 && du == 0 && dv == 1 && dw == 1) return row(any(a, 0), any(b, 1), any(c, 1));
    for (int r = i.rows; r--; out += columns, a += u.down, b += v.down, c += w.down)
      row(any(a, du), any(b, dv), any(c, dw));
  }

  // These move bits, which may be those of a mask or an integer.
  static PERPAX_INLINE V Get(const T* frame, int64_t address) {
    return Build([&](int) { return frame[address]; }, Each{});
  }
  static PERPAX_INLINE void Set(T* frame, int64_t address, V value) { frame[address] = value[0]; }

  static void Dot(const Instruction& i, T* f) {
    const auto &a = i.in[0], &b = i.in[1];
    const bool along_rows = i.columns < kWidth || (b.down != 1 && a.down == 1 && i.rows >= kWidth);
    const auto &few = along_rows ? b : a, &many = along_rows ? a : b;
    const int count = along_rows ? i.columns : i.rows, length = along_rows ? i.rows : i.columns;
    const int next = along_rows ? 1 : i.columns, step = along_rows ? i.columns : 1;
    const bool inner = length < kWidth || (many.down != 1 && a.across == 1 && b.across == 1);
    int r = 0;
    for (; !inner && r + 6 <= count; r += 6)
      Combine<6>(f, few, many, r, length, i.extra, f + i.out, next, step);
    for (; !inner && r < count; ++r)
      Combine<1>(f, few, many, r, length, i.extra, f + i.out, next, step);
    for (; r < count; ++r)
      for (int c = 0; c < length; ++c)
        f[i.out + r * next + c * step] = Inner(f + few.at + r * few.down, few.across,
                                               f + many.at + c * many.down, many.across, i.extra);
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
  static void Combine(const T* f, Instruction::Operand few, Instruction::Operand many, int r,
                      int length, int depth, T* out, int next, int step) {
    for (int start = 0; start < length; start += 2 * kWidth) {
      const int at[] = {std::min(start, length - kWidth),
                        std::min(start + kWidth, length - kWidth)};
      const T *a = f + few.at + r * few.down, *b = f + many.at;
      V sums[R][2] = {};
      for (int k = 0; k < depth; ++k, a += few.across, b += many.across) {
        const V left = Run(b + at[0] * many.down, many.down),
                right = Run(b + at[1] * many.down, many.down);
#pragma GCC unroll 6
        for (int e = 0; e < R; ++e)
          sums[e][0] += a[e * few.down] * left, sums[e][1] += a[e * few.down] * right;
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
