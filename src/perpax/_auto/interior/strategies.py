"""The starting points and scalings of the interior-point stage, in the order in which they are
tried.
"""

from __future__ import annotations

from typing import NamedTuple

from perpax._arrays.kinds import Array
from perpax._core.problem import Problem


class Strategy(NamedTuple):
    distance: Array = 1.0  # of the start from the bounds, in scaled units
    far_if_curved: Array = False  # whether to start much further out if M's diagonal is positive
    scattered: Array = False  # whether the distance differs widely among the variables
    ignores_far_data: Array = True  # see `Scaled.of`
    by_logarithms: Array = False  # see `Scaled.of`
    # The rest is for a nonlinear F, which starts from x0 unless one of the next two is set.
    resumes: Array = False  # start from the best point so far
    from_ones: Array = False  # start from ones or, if scattered, from numbers of that size
    downhill: Array = True  # treat F as a gradient, and so avoid maxima and saddle points


# Sizes count unknowns and constraints.
LARGE = 2000  # above this, a factorisation is expensive and an early crossover seldom succeeds
ALL_TRIES_UP_TO = 300  # a larger problem is given only the first few strategies:
_TRIES_BEYOND = 5
PLAIN = Strategy()
AFFINE = (
    PLAIN,
    Strategy(distance=1e3, ignores_far_data=False),
    Strategy(by_logarithms=True),
    Strategy(distance=1e6),
    Strategy(scattered=True, ignores_far_data=False),
    Strategy(scattered=True, by_logarithms=True),
)
NONLINEAR = (
    PLAIN,
    Strategy(from_ones=True, downhill=False),
    Strategy(by_logarithms=True),
    Strategy(by_logarithms=True, downhill=False),
    Strategy(resumes=True, downhill=False),
    Strategy(from_ones=True),
    Strategy(by_logarithms=True, resumes=True, distance=10.0, downhill=False),
    # The number of the attempt seeds the scatter, so these all start from different points.
    *[Strategy(from_ones=True, scattered=True, downhill=d) for d in (False, True, *[False] * 4)],
)


def strategies(problem: Problem) -> tuple[Strategy, ...]:
    """Small problems can afford more tries than large ones."""
    table = AFFINE if problem.nonlinear is None else NONLINEAR
    if problem.n > LARGE and problem.nonlinear is None and problem.primal < problem.n:
        table = (Strategy(distance=10.0, far_if_curved=True), *table)
    return table if problem.n <= ALL_TRIES_UP_TO else table[:_TRIES_BEYOND]
