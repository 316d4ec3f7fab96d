// Macros that compile part of a file for a newer instruction set than the rest.
//
// An inline function that several files share must not be compiled for the newer set, because the
// linker might keep that copy for all of them. So every shared header, and every standard header
// that any routine uses, is included here, before such a part begins.
#pragma once

#include <algorithm>
#include <atomic>
#include <cfenv>
#include <chrono>
#include <climits>
#include <cmath>
#include <condition_variable>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <functional>
#include <limits>
#include <memory>
#include <mutex>
#include <new>
#include <numeric>
#include <optional>
#include <string>
#include <thread>
#include <type_traits>
#include <utility>
#include <vector>

#include "../first_stage/constants.h"
#include "../interpreter/program.h"
#include "../interpreter/vector_math.h"
#include "../sparse/analysis.h"
#include "interface.h"
#include "memory.h"
#include "threads.h"

#define PERPAX_PRAGMA(text) _Pragma(#text)
#ifdef __clang__
#define PERPAX_BEGIN_TARGET(names) \
  PERPAX_PRAGMA(clang attribute push(__attribute__((target(names))), apply_to = function))
#define PERPAX_END_TARGET PERPAX_PRAGMA(clang attribute pop)
#else
#define PERPAX_BEGIN_TARGET(names) PERPAX_PRAGMA(GCC push_options) PERPAX_PRAGMA(GCC target(names))
#define PERPAX_END_TARGET PERPAX_PRAGMA(GCC pop_options)
#endif
