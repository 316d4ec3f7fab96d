"""Stage 1 of `Auto`: Newton steps on a guess of which variables lie on a bound."""

from __future__ import annotations

from typing import NamedTuple

from perpax._backend.arrays import (
    Array,
    by_precision,
    every,
    full,
    per_problem,
    positive_or,
    where,
)
from perpax._backend.control import repeat
from perpax._core.bounds import Box
from perpax._core.method import Iterate, Stage
from perpax._core.problem import Problem
from perpax._core.status import Status

_CYCLING_AFTER = 7


class _Memory(NamedTuple):
    stiffness: Array  # M's diagonal, so that guesses do not depend on how M is scaled
    damping: Array
    may_damp: Array
    count: Array


class ActiveSet(Stage):
    """Guess the active set from x and s, solve for the other variables, and repeat.

    A handful of steps solves most problems with a semidefinite M. Nothing guarantees it, so the
    stage gives up early.
    """

    def init(self, problem: Problem) -> Iterate:
        bounds, diagonal = problem.bounds, problem.M.diagonal() + 0 * problem.q
        stiffness = positive_or(diagonal, problem.gauge.stiffness)

        def projected_step(point: tuple[Array, Array]) -> tuple[Array, Array]:
            x = bounds.project(point[0] - point[1] / (2 * stiffness))
            return x, problem.value(x)

        warm = problem.x0 is not None
        x = bounds.project(problem.x0 if warm else full(diagonal, diagonal.shape, 0))
        s = problem.value(x) if warm or isinstance(bounds, Box) else problem.q
        if not warm:  # the larger the problem, the more of these one factorisation is worth
            x, s = repeat(min(1 + problem.n // 10, 8), projected_step, (x, s))
        # Contact matrices are singular. A touch of damping keeps a warm start near its solution.
        damping = per_problem(x, by_precision(x, 1e-13, 1e-6) if warm else 0)
        memory = _Memory(stiffness, damping, every(diagonal > 0), per_problem(x, 0))
        return Iterate(x, s, memory, error=problem.error(x, s))

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        (stiffness, damping, may_damp, count), bounds = point.memory, problem.bounds
        inside, x = bounds.guess(point.x, point.s, stiffness)
        s = problem.value(x) if isinstance(bounds, Box) else problem.q
        d = damping * stiffness
        x = x + problem.M.solve(d, inside, problem.live, d * bounds.project(point.x) - s)
        s = problem.value(x)
        error = problem.error(x, s)

        # After a singular block, go back and take proximal steps whose damping fades.
        huge = by_precision(x, 1e7, 1e4)
        singular = ~(error < huge)
        hopeless = singular & ~(may_damp & (damping < 0.01))
        # Undamped steps that have not ended by now are usually a cycle, which half steps break.
        halve = (count >= _CYCLING_AFTER) & (damping == 0) & (error > problem.tol)
        x, s = (
            where(singular, old, where(halve, (old + new) / 2, new))
            for old, new in ((point.x, x), (point.s, s))
        )
        return Iterate(
            x,
            s,
            _Memory(stiffness, where(singular, 0.1, damping / 10), may_damp, count + 1),
            step_length=where(singular, 0.0, where(halve, 0.5, per_problem(x, 1))),
            stop={Status.STALLED: hopeless},
            error=where(singular, huge, error),
        )
