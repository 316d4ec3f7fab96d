// The interpreter for processors with AVX2 and FMA.
#ifdef __x86_64__
#include "../runtime/targets.h"

#define PERPAX_VECTOR_ABI 'd'
PERPAX_BEGIN_TARGET("avx2,fma")
#include "scheduler.h"
PERPAX_END_TARGET

perpax::InBothPrecisions<perpax::Interpreting> perpax::Avx2Interpreter() {
  return {kInterpreting<float>, kInterpreting<double>};
}
#endif
