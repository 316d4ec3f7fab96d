// The interpreter with twice as many lanes, for processors with AVX-512. A problem that runs alone
// has too few entries to fill such vectors, so it takes the code for AVX2.
#ifdef __x86_64__
#include "../runtime/targets.h"

#define PERPAX_VECTOR_BYTES 64
#define PERPAX_VECTOR_ABI 'e'
PERPAX_BEGIN_TARGET("avx512f,avx512dq,avx512vl,avx2,fma")
#include "scheduler.h"
PERPAX_END_TARGET

perpax::InBothPrecisions<perpax::Interpreting> perpax::Avx512Interpreter() {
  const auto [singles, doubles] = Avx2Interpreter();
  return {{singles.alone, RunProgram<float, InLanes<float>>, InLanes<float>::kLanes},
          {doubles.alone, RunProgram<double, InLanes<double>>, InLanes<double>::kLanes}};
}
#endif
