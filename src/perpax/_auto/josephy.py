"""Josephy, *Newton's Method for Generalized Equations*: the first stage for a nonlinear F.

Each step solves the problem with F replaced by its tangent, by the affine first stage from the last
active set. It is the quickest way on an easy problem, and gives a hard one up within a few steps.
"""

from __future__ import annotations

from typing import NamedTuple

from perpax._arrays.control import if_any
from perpax._arrays.kinds import Array, Mask, PerProblem, Vector
from perpax._arrays.ops import (
    by_precision,
    cast,
    dot,
    eps,
    every,
    full,
    isfinite,
    max_norm,
    maximum,
    minimum,
    norm,
    per_problem,
    positive_or,
    select,
    where,
)
from perpax._auto import native
from perpax._auto.first_stage import first_stage
from perpax._auto.interior.safeguards import is_gradient
from perpax._core.checks import with_error_test
from perpax._core.loop import MOST_ITERATIONS, UNMEASURED, Answer, Iterate, iterate, verified
from perpax._core.method import Stage
from perpax._core.problem import Problem
from perpax._core.search import halve_until
from perpax._core.status import Status

_MOST_DAMPED_STEPS, _MOST_PLAIN_STEPS = 15, 30
_MARGIN = 0.1  # the share of the tolerance to aim for; one more Newton step is cheap
_AMPLE = 1000  # iterations, more than the affine first stage ever takes
_MOST_HALVINGS = 4  # a step that needs more is far from Newton's, and the later stages do better
_DECREASE = 1e-4  # Armijo's share of the fall in the residual that the tangent promises
_ROUNDING = 20  # units of it, in the terms of a row
# Pairs are for float64 and float32.
_LEAST_INNER_TOL = 1e-12, 1e-5  # below this, pivoting would go on in vain
_USABLE = 1e-6, 1e-2  # the error at which the tangent's solution still makes a good step


def josephy(problem: Problem, answer: Answer) -> Answer:
    limit = _MOST_DAMPED_STEPS + _MOST_PLAIN_STEPS
    return verified(problem, iterate(_Josephy(), problem, answer, limit=limit, margin=_MARGIN))


class _PlainPath(NamedTuple):
    """Undamped Newton steps that touch no bound often converge, though the residual rises at first.

    So where the line search first shortens such a step, its end is kept. If the damped steps fail,
    the iteration goes back there, and takes whole steps for as long as they stay inside.
    """

    is_followed: Mask  # whether every step so far was such a one
    is_forced: Mask  # whether the iteration has gone back, and has no line search
    has_fork: Mask
    fork: Vector
    value_at_fork: Vector
    steps: PerProblem


class _Josephy(Stage):
    def init(self, problem: Problem) -> Iterate:
        x, zero = problem.bounds.project(problem.x0), per_problem(problem.q, 0)
        s = problem.value(x)
        return Iterate(
            x, s, _PlainPath(zero == 0, zero > 0, zero > 0, x, s, zero), error=UNMEASURED
        )

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        x, s, path, bounds = point.x, point.s, point.memory, problem.bounds
        tangent = problem.linearised(x)
        tangent = tangent.but(q=s - tangent.times(x))
        target, found, factored = _solve_affine(tangent, x)
        row_sums = positive_or(tangent.times(full(x, x.shape, 1), absolute=True), 1.0)

        def merit(x: Vector, s: Vector) -> PerProblem:
            return norm(bounds.residual(x, s / row_sums, 1.0))

        def falls(alpha: PerProblem, there: Vector, value: Vector) -> Mask:
            enough = merit(there, value) <= (1 - _DECREASE * alpha) * merit(x, s)
            return every(isfinite(value)) & enough

        def moved(alpha: PerProblem) -> tuple[Vector, Vector]:
            there = x + alpha * (target - x)
            return there, problem.value(there)

        def shorter() -> tuple[Array, ...]:
            searching = too_long & usable & ~path.is_forced
            half = where(searching, per_problem(x, 1 / 2), 0.0)
            alpha = halve_until(lambda a: falls(a, *moved(a)), half, searching, _MOST_HALVINGS - 1)
            point = select(alpha > 0, moved(alpha), (x, s))
            return alpha, *point, _estimated_error(tangent, *point)

        usable = problem.live & found & ~_heads_for_a_saddle(tangent, target - x)
        one, value = per_problem(x, 1), problem.value(target)
        error = _estimated_error(tangent, target, value)
        touches = problem.is_primal() & bounds.movable(x) & bounds.at_bound(target)
        is_plain = path.is_followed & usable & every(isfinite(value) & ~touches)
        is_good = where(path.is_forced, is_plain, usable & falls(one, target, value))
        too_long = problem.live & ~(is_good | (usable & (error <= problem.tol)))
        alpha, x, s, error = if_any(too_long, shorter, (one, target, value, error))

        forks = is_plain & too_long
        fork = select(forks, (target, value), (path.fork, path.value_at_fork))
        follows, steps = is_plain & ~too_long, path.steps + 1
        ends = (alpha == 0) | (~follows & (steps >= _MOST_DAMPED_STEPS))
        goes_back = ends & (path.has_fork | forks) & ~path.is_forced & ~(error <= problem.tol)
        x, s, error = select(goes_back, (*fork, per_problem(x, UNMEASURED)), (x, s, error))
        path = _PlainPath(
            follows | goes_back, path.is_forced | goes_back, path.has_fork | forks, *fork, steps
        )
        stop = {Status.STALLED: ends & ~goes_back}
        return Iterate(x, s, path, alpha, stop, error=error, factorizations=factored)


def _solve_affine(tangent: Problem, x: Vector) -> tuple[Vector, Mask, PerProblem]:
    """The solution that is found from x, whether there is one, and the factorisations it took."""
    # The affine test is relative to q, but F has to hold absolutely.
    tol = tangent.tol / maximum(max_norm(tangent.q), 1)
    tol = maximum(tol, by_precision(tol, *_LEAST_INNER_TOL))
    if tangent.execution.native:
        answer = native.on_problem(tangent.but(tol=tol), native.Task.FIRST_STAGE, _AMPLE, x)
    else:
        unlimited = {
            "max_iter": 0 * tangent.max_iter + MOST_ITERATIONS,
            "has_max_iter": False,
            "has_trace": False,
        }
        inner = with_error_test(tangent.but(x0=x, tol=tol, x0_has_multipliers=True, **unlimited))
        answer = first_stage(inner, Answer.blank(x, None))
    return answer.x, answer.residual <= by_precision(x, *_USABLE), cast(answer.factorizations, x)


def _heads_for_a_saddle(tangent: Problem, dx: Vector) -> Mask:
    """Newton's method is drawn to maxima and saddles too. That matters only if F is a gradient."""
    dx = tangent.primal_part(dx)
    curves_down = tangent.live & (dot(dx, tangent.times(dx)) < 0)
    return if_any(curves_down, lambda: is_gradient(tangent), curves_down)


def _estimated_error(tangent: Problem, x: Vector, s: Vector) -> PerProblem:
    """A cheap stand-in for the error, which would need another Jacobian."""
    lower, upper = tangent.bounds.limits(x)
    miss = where(where(s > 0, x <= lower, x >= upper), 0.0, abs(s))
    terms = tangent.times(abs(x), absolute=True) + abs(tangent.q)
    miss = maximum(miss - _ROUNDING * eps(x) * terms, 0)
    return minimum(max_norm(miss / positive_or(minimum(terms, 1), 1.0)), UNMEASURED)
