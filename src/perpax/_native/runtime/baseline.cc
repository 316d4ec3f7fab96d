// The routines for any processor.
#include "routines.h"

const perpax::InstructionSet* perpax::Baseline() {
  static const InstructionSet set{"baseline", RoutinesFor<float, false>(),
                                  RoutinesFor<double, false>()};
  return &set;
}
