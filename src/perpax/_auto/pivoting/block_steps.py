"""Block steps: guess which variables lie on a bound, and solve for all the others at once.

This is Newton's method on min(x, s) = 0. It is the quickest way from a warm start, and on a large
matrix. Nothing guarantees that it ends, so it gives up early. Its twin is
`_native/first_stage/block_steps.h`.
"""

from __future__ import annotations

from perpax._arrays.control import if_any, repeat
from perpax._arrays.kinds import Array, Mask, PerProblem, Vector
from perpax._arrays.ops import (
    by_precision,
    cast,
    clip,
    every,
    full,
    norm,
    per_problem,
    positive_or,
    select,
    some,
    static,
    where,
)
from perpax._auto.start import active_set_hint
from perpax._core.loop import UNMEASURED, Answer, Iterate, iterate
from perpax._core.method import Stage
from perpax._core.problem import Problem
from perpax._core.status import Status

_PROJECTED_STEPS = 8  # these cost less than the factorisation that they save
_LEAST_DECREASE = 0.5  # if they leave more of the residual, block steps seldom beat pivoting
_BLOCK_MARGIN = 1e-2  # the share of the tolerance to aim for, as damped steps are not exact
_SINGULAR_GROWTH = 1000  # a residual that grows this many times shows a singular block
_CYCLE_GROWTH = 2  # and one that grows this many times, the start of a cycle
_MOST_DAMPING = 0.3  # relative to the diagonal
# Pairs are for float64 and float32.
_LEAST_DAMPING = 1e-12, 1e-6  # of damping: it keeps a warm start near its solution if M is singular
_WORTH_MEASURING = 1e-6, 1e-2  # a point with a larger residual will not pass, and a test is costly


def block_steps(
    problem: Problem, answer: Answer, limit: int, wary: bool = False, damps: bool = True
) -> Answer:
    """Up to `limit` steps from `x0`, or from the allowed point nearest to zero.

    With `wary`, it gives up at once unless some cheap projected steps make progress. Without
    `damps`, it gives up at the first step that raises the residual.
    """
    diagonal = problem.M.diagonal() + 0 * problem.q
    row_sums = problem.times(full(diagonal, diagonal.shape, 1), absolute=True)
    # Guesses weigh x by M's diagonal, so that they do not depend on how M is scaled.
    gap_factor = positive_or(diagonal, positive_or(row_sums * (2 / problem.n**0.5), 1.0))
    origin = problem.bounds.project(0 * diagonal)
    rows = positive_or(row_sums, 1.0)
    first = norm(problem.bounds.residual(origin, problem.value(origin), gap_factor) / rows)
    stage = _BlockSteps(
        gap_factor, every(diagonal > 0), rows * positive_or(first, 1.0), wary, damps
    )
    return iterate(stage, problem, answer, limit=limit, margin=_BLOCK_MARGIN, regroup=True)


def _is_close(residual: PerProblem) -> Mask:
    return residual < by_precision(residual, *_WORTH_MEASURING)


def _error(problem: Problem, x: Vector, s: Vector | None, close: Mask) -> PerProblem:
    """Unless it is watched, a point that is not `close` is not measured."""
    close = problem.live & (close | problem.reports_each_iterate)
    return if_any(close, lambda: problem.but(live=close).error(x, s), per_problem(x, UNMEASURED))


class _BlockSteps(Stage):
    """Once a step fails to lower the residual, later ones are damped, less as the residual falls.

    That is Levenberg and Marquardt's rule. It gets past singular blocks and most cycles.

    From a start that touches no bound, the first step is Newton's plain one, which counts only if
    it stays within the bounds. In a square system, such as an economic model, the sign of an
    equation says nothing of its variable, and so gives a wrong guess.
    """

    gap_factor: Vector
    positive: Mask  # whether the whole diagonal is
    scale: Vector  # of each row's residual
    wary: bool = static()
    damps: bool = static()

    def init(self, problem: Problem) -> Iterate:
        bounds, warm = problem.bounds, problem.x0 is not None

        def projected_step(point: tuple[Array, Array]) -> tuple[Vector, Vector]:
            x, s = point
            x = where(self.positive, bounds.project(x - s / (2 * self.gap_factor)), x)
            return x, problem.value(x)

        x = bounds.project(problem.x0 if warm else 0 * problem.q)
        x, s = repeat(0 if warm else _PROJECTED_STEPS, projected_step, (x, problem.value(x)))
        damped = ~self.positive & (not warm)
        residual, pressure = self._residual(problem, x, s), active_set_hint(problem, x, s)
        stop = {Status.STALLED: self.positive & ~(residual < _LEAST_DECREASE) & self.wary}
        plain = problem.live & False
        if warm:
            is_variable = problem.is_primal() & bounds.movable(x)
            held = is_variable & ~bounds.guess_active_set(x, pressure, self.gap_factor)[0]
            plain = some(held) & ~some(is_variable & bounds.at_bound(x))
        return Iterate(
            x,
            pressure,
            (residual, damped, plain),
            stop=stop,
            error=_error(problem, x, s, warm | _is_close(residual)),
        )

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        bounds, (last, damped, plain) = problem.bounds, point.memory
        d = self._damping(last, damped, warm=problem.x0 is not None) * self.gap_factor
        inside, corner = bounds.guess_active_set(
            point.x, where(plain & problem.is_primal(), 0.0, point.s), self.gap_factor
        )
        rhs = d * bounds.project(point.x) - problem.value(corner)
        x = corner + problem.M.solve(d, inside, problem.live, rhs)
        s = problem.value(x)
        residual = self._residual(problem, x, s)
        taken = where(
            plain, every(x == bounds.project(x)), damped | (residual < _SINGULAR_GROWTH * last)
        )
        x, s, residual = select(taken, (x, s, residual), (point.x, point.s, last))
        failed = ~plain & (~taken | (residual > (_CYCLE_GROWTH if self.damps else 1) * last))
        memory = residual, damped | failed, plain & False
        error = _error(problem, x, None, _is_close(residual))
        stop = None if self.damps else {Status.STALLED: failed}
        return Iterate(x, s, memory, cast(taken, x), stop, error=error, factorizations=1)

    def _damping(self, residual: PerProblem, damped: Mask, warm: bool) -> PerProblem:
        touch = by_precision(residual, *_LEAST_DAMPING)
        # Without a positive diagonal only the damping stops cycles, so it must fade slowly.
        fading = where(self.positive, residual / 10, 0.4 * residual ** (2 / 3))
        return where(damped, clip(fading, touch, _MOST_DAMPING), touch if warm else 0.0)

    def _residual(self, problem: Problem, x: Vector, s: Vector) -> PerProblem:
        return norm(problem.bounds.residual(x, s, self.gap_factor) / self.scale)
