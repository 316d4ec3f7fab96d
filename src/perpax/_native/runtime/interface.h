// The types that the bindings share with the routines: arrays, batches, and the table of routines
// for each instruction set.
//
// Every array is row-major and belongs to the caller. A batch has its problems along the leading
// axes, and an input may have length 1 there to be shared by all of them.
#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>
#include <vector>

namespace perpax {

enum Status : int32_t {
  kSolved = 0,
  kInfeasible = 1,
  kUnbounded = 2,
  kMaxIter = 6,
  kStalled = 7,
  kInvalid = 8,
};

// Whether Python has more to do for a problem: to run a later stage, or to name the fault in its
// input.
inline bool IsLeft(int32_t status) { return status >= kStalled; }

// The width of a vector outside the interpreter, which uses the width of the registers.
constexpr int kUsualVectorBytes = 32;
constexpr int kLapackFrom = 385;  // From this size on LAPACK is faster. It uses its own threads.

// A view of a row-major array. Its type is 'd', 'f', 'i' or 'l' for float64, float32, int32 or
// int64, '?' for bool, and 0 if the array is absent.
struct View {
  void* data = nullptr;
  char type = 0;
  int rank = 0;
  const int64_t* dims = nullptr;

  explicit operator bool() const { return type; }
  template <class T>
  T* as() const {
    return static_cast<T*>(data);
  }
  // The length of axis -k. A number counts as an array of one.
  int64_t last(int k = 1) const { return rank < k ? 1 : dims[rank - k]; }
  int64_t count(int without = 0) const {
    int64_t product = 1;
    for (int axis = 0; axis < rank - without; ++axis) product *= dims[axis];
    return product;
  }
};

// A batch for Auto's first stage. The leading axes of each input broadcast to those of x.
struct Stage {
  enum Input { M, q, lower, upper, x0, A, b, tol, max_iter, kInputs };
  enum Output { x, s, certificate, residual, status, iterations, kOutputs };
  View in[kInputs], out[kOutputs];
  int64_t inequalities = 0;  // the leading rows of A
  int64_t multipliers = 0;   // the trailing unknowns of an M that already holds its constraints
  bool variational = false;
  // kMeasure computes the error of x0, and kProve tests whether it is a certificate.
  enum Task : int64_t { kFirstStage, kLastResort, kMeasure, kProve };
  int64_t task = kFirstStage;
  int64_t cores = 1;

  static int ProblemAxes(int input) { return input == M || input == A ? 2 : 1; }
  int64_t size() const { return out[x].last(); }
  int64_t batch() const { return out[x].count(1); }
  // A rough cost of one problem, which decides how many threads to use. Zero means one thread.
  int64_t cycles() const {
    return size() >= kLapackFrom ? 0 : size() * size() * (size() / 12 + 8) + 400;
  }

  // What is wrong with the types and shapes, or null.
  const char* Fault() const {
    const char type = in[M].type;
    if (type != 'd' && type != 'f') return "M must be float32 or float64";
    const int64_t n = in[M].last(), m = in[A] ? in[A].last(2) : 0;
    if (in[M].rank < 2 || in[M].last(2) != n || n < 1) return "M has a wrong shape";
    constexpr int64_t kLargest = 46'000;  // its square still fits in an int
    if (n + m > kLargest) return "a dense problem may have at most 46,000 unknowns and constraints";
    if (!in[q] || in[q].rank < 1 || in[q].last() != n) return "q does not fit M";
    if (bool(in[A]) != bool(in[b]) || bool(in[lower]) != bool(in[upper]))
      return "A and b, and lower and upper, must come in pairs";
    if (in[A] && (in[A].rank < 2 || in[A].last() != n || in[b].last() != m))
      return "A does not fit";
    for (int bound : {lower, upper})
      if (in[bound].rank && in[bound].last() != n) return "a bound does not fit M";
    if (in[x0] && in[x0].last() != n && in[x0].last() != n + m) return "x0 does not fit M";
    if (in[tol].last() != 1 || in[max_iter].last() != 1) return "a limit is not one number";
    if (inequalities < 0 || inequalities > m || multipliers < 0 || multipliers > n)
      return "a count of constraints is out of range";
    for (int o = 0; o < kOutputs; ++o) {
      if (out[o].type != (o < status ? type : 'i')) return "an output has a wrong type";
      if (size() != n + m || out[o].count() != batch() * (o < residual ? n + m : 1))
        return "an output has a wrong shape";
    }
    for (int i = 0; i < kInputs; ++i) {
      if (in[i] && in[i].type != type) return "the inputs differ in type";
      for (int k = 1; k <= in[i].rank - ProblemAxes(i); ++k) {
        const int64_t length = in[i].last(ProblemAxes(i) + k);
        if (k >= out[x].rank || (length != 1 && length != out[x].last(1 + k)))
          return "the batch axes do not broadcast";
      }
    }
    return nullptr;
  }
};

// The unfinished problems of a batch, packed into groups that fill the lanes.
class Live {
 public:
  Live(const bool* flags, int64_t batch) : batch_(batch), rows_(new int32_t[batch + 1]) {
    for (int64_t b = 0; b < batch; ++b) {
      rows_[size_] = b;
      size_ += flags[b];
    }
  }
  bool all() const { return size_ == batch_; }
  int64_t groups(int width) const { return (size_ + width - 1) / width; }
  // Spare lanes repeat the last problem.
  int64_t operator[](int64_t i) const { return rows_[std::min(i, size_ - 1)]; }

