// The routines for any processor.
#include "routines.h"

perpax::InBothPrecisions<perpax::Routines> perpax::BaselineRoutines() {
  return {RoutinesFor<float, false>(), RoutinesFor<double, false>()};
}
