// Running the instructions of a program on a frame, whose `Layout` is one of those in layouts.h.
//
// Entrywise operations and reductions are inlined into one switch. The others, which take longer,
// go through `RunLonger`.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <vector>

#include "../runtime/interface.h"
#include "../runtime/vectors.h"
#include "layouts.h"
#include "program.h"
#include "routine_calls.h"
#include "solves.h"
#include "special.h"
#include "vector_math.h"

namespace perpax {
namespace {

// Calls use(entry), where entry(e) is entry e of an input as a lane holds it: a T, or its bits.
template <class T, class Use>
void WithEntries(const View& view, const Use& use) {
  using Bits = typename Vectors<T>::Bits;
  const void* data = view.data;
  switch (view.type) {
    case 'i':
      return use([data](int64_t e) { return Bits(static_cast<const int32_t*>(data)[e]); });
    case 'l':
      return use([data](int64_t e) { return Bits(static_cast<const int64_t*>(data)[e]); });
    case '?':
      return use([data](int64_t e) { return -Bits(static_cast<const bool*>(data)[e]); });
    default:
      return use([data](int64_t e) { return static_cast<const T*>(data)[e]; });
  }
}

template <class T, class Layout>
class Interpreter : Vectors<T> {
  PERPAX_USE_VECTORS;
  typedef std::make_unsigned_t<Bits> Unsigned __attribute__((vector_size(kVectorBytes)));
  static constexpr int kLanes = Layout::kLanes;

 public:
  explicit Interpreter(const ProgramBatch& batch)
      : program_(batch.program),
        inputs_(batch.in),
        layout_(batch.program.header->largest),
        calls_(batch) {}

  void Run(Program::Section section, T* f) {
    // `rounded` ORs a product with a zero that the compiler cannot see, so it cannot fuse the
    // product with a sum.
    const Mask zero = Mask{} + unknown_zero_;
    const auto rounded = [zero](V v) PERPAX_ALWAYS { return (V)((Mask)v | zero); };
    const Instruction* end = program_.code + program_.header->starts[section + 1];
    for (const Instruction* i = program_.code + program_.header->starts[section]; i != end; ++i) {
      switch (i->operation) {
#define PERPAX_OPERANDS V a, [[maybe_unused]] V b, [[maybe_unused]] V c, [[maybe_unused]] V d
#define PERPAX_CASE(name, operands, formula)                                   \
  case k_##name:                                                               \
    Layout::template Map<operands>(*i, f, [&](PERPAX_OPERANDS) PERPAX_ALWAYS { \
      [[maybe_unused]] const Mask A = (Mask)a, B = (Mask)b, C = (Mask)c;       \
      return (V)(formula);                                                     \
    });                                                                        \
    break;
        PERPAX_ENTRYWISE(PERPAX_CASE)
        PERPAX_FUSED(PERPAX_CASE)
#undef PERPAX_CASE
#undef PERPAX_OPERANDS
#define PERPAX_FUSED_CASE(name, operands, entry, formula)                      \
  case k_##name:                                                               \
    Reduce<operands>(                                                          \
        *i, f, [&](V a, [[maybe_unused]] V b) PERPAX_ALWAYS { return entry; }, \
        [](V a, V b) PERPAX_ALWAYS {                                           \
          [[maybe_unused]] const Mask A = (Mask)a, B = (Mask)b;                \
          return (V)(formula);                                                 \
        });                                                                    \
    break;
#define PERPAX_CASE(name, formula) PERPAX_FUSED_CASE(name, 1, a, formula)
        PERPAX_REDUCTIONS(PERPAX_CASE)
        PERPAX_FUSED_REDUCTIONS(PERPAX_FUSED_CASE)
#undef PERPAX_CASE
#undef PERPAX_FUSED_CASE
        case k_jump_if_none:
          if (Base::Any(Truths(f, i->in[0].at))) break;
          [[fallthrough]];
        case k_jump:
          i += i->extra;
          break;
        default:
          RunLonger(*i, f);
      }
    }
  }

  static PERPAX_INLINE Mask Truths(const T* f, int64_t address) {
    return (Mask)Layout::Get(f, address);
  }

