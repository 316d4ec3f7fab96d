// Products and solves for a batch of sparse matrices with one pattern. They compute in float64.
//
// Values and vectors have a row for each problem. Where the factors are sparse, several problems
// are interleaved in the lanes of the type E.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <memory>
#include <mutex>
#include <numeric>
#include <optional>
#include <utility>
#include <vector>

#include "../runtime/interface.h"
#include "../runtime/memory.h"
#include "../runtime/threads.h"
#include "../runtime/vectors.h"
#include "analysis.h"
#include "fallbacks.h"
#include "fronts.h"

namespace perpax {
namespace {

// One problem or a vector of them, to which `problems` gives a lane each.
template <class T, class E>
struct Group {
  static constexpr int kLanes = sizeof(E) / sizeof(double);
  const SparseBatch& batch;
  int64_t problems[kLanes];

  Group(const SparseBatch& batch, const Live& live, int64_t number) : batch(batch) {
    for (int l = 0; l < kLanes; ++l) problems[l] = live[number * kLanes + l];
  }

  static double& Lane(E* v, int64_t i, int l) {
    return reinterpret_cast<double*>(v)[i * kLanes + l];
  }

  template <class U = T>
  const U* Row(int input, int l) const {
    const View& view = batch.in[input];
    return view.as<U>() + (view.last(2) > 1 ? problems[l] * view.last() : 0);
  }

  template <class U = T>
  void Load(int input, E* to) const {
    for (int l = 0; l < kLanes; ++l) {
      const U* from = Row<U>(input, l);
      for (int64_t i = 0, count = batch.in[input].last(); i < count; ++i) Lane(to, i, l) = from[i];
    }
  }

  void Store(E* from) const {
    const int64_t n = batch.out.last();
    for (int l = 0; l < kLanes; ++l)
      for (int64_t i = 0; i < n; ++i) batch.out.as<T>()[problems[l] * n + i] = Lane(from, i, l);
  }
};

// y += Ax.
template <class E, class Entry>
PERPAX_INLINE void AddProduct(int64_t count, const int32_t* rows, const int32_t* columns,
                              const Entry& entry, const E* x, E* y) {
  // Neighbours in the list often share a row, and each sum would wait for the one before. Four
  // places in the list at a time seldom do.
  const int64_t part = count / 4;
  const auto add = [&](int64_t e) PERPAX_ALWAYS { y[rows[e]] += entry(e) * x[columns[e]]; };
  for (int64_t e = 0; e < part; ++e) {
    add(e);
    add(e + part);
    add(e + 2 * part);
    add(e + 3 * part);
  }
  for (int64_t e = 4 * part; e < count; ++e) add(e);
}

// With several lanes, the problems share their values.
template <class T, class E>
void MultiplyGroup(const Group<T, E>& group) {
  const SparseBatch& batch = group.batch;
  auto [n, count, rows, columns] = batch.pattern();
  if (batch.transposed) std::swap(rows, columns);
  const Scratch scratch(2 * size_t(n) * sizeof(E));
  E *x = reinterpret_cast<E*>(scratch.get()), *y = x + n;
  const T* values = group.Row(SparseBatch::values, 0);
  group.Load(SparseBatch::vector, x);
  std::fill_n(y, n, E{});
  if (batch.absolute)
    AddProduct(count, rows, columns, [&](int64_t e) { return std::abs(double(values[e])); }, x, y);
  else
    AddProduct(count, rows, columns, [&](int64_t e) { return double(values[e]); }, x, y);
  group.Store(y);
}

// The block `keep` of M + diag(d), with the identity elsewhere. It is factored when first needed.
template <class E>
class SparseSystem {
  static constexpr int kLanes = sizeof(E) / sizeof(double);
  // Iterative refinement aims at the first residual and accepts the second, relative to the right
  // side. It also accepts the third, relative to the terms |A||x|.
  static constexpr double kGoal = 1e-11, kAcceptable = 1e-9, kRounding = 1e-14;
  static constexpr int kRefinements = 8;
  // A zero pivot is raised to the first share of its row, which hardly changes the matrix. But
  // dividing by it can cost so many digits that refinement fails. Then the second share, which is
  // about the square root of the machine precision, is tried.
  static constexpr double kSlightlyRaised = 1e-10, kFullyRaised = 3e-8;
  // For each entry, a step of BiCGStab takes as long as this many operations of a large front.
  static constexpr double kStepCost = 150;
  // BiCGStab is tried if the factorisation would cost this many of its steps, and the diagonal is
  // this share of each row.
  static constexpr int kLeastSteps = 200;
  static constexpr double kDominant = 0.25;
  // LU with partial pivoting may take this many operations, and this many more for each entry.
  static constexpr double kPivotingBudget = 3e7, kPivotingShare = 30;
  // A factorisation with more operations is not repeated. Partial pivoting could not follow it.
  static constexpr double kRetriesUpTo = kPivotingBudget;

