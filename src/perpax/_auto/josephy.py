"""Josephy, *Newton's Method for Generalized Equations*: the first stage for a nonlinear F.

Each step replaces F by its linearisation, and solves that affine problem with the first stage,
warm-started from the last active set. This is the fastest way to solve an easy problem. It gives up
on a hard one within a few steps.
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
    expanded,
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

_MOST_DAMPED_STEPS, _MOST_PLAIN_STEPS = 15, 30  # with a line search, and without one
_MARGIN = 0.1  # the share of the tolerance to aim for, as one more Newton step is cheap
_INNER_ITERATIONS = 1000  # more than the affine first stage ever takes
_MOST_HALVINGS = 4  # if a step needs more, the interior-point stage does better
_DECREASE = 1e-4  # Armijo's constant
_ROUNDINGS = 20  # a residual below this many units of rounding in its row's terms counts as zero
# Pairs are for float64 and float32.
_LEAST_INNER_TOL = 1e-12, 1e-5  # pivoting cannot reach a smaller error
_USABLE = 1e-6, 1e-2  # the largest error of an affine solution that still makes a good step


def josephy(problem: Problem, answer: Answer) -> Answer:
    limit = _MOST_DAMPED_STEPS + _MOST_PLAIN_STEPS
    return verified(problem, iterate(_Josephy(), problem, answer, limit=limit, margin=_MARGIN))


class _Watchdog(NamedTuple):
    """The state of a watchdog strategy, which gives Newton's method without a line search a second
    chance.

    A plain step is a full one that touches no bound. Plain steps often converge even though the
    residual rises at first. So when the line search first shortens a plain step, the end of the
    full step is saved. If the damped steps then fail, the iteration goes back to that point, and
    takes plain steps for as long as it can.
    """

    only_plain_so_far: Mask
    has_gone_back: Mask  # if so, there is no line search
    has_saved_point: Mask
    saved_x: Vector
    saved_s: Vector
    steps: PerProblem

    def after(
        self,
        is_plain: Mask,
        too_long: Mask,
        full_step: tuple[Vector, Vector],
        alpha: PerProblem,
        solved: Mask,
    ) -> tuple[Mask, Mask, _Watchdog]:
        """Whether this run of steps has ended, whether to go back, and the next state."""
        saves, stays_plain, steps = is_plain & too_long, is_plain & ~too_long, self.steps + 1
        has_saved_point = self.has_saved_point | saves
        ends = (alpha == 0) | (~stays_plain & (steps >= _MOST_DAMPED_STEPS))
        goes_back = ends & has_saved_point & ~self.has_gone_back & ~solved
        saved = select(saves, full_step, (self.saved_x, self.saved_s))
        flags = stays_plain | goes_back, self.has_gone_back | goes_back, has_saved_point
        return ends, goes_back, _Watchdog(*flags, *saved, steps)


class _Josephy(Stage):
    def init(self, problem: Problem) -> Iterate:
        x, zero = problem.bounds.project(problem.x0), per_problem(problem.q, 0)
        s = problem.value(x)
        return Iterate(x, s, _Watchdog(zero == 0, zero > 0, zero > 0, x, s, zero), error=UNMEASURED)

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        x, s, watchdog, bounds = point.x, point.s, point.memory, problem.bounds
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
            searching = too_long & usable & ~watchdog.has_gone_back
            half = where(searching, per_problem(x, 1 / 2), 0.0)
            alpha = halve_until(lambda a: falls(a, *moved(a)), half, searching, _MOST_HALVINGS - 1)
            point = select(alpha > 0, moved(alpha), (x, s))
            return alpha, *point, _estimated_error(tangent, *point)

        usable = problem.live & found & ~_heads_for_a_saddle(tangent, target - x)
        one, value = per_problem(x, 1), problem.value(target)
        error = _estimated_error(tangent, target, value)
        touches = problem.is_primal() & bounds.movable(x) & bounds.at_bound(target)
        is_plain = watchdog.only_plain_so_far & usable & every(isfinite(value) & ~touches)
        is_good = where(watchdog.has_gone_back, is_plain, usable & falls(one, target, value))
        too_long = problem.live & ~(is_good | (usable & (error <= problem.tol)))
        alpha, x, s, error = if_any(too_long, shorter, (one, target, value, error))

        ends, goes_back, watchdog = watchdog.after(
            is_plain, too_long, (target, value), alpha, error <= problem.tol
        )
        saved = watchdog.saved_x, watchdog.saved_s, per_problem(x, UNMEASURED)
        x, s, error = select(goes_back, saved, (x, s, error))
        stop = {Status.STALLED: ends & ~goes_back}
        return Iterate(x, s, watchdog, alpha, stop, error=error, factorizations=factored)


def _solve_affine(tangent: Problem, x: Vector) -> tuple[Vector, Mask, PerProblem]:
    """Solve the linearised problem from x.

    Returns the solution, whether it is usable, and the number of factorisations.
    """
    # The error test of an affine problem is relative to q, but that of F is absolute.
    tol = tangent.tol / maximum(max_norm(tangent.q), 1)
    tol = maximum(tol, by_precision(tol, *_LEAST_INNER_TOL))
    if tangent.execution.native:
        answer = native.on_problem(
            tangent.but(tol=tol), native.Task.FIRST_STAGE, _INNER_ITERATIONS, x
        )
    else:
        unlimited = {
            "max_iter": expanded(MOST_ITERATIONS, tangent.max_iter),
            "has_max_iter": False,
            "has_trace": False,
        }
        inner = with_error_test(tangent.but(x0=x, tol=tol, x0_has_multipliers=True, **unlimited))
        answer = first_stage(inner, Answer.blank(x, None))
    return answer.x, answer.residual <= by_precision(x, *_USABLE), cast(answer.factorizations, x)


def _heads_for_a_saddle(tangent: Problem, dx: Vector) -> Mask:
    """Whether F is a gradient and the step has negative curvature.

    Newton's method converges to maxima and saddle points too.
    """
    dx = tangent.primal_part(dx)
    curves_down = tangent.live & (dot(dx, tangent.times(dx)) < 0)
    return if_any(curves_down, lambda: is_gradient(tangent), curves_down)


def _estimated_error(tangent: Problem, x: Vector, s: Vector) -> PerProblem:
    """A cheap estimate of the error. The error itself would need the Jacobian at the new point."""
    lower, upper = tangent.bounds.limits(x)
    residual = where(where(s > 0, x <= lower, x >= upper), 0.0, abs(s))
    terms = tangent.times(abs(x), absolute=True) + abs(tangent.q)
    residual = maximum(residual - _ROUNDINGS * eps(x) * terms, 0)
    return minimum(max_norm(residual / positive_or(minimum(terms, 1), 1.0)), UNMEASURED)