 private:
  int64_t batch_, size_ = 0;
  std::unique_ptr<int32_t[]> rows_;
};

// One operation of linear algebra on a batch. Each uses the fields that it needs.
struct Algebra {
  const Live* live;
  int64_t n, lanes;
  const void *matrices, *vectors, *offsets;  // `vectors` is x, d or the right side
  const int32_t* index;                      // problem b has matrix index[b], or all have index[0]
  bool shared, transposed, absolute;
  const bool* keep;
  void *factors, *result;
  int32_t* orders;
};

struct ProgramBatch;
struct SparseBatch;

// Each routine works on the items [begin, end) of its batch.
struct Routines {
  void (*stage)(const Stage&, int64_t begin, int64_t end);
  void (*multiply)(const Algebra&, int64_t begin, int64_t end);
  void (*factor)(const Algebra&, int64_t begin, int64_t end);
  void (*substitute)(const Algebra&, int64_t begin, int64_t end);
  void (*sparse)(const SparseBatch&);  // the whole batch
};

// Each function takes problems from the batch until none is left.
struct Interpreting {
  void (*alone)(const ProgramBatch&);
  void (*in_lanes)(const ProgramBatch&);
  int lanes;
};

template <class Functions>
struct InBothPrecisions {
  Functions singles, doubles;
  const Functions& of(char type) const { return type == 'd' ? doubles : singles; }
};

// The same source is compiled once for each instruction set, by a file with that set in its name.
InBothPrecisions<Routines> BaselineRoutines(), Avx2Routines();
InBothPrecisions<Interpreting> BaselineInterpreter(), Avx2Interpreter(), Avx512Interpreter();

struct InstructionSet {
  const char* name;
  InBothPrecisions<Routines> routines;
  InBothPrecisions<Interpreting> interpreter;
};

// Those that this processor can run, from the oldest. Only the interpreter gains from AVX-512.
inline const std::vector<InstructionSet>& InstructionSets() {
  static const auto* sets = [] {  // never destroyed, as a helper thread may still run at exit
    auto* found =
        new std::vector<InstructionSet>{{"baseline", BaselineRoutines(), BaselineInterpreter()}};
#ifdef __x86_64__
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return found;
    found->push_back({"AVX2", Avx2Routines(), Avx2Interpreter()});
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl"))
      found->push_back({"AVX-512", Avx2Routines(), Avx512Interpreter()});
#endif
    return found;
  }();
  return *sets;
}

// The newest, unless module.cc has been told to use another.
inline const InstructionSet*& InstructionSetInUse() {
  static const InstructionSet* set = &InstructionSets().back();
  return set;
}

inline const Routines& RoutinesOfType(char type) {
  return InstructionSetInUse()->routines.of(type);
}

// SciPy's routines, whose addresses module.cc is given, so that this library links against nothing.
template <class T>
struct LapackRoutines {
  static inline void (*getrf)(int*, int*, T*, int*, int*, int*);
  static inline void (*getrs)(const char*, int*, int*, const T*, int*, int*, T*, int*, int*);
  static inline void (*potrf)(const char*, int*, T*, int*, int*);
  static inline void (*potrs)(const char*, int*, int*, const T*, int*, T*, int*, int*);
};

struct Blas {
  static inline void (*gemm)(const char*, const char*, int*, int*, int*, double*, const double*,
                             int*, const double*, int*, double*, double*, int*);
};

}  // namespace perpax
