// Auto's first stage and last resort for a batch, as _auto/first_stage.py defines them.
#pragma once

#include "block_steps.h"
#include "pivoting.h"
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
        judge_(p_, arena),
        blocks_(p_, judge_, matrix_, arena),
        pivoting_(p_, judge_, matrix_, arena) {
    const bool bordered = p_.n > stage.in[Stage::M].last();
    if (bordered && stage.in[Stage::lower] && p_.n <= kEliminatesUpTo<T>)
      reduction_.emplace(stage, arena);
  }

  void Solve(int64_t b) {
    const int n = p_.n;
    const bool valid = p_.Load(b);
    if (valid) Decide(/*watchful=*/false);
    // Out of iterations, the caller is owed the best point on the way, so go over it again.
    if (valid && Verdict() == kMaxIter) Decide(true);
    const Status status = valid ? Verdict() : kInvalid;
    const bool proved = status == kInfeasible || status == kUnbounded;
    const T* vectors[] = {valid ? judge_.best_x : nullptr, valid ? judge_.best_s : nullptr,
                          proved ? pivoting_.certificate.y : nullptr};
    for (int o = Stage::x; o <= Stage::certificate; ++o) {
      T* to = stage_.out[o].template as<T>() + b * n;
      vectors[o] ? std::memcpy(to, vectors[o], n * sizeof(T)) : std::memset(to, 0, n * sizeof(T));
    }
    stage_.out[Stage::residual].template as<T>()[b] = valid ? judge_.best : Vectors<T>::kInf;
    stage_.out[Stage::status].template as<int32_t>()[b] = status;
    stage_.out[Stage::iterations].template as<int32_t>()[b] = valid ? judge_.iterations : 0;
  }

 private:
  Status Verdict() const {
    if (judge_.solved()) return kSolved;
    if (pivoting_.refuted)
      return stage_.variational && p_.primal == p_.n ? kUnbounded : kInfeasible;
    return judge_.spent() ? kMaxIter : kStalled;
  }

  void Decide(bool watchful) {
    judge_.Reset();
    pivoting_.refuted = false, pivoting_.watchful = watchful;
    if (stage_.task == Stage::kMeasure) return void(judge_.Offer(p_.x0, 0));
    if (stage_.task == Stage::kProve) {
      std::copy_n(p_.x0, p_.n, pivoting_.certificate.y);
      return void(pivoting_.refuted = pivoting_.certificate.Polish());
    }
    stage_.task == Stage::kLastResort ? LastResort() : FirstStage();
    if (!judge_.solved()) judge_.Offer(p_.origin, 1);
  }

  void FirstStage() {
    const bool constrained = p_.primal < p_.n;
    const int worth =
        constrained ? 0 : std::min<int>(p_.n * p_.n / kBlockStepCost<T>, kMostBlockSteps<T>);
    const int warm_steps = constrained ? kConstrainedWarmSteps<T> : kWarmSteps<T>;
    if (p_.warm() || (worth >= kEnoughIfPositive<T> &&
                      (worth >= kEnoughForAny<T> || blocks_.DiagonalIsPositive())))
      blocks_.Run(p_.warm() ? std::max<int>(worth, warm_steps) : worth,
                  !p_.warm() && p_.n <= kPivotsFirstUpTo<T>);
    if (reduction_ && !judge_.solved()) reduction_->Try(p_, judge_);
    if (p_.n <= kPivotsFirstUpTo<T> && !judge_.solved()) pivoting_.Run(0, kFirstCovers<T>);
  }

  void LastResort() {
    const int first = p_.n <= kPivotsFirstUpTo<T> ? kFirstCovers<T> : 0;
    if (p_.n <= kPivotsUpTo<T> && !judge_.spent())
      pivoting_.Run(first, p_.n <= kAllTriesUpTo<T> ? Cover<T>::Count() : first + kFirstCovers<T>);
    if (Verdict() == kStalled) blocks_.Enumerate();
  }

  const Stage& stage_;
  Problem<T, kRegisters> p_;
  T* matrix_;  // the tableau, or a block of M
  Judge<T, kRegisters> judge_;
  BlockSteps<T, kRegisters> blocks_;
  Pivoting<T, kRegisters> pivoting_;
  std::optional<Reduction<T>> reduction_;
};

template <class T, int kRegisters>
void RunSolver(const Stage& stage, int64_t begin, int64_t end) {
  Arena sizes;
  Solver<T, kRegisters>(stage, sizes);
  const Scratch scratch(sizes.used);
  Arena arena{scratch.get()};
  Solver<T, kRegisters> solver(stage, arena);
  for (int64_t b = begin; b < end; ++b) solver.Solve(b);
}

template <class T, bool kBySize>
void RunStage(const Stage& stage, int64_t begin, int64_t end) {
  if constexpr (kBySize) switch (Vectors<T>::Padded(stage.size()) / Vectors<T>::kWidth) {
      case 1:
        return RunSolver<T, 1>(stage, begin, end);
      case 2:
        return RunSolver<T, 2>(stage, begin, end);
      case 3:
        return RunSolver<T, 3>(stage, begin, end);
      case 4:
        return RunSolver<T, 4>(stage, begin, end);
    }
  RunSolver<T, 0>(stage, begin, end);
}

}  // namespace
}  // namespace perpax
