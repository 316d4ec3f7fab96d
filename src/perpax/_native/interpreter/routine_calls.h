// The instructions that call other native routines, which take one problem as plain arrays.
//
// At `extra` in the program's table, each has its settings and then the address of each input, or
// -1 for one that is absent. Its only operand is the mask of the lanes to work on.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <vector>

#include "../runtime/interface.h"
#include "../runtime/vectors.h"
#include "../sparse/analysis.h"
#include "layouts.h"
#include "program.h"

namespace perpax {
namespace {

template <class T, class Layout>
class RoutineCalls : Vectors<T> {
  PERPAX_USE_VECTORS;
  static constexpr int kLanes = Layout::kLanes;
  static constexpr char kType = sizeof(T) == 8 ? 'd' : 'f';

 public:
  explicit RoutineCalls(const ProgramBatch& batch) : batch_(batch) {}

  // Auto's first stage. The result is x, s, the certificate, the residual, the status and the
  // count.
  void FirstStage(const Instruction& i, T* f) {
    const int32_t *settings = batch_.program.table + i.extra, *addresses = settings + 4;
    const int64_t n = settings[0], dims[] = {n, n};
    Stage stage;
    stage.multipliers = settings[1];
    stage.variational = settings[2];
    stage.task = settings[3];
    int32_t counts[2];
    stage.out[Stage::status] = {counts, 'i'};
    stage.out[Stage::iterations] = {counts + 1, 'i'};
    for (int l = 0; l < kLanes; ++l) {
      if (!IsChosen(i, f, l)) continue;
      for (int k = 0; k < Stage::kInputs; ++k) {
        if (addresses[k] < 0) continue;
        const int rank = k == Stage::M ? 2 : k < Stage::tol ? 1 : 0;
        stage.in[k] = {nullptr, kType, rank, dims};
        Lend(stage.in[k], k, f, addresses[k], l);
      }
      T* results = Results(i, f);
      for (int o = 0; o < Stage::status; ++o)
        stage.out[o] = {results + o * n, kType, o < Stage::residual ? 1 : 0, dims};
      RoutinesOfType(kType).stage(stage, 0, 1);
      std::copy_n(counts, 2, results + 3 * n + 1);
      Keep(i, results, f, l);
    }
  }

  // A product or a solve with a sparse matrix.
  void Sparse(const Instruction& i, T* f) {
    using S = SparseBatch;
    const int32_t *settings = batch_.program.table + i.extra, *addresses = settings + 4;
    const int64_t of_matrix[] = {1, settings[0]}, of_vector[] = {1, i.columns}, one[] = {1, 1};
    S call{{}, {}, settings[1], /*cores=*/1, settings[2] != 0, settings[3] != 0};
    for (int l = 0; l < kLanes; ++l) {
      if (!IsChosen(i, f, l)) continue;
      for (int k = 0; k < S::kInputs; ++k) {
        if (addresses[k] < 0) continue;
        const bool is_index = k == S::rows || k == S::columns,
                   is_mask = k == S::live || k == S::keep;
        const int64_t* dims = k < S::live ? of_matrix : k == S::live ? one : of_vector;
        call.in[k] = {nullptr, is_index ? 'i' : is_mask ? '?' : kType, 2, dims};
        Lend(call.in[k], k, f, addresses[k], l);
      }
      call.out = {Results(i, f), kType, 2, of_vector};
      if (const char* fault = call.Fault()) {
        batch_.fault = fault;
        std::fill_n(call.out.template as<T>(), i.columns, T(NAN));
      } else {
        RoutinesOfType(kType).sparse(call);
      }
      Keep(i, call.out.template as<T>(), f, l);
    }
  }

 private:
  static bool IsChosen(const Instruction& i, const T* f, int l) {
    return ((Mask)Layout::Get(f, i.in[0].at))[l];
  }

  // Points input k at the entries of lane l, or at a copy of them if they are not as it needs them.
  void Lend(View& view, int k, T* f, int64_t address, int l) {
    T* from = f + address * kLanes + l;
    if (view.type == kType && kLanes == 1)
      view.data = from;
    else if (view.type == kType)
      view.data = Copy<T, T>(k, from, view.count());
    else if (view.type == 'i')
      view.data = Copy<Bits, int32_t>(k, from, view.count());
    else
      view.data = Copy<Bits, bool>(k, from, view.count());
  }

  template <class Stored, class Needed>
  Needed* Copy(int k, const T* from, int64_t count) {
    copies_[k].resize(count * sizeof(Needed));
    Needed* to = reinterpret_cast<Needed*>(copies_[k].data());
    for (int64_t e = 0; e < count; ++e) {
      Stored entry;
      std::memcpy(&entry, from + e * kLanes, sizeof entry);
      to[e] = entry;
    }
    return to;
  }

  // Where a routine is to write. `Keep` then moves that into lane l.
  T* Results(const Instruction& i, T* f) {
    if (kLanes == 1) return f + i.out;
    results_.resize(i.columns);
    return results_.data();
  }

  static void Keep(const Instruction& i, const T* results, T* f, int l) {
    for (int64_t e = 0; e < i.columns && kLanes > 1; ++e) f[(i.out + e) * kLanes + l] = results[e];
  }

  const ProgramBatch& batch_;
  std::vector<char> copies_[Stage::kInputs];
  std::vector<T> results_;
};

}  // namespace
}  // namespace perpax
