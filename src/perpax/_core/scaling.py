"""Units in which a problem is well scaled."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from perpax._arrays.control import if_any, repeat
from perpax._arrays.kinds import Array, Mask, Vector
from perpax._arrays.ops import (
    by_precision,
    cast,
    eps,
    finite_or,
    full,
    max_norm,
    maximum,
    namespace,
    positive_or,
    sqrt,
    where,
)
from perpax._core.bounds import Bounds, Box, Orthant
from perpax._core.problem import Problem
from perpax._linalg.matrix import Matrix

_LOGARITHM_SWEEPS, _SUM_SWEEPS = 30, 6  # scales need only be right within a small factor
_TALL = 4  # constraints for each variable
_IDLE = 1e6, 1e3  # in float64 and float32: how many times the driving force makes a row idle


def balance_logarithms(M: Matrix, x: Vector, live: Mask) -> tuple[Vector, Vector]:
    """Curtis and Reid's scales, which bring the entries of M nearest to one in their logarithms.

    Unlike sums, logarithms give the same matrix whatever units the problem came in, even if it is
    sparse. The nonzero entries of a typical x count too.
    """
    log, one = namespace(x).log, full(x, x.shape, 1)
    pattern = M.mapped(lambda a: cast(a != 0, a))
    logarithms = M.mapped(lambda a: log(positive_or(abs(a), 1.0)))

    def fit(transposed: bool, typical: Vector) -> Callable[[Vector], Vector]:
        """The best logarithms of one side's scales, as a function of the other side's."""
        count = pattern.times(one, live, transposed=transposed) + cast(typical > 0, x)
        count = positive_or(count, 1.0)
        fixed = log(positive_or(typical, 1.0)) - logarithms.times(one, live, transposed=transposed)
        return lambda other: (fixed - pattern.times(other, live, transposed=transposed)) / count

    of_rows, of_columns = fit(False, 0 * x), fit(True, abs(x))
    columns = repeat(_LOGARITHM_SWEEPS, lambda columns: of_columns(of_rows(columns)), 0 * one)
    return math.e ** of_rows(columns), math.e**columns


def equilibrate(
    M: Matrix,
    floor: Vector,
    live: Mask,
    *,
    symmetric: bool,
    start: tuple[Array, Array] | None = None,
    target: Vector | float = 1.0,
) -> tuple[Vector, Vector]:
    """Scales that bring the row and column sums of |M| + diag(floor) near `target`."""

    def balance(scales: tuple[Array, Array]) -> tuple[Vector, Vector]:
        rows, columns = scales
        across = rows * (M.times(columns, live, absolute=True) + floor * columns)
        down = columns * (M.times(rows, live, absolute=True, transposed=True) + floor * rows)
        if symmetric:
            across = down = maximum(across, down)
        across, down = (positive_or(sums / target, 1.0) for sums in (across, down))
        return rows / sqrt(across), columns / sqrt(down)

    one = full(floor, floor.shape, 1)
    if start is None:
        start = (
            one / sqrt(positive_or(max_norm(M.times(one, live, absolute=True) + floor), 1.0)),
        ) * 2
    return repeat(_SUM_SWEEPS, balance, start)


class Scaled(NamedTuple):
    """A problem in z = x / columns, with its equations multiplied by `rows`."""

    problem: Problem
    rows: Vector
    columns: Vector

    @staticmethod
    def of(problem: Problem, trims: Mask, by_logarithms: Mask | None) -> Scaled:
        """Equilibrate M, then make q about one. A VI is scaled symmetrically, to stay monotone.

        Where `by_logarithms`, the caller's units are first removed altogether. None spares
        compiling that.
        """
        bounds, w, nonlinear = problem.bounds, problem.w, problem.nonlinear
        zero, live = full(problem.q, problem.q.shape, 0), problem.live
        x0 = bounds.project(zero if nonlinear is None else problem.x0)
        force = (
            problem.q if nonlinear is None and isinstance(bounds, Orthant) else problem.value(x0)
        )
        force = where(bounds.movable(force), finite_or(force, 0.0), 0.0)
        M, floor, start = problem.linearised(x0).M, zero, None
        if nonlinear is not None:  # F may be infinitely steep at a bound
            M = M.mapped(lambda J: finite_or(J, 0.0))
        if by_logarithms is not None:
            start = if_any(
                by_logarithms, lambda: balance_logarithms(M, x0 + zero, live), (zero + 1, zero + 1)
            )
        if nonlinear is not None:  # the Jacobian at the start may be zero, or nearly so
            rows, columns = start or (1, 1)
            drive = max_norm(bounds.residual(x0, rows * force, 1.0))
            is_idle = bounds.at_bound(x0) & (
                abs(rows * force) > by_precision(x0, *_IDLE) * positive_or(drive, math.inf)
            )
            size = max_norm(problem.primal_part(where(is_idle, 0.0, rows * force)))
            slope = size / maximum(max_norm(x0 / columns), 1)
            floor = problem.primal_part(slope / (rows * columns) + zero)
        rows, columns = equilibrate(
            M,
            floor,
            live,
            symmetric=problem.variational,
            start=start,
            target=_sums_to_aim_for(problem),
        )

        rows, columns = _with_unit_force(problem, x0, force, rows, columns, trims)
        if nonlinear is not None:
            n = problem.primal
            nonlinear = replace(nonlinear, rows=rows[:, :n], columns=columns[:, :n])
        scaled = problem.but(
            M=problem.M.scaled(rows, columns),
            q=rows * problem.q,
            bounds=_without_far_bounds(bounds.scaled(columns), trims & (w is None)),
            w=None if w is None else w * rows / columns,
            nonlinear=nonlinear,
            x0=x0 / columns,
            s0=None,
            error_test=None,
        )
        return Scaled(scaled, rows, columns)

    def restore(self, original: Problem, z: Vector) -> Vector:
        """x in the caller's units, exactly on a bound where z is."""
        x, box, bounds = self.columns * z, self.problem.bounds, original.bounds
        if isinstance(box, Box) and isinstance(bounds, Box):
            x = where(z <= box.lower, bounds.lower, where(z >= box.upper, bounds.upper, x))
        return bounds.project(x)


