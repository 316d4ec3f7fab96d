// The format of a program, as _interpreter/encoding.py writes it, and the list of its operations.
//
// A program is four arrays of integers: a header, the instructions, a table of further operands,
// and the bits of the constants.
#pragma once

#include <atomic>
#include <cstdint>
#include <vector>

#include "../runtime/interface.h"

// Entrywise operations on the operands a to d. Each is a vector of floats, and A, B and C are
// the same bits as integers. A boolean is an integer, with all bits set or none.
// clang-format off
#define PERPAX_ENTRYWISE(X)                                                                      \
  X(copy, 1, a) X(select, 3, Select(A, b, c)) X(and, 2, A & B) X(or, 2, A | B) X(xor, 2, A ^ B) \
  X(add, 2, a + b) X(sub, 2, a - b) X(mul, 2, a * b) X(div, 2, a / b) X(neg, 1, -a)              \
  X(abs, 1, Abs(a)) X(sqrt, 1, Root(a)) X(max, 2, MaxOrNan(a, b)) X(min, 2, MinOrNan(a, b))      \
  X(lt, 2, a < b) X(le, 2, a <= b) X(eq, 2, a == b) X(ne, 2, a != b)                             \
  X(is_finite, 1, Abs(a) < kInf)                                                                 \
  X(int_add, 2, Unsigned(A) + Unsigned(B)) X(int_sub, 2, Unsigned(A) - Unsigned(B))              \
  X(int_mul, 2, Unsigned(A) * Unsigned(B)) X(int_div, 2, Quotient(A, B))                         \
  X(unsigned_div, 2, (Mask)(Unsigned(A) / Unsigned(B | (B == 0))) | (B == 0))                    \
  X(int_lt, 2, A < B) X(int_le, 2, A <= B) X(int_eq, 2, A == B) X(int_ne, 2, A != B)             \
  X(to_float, 1, __builtin_convertvector(A, V)) X(to_int, 1, Truncated(a))                      \
  X(int_max, 2, A > B ? A : B) X(int_min, 2, A < B ? A : B)                                      \
  X(wrap, 3, ((Unsigned(A) - Unsigned(B)) & Unsigned(C)) + Unsigned(B))

// Two of those in one instruction, which _interpreter/peephole.py finds by these names. A product is
// rounded before it is added, so that a result does not depend on whether the two were joined.
#define PERPAX_FUSED(X)                                                                          \
  X(mul_then_add, 3, rounded(a * b) + c) X(mul_then_sub, 3, rounded(a * b) - c)                  \
  X(mul_then_rsub, 3, c - rounded(a * b)) X(mul_then_mul, 3, a * b * c)                          \
  X(mul_then_div, 3, a * b / c) X(div_then_add, 3, a / b + c) X(div_then_sub, 3, a / b - c)      \
  X(div_then_mul, 3, a / b * c) X(add_then_add, 3, a + b + c) X(add_then_mul, 3, (a + b) * c)    \
  X(sub_then_mul, 3, (a - b) * c) X(sub_then_div, 3, (a - b) / c)                                \
  X(lt_then_select, 4, a < b ? c : d) X(le_then_select, 4, a <= b ? c : d)                       \
  X(is_finite_then_select, 3, Abs(a) < kInf ? b : c) X(and_then_select, 4, Select(A & B, c, d))  \
  X(lt_then_and, 3, (a < b) & C) X(le_then_and, 3, (a <= b) & C)                                 \
  X(and_then_and, 3, A & B & C) X(xor_then_and, 3, (A ^ B) & C)

// Those of the C library: JAX's name, which is also libmvec's if it has one, and the call.
#define PERPAX_OF_LIBRARY(X)                                                                     \
  X(floor, 1, floor(a)) X(ceil, 1, ceil(a)) X(rem, 2, fmod(a, b))                                \
  X(pow, 2, pow(a, b)) X(cbrt, 1, cbrt(a)) X(exp, 1, exp(a))                                     \
  X(expm1, 1, expm1(a)) X(log, 1, log(a)) X(log1p, 1, log1p(a))                                  \
  X(erf, 1, erf(a)) X(sin, 1, sin(a)) X(cos, 1, cos(a))                                          \
  X(tan, 1, tan(a)) X(tanh, 1, tanh(a)) X(atan, 1, atan(a))                                      \
  X(atan2, 2, atan2(a, b)) X(asin, 1, asin(a)) X(acos, 1, acos(a))                               \
  X(sinh, 1, sinh(a)) X(cosh, 1, cosh(a)) X(asinh, 1, asinh(a))                                  \
  X(acosh, 1, acosh(a)) X(atanh, 1, atanh(a)) X(exp2, 1, exp2(a))                                \
  X(log2, 1, log2(a)) X(erfc, 1, erfc(a)) X(lgamma, 1, LogGamma(a))                              \
  X(digamma, 1, Digamma(a)) X(round_away, 1, round(a)) X(round_to_even, 1, nearbyint(a))

