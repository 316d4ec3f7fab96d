// Auto's first stage and its last resort for a batch, as _auto/first_stage.py defines them. Each
// thread has one `Solver`, which takes its problems in turn and writes their rows of the outputs.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <optional>

#include "../dense/elimination.h"
#include "../runtime/interface.h"
#include "../runtime/memory.h"
#include "../runtime/vectors.h"
#include "accuracy.h"
#include "block_steps.h"
#include "constants.h"
#include "pivoting.h"
#include "problem.h"
#include "reduction.h"

namespace perpax {
namespace {

template <class T, int kRegisters>
class Solver {
 public:
  Solver(const Stage& stage, Arena& arena)
      : stage_(stage),
        p_(stage, arena),
        matrix_(arena.Take<T>(size_t(p_.n + 1) * Elimination<T>::Stride(p_.n))),
        test_(p_, arena),
        blocks_(p_, test_, matrix_, arena),
        pivoting_(p_, test_, matrix_, arena) {
    const bool bordered = p_.n > stage.in[Stage::M].last();
    if (bordered && stage.in[Stage::lower] && p_.n <= kEliminatesUpTo<T>)
      reduction_.emplace(stage, arena);
  }

  void Solve(int64_t b) {
    const int n = p_.n;
    const bool valid = p_.Load(b);
    if (valid) Decide(/*measures_each_iteration=*/false);
    // After running out of iterations, the answer must be the best point on the way. Only the end
    // of a path is normally measured, so the solve is repeated with every iteration measured.
    if (valid && Verdict() == kMaxIter) Decide(true);
    const Status status = valid ? Verdict() : kInvalid;
    const bool proved = status == kInfeasible || status == kUnbounded;
    const T* vectors[] = {valid ? test_.best_x : nullptr, valid ? test_.best_s : nullptr,
                          proved ? pivoting_.certificate.y : nullptr};
    for (int o = Stage::x; o <= Stage::certificate; ++o) {
      T* to = stage_.out[o].template as<T>() + b * n;
      if (vectors[o])
        std::memcpy(to, vectors[o], n * sizeof(T));
      else
        std::memset(to, 0, n * sizeof(T));
    }
    stage_.out[Stage::residual].template as<T>()[b] = valid ? test_.best : Vectors<T>::kInf;
    stage_.out[Stage::status].template as<int32_t>()[b] = status;
    stage_.out[Stage::iterations].template as<int32_t>()[b] = valid ? test_.iterations : 0;
  }

 private:
  Status Verdict() const {
    if (test_.solved()) return kSolved;
    if (pivoting_.refuted)
      return stage_.variational && p_.primal == p_.n ? kUnbounded : kInfeasible;
    return test_.out_of_iterations() ? kMaxIter : kStalled;
  }

  void Decide(bool measures_each_iteration) {
    test_.Reset();
    pivoting_.refuted = false;
    pivoting_.measures_each_iteration = measures_each_iteration;
    switch (stage_.task) {
      case Stage::kMeasure:
        test_.Offer(p_.x0, 0);
        return;
      case Stage::kProve:
        std::copy_n(p_.x0, p_.n, pivoting_.certificate.y);
        pivoting_.refuted = pivoting_.certificate.Polish();
        return;
      case Stage::kLastResort:
        LastResort();
        break;
      default:
        FirstStage();
    }
    if (!test_.solved()) test_.Offer(p_.origin, 1);
  }

  void FirstStage() {
    const bool constrained = p_.primal < p_.n;
    const int steps =
        constrained ? 0 : std::min<int>(p_.n * p_.n / kBlockStepCost<T>, kMostBlockSteps<T>);
    const int warm_steps = constrained ? kConstrainedWarmSteps<T> : kWarmSteps<T>;
    const bool are_enough = steps >= kEnoughForAny<T> ||
                            (steps >= kEnoughIfPositive<T> && blocks_.DiagonalIsPositive());
    if (p_.warm() || are_enough)
      blocks_.Run(p_.warm() ? std::max(steps, warm_steps) : steps,
                  /*needs_early_progress=*/!p_.warm() && p_.n <= kPivotsFirstUpTo<T>);
    if (reduction_ && !test_.solved()) reduction_->Try(p_, test_);
    if (p_.n <= kPivotsFirstUpTo<T> && !test_.solved()) pivoting_.Run(0, kFirstCovers<T>);
  }

  void LastResort() {
    const int first = p_.n <= kPivotsFirstUpTo<T> ? kFirstCovers<T> : 0;
    if (p_.n <= kPivotsUpTo<T> && !test_.out_of_iterations())
      pivoting_.Run(first, p_.n <= kAllTriesUpTo<T> ? Cover<T>::Count() : first + kFirstCovers<T>);
    if (Verdict() == kStalled) blocks_.Enumerate();
  }

  const Stage& stage_;
  Problem<T, kRegisters> p_;
  T* matrix_;  // the tableau, or a block of M
  ErrorTest<T, kRegisters> test_;
  BlockSteps<T, kRegisters> blocks_;
  Pivoting<T, kRegisters> pivoting_;
  std::optional<Reduction<T>> reduction_;
};

template <class T, int kRegisters>
void RunSolver(const Stage& stage, int64_t begin, int64_t end) {
  Arena sizes;  // a first solver, with no memory, measures how much the real one needs
  Solver<T, kRegisters>(stage, sizes);
  const Scratch scratch(sizes.used);
  Arena arena{scratch.get()};
  Solver<T, kRegisters> solver(stage, arena);
  for (int64_t b = begin; b < end; ++b) solver.Solve(b);
}

template <class T, bool kBySize>
void RunStage(const Stage& stage, int64_t begin, int64_t end) {
  if constexpr (kBySize) {
    switch (Vectors<T>::Padded(stage.size()) / Vectors<T>::kWidth) {
      case 1:
        return RunSolver<T, 1>(stage, begin, end);
      case 2:
        return RunSolver<T, 2>(stage, begin, end);
      case 3:
        return RunSolver<T, 3>(stage, begin, end);
      case 4:
        return RunSolver<T, 4>(stage, begin, end);
    }
  }
  RunSolver<T, 0>(stage, begin, end);
}

}  // namespace
}  // namespace perpax
