"""Block principal pivoting: guess which variables are on a bound, and solve for all the others at
once.

This is the semismooth Newton method on min(x, s) = 0, also known as the primal-dual active set
method. Each of its iterations is called a block step. It is the fastest method from a warm start,
and on a large matrix. It may cycle, so it is given few steps. `_native/first_stage/block_steps.h`
does the same in C++.
"""

from __future__ import annotations

from perpax._arrays.control import if_any, repeat
from perpax._arrays.kinds import Array, Mask, PerProblem, Vector
from perpax._arrays.ops import (
    by_precision,
    cast,
    clip,
    every,
    expanded,
    full,
    norm,
    nowhere,
    per_problem,
    positive_or,
    select,
    some,
    static,
    where,
    zeros_like,
)
from perpax._auto.start import active_set_hint
from perpax._core.loop import UNMEASURED, Answer, Iterate, iterate
from perpax._core.method import Stage
from perpax._core.problem import Problem
from perpax._core.status import Status

# A cold start first takes this many projected Jacobi steps, which cost less than one factorisation.
_PROJECTED_STEPS = 8
_LEAST_DECREASE = 0.5  # if they leave more of the residual, Lemke's method is usually faster
_BLOCK_MARGIN = 1e-2  # the share of the tolerance to aim for, as damped steps are not exact
_SINGULAR_GROWTH = 1000  # a residual that grows by this factor shows that the block is singular
_CYCLE_GROWTH = 2  # a residual that grows by this factor is taken for the start of a cycle
_MOST_DAMPING = 0.3  # relative to the diagonal of M
# Pairs are for float64 and float32.
_LEAST_DAMPING = 1e-12, 1e-6  # if M is singular, this keeps a warm start near its solution
_WORTH_MEASURING = 1e-6, 1e-2  # a point with a larger residual would fail the costly error test


def block_steps(
    problem: Problem,
    answer: Answer,
    limit: int,
    needs_early_progress: bool = False,
    damps: bool = True,
) -> Answer:
    """Up to `limit` steps from `x0`, or else from the point within the bounds that is nearest to
    zero.

    With `needs_early_progress`, it gives up at once unless the projected Jacobi steps reduce the
    residual. If `damps` is false, it gives up at the first step that raises the residual.
    """
    diagonal = expanded(problem.M.diagonal(), problem.q)
    row_sums = problem.times(full(diagonal, diagonal.shape, 1), absolute=True)
    # The active set is guessed by comparing s with x times M's diagonal, so that scaling M changes
    # no guess. A zero on the diagonal is replaced by the size of a typical entry.
    gap_factor = positive_or(diagonal, positive_or(row_sums * (2 / problem.n**0.5), 1.0))
    origin = problem.bounds.project(zeros_like(diagonal))
    rows = positive_or(row_sums, 1.0)
    first = norm(problem.bounds.residual(origin, problem.value(origin), gap_factor) / rows)
    stage = _BlockSteps(
        gap_factor, every(diagonal > 0), rows * positive_or(first, 1.0), needs_early_progress, damps
    )
    return iterate(stage, problem, answer, limit=limit, margin=_BLOCK_MARGIN, regroup=True)


def _is_close(residual: PerProblem) -> Mask:
    return residual < by_precision(residual, *_WORTH_MEASURING)


def _error(problem: Problem, x: Vector, s: Vector | None, close: Mask) -> PerProblem:
    """The error of the points that are `close` or that the caller may see.

    The others are not measured.
    """
    close = problem.live & (close | problem.reports_each_iterate)
    return if_any(close, lambda: problem.but(live=close).error(x, s), per_problem(x, UNMEASURED))


class _BlockSteps(Stage):
    """Once a step fails to lower the residual, later steps are damped, and less so as the residual
    falls.

    That is Levenberg and Marquardt's rule. It gets past singular blocks and most cycles.

    If a warm start touches no bound, the first step treats every variable as free. It is kept only
    if it stays within the bounds. In a square system, such as an economic model, the sign of an
    equation says nothing about its variable, and would give a wrong active set.
    """

    gap_factor: Vector
    positive: Mask  # whether the whole diagonal of M is positive
    scale: Vector  # of each row's residual
    needs_early_progress: bool = static()
    damps: bool = static()

    def init(self, problem: Problem) -> Iterate:
        bounds, warm = problem.bounds, problem.x0 is not None

        def projected_step(point: tuple[Array, Array]) -> tuple[Vector, Vector]:
            x, s = point
            x = where(self.positive, bounds.project(x - s / (2 * self.gap_factor)), x)
            return x, problem.value(x)

        x = bounds.project(problem.x0 if warm else zeros_like(problem.q))
        x, s = repeat(0 if warm else _PROJECTED_STEPS, projected_step, (x, problem.value(x)))
        damped = ~self.positive & (not warm)
        residual, hint = self._residual(problem, x, s), active_set_hint(problem, x, s)
        stop = {
            Status.STALLED: self.positive
            & ~(residual < _LEAST_DECREASE)
            & self.needs_early_progress
        }
        plain = nowhere(problem.live)
        if warm:
            is_variable = problem.is_primal() & bounds.movable(x)
            looks_active = is_variable & ~bounds.guess_active_set(x, hint, self.gap_factor)[0]
            plain = some(looks_active) & ~some(is_variable & bounds.at_bound(x))
        return Iterate(
            x,
            hint,
            (residual, damped, plain),
            stop=stop,
            error=_error(problem, x, s, warm | _is_close(residual)),
        )

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        bounds, (last, damped, plain) = problem.bounds, point.memory
        d = self._damping(last, damped, warm=problem.x0 is not None) * self.gap_factor
        inside, on_bounds = bounds.guess_active_set(
            point.x, where(plain & problem.is_primal(), 0.0, point.s), self.gap_factor
        )
        rhs = d * bounds.project(point.x) - problem.value(on_bounds)
        x = on_bounds + problem.M.solve(d, inside, problem.live, rhs)
        s = problem.value(x)
        residual = self._residual(problem, x, s)
        taken = where(
            plain, every(x == bounds.project(x)), damped | (residual < _SINGULAR_GROWTH * last)
        )
        x, s, residual = select(taken, (x, s, residual), (point.x, point.s, last))
        failed = ~plain & (~taken | (residual > (_CYCLE_GROWTH if self.damps else 1) * last))
        memory = residual, damped | failed, nowhere(plain)
        error = _error(problem, x, None, _is_close(residual))
        stop = None if self.damps else {Status.STALLED: failed}
        return Iterate(x, s, memory, cast(taken, x), stop, error=error, factorizations=1)

    def _damping(self, residual: PerProblem, damped: Mask, warm: bool) -> PerProblem:
        least = by_precision(residual, *_LEAST_DAMPING)
        # Without a positive diagonal only the damping stops cycles, so it must fade slowly.
        fading = where(self.positive, residual / 10, 0.4 * residual ** (2 / 3))
        return where(damped, clip(fading, least, _MOST_DAMPING), least if warm else 0.0)

    def _residual(self, problem: Problem, x: Vector, s: Vector) -> PerProblem:
        return norm(problem.bounds.residual(x, s, self.gap_factor) / self.scale)
