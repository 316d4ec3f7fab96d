"""Scaling the rows and columns of a problem, so that its matrix and its solution are of order
one.
"""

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
    expanded,
    finite_or,
    full,
    max_norm,
    maximum,
    namespace,
    positive_or,
    sqrt,
    where,
    zeros_like,
)
from perpax._core.bounds import Bounds, Box, Orthant
from perpax._core.problem import Problem
from perpax._linalg.matrix import Matrix

# Scales need only be right within a small factor, so a fixed number of sweeps is enough.
_LOGARITHM_SWEEPS, _SUM_SWEEPS = 30, 6
_TALL = 4  # a problem with more constraints than this for each variable is tall
# For float64 and float32. A row whose s is this many times the natural residual is clearly
# inactive. Likewise, a bound that is this many scaled units away is taken to be absent.
_FAR = 1e6, 1e3


def balance_logarithms(M: Matrix, x: Vector, live: Mask) -> tuple[Vector, Vector]:
    """Curtis and Reid's scaling, which minimises the sum of the squared logarithms of the entries
    of M.

    Unlike equilibration, it gives the same scaled matrix whatever units the problem came in, even
    if M is sparse. The nonzero entries of a typical x are brought near one too.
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

    of_rows, of_columns = fit(False, zeros_like(x)), fit(True, abs(x))
    columns = repeat(_LOGARITHM_SWEEPS, lambda columns: of_columns(of_rows(columns)), zeros_like(x))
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
    """Ruiz's equilibration: row and column scales that bring the sums of |M| + diag(floor) near
    `target`.
    """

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
        largest_sum = max_norm(M.times(one, live, absolute=True) + floor)
        uniform = one / sqrt(positive_or(largest_sum, 1.0))
        start = uniform, uniform
    return repeat(_SUM_SWEEPS, balance, start)


class Scaled(NamedTuple):
    """A problem in z = x / columns, with its equations multiplied by `rows`."""

    problem: Problem
    rows: Vector
    columns: Vector

    @staticmethod
    def of(problem: Problem, ignores_far_data: Mask, by_logarithms: Mask | None) -> Scaled:
        """Equilibrate M, and then scale s to order one. A VI is scaled symmetrically, which keeps
        it monotone.

        Where `ignores_far_data` holds, clearly inactive rows and far bounds do not affect the
        scales. Where `by_logarithms` holds, Curtis and Reid's scaling first removes the caller's
        units. If it is None, that scaling is not compiled.
        """
        bounds, w, nonlinear = problem.bounds, problem.w, problem.nonlinear
        zero, live = full(problem.q, problem.q.shape, 0), problem.live
        x0 = bounds.project(zero if nonlinear is None else problem.x0)
        s = problem.q if nonlinear is None and isinstance(bounds, Orthant) else problem.value(x0)
        s = where(bounds.movable(s), finite_or(s, 0.0), 0.0)
        M, floor, start = problem.linearised(x0).M, zero, None
        if nonlinear is not None:  # F may be infinitely steep at a bound
            M = M.mapped(lambda J: finite_or(J, 0.0))
        if by_logarithms is not None:
            start = if_any(
                by_logarithms, lambda: balance_logarithms(M, x0 + zero, live), (zero + 1, zero + 1)
            )
        if nonlinear is not None:
            floor = _least_diagonal(problem, x0, s, *(start or (1, 1)))
        rows, columns = equilibrate(
            M,
            floor,
            live,
            symmetric=problem.variational,
            start=start,
            target=_sums_to_aim_for(problem),
        )

        rows, columns = _with_unit_s(problem, x0, s, rows, columns, ignores_far_data)
        if nonlinear is not None:
            n = problem.primal
            nonlinear = replace(nonlinear, rows=rows[:, :n], columns=columns[:, :n])
        scaled = problem.but(
            M=problem.M.scaled(rows, columns),
            q=rows * problem.q,
            bounds=_without_far_bounds(bounds.scaled(columns), ignores_far_data & (w is None)),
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


def _least_diagonal(problem: Problem, x0: Vector, s: Vector, rows: Array, columns: Array) -> Vector:
    """A typical slope of F, which equilibration adds to the diagonal of the Jacobian.

    The Jacobian at the start may be zero or nearly so, and would then give huge scales.
    """
    bounds, scaled_s = problem.bounds, rows * s
    residual = positive_or(max_norm(bounds.residual(x0, scaled_s, 1.0)), math.inf)
    is_inactive = bounds.at_bound(x0) & (abs(scaled_s) > by_precision(x0, *_FAR) * residual)
    size = max_norm(problem.primal_part(where(is_inactive, 0.0, scaled_s)))
    slope = size / maximum(max_norm(x0 / columns), 1)
    return problem.primal_part(expanded(slope / (rows * columns), problem.q))


def _sums_to_aim_for(problem: Problem) -> Vector | float:
    """The row and column sums for equilibration to aim at.

    In a tall problem the rows and the columns of A cannot all have the same sum. Each sweep that
    tried would shrink M further, until the regularisation of the Newton matrix outweighed it.
    """
    ratio = (problem.n - problem.primal) / (_TALL * max(problem.primal, 1))
    return (
        1.0 if ratio <= 1 else where(problem.is_primal(), _TALL * ratio, full(problem.q, (1, 1), 1))
    )


def _with_unit_s(
    problem: Problem, x0: Vector, s: Vector, rows: Vector, columns: Vector, ignores_far_data: Mask
) -> tuple[Vector, Vector]:
    """The scales, changed so that the largest entry of s at x0 is one and the scaled M stays the
    same.
    """
    size = rows * abs(s)
    residual = abs(problem.bounds.residual(x0 / columns, rows * s, 1.0))
    if problem.w is not None:
        typical = sqrt(problem.w) * sqrt(rows / columns)
        size, residual = maximum(size, typical), maximum(residual, typical)
    # A clearly inactive row must not set the scale, however large its s is. It is scaled down
    # together with its column, so that it hardly affects the other rows.
    is_inactive = ignores_far_data & (
        size > by_precision(size, *_FAR) * positive_or(max_norm(residual), math.inf)
    )
    scale = positive_or(max_norm(where(is_inactive, 0.0, size)), 1.0)
    shrink = where(is_inactive, scale / size, 1.0)
    return rows * shrink / scale, columns * scale * maximum(shrink, eps(size))


def _without_far_bounds(bounds: Bounds, ignores_far_data: Mask) -> Bounds:
    """Where `ignores_far_data` holds, replace bounds that are very far in scaled units by infinite
    ones.
    """
    if isinstance(bounds, Orthant):
        return bounds
    far = where(
        ignores_far_data, by_precision(bounds.lower, *_FAR), full(bounds.lower, (1, 1), math.inf)
    )
    lower, upper = bounds.lower, bounds.upper
    return Box(where(lower < -far, -math.inf, lower), where(upper > far, math.inf, upper))
