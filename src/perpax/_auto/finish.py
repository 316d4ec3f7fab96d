"""From a point near a solution to an exact one."""

from __future__ import annotations

import math

from perpax._arrays.control import while_any
from perpax._arrays.ops import Array, by_precision, full, per_problem, select, where
from perpax._core.problem import Problem
from perpax._core.scaling import Scaled


def finish(
    original: Problem, scaled: Scaled, z: Array, dual: Array, wanted: Array
) -> tuple[Array, Array]:
    """Put the variables that look active on their bounds, and solve for the others.

    Steps are proximal, so where solutions are not unique they go to one near z. They are repeated
    while they pay. Returns x in the caller's units and its error, infinite where not `wanted`.
    """
    bounds, w = scaled.problem.bounds, scaled.problem.w
    shift = full(z, z.shape, by_precision(z, 1e-11, 1e-6))
    enough = original.tol * by_precision(z, 1e-3, 0.1)

    def newton_step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        live, z, dual, x, error = state
        problem = scaled.problem.but(live=live)
        inside, bound = bounds.guess(z, dual, 1.0)
        if w is not None:
            inside = inside | ((w > 0) & bounds.movable(z))
        z = where(inside, z, bound)
        residual, d = problem.value(z), shift
        if w is not None:
            gaps = where(bounds.both(w) > 0, bounds.gaps(z), 1.0)
            force = bounds.both(w) / gaps
            # Close to a bound, the dual is known better than w / gap, and keeps the gap positive.
            pressure = where((bounds.spread(dual) > gaps) & (force > 0), bounds.spread(dual), force)
            residual, d = residual - bounds.fold(force), d + bounds.add(pressure / gaps)
        z = z - problem.linearised(z).M.solve(d, inside, live, residual)

        new_x = scaled.restore(original, z)
        s = original.but(live=live).value(new_x)
        new_error = original.but(live=live).error(new_x, s)
        again = live & (new_error < error / 4) & (new_error > enough) & (new_error < 1e-3)
        best = select(live & (new_error < error), (new_x, new_error), (x, error))
        return again, z, scaled.rows * s, *best

    start = (wanted, z, dual, z, per_problem(z, math.inf))
    *_, x, error = while_any(lambda state: state[0], newton_step, start)
    return x, error
