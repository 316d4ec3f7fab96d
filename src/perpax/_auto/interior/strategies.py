"""The ways in which the interior-point stage sets out, in the order in which they are tried."""

from __future__ import annotations

from typing import NamedTuple

from perpax._arrays.kinds import Array
from perpax._core.problem import Problem


class Strategy(NamedTuple):
    distance: Array = 1.0  # of the start from the bounds, in balanced units
    far_if_curved: Array = False  # whether it is much larger if M has a positive diagonal
    scattered: Array = False  # whether that distance varies widely among the variables
    ignores_far_data: Array = True  # whether rows with an enormous positive q are taken to be idle
    by_logarithms: Array = False  # whether to disregard the caller's units; see `Scaled`
    # The rest is for a nonlinear F. It starts from x0 unless it resumes or starts from ones.
    resumes: Array = False  # from the best point so far
    from_ones: Array = False  # or, if scattered, from numbers of that size
    downhill: Array = True  # whether to treat F as a gradient, and so avoid maxima and saddles


# Sizes count unknowns and constraints.
LARGE = 2000  # from here on a factorisation is dear, and an early guess of the active set is poor
ALL_TRIES_UP_TO = 300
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
    # Each attempt scatters in its own way.
    *[Strategy(from_ones=True, scattered=True, downhill=d) for d in (False, True, *[False] * 4)],
)


def strategies(problem: Problem) -> tuple[Strategy, ...]:
    """Small problems can afford more tries than large ones."""
    table = AFFINE if problem.nonlinear is None else NONLINEAR
    if problem.n > LARGE and problem.nonlinear is None and problem.primal < problem.n:
        table = (Strategy(distance=10.0, far_if_curved=True), *table)
    return table if problem.n <= ALL_TRIES_UP_TO else table[:_TRIES_BEYOND]
