// The routines for any processor.
#include "../first_stage/constants.h"
#include "../sparse/analysis.h"
#include "interface.h"
#include "../interpreter/program.h"
#include "routines.h"

const perpax::Build* perpax::Baseline() {
  static const Build build{"baseline", RoutinesFor<float, false>(), RoutinesFor<double, false>()};
  return &build;
}
