// The routines again, for processors with AVX2 and FMA.
#include "targets.h"

#ifdef __x86_64__

#define PERPAX_VECTOR_ABI 'd'
PERPAX_BEGIN_TARGET("avx2,fma")
#include "routines.h"
PERPAX_END_TARGET

const perpax::InstructionSet* perpax::Avx2() {
  static const InstructionSet set{"AVX2", RoutinesFor<float, true>(), RoutinesFor<double, true>()};
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") ? &set : nullptr;
}

#else
const perpax::InstructionSet* perpax::Avx2() { return nullptr; }
#endif
