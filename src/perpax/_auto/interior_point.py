"""An interior-point method on the scaled problem, with an exact finish."""

from __future__ import annotations

import math
from collections.abc import Callable

from perpax._arrays.control import on_subset, while_any
from perpax._arrays.ops import Array, max_norm, per_problem, select, where
from perpax._auto.central_path import advance, excess, start
from perpax._auto.finish import finish
from perpax._core.loop import UNKNOWN, Answer, Iterate, iterate, settle
from perpax._core.method import Stage
from perpax._core.problem import Problem
from perpax._core.scaling import Scaled
from perpax._core.status import Status


def try_start(problem: Problem, answer: Answer) -> Answer:
    """Perhaps `x0`, or the point nearest to zero, is a solution already."""
    return settle(problem, iterate(_Start(), problem, answer, limit=0))


class _Start(Stage):
    def init(self, problem: Problem) -> Iterate:
        x = problem.bounds.project(0 * problem.q if problem.x0 is None else problem.x0)
        return Iterate(x, x)

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        return point._replace(step_length=0.0, error=per_problem(point.x, UNKNOWN))


def in_attempts(
    problem: Problem,
    answer: Answer,
    attempt: Callable[[Problem, Scaled, Answer, Array], Answer],
    width: int,
) -> Answer:
    """Make numbered attempts on the undecided problems, `width` at a time, until none is left."""
    most = 6 if problem.n <= 300 else 3  # small problems can afford to try their luck

    def attempts(problem: Problem, answer: Answer, live: Array) -> Answer:
        scaled = Scaled.of(problem.but(live=live))

        def waiting(state: tuple[Array, Answer]) -> Array:
            return live & state[1].undecided(problem) & (state[0] < most)

        def next_attempt(state: tuple[Array, Answer]) -> tuple[Array, Answer]:
            (number, answer), left = state, problem.but(live=waiting(state))
            return number + 1, settle(left, attempt(left, scaled, answer, number))

        return while_any(waiting, next_attempt, (per_problem(problem.q, 0), answer))[1]

    answer = on_subset(answer.undecided(problem), attempts, problem, answer, width)
    # Whatever ended the last stage, only the caller's own limit is worth raising.
    stalled = answer.undecided(problem)
    answer = answer.marked(answer.status == int(Status.STALLED), Status.MAX_ITER)
    return answer.marked(stalled, Status.STALLED)


def interior_point(problem: Problem, scaled: Scaled, answer: Answer, attempt: Array) -> Answer:
    return iterate(_InteriorPoint(scaled, attempt), problem, answer, limit=200)


class _InteriorPoint(Stage):
    scaled: Scaled
    attempt: Array

    def init(self, problem: Problem) -> Iterate:
        q, inner = problem.q, start(self.scaled.problem.but(live=problem.live), self.attempt)
        return Iterate(q, q, (inner, per_problem(q, math.inf), per_problem(q, 0)), error=UNKNOWN)

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        scaled, (inner, record, idle) = self.scaled, point.memory
        work = scaled.problem.but(live=problem.live)
        inner = advance(work, inner, self.attempt)
        dual = work.bounds.fold(inner.s)
        infeasibility = max_norm(where(work.bounds.movable(dual), inner.value - dual, 0.0))
        merit = excess(work, inner.gap, inner.s) + infeasibility

        x = scaled.restore(problem, inner.z)
        error = 1.5 * problem.error(x, inner.value / scaled.rows)  # room for unscaling's rounding
        ripe = merit < 1e-2
        if problem.n > 2000:  # an early guess is then seldom right, and it costs a factorisation
            ripe = ripe & ((merit < 1e-9) | (idle > 0))
        near = problem.live & (ripe | (error <= problem.tol))
        exact = finish(problem, scaled, inner.z, dual, near)
        x, error = select(exact[1] < error, exact, (x, error))

        progress = merit < 0.9 * record
        idle = where(progress, 0.0, idle + 1)
        patience = 10 if problem.nonlinear is None else 40
        return Iterate(
            x,
            dual / scaled.rows,
            (inner, where(progress, merit, record), idle),
            step_length=inner.alpha,
            stop={Status.STALLED: idle >= patience},
            error=error,
        )