 private:
  static PERPAX_INLINE V Select(Mask mask, V a, V b) {
    return (V)((mask & (Mask)a) | (~mask & (Mask)b));
  }
  // These propagate NaN, as XLA does. A lane with all bits set is a NaN.
  static PERPAX_INLINE V MaxOrNan(V a, V b) { return (V)((Mask)Max(a, b) | (a != a)); }
  static PERPAX_INLINE V MinOrNan(V a, V b) { return (V)((Mask)Min(a, b) | (a != a)); }
  static PERPAX_INLINE V Root(V a) {
    return Build([&](int l) { return std::sqrt(a[l]); }, Each{});
  }
  // As in XLA, it saturates, and NaN gives zero.
  static PERPAX_INLINE Mask Truncated(V a) {
    using Limits = std::numeric_limits<Bits>;
    const Mask too_large = a >= -T(Limits::min());
    const V within = Only((a == a) & ~too_large, Max(a, All(T(Limits::min()))));
    return __builtin_convertvector(within, Mask) | (too_large & Limits::max());
  }
  // As in XLA, dividing by 0 gives -1, and dividing by -1 wraps around.
  static PERPAX_INLINE Mask Quotient(Mask a, Mask b) {
    const Mask quotient = a / ((b == 0) | (b == -1) ? Mask{} + 1 : b);
    return (b == -1 ? (Mask)(-Unsigned(a)) : quotient) | (b == 0);
  }

  // A function of the C library: on whole vectors if libmvec has it, and else a lane at a time.
  template <int kOperands, Code>
  static void Library(const Instruction& i, T* f, [[maybe_unused]] const char* name,
                      T (*of_numbers)(T, T)) {
#ifdef PERPAX_VECTOR_ABI
    static void* const of_vectors =
        VectorFunction(PERPAX_VECTOR_ABI, kWidth, sizeof(T), kOperands, name);
    if (of_vectors) return ByVector<kOperands>(i, f, of_vectors);
#endif
    ByLane(i, f, of_numbers);
  }

  template <int kOperands>
  static __attribute__((noinline)) void ByVector(const Instruction& i, T* f, void* function) {
    Layout::template Map<kOperands>(i, f, [function](V a, V b, V, V) PERPAX_ALWAYS {
      if constexpr (kOperands == 1) return reinterpret_cast<V (*)(V)>(function)(a);
      return reinterpret_cast<V (*)(V, V)>(function)(a, b);
    });
  }

  static __attribute__((noinline)) void ByLane(const Instruction& i, T* f, T (*call)(T, T)) {
    T* out = f + int64_t(i.out) * kLanes;
    for (int64_t r = 0; r < i.rows; ++r) {
      for (int64_t c = 0; c < i.columns; ++c) {
        const T *a = f + (i.in[0].at + r * i.in[0].down + c * i.in[0].across) * kLanes,
                *b = f + (i.in[1].at + r * i.in[1].down + c * i.in[1].across) * kLanes;
        for (int l = 0; l < kLanes; ++l) *out++ = call(a[l], b[l]);
      }
    }
  }

  // Each row of entry(a, b) becomes one number. Two chains hide the latency of each other.
  template <int kOperands, class Entry, class Combine>
  static PERPAX_INLINE void Reduce(const Instruction& i, T* f, const Entry& entry,
                                   const Combine& combine) {
    const auto &u = Nth<0, kOperands>(i), &v = Nth<1, kOperands>(i);
    const int64_t columns = i.columns, du = u.across, dv = v.across;
    for (int64_t r = 0, rows = i.rows; r < rows; ++r) {
      const T *a = f + (u.at + r * u.down) * kLanes, *b = f + (v.at + r * v.down) * kLanes;
      const auto at = [&](int64_t c) PERPAX_ALWAYS {
        return entry(Layout::Get(a, c * du), Layout::Get(b, c * dv));
      };
      V first = at(0);
      if (columns > 1) {
        V second = at(1);
        int64_t c = 2;
        for (; c + 1 < columns; c += 2) {
          first = combine(first, at(c));
          second = combine(second, at(c + 1));
        }
        first = combine(c < columns ? combine(first, at(c)) : first, second);
      }
      Layout::Set(f, i.out + r, first);
    }
  }

