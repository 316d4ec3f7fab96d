// Running the instructions of a program on a frame, which holds one problem in each lane.
#pragma once

template <class T>
class Interpreter : Vectors<T> {
  PERPAX_USE_VECTORS;
  typedef std::make_unsigned_t<Bits> Unsigned __attribute__((vector_size(kVectorBytes)));

 public:
  explicit Interpreter(const Program& program)
      : program_(program), orders_(kWidth * (2 * program.header->largest + 2)) {}

  void Run(Program::Section section, V* f) {
    const Instruction* end = program_.code + program_.header->starts[section + 1];
    for (const Instruction* i = program_.code + program_.header->starts[section]; i != end; ++i) {
      switch (i->operation) {
#define PERPAX_CASE(name, operands, formula)               \
  case k_##name:                                           \
    Map<operands>(*i, f, [](V a, V b, V c) PERPAX_ALWAYS { \
      const Mask A = (Mask)a, B = (Mask)b, C = (Mask)c;    \
      return (V)(formula);                                 \
    });                                                    \
    break;
        PERPAX_ENTRYWISE(PERPAX_CASE)
#undef PERPAX_CASE
#define PERPAX_CASE(name, call)                             \
  case k_##name:                                            \
    ByLane(*i, f, [](T a, T b) -> T { return std::call; }); \
    break;
        PERPAX_BY_LANE(PERPAX_CASE)
#undef PERPAX_CASE
#define PERPAX_CASE(name, formula)                                      \
  case k_reduce_##name:                                                 \
    Reduce(*i, f, [](V a, V b) PERPAX_ALWAYS { return (V)(formula); }); \
    break;
        PERPAX_CASE(sum, a + b)
        PERPAX_CASE(prod, a * b)
        PERPAX_CASE(max, MaxOrNan(a, b))
        PERPAX_CASE(min, MinOrNan(a, b))
        PERPAX_CASE(and, (Mask)a & (Mask)b)
        PERPAX_CASE(or, (Mask)a | (Mask)b)
#undef PERPAX_CASE
        case k_jump_if_none:
          if (Any((Mask)f[i->in[0].at])) break;
          [[fallthrough]];
        case k_jump:
          i += i->extra;
          break;
        default:
          RunLonger(*i, f);
      }
    }
  }

  static PERPAX_INLINE bool Any(Mask mask) {
    Bits any = 0;
#pragma GCC unroll 8
    for (int l = 0; l < kWidth; ++l) any |= mask[l];
    return any;
  }

 private:
  // All bits set is a NaN.
  static PERPAX_INLINE V MaxOrNan(V a, V b) { return (V)((Mask)Max(a, b) | (a != a)); }
  static PERPAX_INLINE V MinOrNan(V a, V b) { return (V)((Mask)Min(a, b) | (a != a)); }
  static PERPAX_INLINE V Root(V a) {
    return Build([&](int l) { return std::sqrt(a[l]); }, Each{});
  }
  static PERPAX_INLINE Mask Truncated(V a) {
    constexpr T kLargest = ByPrecision(INT_MAX, INT_MAX - 127);
    return __builtin_convertvector(Only(a == a, Max(Min(a, All(kLargest)), All(INT_MIN))), Mask);
  }

  // An idle lane may hold any bits.
  static PERPAX_INLINE Bits Within(Bits index, int length) {
    return std::make_unsigned_t<Bits>(index) < unsigned(length) ? index : 0;
  }

  template <int kOperands, class F>
  static PERPAX_INLINE void Map(const Instruction& i, V* f, const F& formula) {
    const auto &u = i.in[0], &v = i.in[kOperands > 1], &w = i.in[kOperands - 1];
    V* out = f + i.out;
    const int64_t columns = i.columns, du = u.across, dv = v.across, dw = w.across;
    if (columns == 1) return void(*out = formula(f[u.at], f[v.at], f[w.at]));
    for (int r = 0, rows = i.rows; r < rows; ++r) {
      const V *a = f + u.at + r * u.down, *b = f + v.at + r * v.down, *c = f + w.at + r * w.down;
      for (V* end = out + columns; out != end; a += du, b += dv, c += dw)
        *out++ = formula(*a, *b, *c);
    }
  }

  static __attribute__((noinline)) void ByLane(const Instruction& i, V* f, T (*call)(T, T)) {
    Map<2>(i, f,
           [&](V a, V b, V) { return Build([&](int l) { return call(a[l], b[l]); }, Each{}); });
  }

  // Each row becomes one number. Two chains hide the latency of each other.
  template <class F>
  static PERPAX_INLINE void Reduce(const Instruction& i, V* f, const F& combine) {
    const int64_t columns = i.columns, step = i.in[0].across;
    for (int r = 0, rows = i.rows; r < rows; ++r) {
      const V* a = f + i.in[0].at + r * i.in[0].down;
      V first = a[0];
      if (columns > 1) {
        V second = a[step];
        int64_t c = 2;
        for (; c + 1 < columns; c += 2)
          first = combine(first, a[c * step]), second = combine(second, a[(c + 1) * step]);
        first = combine(c < columns ? combine(first, a[c * step]) : first, second);
      }
      f[i.out + r] = first;
    }
  }

