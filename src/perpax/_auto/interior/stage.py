"""An interior-point method on the scaled problem, with an exact finish."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from perpax._arrays.control import if_any, look_up, on_subset, while_any
from perpax._arrays.kinds import Array, Mask, PerProblem, Vector
from perpax._arrays.ops import (
    by_precision,
    isfinite,
    max_norm,
    minimum,
    per_problem,
    pseudo_random,
    select,
    where,
)
from perpax._auto.interior.central_path import Point, advance, excess, start
from perpax._auto.interior.finish import finish
from perpax._auto.interior.strategies import LARGE, Strategy, strategies
from perpax._auto.start import active_set_hint
from perpax._core.loop import UNMEASURED, Answer, Iterate, finalised, iterate
from perpax._core.method import Stage
from perpax._core.problem import Problem
from perpax._core.scaling import Scaled
from perpax._core.status import Status
from perpax._linalg.dense import Dense
from perpax._linalg.sparse import Sparse

# A merit is μ plus the infeasibility, in scaled units.
_PROGRESS = 0.9  # of the least merit so far
_RIPE = 1e-2  # the merit at which the active set starts to show
_NEAR = 1e-7  # at which a point may pass as it is
_LATE = 1e-9, 1e-5  # at which the active set is nearly sure, in float64 and float32
_RETRIES_AT = 1e-2  # of the merit at which a finish failed; a nearer point would fail alike
_RETRIES_EVERY = 5  # steps without progress
_PATIENCE = 10  # steps without progress, after which another start is the better bet
_MOST_STEPS = 200  # of one attempt
_COIN = 37  # the fraction of such a multiple of a size says nothing of the size itself
_OWN_REACH = 0.1  # how far a finish may move the caller's start, relative to its size


class Attempt(NamedTuple):
    number: PerProblem
    strategy: Strategy
    scaled: Scaled


def in_attempts(
    problem: Problem, answer: Answer, work: Callable[[Problem, Attempt, Answer], Answer], width: int
) -> Answer:
    """Try each strategy on the undecided problems, `width` at a time, until none is left."""
    table = strategies(problem)
    lean = problem.nonlinear is None and problem.w is None and isinstance(problem.M, Dense)

    def attempts(problem: Problem, answer: Answer, live: Mask) -> Answer:
        def waiting(state: tuple[Array, Answer]) -> Mask:
            return live & state[1].undecided(problem) & (state[0] < len(table))

        def next_attempt(state: tuple[Array, Answer]) -> tuple[Array, Answer]:
            (number, answer), left = state, problem.but(live=waiting(state))
            strategy, centre = look_up(table, number), left
            if problem.nonlinear is not None:
                x0 = where(strategy.resumes, answer.x, problem.x0)
                centre = left.but(x0=where(strategy.from_ones, _ones(left, strategy, number), x0))
            scaled = Scaled.of(
                centre, strategy.ignores_far_data, None if lean else strategy.by_logarithms
            )
            return number + 1, work(left, Attempt(number, strategy, scaled), answer)

        _, answer = while_any(waiting, next_attempt, (per_problem(problem.q, 0), answer))
        return finalised(problem.but(live=live), answer)

    answer = on_subset(answer.undecided(problem), attempts, problem, answer, width)
    return final_status(problem, answer)


def final_status(problem: Problem, answer: Answer) -> Answer:
    """Whatever ended the last stage, only the caller's own limit is worth raising."""
    stalled = answer.undecided(problem)
    answer = answer.marked(answer.status == int(Status.STALLED), Status.MAX_ITER)
    return answer.marked(stalled, Status.STALLED)


def _ones(problem: Problem, strategy: Strategy, seed: PerProblem) -> Vector:
    """Ones, or scattered numbers of that size. Those take either sign where the bounds allow."""
    size, (lower, _) = pseudo_random(problem.q, seed), problem.bounds.limits(problem.q)
    scattered = (size / 1.4) ** 2  # from a half to two
    heads = size * _COIN % 1 < 0.5
    return where(strategy.scattered, where((lower < -2) & heads, -scattered, scattered), 1.0)


def interior_point(problem: Problem, attempt: Attempt, answer: Answer) -> Answer:
    return iterate(_InteriorPoint(attempt), problem, answer, limit=_MOST_STEPS)


