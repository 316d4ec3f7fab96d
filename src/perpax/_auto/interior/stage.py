"""The interior-point stage: Mehrotra's method on the scaled problem, with crossover and
restarts.
"""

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
    nowhere,
    per_problem,
    pseudo_random,
    select,
    where,
)
from perpax._auto.interior.central_path import Point, advance, duality_measure, start
from perpax._auto.interior.crossover import Start, crossover
from perpax._auto.interior.strategies import LARGE, Strategy, strategies
from perpax._auto.start import active_set_hint
from perpax._core.loop import UNMEASURED, Answer, Iterate, finalised, iterate
from perpax._core.method import Stage
from perpax._core.problem import Problem
from perpax._core.scaling import Scaled
from perpax._core.status import Status
from perpax._linalg.dense import Dense
from perpax._linalg.sparse import Sparse

# The merit of a point is μ plus its infeasibility, in scaled units.
_PROGRESS = 0.9  # a step makes progress if its merit is below this share of the least so far
_CROSSOVER_MERIT = 1e-2  # the merit at which crossover starts
_PASSING_MERIT = 1e-7  # below this merit, a point may pass the error test without a crossover
# Where a crossover is expensive, it waits for this merit, in float64 and float32.
_LATE_CROSSOVER_MERIT = 1e-9, 1e-5
# After a failed crossover, the next one waits until the merit has fallen by this factor, or for
# this many steps without progress.
_RETRY_FACTOR, _RETRY_STEPS = 1e-2, 5
_PATIENCE = 10  # after this many steps without progress, a restart is more promising
_MOST_STEPS = 200  # of one attempt
_X0_RADIUS = 0.1  # how far a crossover may move the caller's x0, relative to its size


class Attempt(NamedTuple):
    """One run of the interior-point method, with its starting point and its scaling."""

    number: PerProblem
    strategy: Strategy
    scaled: Scaled


def in_attempts(
    problem: Problem, answer: Answer, work: Callable[[Problem, Attempt, Answer], Answer], width: int
) -> Answer:
    """Run `work` with each strategy in turn on the problems that are still undecided, `width` at a
    time.
    """
    table = strategies(problem)
    # Pivoting solves a badly scaled dense problem, so that scaling is not worth compiling for it.
    skips_logarithms = (
        problem.nonlinear is None and problem.w is None and isinstance(problem.M, Dense)
    )

    def attempts(problem: Problem, answer: Answer, live: Mask) -> Answer:
        def waiting(state: tuple[Array, Answer]) -> Mask:
            return live & state[1].undecided(problem) & (state[0] < len(table))

        def next_attempt(state: tuple[Array, Answer]) -> tuple[Array, Answer]:
            (number, answer), left = state, problem.but(live=waiting(state))
            strategy, restarted = look_up(table, number), left
            if problem.nonlinear is not None:
                x0 = where(strategy.resumes, answer.x, problem.x0)
                restarted = left.but(
                    x0=where(strategy.from_ones, _ones(left, strategy, number), x0)
                )
            scaled = Scaled.of(
                restarted,
                strategy.ignores_far_data,
                None if skips_logarithms else strategy.by_logarithms,
            )
            return number + 1, work(left, Attempt(number, strategy, scaled), answer)

        _, answer = while_any(waiting, next_attempt, (per_problem(problem.q, 0), answer))
        return finalised(problem.but(live=live), answer)

    answer = on_subset(answer.undecided(problem), attempts, problem, answer, width)
    return final_status(problem, answer)


def final_status(problem: Problem, answer: Answer) -> Answer:
    """The status of an unsolved problem is `MAX_ITER` only if the caller's limit was reached, and
    otherwise `STALLED`.
    """
    stalled = answer.undecided(problem)
    answer = answer.marked(answer.status == int(Status.STALLED), Status.MAX_ITER)
    return answer.marked(stalled, Status.STALLED)


def _ones(problem: Problem, strategy: Strategy, seed: PerProblem) -> Vector:
    """A start of ones or, if scattered, of numbers from 1/2 to 2 with any sign that is allowed."""
    u, (lower, _) = pseudo_random(problem.q, seed), problem.bounds.limits(problem.q)
    size = (u / 1.4) ** 2
    is_negative = (u * 37 % 1 < 0.5) & (lower < -2)  # a hash of u, which gives a pseudo-random sign
    return where(strategy.scattered, where(is_negative, -size, size), 1.0)


def interior_point(problem: Problem, attempt: Attempt, answer: Answer) -> Answer:
    return iterate(_InteriorPoint(attempt), problem, answer, limit=_MOST_STEPS)


