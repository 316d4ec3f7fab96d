// The interpreter for any processor, with vectors as wide as those of SSE2 and NEON.
#define PERPAX_VECTOR_BYTES 16
#include "scheduler.h"

perpax::InBothPrecisions<perpax::Interpreting> perpax::BaselineInterpreter() {
  return {kInterpreting<float>, kInterpreting<double>};
}