class _Progress(NamedTuple):
    """How the merit has gone so far."""

    merit: PerProblem
    record: PerProblem  # the least
    idle: PerProblem  # steps since then
    finished_at: PerProblem  # the merit at which a finish last failed

    def after(self, merit: PerProblem, excused: Mask) -> _Progress:
        better = (merit < _PROGRESS * self.record) | excused
        record, idle = where(better, merit, self.record), where(better, 0.0, self.idle + 1)
        return _Progress(merit, record, idle, self.finished_at)


class _InteriorPoint(Stage):
    """Step along the central path and, once the active set shows, try to finish on it."""

    attempt: Attempt

    def init(self, problem: Problem) -> Iterate:
        (number, strategy, scaled), q = self.attempt, problem.q
        inner = start(scaled.problem.but(live=problem.live), strategy, number)
        never = per_problem(q, math.inf)
        progress = _Progress(never, never, per_problem(q, 0), never)
        return Iterate(q, q, (inner, progress), error=UNMEASURED)

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        (_, strategy, scaled), (inner, before) = self.attempt, point.memory
        work = scaled.problem.but(live=problem.live)
        inner = advance(work, inner, strategy)
        progress = before.after(_merit(work, inner), inner.escaping)
        stalled = (progress.idle >= _patience(problem)) | ~isfinite(progress.merit)

        ripe, dual = _is_ripe(problem, progress), work.bounds.net(inner.s)
        own, (z, pressure, reach) = self._candidate(problem, before, (inner.z, dual))
        judged = own | ripe | stalled | (progress.merit < _NEAR) | _is_cheap(problem)
        judged = problem.live & judged
        x, error, finishing = if_any(
            judged,
            lambda: finish(problem.but(live=judged), scaled, z, pressure, own | ripe, reach),
            (point.x, per_problem(z, UNMEASURED), per_problem(z, 0)),
        )
        progress = progress._replace(finished_at=where(ripe, progress.merit, before.finished_at))
        return Iterate(
            x,
            dual / scaled.rows,
            (inner, progress),
            step_length=inner.alpha,
            stop={Status.STALLED: stalled},
            error=minimum(error, UNMEASURED),
            factorizations=inner.factored + finishing,
        )

    def _candidate(
        self, problem: Problem, before: _Progress, point: tuple[Vector, Vector]
    ) -> tuple[Mask, tuple[Vector, Vector, PerProblem]]:
        """Whether the point to finish is the caller's own; that point, and how far it may move.

        It is in the very first step, so that a start near a solution goes to that solution.
        """
        number, _, scaled = self.attempt
        usual = (*point, per_problem(problem.q, math.inf))
        if problem.nonlinear is None and problem.x0_has_multipliers:
            return problem.live & False, usual
        own, z = (number == 0) & (before.record == math.inf), problem.x0 / scaled.columns
        work = scaled.problem.but(live=problem.live)
        pressure = active_set_hint(work, z, scaled.rows * problem.value(problem.x0))
        return own, select(own, (z, pressure, _OWN_REACH * max_norm(z)), usual)


def _merit(problem: Problem, point: Point) -> PerProblem:
    miss = point.value - problem.bounds.net(point.s)
    infeasibility = max_norm(where(problem.bounds.movable(miss), miss, 0.0))
    return excess(problem, point.gap, point.s) + infeasibility


def _patience(problem: Problem) -> int:
    """For how many steps to go on without progress. Large problems have long slow stretches."""
    return _PATIENCE * (2 if problem.nonlinear is not None or problem.n > LARGE else 1)


def _is_cheap(problem: Problem) -> bool:
    """Whether to measure every point. Beside a sparse factorisation, that is not cheap."""
    return problem.reports_each_iterate or not isinstance(problem.M, Sparse)


def _is_ripe(problem: Problem, progress: _Progress) -> Mask:
    """Whether to guess the active set. With many variables, an early guess is seldom right."""
    merit, _, idle, finished_at = progress
    if problem.n <= LARGE and _is_cheap(problem):
        return merit < _RIPE
    stuck = (merit < _RIPE) & (idle % _RETRIES_EVERY == _RETRIES_EVERY - 1)
    late = (merit < by_precision(merit, *_LATE)) & (merit < finished_at * _RETRIES_AT)
    return late | stuck