 public:
  explicit SparseSystem(std::shared_ptr<const Analysis> analysis)
      : shared_(std::move(analysis)),
        a_(*shared_),
        n_(a_.n),
        values_(a_.slots.size()),
        d_(n_),
        keep_(n_),
        b_(n_),
        x_(n_),
        next_(n_),
        r_(n_) {}

  bool IsOf(const Analysis& analysis) const { return &a_ == &analysis; }

  template <class T>
  void Solve(const Group<T, E>& group) {
    if (Take(group)) {
      factored_ = false;
      raised_ = E{} + kSlightlyRaised;
      retried_ = E{};
      std::fill_n(others_, kLanes, Other{});
    }
    group.Load(SparseBatch::vector, b_.data());
    for (int i = 0; i < n_; ++i) b_[i] = keep_[i] > 0 ? b_[i] : E{};
    if (!ByIteration()) ByFronts();
    for (int i = 0; i < n_; ++i) x_[i] = keep_[i] > 0 ? x_[i] : E{};
    group.Store(x_.data());
  }

 private:
  struct Other {
    std::optional<ByColumns> matrix;
    Pivoted pivoted;
    std::optional<Pivoted::Outcome> outcome;
  };

  static double& Lane(Aligned<E>& v, int64_t i, int l) {
    return Group<double, E>::Lane(v.data(), i, l);
  }
  static double Lane(E v, int l) { return Group<double, E>::Lane(&v, 0, l); }
  static PERPAX_INLINE E Abs(E v) { return v < 0 ? -v : v; }
  static PERPAX_INLINE E Max(E a, E b) { return a > b ? a : b; }

  // Says whether the matrix differs from the last one. A method solves with each several times.
  template <class T>
  bool Take(const Group<T, E>& group) {
    bool changed = std::exchange(fresh_, false);
    for (int l = 0; l < kLanes; ++l) {
      const T *values = group.Row(SparseBatch::values, l), *d = group.Row(SparseBatch::d, l);
      const bool* keep = group.template Row<bool>(SparseBatch::keep, l);
      const auto set = [&](double& to, double value) {
        changed |= to != value;
        to = value;
      };
      for (int i = 0; i < n_; ++i) {
        set(Lane(keep_, i, l), keep[i]);
        set(Lane(d_, i, l), keep[i] ? d[i] : 1);
      }
      for (size_t e = 0; e < values_.size(); ++e)
        set(Lane(values_, e, l),
            keep[a_.entry_rows[e]] & keep[a_.entry_columns[e]] ? values[e] : 0);
    }
    return changed;
  }

  template <class Entry>
  PERPAX_INLINE void Add(const Entry& entry, const E* x, E* y) const {
    AddProduct(values_.size(), a_.entry_rows.data(), a_.entry_columns.data(), entry, x, y);
  }

  // The sums of the rows of |M|, in r_.
  void SumRows() {
    std::fill(r_.begin(), r_.end(), E{});
    Add([&](int64_t e) { return Abs(values_[e]); }, keep_.data(), r_.data());
  }

  void Factor() {
    if (!fronts_) fronts_.emplace(a_);
    E* factors = fronts_->Cleared();
    for (size_t e = 0; e < values_.size(); ++e) factors[a_.slots[e]] += values_[e];
    for (int i = 0; i < n_; ++i) factors[a_.diagonal[i]] += d_[i];
    SumRows();
    fronts_->Factor(r_.data(), raised_);
    factored_ = true;
  }

  // Leaves b - Ax in r_, and returns its norm.
  E Residual(const Aligned<E>& x) {
    for (int i = 0; i < n_; ++i) r_[i] = b_[i] - d_[i] * x[i];
    Add([&](int64_t e) { return -values_[e]; }, x.data(), r_.data());
    return Norm(r_);
  }

