"""From a point near a solution to an exact one."""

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
_AIM = 1e-3, 1e-2  # the share of the tolerance at which more steps are a waste
_PROXIMAL = 1e-11, 1e-6  # keeps a singular block regular
_ROUNDING = 1e-9, 1e-4  # a residual that says nothing more of the small rows
_STEPS_FOR_SMALL_ROWS = 4
_RIGHT_SET = 1e-3  # a larger residual after a step shows that the guess was far off
_CONTRACTION = 1 / 4  # Newton's steps near a solution do better than this


class _Progress(NamedTuple):
    live: Mask
    z: Vector
    dual: Vector
    residual: PerProblem  # of the last step, in scaled units
    steps: PerProblem
    x: Vector  # the best point so far, in the caller's units
    error: PerProblem


def finish(
    original: Problem, scaled: Scaled, z: Vector, dual: Vector, ripe: Mask, reach: PerProblem
) -> tuple[Vector, PerProblem, PerProblem]:
    """The best x among z and Newton steps on an active set, its error, and the number of steps.

    The steps begin where z is `ripe` or accurate, and go on while they pay and stay within `reach`
    of z. They are proximal, so where solutions are not unique they go to a near one.
    """
    enough = original.tol * by_precision(z, *_AIM)

    def visit(last: _Progress) -> _Progress:
        first = last.steps == 0
        problem, stepping = scaled.problem.but(live=last.live), last.live & ~first
        new = if_any(stepping, lambda: _newton_step(problem, last.z, last.dual), last.z)
        x = scaled.restore(original, new)
        s = original.but(live=last.live).value(x)
        error = original.but(live=last.live).error(x, s)
        near = last.live & ~(max_norm(problem.primal_part(new - z)) > reach)
        best = select(near & (error < last.error), (x, error), (last.x, last.error))

        dual = scaled.rows * s
        residual = max_norm(problem.bounds.residual(x / scaled.columns, dual, 1.0))
        if problem.w is not None:
            residual = error
        pays = _converges(residual, last.residual, reach) | _small_rows_lag(residual, last.steps)
        again = where(first, ripe | (error <= original.tol), pays & (error > enough))
        dual, residual = select(first, (last.dual, last.residual), (dual, residual))
        return _Progress(near & again, new, dual, residual, last.steps + cast(last.live, z), *best)

    unknown = per_problem(z, math.inf)
    start = _Progress(original.live, z, dual, unknown, per_problem(z, 0), z, unknown)
    end = while_any(lambda state: state.live, visit, start)
    return end.x, end.error, end.steps - 1


def _converges(residual: PerProblem, last: PerProblem, reach: PerProblem) -> Mask:
    """The caller's own start, which has a `reach`, may converge from further off."""
    return (residual < _CONTRACTION * last) & ((residual < _RIGHT_SET) | isfinite(reach))


def _small_rows_lag(residual: PerProblem, steps: PerProblem) -> Mask:
    """Once the large rows are right to rounding, small ones may still need a step or two."""
    return (residual < by_precision(residual, *_ROUNDING)) & (steps < _STEPS_FOR_SMALL_ROWS)


def _newton_step(problem: Problem, z: Vector, dual: Vector) -> Vector:
    """Put the variables that look active on their bounds, and solve for the others."""
    bounds, w = problem.bounds, problem.w
    inside, bound = bounds.guess_active_set(z, dual, 1.0)
    if w is not None:
        inside = inside | ((w > 0) & bounds.movable(z))
    z = where(inside, z, bound)
    residual, d = problem.value(z), full(z, z.shape, by_precision(z, *_PROXIMAL))
    if w is not None:
        gaps = where(bounds.to_sides(w) > 0, bounds.gaps(z), 1.0)
        force = bounds.to_sides(w) / gaps
        # Close to a bound, the dual is known better than w / gap, and keeps the gap positive.
        pressure = where(
            (bounds.gap_change(dual) > gaps) & (force > 0), bounds.gap_change(dual), force
        )
        residual, d = residual - bounds.net(force), d + bounds.sum_of_sides(pressure / gaps)
    return z - problem.linearised(z).M.solve(d, inside, problem.live, residual)
