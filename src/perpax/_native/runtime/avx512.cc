// The interpreter with twice as many lanes, for processors with AVX-512. The other routines gain
// nothing from wider vectors, so they are those of AVX2.
#include "targets.h"

#ifdef __x86_64__

#define PERPAX_VECTOR_BYTES 64
#define PERPAX_VECTOR_ABI 'e'
PERPAX_BEGIN_TARGET("avx512f,avx512dq,avx512vl,avx2,fma")
#include "../interpreter/conveyor.h"
PERPAX_END_TARGET

namespace perpax {
namespace {

template <class T>
Routines Widened(Routines routines) {
  routines.interpret_in_lanes = RunProgram<T, InLanes<T>>;
  routines.lanes = kVectorBytes / sizeof(T);
  return routines;
}

}  // namespace

const InstructionSet* Avx512() {
  const bool is_supported = __builtin_cpu_supports("avx512f") &&
                            __builtin_cpu_supports("avx512dq") &&
                            __builtin_cpu_supports("avx512vl");
  if (!is_supported || !Avx2()) return nullptr;
  static const InstructionSet set{"AVX-512", Widened<float>(Avx2()->singles),
                                  Widened<double>(Avx2()->doubles)};
  return &set;
}

}  // namespace perpax

#else
const perpax::InstructionSet* perpax::Avx512() { return nullptr; }
#endif
