// All the arithmetic. Each file that includes this gets a private copy for its instruction set.
#pragma once

namespace perpax {
namespace {

// In the order in which they build on each other.
// clang-format off
#include "vectors.h"
#include "lanes.h"
#include "lapack.h"
#include "algebra.h"
#include "problem.h"
#include "accuracy.h"
#include "certificate.h"
#include "elimination.h"
#include "block_steps.h"
#include "basis.h"
#include "tableau.h"
#include "pivoting.h"
#include "reduction.h"
#include "stage.h"
#include "fronts.h"
#include "fallbacks.h"
#include "sparse.h"
#include "layouts.h"
#include "interpreter.h"
#include "conveyor.h"
// clang-format on

// With kBySize, small problems get code of their own, which takes longer to build.
template <class T, bool kBySize>
constexpr Routines RoutinesFor() {
  return {RunStage<T, kBySize>, MultiplyBatch<T>, FactorBatch<T>,
          SubstituteBatch<T>,   RunProgram<T>,    RunSparse<T>};
}

}  // namespace
}  // namespace perpax
