// The table of all routines except the interpreter's. Each file that includes this compiles a
// private copy of them for its instruction set.
#pragma once

#include "../dense/algebra.h"
#include "../first_stage/stage.h"
#include "../sparse/sparse.h"
#include "interface.h"

namespace perpax {
namespace {

// With kBySize, small problems get code of their own, which takes longer to build.
template <class T, bool kBySize>
constexpr Routines RoutinesFor() {
  return {RunStage<T, kBySize>, MultiplyBatch<T>, FactorBatch<T>, SubstituteBatch<T>, RunSparse<T>};
}

}  // namespace
}  // namespace perpax