  // The largest magnitude, or infinity if an entry is not finite. Then 0 times it is NaN.
  E Norm(const Aligned<E>& v) const {
    E largest{}, zero{};
    for (int i = 0; i < n_; ++i) {
      largest = Max(largest, Abs(v[i]));
      zero += 0 * v[i];
    }
    return zero == 0 ? largest : E{} + HUGE_VAL;
  }

  // Solves with the fronts and iterative refinement. Returns the lanes in which that has failed.
  auto SolveAndRefine() {
    const E size = Norm(b_);
    x_ = b_;
    fronts_->Solve(x_.data());
    E residual = Residual(x_);
    auto going = residual > kGoal * size;
    for (int step = 0; step < kRefinements && Any(going); ++step) {
      fronts_->Solve(r_.data());
      for (int i = 0; i < n_; ++i) next_[i] = x_[i] + r_[i];
      const E after = Residual(next_);
      const auto better = going & (after < residual);
      for (int i = 0; i < n_; ++i) x_[i] = better ? next_[i] : x_[i];
      going = going & (after < residual / 2) & (after > kGoal * size);
      residual = better ? after : residual;
    }
    const auto is_large = (residual > kAcceptable * size) & (size < HUGE_VAL);
    if (!Any(is_large)) return is_large;
    for (int i = 0; i < n_; ++i) {
      next_[i] = Abs(x_[i]);
      r_[i] = Abs(d_[i]) * next_[i];
    }
    Add([&](int64_t e) { return Abs(values_[e]); }, next_.data(), r_.data());
    return is_large & (residual >= kAcceptable * size + kRounding * Norm(r_));
  }

  void ByFronts() {
    if (!factored_) Factor();
    auto failed = SolveAndRefine();
    const auto again = [&](auto lanes, double share) {
      raised_ = lanes ? E{} + share : raised_;
      Factor();
      failed = SolveAndRefine();
    };
    const auto retries = failed & (retried_ == 0);
    if (Any(retries) && a_.operations < kRetriesUpTo) {
      retried_ = retries ? E{} + 1 : retried_;
      again(retries, kFullyRaised);
      // If both fail, the first is the more accurate, and partial pivoting may take too long.
      if (Any(failed & retries)) again(failed & retries, kSlightlyRaised);
    }
    for (int l = 0; l < kLanes; ++l)
      if (Lane(failed ? E{} + 1 : E{}, l) != 0) ByPivoting(l);
  }

  template <class Truths>
  static bool Any(Truths truths) {
    const Truths none{};
    return std::memcmp(&truths, &none, sizeof none);
  }

  const ByColumns& MatrixOf(int l) {
    if (others_[l].matrix) return *others_[l].matrix;
    ByColumns& A = others_[l].matrix.emplace(ByColumns{n_, std::vector<int64_t>(n_ + 2)});
    const auto each_entry = [&](const auto& visit) {
      for (int i = 0; i < n_; ++i) visit(i, i, Lane(d_, i, l));
      for (size_t e = 0; e < values_.size(); ++e)
        if (Lane(values_, e, l) != 0)
          visit(a_.entry_rows[e], a_.entry_columns[e], Lane(values_, e, l));
    };
    each_entry([&](int, int j, double) { ++A.start[j + 2]; });
    std::partial_sum(A.start.begin(), A.start.end(), A.start.begin());
    A.rows.resize(A.start.back());
    A.values.resize(A.start.back());
    each_entry([&](int i, int j, double value) {
      const int64_t at = A.start[j + 1]++;
      A.rows[at] = i;
      A.values[at] = value;
    });
    return A;
  }

  // Solves lane l again, with partial pivoting. If that would take too long, the answer of the
  // fronts stays.
  void ByPivoting(int l) {
    Other& other = others_[l];
    const double budget = kPivotingBudget + kPivotingShare * values_.size();
    if (!other.outcome) other.outcome = other.pivoted.Factor(MatrixOf(l), a_.order, budget);
    if (other.outcome == Pivoted::kTooLong) return;
    std::vector<double> b(n_), x(n_, NAN);
    for (int i = 0; i < n_; ++i) b[i] = Lane(b_, i, l);
    if (other.outcome == Pivoted::kFactored) other.pivoted.Solve(b.data(), x.data());
    for (int i = 0; i < n_; ++i) Lane(x_, i, l) = x[i];
  }

