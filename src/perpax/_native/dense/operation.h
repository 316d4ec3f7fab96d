// Checking and dispatching one operation of dense algebra on a batch, for _linalg/native.py.
// algebra.h describes the layout of the arrays.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>

#include "../runtime/interface.h"
#include "../runtime/threads.h"

namespace perpax {

// The vectors (batch, n) of an operation set the type and the shapes of all its other arrays.
class Operation {
 public:
  // kMultiply    M, index, live, x, offset       gives Mx + offset; an empty offset is zero
  // kFactor      M, index, live, d, keep         gives factors and orders
  // kSubstitute  factors, orders, live, rhs      gives the solution; `live` must be as it was
  enum Task : int64_t { kMultiply, kFactor, kSubstitute };
  static constexpr int kInputs = 5, kOutputs = 2;
  View in[kInputs], out[kOutputs];

  // What is wrong with the arrays, or null once it has run.
  const char* Run(int64_t task, bool transposed, bool absolute, int64_t cores) {
    constexpr const char* kFault = "the arrays of an operation differ in type or shape";
    const View &flags = in[2], &vectors = in[3];
    if (flags.type != '?' || (vectors.type != 'd' && vectors.type != 'f') || vectors.rank != 2 ||
        vectors.dims[0] != flags.count())
      return kFault;
    const Live live(flags.as<bool>(), flags.count());
    const Routines& routines = RoutinesOfType(vectors.type);
    const int64_t n = vectors.last();
    work_.live = &live;
    work_.n = n;
    work_.vectors = vectors.data;
    work_.transposed = transposed;
    work_.absolute = absolute;

    const auto finish = [&](int64_t cycles, auto routine) {
      const int64_t count = n ? live.groups(std::max<int64_t>(work_.lanes, 1)) : 0;
      // LAPACK has its own threads, so its problems count as free and stay on this one.
      Parallel(cores, count, work_.lanes == 1 ? 0 : cycles,
               [&](int64_t begin, int64_t end) { routine(work_, begin, end); });
      return nullptr;
    };
    if (task == kMultiply && TakeMatrices() && TakeOffset() && TakeResult())
      return finish(n * n / 2 + 30, routines.multiply);
    if (task == kFactor && TakeMatrices() && TakeKeep() && TakeFactors(out[0], out[1]))
      return finish(n * n * (n / 8 + 12) + 200, routines.factor);
    if (task == kSubstitute && TakeFactors(in[0], in[1]) && TakeResult())
      return finish(4 * n * n + 100, routines.substitute);
    return kFault;
  }

 private:
  char type() const { return in[3].type; }
  int64_t batch() const { return in[3].last(2); }
  bool Fits(const View& array, char type) const {
    return array.type == type && array.count() == in[3].count();
  }

  bool TakeOffset() {
    if (in[4].count()) work_.offsets = in[4].data;
    return !in[4].count() || Fits(in[4], type());
  }

  bool TakeKeep() {
    work_.keep = in[4].as<bool>();
    return Fits(in[4], '?');
  }

  // The output, with zeros for the problems that are skipped.
  bool TakeResult() {
    if (!Fits(out[0], type())) return false;
    work_.result = out[0].data;
    if (!work_.live->all() && work_.n)
      std::memset(work_.result, 0, out[0].count() * (type() == 'd' ? 8 : 4));
    return true;
  }

  bool TakeMatrices() {
    const View &M = in[0], &index = in[1];
    work_.matrices = M.data;
    work_.index = index.as<int32_t>();
    work_.shared = index.count() == 1;
    return M.type == type() && M.rank == 3 && M.last() == work_.n && M.last(2) == work_.n &&
           index.type == 'i' && (work_.shared || index.count() == batch()) &&
           std::all_of(work_.index, work_.index + index.count(),
                       [&](int32_t b) { return b >= 0 && b < M.last(3); });
  }

  bool TakeFactors(const View& factors, const View& orders) {
    const int64_t n = work_.n, lanes = factors.last(), groups = factors.last(3);
    work_.lanes = lanes;
    work_.factors = factors.data;
    work_.orders = orders.as<int32_t>();
    return factors.type == type() && orders.type == 'i' &&
           (lanes == 1 || lanes * (type() == 'd' ? 8 : 4) == kUsualVectorBytes) &&
           factors.last(2) == n * (n + 1) && groups * lanes >= batch() &&
           orders.count() == groups * lanes * (2 * n + 2);
  }

  Algebra work_{};
};

}  // namespace perpax
