"""Units in which a problem is well scaled."""

from __future__ import annotations

import math
from typing import NamedTuple

from perpax._arrays.control import repeat
from perpax._arrays.ops import (
    Array,
    by_precision,
    eps,
    full,
    max_norm,
    maximum,
    minimum,
    positive_or,
    sqrt,
    where,
)
from perpax._core.bounds import Box, Orthant
from perpax._core.problem import Nonlinear, Problem
from perpax._linalg.matrix import Matrix


def equilibrate(M: Matrix, floor: Array, live: Array, *, symmetric: bool) -> tuple[Array, Array]:
    """Scales that bring the row and column sums of |M| + diag(floor) near one."""

    def balance(scales: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, columns = scales
        across = rows * (M.times(columns, live, absolute=True) + floor * columns)
        down = columns * (M.times(rows, live, absolute=True, transposed=True) + floor * rows)
        if symmetric:
            across = down = maximum(across, down)
        return rows / sqrt(positive_or(across, 1.0)), columns / sqrt(positive_or(down, 1.0))

    one = full(floor, floor.shape, 1)
    start = one / sqrt(positive_or(max_norm(M.times(one, live, absolute=True) + floor), 1.0))
    return repeat(6, balance, (start, start))


class Scaled(NamedTuple):
    """A problem in z = x / columns, with its equations multiplied by `rows`."""

    problem: Problem
    rows: Array
    columns: Array

    @staticmethod
    def of(problem: Problem, trims: Array) -> Scaled:
        """Equilibrate M, then make q about one. A VI is scaled symmetrically, to stay monotone."""
        bounds, w, nonlinear = problem.bounds, problem.w, problem.nonlinear
        floor = full(problem.q, problem.q.shape, 0)
        x0 = bounds.project(floor)
        if nonlinear is not None:
            margin = 1e-3 * minimum(positive_or(max_norm(problem.x0), 10.0), 10)
            x0 = where(bounds.holds(problem.x0), bounds.inside(problem.x0, margin), problem.x0)
        force = (
            problem.q if nonlinear is None and isinstance(bounds, Orthant) else problem.value(x0)
        )
        force = where(bounds.movable(force), force, 0.0)
        if nonlinear is not None:  # the Jacobian at the start may be zero, or nearly so
            slope = max_norm(problem.primal_part(force)) / maximum(max_norm(x0), 1)
            floor = problem.primal_part(floor + slope)
        M, symmetric = problem.linearised(x0).M, problem.variational
        rows, columns = equilibrate(M, floor, problem.live, symmetric=symmetric)

        size = rows * abs(force)
        drive = abs(bounds.residual(x0 / columns, rows * force, 1.0))
        if w is not None:
            push = sqrt(w) * sqrt(rows / columns)
            size, drive = maximum(size, push), maximum(drive, push)
        # A row that only holds its variable on a bound must not set the scale, however hard it
        # does so. Shrunk, it and its column no longer touch the others.
        idle = trims & (
            size > by_precision(size, 1e6, 1e3) * positive_or(max_norm(drive), math.inf)
        )
        scale = positive_or(max_norm(where(idle, 0.0, size)), 1.0)
        shrink = where(idle, scale / size, 1.0)
        rows, columns = rows * shrink / scale, columns * scale * maximum(shrink, eps(size))
        if nonlinear is not None:
            n = problem.primal
            nonlinear = Nonlinear(nonlinear.field, rows[:, :n], columns[:, :n])
        scaled = problem.but(
            M=problem.M.scaled(rows, columns),
            q=rows * problem.q,
            bounds=bounds.scaled(columns),
            w=None if w is None else w * rows / columns,
            nonlinear=nonlinear,
            x0=x0 / columns,
            s0=None,
            gauge=None,
        )
        return Scaled(scaled, rows, columns)

    def restore(self, original: Problem, z: Array) -> Array:
        """x in the caller's units, exactly on a bound where z is."""
        x, box, bounds = self.columns * z, self.problem.bounds, original.bounds
        if isinstance(box, Box) and isinstance(bounds, Box):
            x = where(z <= box.lower, bounds.lower, where(z >= box.upper, bounds.upper, x))
        return bounds.project(x)
