// The routines again, for processors with AVX2 and FMA. What other files share is included first,
// so that it stays free of those instructions.
#include "../first_stage/constants.h"
#include "../sparse/analysis.h"
#include "interface.h"
#include "../interpreter/program.h"

#if defined(__x86_64__) && !defined(PERPAX_BASELINE)

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma")
#endif
#include "routines.h"
#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif

const perpax::Build* perpax::Avx2() {
  static const Build build{"AVX2", RoutinesFor<float, true>(), RoutinesFor<double, true>()};
  return &build;
}

#else
const perpax::Build* perpax::Avx2() { return nullptr; }
#endif