// Each combines the entries of a row two at a time.
#define PERPAX_REDUCTIONS(X)                                                                     \
  X(reduce_sum, a + b) X(reduce_prod, a * b) X(reduce_and, A & B) X(reduce_or, A | B)            \
  X(reduce_max, MaxOrNan(a, b)) X(reduce_min, MinOrNan(a, b))                                    \
  X(reduce_int_sum, Unsigned(A) + Unsigned(B)) X(reduce_int_prod, Unsigned(A) * Unsigned(B))     \
  X(reduce_int_max, A > B ? A : B) X(reduce_int_min, A < B ? A : B)

// The same with an entrywise operation first: its operands, its formula, and the reduction's.
#define PERPAX_FUSED_REDUCTIONS(X)                                                               \
  X(abs_then_reduce_max, 1, Abs(a), MaxOrNan(a, b))                                              \
  X(mul_then_reduce_sum, 2, rounded(a * b), a + b)

#define PERPAX_OTHERS(X)                                                                         \
  X(load) X(mul_shared) X(argmax) X(dot) X(collect) X(take) X(put) X(put_add) X(store) X(lu)     \
  X(lower_solve) X(unit_lower_solve) X(factor) X(substitute) X(stage) X(sparse) X(jump)          \
  X(jump_if_none)
// clang-format on

#define PERPAX_OPERATIONS(X) \
  PERPAX_ENTRYWISE(X)        \
  PERPAX_FUSED(X)            \
  PERPAX_REDUCTIONS(X) PERPAX_FUSED_REDUCTIONS(X) PERPAX_OF_LIBRARY(X) PERPAX_OTHERS(X)

namespace perpax {

#define PERPAX_CODE(name, ...) k_##name,
enum Code : int32_t { PERPAX_OPERATIONS(PERPAX_CODE) };
#define PERPAX_NAME(name, ...) #name " "
constexpr char kOperationNames[] = PERPAX_OPERATIONS(PERPAX_NAME);

// Addresses count entries from the start of a frame. The result is rows x columns, contiguous.
struct Instruction {
  struct Operand {
    int32_t at, down, across;
    int32_t input;  // negative in the frame; else the shared input from whose start `at` counts
  };
  int32_t operation, out, rows, columns;
  int32_t extra;  // a length, a place in `table`, or how far to jump
  Operand in[4];
};

// It sets up a frame once. Then each problem goes through: before; while (test) body; after.
struct Program {
  enum Section { kSetUp, kBefore, kTest, kBody, kAfter, kSections };
  struct Header {
    int32_t starts[kSections + 1];
    int32_t frame;          // its length
    int32_t fixed;          // the length of its leading part, which only the set-up writes
    int32_t goes_on, mask;  // the test's result, and which lanes hold a problem
    // What a problem brings into the loop, and takes out of it. At each of these places in `table`
    // is a count, and then the address and the length of that many blocks.
    int32_t admitted, retired;
    int32_t largest;  // the most unknowns of a factorisation or a stage
  };
  const Header* header;
  const Instruction* code;
  // It starts with the address of each input, or -1 if no problem loads it, and of each output.
  const int32_t* table;
  const int64_t* constants;  // the bits of the first entries of a frame
  int64_t constant_count;
};

struct ProgramBatch {
  Program program;
  std::vector<View> in{}, out{};  // `depth` leading axes are the batch; those of `in` broadcast
  int depth = 0;
  const int32_t* chosen = nullptr;  // the problems to run, or null for all
  int64_t count = 0;
  mutable std::atomic<int64_t> next{0};
  mutable std::atomic<const char*> fault{nullptr};  // why a routine refused its arrays
};

}  // namespace perpax
