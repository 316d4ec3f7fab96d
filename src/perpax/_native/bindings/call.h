// One call of a routine, in the same form whether it comes from NumPy (module.cc) or JAX (xla.cc).
//
// A call has a few integer settings, and fixed slots for its input and output arrays. An absent
// array leaves its slot empty. _native/call.py builds the call.
#pragma once

#include <algorithm>
#include <chrono>
#include <cstddef>
#include <cstdint>

#include "../dense/operation.h"
#include "../runtime/interface.h"
#include "../runtime/threads.h"
#include "../sparse/analysis.h"

namespace perpax {

struct Call {
  enum Routine : int64_t { kStage, kDense, kSparse };
  static constexpr size_t kSettings = 4, kInputs = Stage::kInputs, kOutputs = Stage::kOutputs;

  int64_t routine;
  int64_t cores;
  // For the first stage: inequalities, multipliers, variational, task.
  // For linear algebra: task, transposed, absolute.
  int64_t settings[kSettings] = {};
  View in[kInputs], out[kOutputs];

  // Returns what is wrong with the arrays, or null once it has run. It may throw std::bad_alloc.
  // The first stage asks `interrupted()` every few hundredths of a second, and stops if so.
  template <class Interrupted>
  const char* Run(const Interrupted& interrupted) const {
    switch (routine) {
      case kStage:
        return RunStage(interrupted);
      case kDense:
        return RunDense();
      case kSparse:
        return RunSparse();
    }
    return "the call is from another version";
  }

 private:
  template <class Interrupted>
  const char* RunStage(const Interrupted& interrupted) const {
    Stage stage;
    std::copy_n(in, kInputs, stage.in);
    std::copy_n(out, kOutputs, stage.out);
    stage.inequalities = settings[0];
    stage.multipliers = settings[1];
    stage.variational = settings[2];
    stage.task = settings[3];
    stage.cores = cores;
    if (const char* fault = stage.Fault()) return fault;

    // The batch is solved in slices, so that Ctrl-C is noticed between them. They grow until each
    // takes about `kSliceTime`.
    constexpr int64_t kFirstSliceCycles = 50'000'000;
    constexpr auto kSliceTime = std::chrono::milliseconds(40);
    using Clock = std::chrono::steady_clock;
    const int64_t batch = stage.batch(), cycles = stage.cycles();
    int64_t slice = cycles ? std::max(kFirstSliceCycles / cycles, 2 * cores) : 1;
    for (int64_t first = 0; first < batch;) {
      const int64_t size = std::min(slice, batch - first);
      const bool is_last = first + size == batch;
      const auto start = is_last ? Clock::time_point() : Clock::now();
      Parallel(cores, size, cycles, [&](int64_t begin, int64_t end) {
        RoutinesOfType(in[Stage::M].type).stage(stage, first + begin, first + end);
      });
      if (is_last || interrupted()) break;
      first += size;
      if (Clock::now() - start < kSliceTime) slice *= 2;
    }
    return nullptr;
  }

  const char* RunDense() const {
    Operation operation;
    std::copy_n(in, Operation::kInputs, operation.in);
    std::copy_n(out, Operation::kOutputs, operation.out);
    return operation.Run(settings[0], settings[1], settings[2], cores);
  }

  const char* RunSparse() const {
    SparseBatch batch{{}, out[0], settings[0], cores, settings[1] != 0, settings[2] != 0};
    std::copy_n(in, SparseBatch::kInputs, batch.in);
    if (const char* fault = batch.Fault()) return fault;
    RoutinesOfType(batch.out.type).sparse(batch);
    return nullptr;
  }
};

}  // namespace perpax
