// Compiling part of a file for newer instructions than the rest.
//
// What other files share is included here, before any such part, so that it stays free of them.
#pragma once

#include "../first_stage/constants.h"
#include "../interpreter/program.h"
#include "../interpreter/vector_math.h"
#include "../sparse/analysis.h"
#include "interface.h"

#define PERPAX_PRAGMA(text) _Pragma(#text)
#ifdef __clang__
#define PERPAX_BEGIN_TARGET(names) \
  PERPAX_PRAGMA(clang attribute push(__attribute__((target(names))), apply_to = function))
#define PERPAX_END_TARGET PERPAX_PRAGMA(clang attribute pop)
#else
#define PERPAX_BEGIN_TARGET(names) PERPAX_PRAGMA(GCC push_options) PERPAX_PRAGMA(GCC target(names))
#define PERPAX_END_TARGET PERPAX_PRAGMA(GCC pop_options)
#endif
