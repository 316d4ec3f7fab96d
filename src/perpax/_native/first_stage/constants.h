// The thresholds that the first stage shares with its Python version.
//
// Python defines each, and gives its reason: kLeastPivot is `_LEAST_PIVOT`. _auto/constants.py
// copies them here when the library loads, with a value for each precision.
#pragma once

#include <vector>

// clang-format off
#define PERPAX_CONSTANTS(X)                                                                       \
  X(kTolerance) X(kTermsShare) X(kInactiveShare) X(kCeiling) X(kNeighbourShare) X(kLeastUnit)     \
  X(kNegligibleQ) X(kHiddenError) X(kMultiplierLoss) X(kMultiplierLimit) X(kRoundedZero)          \
  X(kLeastAimRoundings) X(kPivotsFirstUpTo) X(kPivotsUpTo) X(kEnumeratesUpTo) X(kEliminatesUpTo)  \
  X(kAllTriesUpTo) X(kFirstCovers) X(kBlockStepCost) X(kMostBlockSteps) X(kWarmSteps)             \
  X(kConstrainedWarmSteps) X(kEnoughIfPositive) X(kEnoughForAny) X(kMostMultiplierSteps)          \
  X(kMetricFactor) X(kStationaryShare) X(kBalanceRoundings) X(kActiveDistance)                    \
  X(kMultiplierRegularisation) X(kProjectedSteps) X(kLeastDecrease) X(kBlockMargin)               \
  X(kSingularGrowth) X(kCycleGrowth) X(kMostDamping) X(kLeastDamping) X(kWorthMeasuring)          \
  X(kMostSets) X(kRounds) X(kIterationsPerCover) X(kIterationsInN) X(kGolden) X(kLeastPivot)      \
  X(kPivotingMargin) X(kSingleExponent) X(kBasisRoundings) X(kDiagonalShare) X(kEquationShare)    \
  X(kZeroColumn) X(kLeastCost) X(kRayNoise) X(kLimitFactor) X(kMultiplierRoundings) X(kFarBound)  \
  X(kProofRoundings) X(kMostCorrections) X(kProofMargin) X(kNearlyZero)
// clang-format on

namespace perpax {

#define PERPAX_DEFINE(name) \
  template <class T>        \
  inline T name;
PERPAX_CONSTANTS(PERPAX_DEFINE)
#undef PERPAX_DEFINE

inline std::vector<double> kCoverTable;  // the fields of each covering vector in turn

}  // namespace perpax
