"""An interior-point method on the scaled problem, with an exact finish."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from perpax._arrays.control import look_up, on_subset, while_any
from perpax._arrays.ops import (
    Array,
    irregular,
    isfinite,
    max_norm,
    minimum,
    namespace,
    per_problem,
    select,
    where,
)
from perpax._auto.central_path import advance, excess, start
from perpax._auto.finish import finish
from perpax._auto.start import pressure_at_start
from perpax._auto.strategies import Strategy, strategies
from perpax._core.loop import UNKNOWN, Answer, Iterate, iterate, settle
from perpax._core.method import Stage
from perpax._core.problem import Problem
from perpax._core.scaling import Scaled
from perpax._core.status import Status
from perpax._linalg.dense import Dense


class Attempt(NamedTuple):
    number: Array
    strategy: Strategy
    scaled: Scaled


def in_attempts(
    problem: Problem, answer: Answer, work: Callable[[Problem, Attempt, Answer], Answer], width: int
) -> Answer:
    """Try each strategy on the undecided problems, `width` at a time, until none is left."""
    table = strategies(problem)
    lean = problem.nonlinear is None and problem.w is None and isinstance(problem.M, Dense)

    def attempts(problem: Problem, answer: Answer, live: Array) -> Answer:
        def waiting(state: tuple[Array, Answer]) -> Array:
            return live & state[1].undecided(problem) & (state[0] < len(table))

        def next_attempt(state: tuple[Array, Answer]) -> tuple[Array, Answer]:
            (number, answer), left = state, problem.but(live=waiting(state))
            strategy, centre = look_up(table, number), left
            if problem.nonlinear is not None:
                x0 = where(strategy.resumes, answer.x, problem.x0)
                centre = left.but(x0=where(strategy.from_ones, _ones(left, strategy, number), x0))
            scaled = Scaled.of(centre, strategy.trims, None if lean else strategy.by_logarithms)
            return number + 1, work(left, Attempt(number, strategy, scaled), answer)

        _, answer = while_any(waiting, next_attempt, (per_problem(problem.q, 0), answer))
        return settle(problem.but(live=live), answer)

    left, batch, most = answer.undecided(problem), problem.q.shape[0], problem.widths.most_groups
    if most is not None and most * width < batch:
        crowded = left & (namespace(left).count_nonzero(left) > most * width)
        answer, left = on_subset(crowded, attempts, problem, answer, batch), left & ~crowded
    return concluded(problem, on_subset(left, attempts, problem, answer, width))


def concluded(problem: Problem, answer: Answer) -> Answer:
    """Whatever ended the last stage, only the caller's own limit is worth raising."""
    stalled = answer.undecided(problem)
    answer = answer.marked(answer.status == int(Status.STALLED), Status.MAX_ITER)
    return answer.marked(stalled, Status.STALLED)


def _ones(problem: Problem, strategy: Strategy, seed: Array) -> Array:
    """Ones, or scattered numbers of that size. Those take either sign where the bounds allow."""
    size, (lower, _) = irregular(problem.q, seed), problem.bounds.limits(problem.q)
    sign = where((lower < -2) & (size * 37 % 1 < 0.5), -1.0, 1 + 0 * size)
    return where(strategy.scattered, sign * (size / 1.4) ** 2, 1.0)


def interior_point(problem: Problem, attempt: Attempt, answer: Answer) -> Answer:
    return iterate(_InteriorPoint(attempt), problem, answer, limit=200)


class _InteriorPoint(Stage):
    attempt: Attempt

    def init(self, problem: Problem) -> Iterate:
        (number, strategy, scaled), q = self.attempt, problem.q
        inner = start(scaled.problem.but(live=problem.live), strategy, number)
        return Iterate(q, q, (inner, per_problem(q, math.inf), per_problem(q, 0)), error=UNKNOWN)

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        (number, strategy, scaled), (inner, record, idle) = self.attempt, point.memory
        work = scaled.problem.but(live=problem.live)
        inner = advance(work, inner, strategy)
        dual = work.bounds.fold(inner.s)
        infeasibility = max_norm(where(work.bounds.movable(dual), inner.value - dual, 0.0))
        merit = excess(work, inner.gap, inner.s) + infeasibility

        ripe, candidate = merit < 1e-2, (inner.z, dual, per_problem(dual, math.inf))
        if problem.n > 2000:  # an early guess is then seldom right, and it costs a factorisation
            ripe = ripe & ((merit < 1e-9) | (idle > 0))
        if problem.nonlinear is not None or not problem.knows_multipliers:
            # The first point to finish is the caller's own. A start near a solution goes to it.
            own, z = (number == 0) & (record == math.inf), problem.x0 / scaled.columns
            pressure = pressure_at_start(work, z, scaled.rows * problem.value(problem.x0))
            ripe = ripe | own
            candidate = select(own, (z, pressure, 0.1 * max_norm(z)), candidate)
        z, pressure, reach = candidate
        x, error, finishing = finish(problem, scaled, z, pressure, ripe, reach)

        progress = (merit < 0.9 * record) | inner.escaping
        idle = where(progress, 0.0, idle + 1)
        patience = 10 if problem.nonlinear is None else 20
        return Iterate(
            x,
            dual / scaled.rows,
            (inner, where(progress, merit, record), idle),
            step_length=inner.alpha,
            stop={Status.STALLED: (idle >= patience) | ~isfinite(merit)},
            error=minimum(error, UNKNOWN),
            factorizations=inner.factored + finishing,
        )
