// The routines again, for processors with AVX2 and FMA.
#ifdef __x86_64__
#include "targets.h"

PERPAX_BEGIN_TARGET("avx2,fma")
#include "routines.h"
PERPAX_END_TARGET

perpax::InBothPrecisions<perpax::Routines> perpax::Avx2Routines() {
  static constexpr InBothPrecisions<Routines> routines{RoutinesFor<float, true>(),
                                                       RoutinesFor<double, true>()};
  return routines;
}
#endif
