// The special functions of one number that the C library lacks, or has in a form that is not safe.
#pragma once

#include <cmath>

#include "../runtime/interface.h"

namespace perpax {
namespace {

// std::lgamma writes its sign to a global variable, which threads would share.
inline double LogGamma(double x) {
#ifdef __GLIBC__
  int sign;
  return lgamma_r(x, &sign);
#else
  return std::lgamma(x);
#endif
}

// The derivative of LogGamma: by reflection to x > 0, then by recurrence to where its asymptotic
// series is accurate. It is NaN at the poles.
inline double Digamma(double x) {
  constexpr double kPi = 3.141592653589793, kSeriesFrom = 10;
  // The Bernoulli numbers B(2k), each divided by 2k, from k = 7 down to 1.
  constexpr double kSeries[] = {1. / 12,  -691. / 32760, 1. / 132, -1. / 240,
                                1. / 252, -1. / 120,     1. / 12};
  if (x <= 0) {
    const double fraction = x - std::round(x);
    return fraction == 0 || std::isinf(x) ? NAN : Digamma(1 - x) - kPi / std::tan(kPi * fraction);
  }
  double sum = 0;
  for (; x < kSeriesFrom; x += 1) sum -= 1 / x;
  double tail = 0;
  for (const double coefficient : kSeries) tail = (tail + coefficient) / (x * x);
  return sum + std::log(x) - 0.5 / x - tail;
}

}  // namespace
}  // namespace perpax
