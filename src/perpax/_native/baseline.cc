// The routines for any processor.
#include "analysis.h"
#include "interface.h"
#include "program.h"
#include "routines.h"

const perpax::Build* perpax::Baseline() {
  static const Build build{"baseline", RoutinesFor<float, false>(), RoutinesFor<double, false>()};
  return &build;
}