  __attribute__((noinline)) void RunLonger(const Instruction& i, T* f) {
    T* out = f + int64_t(i.out) * kLanes;
    const T *a = Entries(i.in[0], f), *b = Entries(i.in[1], f), *c = Entries(i.in[2], f);
    switch (i.operation) {
#define PERPAX_CASE(name, operands, call)                                                \
  case k_##name:                                                                         \
    return Library<operands, k_##name>(i, f, #name, [](T a, [[maybe_unused]] T b) -> T { \
      using namespace std;                                                               \
      return call;                                                                       \
    });
      PERPAX_OF_LIBRARY(PERPAX_CASE)
#undef PERPAX_CASE
      case k_load:
        return WithEntries<T>(inputs_[i.in[0].input], [&](const auto& entry) {
          for (int64_t e = 0; e < i.columns; ++e) {
            const auto value = entry(e);
            for (int l = 0; l < kLanes; ++l) std::memcpy(out + e * kLanes + l, &value, sizeof(T));
          }
        });
      case k_mul_shared:
        return Layout::MultiplyShared(i, a, b, out);
      case k_argmax:
        return ArgMax(i, a, out);
      case k_dot:
        return Layout::Dot(i, a, b, out);
      case k_collect:
        for (int e = 0; e < i.columns; ++e)
          Layout::Set(out, e, Layout::Get(f, program_.table[i.extra + e]));
        return;
      case k_take:  // from the `extra` values a, at the offsets b
        if (i.in[0].input >= 0) return TakeShared(i, b, out);
        for (int e = 0; e < i.columns; ++e)
          for (int l = 0; l < kLanes; ++l)
            out[e * kLanes + l] = a[InLanes<T>::Within(Truths(b, e)[l], i.extra) * kLanes + l];
        return;
      case k_put:  // a, with the `extra` values c at the offsets b, unless those lie outside
      case k_put_add:
        std::copy_n(a, i.columns * kLanes, out);
        for (int e = 0; e < i.extra * kLanes; ++e) {
          const Bits at = Truths(b, e / kLanes)[e % kLanes];
          if (at < 0 || at >= i.columns) continue;
          T& entry = out[at * kLanes + e % kLanes];
          entry = i.operation == k_put ? c[e] : entry + c[e];
        }
        return;
      case k_store:  // the `extra` values c at the offsets b, in place, for the lanes of the mask a
        for (int e = 0; e < i.extra; ++e)
          for (int l = 0; l < kLanes; ++l)
            if (Truths(a, 0)[l]) out[Truths(b, e)[l] * kLanes + l] = c[e * kLanes + l];
        return;
      case k_lu:
        return Solves<T, Layout>::Lu(i.extra, a, out);
      case k_lower_solve:
      case k_unit_lower_solve:
        return Solves<T, Layout>::Lower(i, f, i.operation == k_unit_lower_solve);
      case k_factor:
        return layout_.Factor(i.extra, a, b, c, out);
      case k_substitute:
        return layout_.Substitute(i.extra, a, b, out);
      case k_stage:
        return calls_.FirstStage(i, f);
      case k_sparse:
        return calls_.Sparse(i, f);
    }
  }

  // Where an operand starts. In a shared input its entries are numbers, and not vectors.
  const T* Entries(const Instruction::Operand& operand, const T* f) const {
    if (operand.input < 0) return f + int64_t(operand.at) * kLanes;
    const View& input = inputs_[operand.input];
    return input.type == 'd' || input.type == 'f' ? input.as<T>() + operand.at : nullptr;
  }

  void TakeShared(const Instruction& i, const T* offsets, T* out) const {
    WithEntries<T>(inputs_[i.in[0].input], [&](const auto& entry) {
      for (int64_t e = 0; e < i.columns; ++e) {
        for (int l = 0; l < kLanes; ++l) {
          const auto value = entry(i.in[0].at + InLanes<T>::Within(Truths(offsets, e)[l], i.extra));
          std::memcpy(out + e * kLanes + l, &value, sizeof(T));
        }
      }
    });
  }

  // The first NaN, or else the first of the largest.
  static void ArgMax(const Instruction& i, const T* a, T* out) {
    for (int r = 0; r < i.rows; ++r) {
      V best = Layout::Get(a, r * i.in[0].down);
      Mask where{};
      for (int c = 1; c < i.columns; ++c) {
        const V next = Layout::Get(a, r * i.in[0].down + c * i.in[0].across);
        const Mask better = ~(next <= best) & (best == best);
        best = better ? next : best;
        where = better ? Mask{} + c : where;
      }
      Layout::Set(out, r, (V)where);
    }
  }

  const Program& program_;
  const std::vector<View>& inputs_;
  Layout layout_;
  volatile Bits unknown_zero_ = 0;
  RoutineCalls<T, Layout> calls_;
};

}  // namespace
}  // namespace perpax