  __attribute__((noinline)) void RunLonger(const Instruction& i, V* f) {
    V* out = f + i.out;
    const V *a = f + i.in[0].at, *b = f + i.in[1].at, *c = f + i.in[2].at;
    switch (i.operation) {
      case k_argmax:
        return ArgMax(i, a, out);
      case k_dot:
        return Dot(i, a, b, out);
      case k_collect:
        for (int e = 0; e < i.columns; ++e) out[e] = f[program_.table[i.extra + e]];
        return;
      case k_take:  // from the `extra` values a, at the offsets b
        for (int e = 0; e < i.columns; ++e)
          for (int l = 0; l < kWidth; ++l) out[e][l] = a[Within(((Mask)b[e])[l], i.extra)][l];
        return;
      case k_put:  // a, with the `extra` values c at the offsets b, unless those lie outside
      case k_put_add:
        for (int e = 0; e < i.columns; ++e) out[e] = a[e];
        for (int e = 0; e < i.extra; ++e)
          for (int l = 0; l < kWidth; ++l)
            if (const Bits at = ((Mask)b[e])[l]; at >= 0 && at < i.columns)
              out[at][l] = i.operation == k_put ? c[e][l] : out[at][l] + c[e][l];
        return;
      case k_factor:
        return Factor(i.extra, a, b, c, out);
      case k_substitute:
        return Substitute(i.extra, a, b, out);
      case k_stage:
        return RunStage(i, f);
    }
  }

  // The first NaN, or else the first of the largest.
  static void ArgMax(const Instruction& i, const V* a, V* out) {
    for (int r = 0; r < i.rows; ++r, a += i.in[0].down) {
      V best = a[0];
      Mask where{};
      for (int c = 1; c < i.columns; ++c) {
        const V next = a[c * i.in[0].across];
        const Mask better = ~(next <= best) & (best == best);
        best = better ? next : best, where = better ? Mask{} + c : where;
      }
      out[r] = (V)where;
    }
  }

  // Entry (r, c) is the inner product of row r of a and row c of b.
  static void Dot(const Instruction& i, const V* a, const V* b, V* out) {
    for (int c = 0; c < i.columns; ++c, b += i.in[1].down) {
      int r = 0;
      for (; r + 6 <= i.rows; r += 6) DotRows<6>(i, r, a, b, out + c);
      for (; r + 2 <= i.rows; r += 2) DotRows<2>(i, r, a, b, out + c);
      if (r < i.rows) DotRows<1>(i, r, a, b, out + c);
    }
  }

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

  // The factors of M + diag(d), with the identity outside `keep`, and then the order of their rows.
  void Factor(int n, const V* M, const V* d, const V* keep, V* out) {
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

  static void Substitute(int n, const V* factors, const V* rhs, V* x) {
    const V* rows = factors + n * Lanes<T>::Stride(n);
    for (int r = 0; r < n; ++r)
      x[r] = Build([&](int l) { return rhs[Within(((Mask)rows[r])[l], n)][l]; }, Each{});
    Lanes<T>::Triangular(factors, n, x);
  }

  // Auto's native stage, a lane at a time. `table` has its settings, and then each input's address.
  void RunStage(const Instruction& i, V* f) {
    const int32_t *settings = program_.table + i.extra, *addresses = settings + 4;
    const int64_t n = settings[0], dims[] = {n, n};
    const char type = sizeof(T) == 8 ? 'd' : 'f';
    Stage stage;
    stage.multipliers = settings[1], stage.variational = settings[2], stage.task = settings[3];
    plain_.resize(n * n + 8 * n + 3);
    T* next = plain_.data();
    const auto room = [&](int rank) {
      const View view{next, type, rank, dims};
      return next += view.count(), view;
    };
    for (int k = 0; k < Stage::kInputs; ++k)
      if (addresses[k] >= 0) stage.in[k] = room(k == Stage::M ? 2 : k < Stage::tol);
    T* results = next;
    int32_t counts[2];
    for (int o = 0; o < Stage::kOutputs; ++o)
      stage.out[o] =
          o < Stage::status ? room(o < Stage::residual) : View{counts + o - Stage::status, 'i'};
    for (int l = 0; l < kWidth; ++l) {
      if (!((Mask)f[i.in[0].at])[l]) continue;
      for (int k = 0; k < Stage::kInputs; ++k)
        for (int64_t e = 0, count = stage.in[k] ? stage.in[k].count() : 0; e < count; ++e)
          stage.in[k].as<T>()[e] = f[addresses[k] + e][l];
      For(type).stage(stage, 0, 1);
      for (int64_t e = 0; e <= 3 * n; ++e) f[i.out + e][l] = results[e];
      for (int e = 0; e < 2; ++e) f[i.out + 3 * n + 1 + e][l] = counts[e];
    }
  }

  const Program& program_;
  std::vector<int32_t> orders_;
  std::vector<T> plain_;
};
