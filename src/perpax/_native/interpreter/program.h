// A program for one problem, as _interpreter/assembly.py writes it, and a batch to run it on.
#pragma once

#include "../runtime/interface.h"

// Entrywise operations on the operands a, b and c. Each is a vector of floats, and A, B and C are
// the same bits as integers. A truth value is an integer, with all bits set or none.
// clang-format off
#define PERPAX_ENTRYWISE(X)                                                                      \
  X(copy, 1, a) X(select, 3, (A & B) | (~A & C)) X(and, 2, A & B) X(or, 2, A | B) X(xor, 2, A ^ B) \
  X(add, 2, a + b) X(sub, 2, a - b) X(mul, 2, a * b) X(div, 2, a / b) X(neg, 1, -a)              \
  X(abs, 1, Abs(a)) X(sqrt, 1, Root(a)) X(max, 2, MaxOrNan(a, b)) X(min, 2, MinOrNan(a, b))      \
  X(lt, 2, a < b) X(le, 2, a <= b) X(eq, 2, a == b) X(ne, 2, a != b)                             \
  X(is_finite, 1, Abs(a) < kInf)                                                                 \
  X(int_add, 2, Unsigned(A) + Unsigned(B)) X(int_sub, 2, Unsigned(A) - Unsigned(B))              \
  X(int_mul, 2, Unsigned(A) * Unsigned(B)) X(int_div, 2, Quotient(A, B))                         \
  X(unsigned_div, 2, (Mask)(Unsigned(A) / Unsigned(B | (B == 0))) | (B == 0))                    \
  X(int_lt, 2, A < B) X(int_le, 2, A <= B) X(int_eq, 2, A == B) X(int_ne, 2, A != B)             \
  X(to_float, 1, __builtin_convertvector(A, V)) X(to_int, 1, Truncated(a))

// Those that the C library does a lane at a time: JAX's name, and its own call.
#define PERPAX_BY_LANE(X)                                                                        \
  X(floor, floor(a)) X(ceil, ceil(a)) X(rem, fmod(a, b)) X(pow, pow(a, b)) X(cbrt, cbrt(a))      \
  X(exp, exp(a)) X(expm1, expm1(a)) X(log, log(a)) X(log1p, log1p(a)) X(erf, erf(a))             \
  X(sin, sin(a)) X(cos, cos(a)) X(tan, tan(a)) X(tanh, tanh(a)) X(atan, atan(a))                 \
  X(atan2, atan2(a, b)) X(asin, asin(a)) X(acos, acos(a)) X(sinh, sinh(a)) X(cosh, cosh(a))      \
  X(asinh, asinh(a)) X(acosh, acosh(a)) X(atanh, atanh(a)) X(exp2, exp2(a)) X(log2, log2(a))     \
  X(erfc, erfc(a)) X(lgamma, LogGamma(a)) X(digamma, Digamma(a))                                 \
  X(round_away, round(a)) X(round_to_even, nearbyint(a))

// Each combines the entries of a row two at a time.
#define PERPAX_REDUCTIONS(X)                                                                     \
  X(reduce_sum, a + b) X(reduce_prod, a * b) X(reduce_and, A & B) X(reduce_or, A | B)            \
  X(reduce_max, MaxOrNan(a, b)) X(reduce_min, MinOrNan(a, b))                                    \
  X(reduce_int_sum, Unsigned(A) + Unsigned(B)) X(reduce_int_prod, Unsigned(A) * Unsigned(B))     \
  X(reduce_int_max, A > B ? A : B) X(reduce_int_min, A < B ? A : B)

#define PERPAX_OTHERS(X)                                                                         \
  X(argmax) X(dot) X(collect) X(take) X(put) X(put_add) X(store) X(lu) X(lower_solve)            \
  X(unit_lower_solve) X(factor) X(substitute) X(stage) X(jump) X(jump_if_none)
// clang-format on

#define PERPAX_OPERATIONS(X) \
  PERPAX_ENTRYWISE(X) PERPAX_BY_LANE(X) PERPAX_REDUCTIONS(X) PERPAX_OTHERS(X)

namespace perpax {

#define PERPAX_CODE(name, ...) k_##name,
enum Code : int32_t { PERPAX_OPERATIONS(PERPAX_CODE) };
#define PERPAX_NAME(name, ...) #name " "
constexpr char kOperationNames[] = PERPAX_OPERATIONS(PERPAX_NAME);

// Addresses count entries from the start of a frame. The result is rows x columns, contiguous.
struct Instruction {
  struct Operand {
    int32_t at, down, across;
  };
  int32_t operation, out, rows, columns;
  int32_t extra;  // a length, a place in `table`, or how far to jump
  Operand in[3];
};

// It sets up a frame once. Then each problem goes through: before; while (test) body; after.
struct Program {
  enum Section { kSetUp, kBefore, kTest, kBody, kAfter, kSections };
  struct Header {
    int32_t starts[kSections + 1];
    int32_t frame;           // its length
    int32_t goes_on, mask;   // the test's result, and which lanes hold a problem
    int32_t places;          // in `table`: the address of each input, then of each output
    int32_t state, carried;  // in `table`: the addresses that outlive `before`, and their number
    int32_t largest;         // the most unknowns of a factorisation or a stage
  };
  const Header* header;
  const Instruction* code;
  const int32_t* table;
  const int64_t* constants;  // the bits of the first entries of a frame
  int64_t constant_count;
};

struct ProgramBatch {
  Program program;
  std::vector<View> in, out;  // `depth` leading axes are the batch; those of `in` broadcast
  int depth;
  const int32_t* chosen;  // the problems to run, or null for all
  int64_t count;
  mutable std::atomic<int64_t> next{0};
};

}  // namespace perpax