class _Progress(NamedTuple):
    """How the merit has gone so far."""

    merit: PerProblem
    least_merit: PerProblem
    steps_without_progress: PerProblem
    last_crossover_merit: PerProblem

    def after(self, merit: PerProblem, may_rise: Mask) -> _Progress:
        better = (merit < _PROGRESS * self.least_merit) | may_rise
        return self._replace(
            merit=merit,
            least_merit=where(better, merit, self.least_merit),
            steps_without_progress=where(better, 0.0, self.steps_without_progress + 1),
        )


class _InteriorPoint(Stage):
    """Follow the central path and, once the active set can be guessed, try a crossover at each
    step.
    """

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
        stalled = (progress.steps_without_progress >= _patience(problem)) | ~isfinite(
            progress.merit
        )

        is_ready, dual = _is_ready_for_crossover(problem, progress), work.bounds.net(inner.s)
        is_due, begin = self._crossover_start(problem, before, inner.z, dual)
        may_pass = stalled | (progress.merit < _PASSING_MERIT) | _measures_every_point(problem)
        is_measured = problem.live & (is_due | is_ready | may_pass)
        x, error, crossover_steps = if_any(
            is_measured,
            lambda: crossover(problem.but(live=is_measured), scaled, begin, is_due | is_ready),
            (point.x, per_problem(dual, UNMEASURED), per_problem(dual, 0)),
        )
        tried_at = where(is_ready, progress.merit, before.last_crossover_merit)
        progress = progress._replace(last_crossover_merit=tried_at)
        return Iterate(
            x,
            dual / scaled.rows,
            (inner, progress),
            step_length=inner.alpha,
            stop={Status.STALLED: stalled},
            error=minimum(error, UNMEASURED),
            factorizations=inner.factored + crossover_steps,
        )

    def _crossover_start(
        self, problem: Problem, before: _Progress, z: Vector, dual: Vector
    ) -> tuple[Mask, Start]:
        """Whether a crossover is due whatever the merit, and where the crossover starts.

        It usually starts from the iterate z. The first step of two attempts is different:

        - The first attempt starts it from x0, so that an x0 near a solution leads to that solution.
        - The second one guesses that no bound is active. That solves a square linear system with a
          positive solution, whose matrix may be far from monotone.
        """
        number, _, scaled = self.attempt
        is_first_step, is_due = before.least_merit == math.inf, nowhere(problem.live)
        if problem.nonlinear is None and problem.w is None:
            is_due = is_first_step & (number == 1)
        usual = Start(z, where(is_due, 0.0, dual), per_problem(problem.q, math.inf))
        if problem.nonlinear is None and problem.x0_has_multipliers:
            return is_due, usual
        work, z0 = scaled.problem.but(live=problem.live), problem.x0 / scaled.columns
        hint = active_set_hint(work, z0, scaled.rows * problem.value(problem.x0))
        given, from_x0 = Start(z0, hint, _X0_RADIUS * max_norm(z0)), is_first_step & (number == 0)
        return is_due | from_x0, select(from_x0, given, usual)


def _merit(problem: Problem, point: Point) -> PerProblem:
    residual = point.value - problem.bounds.net(point.s)
    infeasibility = max_norm(where(problem.bounds.movable(residual), residual, 0.0))
    return duality_measure(problem, point.gap, point.s) + infeasibility


def _patience(problem: Problem) -> int:
    """For how many steps to go on without progress. Large problems have long slow stretches."""
    return _PATIENCE * (2 if problem.nonlinear is not None or problem.n > LARGE else 1)


def _measures_every_point(problem: Problem) -> bool:
    """The error test is cheap beside a dense factorisation, but not beside a sparse one."""
    return problem.reports_each_iterate or not isinstance(problem.M, Sparse)


def _is_ready_for_crossover(problem: Problem, progress: _Progress) -> Mask:
    """With many variables an early guess of the active set is seldom right, so it comes later."""
    merit = progress.merit
    if problem.n <= LARGE and _measures_every_point(problem):
        return merit < _CROSSOVER_MERIT
    is_due = progress.steps_without_progress % _RETRY_STEPS == _RETRY_STEPS - 1
    has_fallen = merit < _RETRY_FACTOR * progress.last_crossover_merit
    is_late = merit < by_precision(merit, *_LATE_CROSSOVER_MERIT)
    return (is_late & has_fallen) | (is_due & (merit < _CROSSOVER_MERIT))
