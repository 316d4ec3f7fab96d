// All the arithmetic but the interpreter's. Each file that includes this gets a private copy for
// its instruction set.
#pragma once

#include "../dense/algebra.h"
#include "../first_stage/stage.h"
#include "../sparse/sparse.h"

namespace perpax {
namespace {

// With kBySize, small problems get code of their own, which takes longer to build.
template <class T, bool kBySize>
constexpr Routines RoutinesFor() {
  return {RunStage<T, kBySize>, MultiplyBatch<T>, FactorBatch<T>, SubstituteBatch<T>, RunSparse<T>};
}

}  // namespace
}  // namespace perpax