  // For a mesh in three dimensions, whose factors are far larger than its matrix.
  bool ByIteration() {
    if constexpr (kLanes == 1) {
      const double steps = a_.operations / (kStepCost * (values_.size() + n_));
      if (factored_ || steps < kLeastSteps || Norm(b_) == HUGE_VAL) return false;
      SumRows();
      next_ = d_;
      for (size_t e = 0; e < values_.size(); ++e)
        if (a_.entry_rows[e] == a_.entry_columns[e]) next_[a_.entry_rows[e]] += values_[e];
      for (int i = 0; i < n_; ++i)
        if (!(next_[i] > kDominant * r_[i])) return false;
      if (!Iterate(MatrixOf(0), next_.data(), b_.data(), x_.data(), kGoal / 100, steps))
        return false;
      return Residual(x_) <= kAcceptable * Norm(b_);
    }
    return false;
  }

  const std::shared_ptr<const Analysis> shared_;
  const Analysis& a_;
  const int n_;
  Aligned<E> values_, d_, keep_, b_, x_, next_, r_;
  std::optional<Fronts<E>> fronts_;
  E raised_{}, retried_{};  // for each lane: the share, and 1 once the second has been tried
  Other others_[kLanes];
  bool fresh_ = true, factored_ = false;
};

// Factors cannot pass through a JAX program, as their size depends on the pattern. So the latest
// systems are kept, and a call borrows them. Calls at the same time each get a set of their own.
template <class E>
class Borrowed {
  using Systems = std::vector<std::unique_ptr<SparseSystem<E>>>;

 public:
  Systems systems;

  Borrowed(const Analysis& analysis, size_t count) {
    const std::lock_guard lock(Mutex());
    auto& sets = Sets();
    const auto fits = [&](const Systems& set) { return set[0] && set[0]->IsOf(analysis); };
    const auto found = std::find_if(sets.rbegin(), sets.rend(), fits);
    if (found != sets.rend()) {
      systems = std::move(*found);
      sets.erase(found.base() - 1);
    } else if (!sets.empty())
      sets.erase(sets.begin());  // its memory is needed for the new pattern
    systems.resize(std::max(count, systems.size()));
  }

  ~Borrowed() {
    const std::lock_guard lock(Mutex());
    Sets().push_back(std::move(systems));
  }

 private:
  static std::mutex& Mutex() {
    static std::mutex mutex;
    return mutex;
  }
  static std::vector<Systems>& Sets() {
    static auto& sets = *new std::vector<Systems>;
    return sets;
  }
};

template <class T, class E>
void RunGroups(const SparseBatch& batch, const Live& live,
               std::shared_ptr<const Analysis> analysis) {
  const int64_t groups = live.groups(Group<T, E>::kLanes), entries = batch.pattern().entries;
  if (!analysis)
    return Parallel(batch.cores, groups, 3 * entries + 50, [&](int64_t begin, int64_t end) {
      for (int64_t g = begin; g < end; ++g) MultiplyGroup(Group<T, E>(batch, live, g));
    });
  Borrowed<E> kept(*analysis, groups);
  Parallel(batch.cores, groups, 30 * entries + 50, [&](int64_t begin, int64_t end) {
    for (int64_t g = begin; g < end; ++g) {
      if (!kept.systems[g]) kept.systems[g] = std::make_unique<SparseSystem<E>>(analysis);
      kept.systems[g]->Solve(Group<T, E>(batch, live, g));
    }
  });
}

template <class T>
void RunSparse(const SparseBatch& batch) {
  typedef double Several __attribute__((vector_size(kVectorBytes)));
  constexpr double kLanesUpTo = 60;  // operations for each entry of L; beyond it, BLAS is quicker
  const Live live(batch.in[SparseBatch::live].as<bool>(), batch.out.last(2));
  if (!live.all()) std::fill_n(batch.out.as<T>(), batch.out.count(), T{0});
  if (!live.groups(1) || !batch.out.count()) return;
  const auto analysis = batch.task == SparseBatch::kSolve ? Analysis::Of(batch.pattern()) : nullptr;
  const bool suits = analysis ? analysis->operations <= 2 * kLanesUpTo * analysis->panels
                              : batch.in[SparseBatch::values].last(2) == 1;
  if (suits && live.groups(1) > 2) return RunGroups<T, Several>(batch, live, analysis);
  RunGroups<T, double>(batch, live, analysis);
}

}  // namespace
}  // namespace perpax