def _sums_to_aim_for(problem: Problem) -> Vector | float:
    """With far more constraints than variables, rows and columns of A cannot all have one sum. Each
    sweep that tried would shrink M further, until the Newton matrix's shift drowned it."""
    ratio = (problem.n - problem.primal) / (_TALL * max(problem.primal, 1))
    return (
        1.0 if ratio <= 1 else where(problem.is_primal(), _TALL * ratio, full(problem.q, (1, 1), 1))
    )


def _with_unit_force(
    problem: Problem, x0: Vector, force: Vector, rows: Vector, columns: Vector, trims: Mask
) -> tuple[Vector, Vector]:
    """The scales, changed so that the largest force at x0 is one, and M stays as it is."""
    size = rows * abs(force)
    drive = abs(problem.bounds.residual(x0 / columns, rows * force, 1.0))
    if problem.w is not None:
        push = sqrt(problem.w) * sqrt(rows / columns)
        size, drive = maximum(size, push), maximum(drive, push)
    # A row that only holds its variable on a bound must not set the scale, however hard it
    # does so. Shrunk, it and its column no longer touch the others.
    idle = trims & (size > by_precision(size, *_IDLE) * positive_or(max_norm(drive), math.inf))
    scale = positive_or(max_norm(where(idle, 0.0, size)), 1.0)
    shrink = where(idle, scale / size, 1.0)
    return rows * shrink / scale, columns * scale * maximum(shrink, eps(size))


def _without_far_bounds(bounds: Bounds, trims: Mask) -> Bounds:
    """Where `trims`, a bound far beyond the scaled problem's unit is taken to be infinite."""
    if isinstance(bounds, Orthant):
        return bounds
    far = where(trims, by_precision(bounds.lower, *_IDLE), full(bounds.lower, (1, 1), math.inf))
    lower, upper = bounds.lower, bounds.upper
    return Box(where(lower < -far, -math.inf, lower), where(upper > far, math.inf, upper))
