// All the arithmetic. Each file that includes this gets a private copy for its instruction set.
#pragma once

#include "../dense/algebra.h"
#include "../first_stage/stage.h"
#include "../interpreter/conveyor.h"
#include "../sparse/sparse.h"

namespace perpax {
namespace {

// With kBySize, small problems get code of their own, which takes longer to build.
template <class T, bool kBySize>
constexpr Routines RoutinesFor() {
  return {RunStage<T, kBySize>,      MultiplyBatch<T>,  FactorBatch<T>,
          SubstituteBatch<T>,        RunSparse<T>,      RunProgram<T, Alone<T>>,
          RunProgram<T, InLanes<T>>, Vectors<T>::kWidth};
}

}  // namespace
}  // namespace perpax
