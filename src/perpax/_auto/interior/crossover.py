"""Crossover: from a point near a solution to one that is exactly on its active bounds.

It guesses the active set from the point, and takes Newton steps on the equations of the other
variables. The steps are regularised, so where solutions are not unique they reach a near one.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from perpax._arrays.control import if_any, while_any
from perpax._arrays.kinds import Mask, PerProblem, Vector
from perpax._arrays.ops import (
    by_precision,
    cast,
    full,
    isfinite,
    max_norm,
    per_problem,
    select,
    where,
)
from perpax._core.problem import Problem
from perpax._core.scaling import Scaled

# Pairs are for float64 and float32, and residuals are in scaled units.
_AIM = 1e-3, 1e-2  # the steps stop once the error is this share of the tolerance
_REGULARISATION = 1e-11, 1e-6  # added to the diagonal, as the block may be singular
_ROUNDING = 1e-9, 1e-4  # a smaller residual is the rounding error of the large rows
_STEPS_FOR_SMALL_ROWS = 4
_FAR_OFF = 1e-3  # a larger residual after a step shows that the guessed active set is wrong
_CONTRACTION = 1 / 4  # near a solution, a Newton step reduces the residual by more than this


class Start(NamedTuple):
    """Where a crossover begins, in scaled units."""

    z: Vector
    dual: Vector
    radius: PerProblem  # how far from z the result may be; infinite if there is no limit


class _Progress(NamedTuple):
    live: Mask
    z: Vector
    dual: Vector
    residual: PerProblem  # after the last step, in scaled units
    rounds: PerProblem  # the first only measures the start, and each later one takes a step
    x: Vector  # the best point so far, in the caller's units
    error: PerProblem


def crossover(
    original: Problem, scaled: Scaled, start: Start, is_ready: Mask
) -> tuple[Vector, PerProblem, PerProblem]:
    """The best x among the start and the steps from it, its error, and the number of steps.

    Steps are taken where `is_ready` holds or the start already meets the tolerance. The start is
    measured in the same loop as the steps, so that the error test is compiled once.
    """

    def next_round(last: _Progress) -> _Progress:
        is_first, live = last.rounds == 0, last.live
        problem = scaled.problem.but(live=live)
        z = if_any(live & ~is_first, lambda: _newton_step(problem, last.z, last.dual), last.z)
        x, error, dual, residual = _measured(original.but(live=live), scaled, z)

        is_near = live & ~(max_norm(problem.primal_part(z - start.z)) > start.radius)
        best = select(is_near & (error < last.error), (x, error), (last.x, last.error))
        begins = is_ready | (error <= original.tol)
        goes_on = _is_worth_another_step(last, residual, start.radius)
        goes_on = goes_on & (error > original.tol * by_precision(z, *_AIM))
        # The first step uses the start's dual, which shows the active set better than its s does.
        dual, residual = select(is_first, (last.dual, last.residual), (dual, residual))
        again = is_near & where(is_first, begins, goes_on)
        return _Progress(again, z, dual, residual, last.rounds + cast(live, z), *best)

    z, unknown = start.z, per_problem(start.z, math.inf)
    first = _Progress(original.live, z, start.dual, unknown, per_problem(z, 0), z, unknown)
    end = while_any(lambda progress: progress.live, next_round, first)
    return end.x, end.error, end.rounds - 1


def _measured(
    original: Problem, scaled: Scaled, z: Vector
) -> tuple[Vector, PerProblem, Vector, PerProblem]:
    """x and its error in the caller's units, then s and the natural residual in scaled units."""
    x = scaled.restore(original, z)
    s = original.value(x)
    error, dual = original.error(x, s), scaled.rows * s
    if original.w is not None:
        return x, error, dual, error
    return x, error, dual, max_norm(scaled.problem.bounds.residual(x / scaled.columns, dual, 1.0))


def _is_worth_another_step(last: _Progress, residual: PerProblem, radius: PerProblem) -> Mask:
    # Only the caller's x0 has a radius. It may be further from a solution than an iterate is.
    is_close = (residual < _FAR_OFF) | isfinite(radius)
    converges = is_close & (residual < _CONTRACTION * last.residual)
    return converges | _small_rows_lag(residual, last.rounds)


def _small_rows_lag(residual: PerProblem, steps: PerProblem) -> Mask:
    """Once the large rows are right to rounding, the small ones may still need a step or two."""
    return (residual < by_precision(residual, *_ROUNDING)) & (steps < _STEPS_FOR_SMALL_ROWS)


def _newton_step(problem: Problem, z: Vector, dual: Vector) -> Vector:
    """Put the variables that appear to be active on their bounds, and solve for the others."""
    bounds, w = problem.bounds, problem.w
    inside, bound = bounds.guess_active_set(z, dual, 1.0)
    if w is not None:
        inside = inside | ((w > 0) & bounds.movable(z))
    z = where(inside, z, bound)
    residual, d = problem.value(z), full(z, z.shape, by_precision(z, *_REGULARISATION))
    if w is not None:  # the equation is s = w / gap on each side, whose slope is w / gap²
        gaps = where(bounds.to_sides(w) > 0, bounds.gaps(z), 1.0)
        target, duals = bounds.to_sides(w) / gaps, bounds.gap_change(dual)
        # Close to a bound, the dual is more accurate than w / gap, and it keeps the gap positive.
        slope = where((duals > gaps) & (target > 0), duals, target) / gaps
        residual, d = residual - bounds.net(target), d + bounds.sum_of_sides(slope)
    return z - problem.linearised(z).M.solve(d, inside, problem.live, residual)
