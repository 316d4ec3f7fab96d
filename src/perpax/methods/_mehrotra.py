"""Mehrotra, *On the Implementation of a Primal-Dual Interior Point Method*."""

from __future__ import annotations

from perpax._arrays.kinds import Array
from perpax._auto.interior.stage import in_attempts, interior_point
from perpax._auto.start import try_start, with_multipliers
from perpax._core.loop import Answer
from perpax._core.method import EVERYTHING, Method
from perpax._core.problem import Problem


class Mehrotra(Method):
    """Stage 2 of `Auto`, alone. It takes every kind of problem.

    This is the predictor-corrector of Mehrotra, *On the Implementation of a Primal-Dual Interior
    Point Method*, with scaling, regularisation and guards against jamming. It ends with a
    crossover, which solves for the guessed active set, so x is exactly on its bounds. If it stalls,
    it starts again elsewhere. For an affine problem, `x0` only matters if it is already a solution.
    """

    handles = EVERYTHING
    _ends_exactly = True

    def default_max_iter(self, problem: Problem) -> Array:
        return 2000

    def solve(self, problem: Problem, answer: Answer) -> Answer:
        problem = with_multipliers(problem)
        return in_attempts(
            problem, try_start(problem, answer), interior_point, problem.execution.common_width
        )
