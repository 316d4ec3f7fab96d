"""The row-by-row test: Oettli and Prager's componentwise backward error, extended to bounds.

Each row of s = Mx + q is measured against its terms, |M||x| + |q|, so that a large row cannot hide
the error of a small one. That measure fails in two ways, which the safeguards here prevent. If a
row's terms are all zero, no rounding error would be allowed in it. If x grows without limit, its
terms would excuse any error.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from perpax._arrays.kinds import Array, Mask, PerProblem, Vector
from perpax._arrays.ops import (
    by_precision,
    eps,
    finite_or,
    full,
    isfinite,
    max_norm,
    maximum,
    minimum,
    positive_or,
    reciprocal,
    sqrt,
    where,
)
from perpax._core.bounds import Bounds, Orthant
from perpax._core.problem import Problem

# Pairs are for float64 and float32.
# A row is inactive if |s| is more than this share of |q|. Its q then says nothing of the size of x.
INACTIVE_SHARE = 0.9
CEILING = 100, 5  # an x this many times larger than the data explain is taken to be diverging
LIMIT_FACTOR = 10, 1  # see `Rows._explained`
# A multiplier below this many units of rounding in the terms of its row counts as zero.
MULTIPLIER_ROUNDINGS = 100
NEIGHBOUR_SHARE = 1e-3  # see `Rows._neighbours`
LEAST_UNIT = 1e-280, 1e-30  # avoids a division by zero in a row that has no terms
# An entry of q below this share of the others is taken for a rounding error in the model's set-up.
NEGLIGIBLE_Q = 1e-15
JACOBIAN_ERROR = 1e-6, 1e-5  # relative, and large enough for finite differences
# A rounding error in Mx up to this size is ignored. A larger one is added to the error.
HIDDEN_ERROR = 9e-7, 9e-4
# Degenerate constraints have huge multipliers, which cost up to two digits of accuracy. So with
# constraints, a rowwise error up to the limit is divided by this loss.
MULTIPLIER_LOSS, MULTIPLIER_LIMIT = 100, 1e-6


class Rows(NamedTuple):
    """The rows of s = Mx + q at one point."""

    problem: Problem
    x: Vector
    s: Vector
    q: Vector
    row_sums: Vector
    terms: Vector  # |M||x|
    explained: Array  # for each problem, the largest size of x that the data explain

    @staticmethod
    def at(problem: Problem, x: Vector, s: Vector, q: Vector, row_sums: Vector) -> Rows:
        terms = problem.times(abs(x), absolute=True)
        given = where(abs(s) <= INACTIVE_SHARE * abs(q), abs(q), 0.0)
        if problem.w is not None:
            given = _with_weights(problem.w, given, minimum(abs(q) + abs(s), terms))
        rows = Rows(problem, x, s, q, row_sums, terms, explained=None)
        return rows._replace(explained=rows._explained(given * reciprocal(row_sums)))

    def _explained(self, sizes: Vector) -> PerProblem:
        """The largest size of x that the data explain, given the size that each active row implies.

        A limit is a bound or a constraint that x = 0 satisfies. Callers write 1e20 for a limit that
        is absent, and at such an x rounding hides every error. So a limit counts only if it has a
        nonzero multiplier. If other bounds or constraints keep x away from zero, it counts only up
        to `LIMIT_FACTOR` times that distance.
        """
        problem, is_constraint = self.problem, ~self.problem.is_primal()
        if isinstance(problem.bounds, Orthant) and problem.primal == problem.n:
            return max_norm(sizes)  # a plain LCP has no limits
        distances = self._violation_at_zero() * reciprocal(self.row_sums)
        is_limit = is_constraint & (distances == 0)
        nearest = abs(problem.bounds.project(full(sizes, sizes.shape, 0)))
        least_size = max_norm(where(is_constraint, distances, nearest))
        noise = MULTIPLIER_ROUNDINGS * eps(sizes) * self.terms
        at_bounds = where(problem.bounds.at_bound(self.x) & (abs(self.s) > noise), abs(self.x), 0.0)
        is_binding = abs(self.x) * self.row_sums > max_norm(problem.primal_part(noise))
        limits = max_norm(where(is_limit, where(is_binding, sizes, 0.0), at_bounds))
        most = by_precision(sizes, *LIMIT_FACTOR) * positive_or(least_size, math.inf)
        return maximum(
            max_norm(where(is_limit, 0.0, maximum(sizes, nearest))), minimum(limits, most)
        )

    def error(self, has_data: Mask, floor: Vector | float, scale: Vector) -> PerProblem:
        """The largest rowwise error.

        `floor` is added to each row's unit, and `scale` is that of the normwise test.
        """
        problem, x, (unit, gap_factor) = self.problem, self.x, self.units(has_data, floor)
        w = None if problem.w is None else problem.w / unit
        error = worst(weighted_residual(problem.bounds, x, self.s / unit, gap_factor, w))
        if problem.primal < problem.n:
            error = where(error <= MULTIPLIER_LIMIT, error / MULTIPLIER_LOSS, error)
        return maximum(error, self._hidden_by_rounding(minimum(unit, scale)))

    def units(self, has_data: Mask, floor: Vector | float) -> tuple[Vector, Vector]:
        """The unit that each s is divided by, and the factor that each distance to a bound is
        multiplied by.
        """
        size = minimum(self.terms, self.ceiling())
        unit = size + abs(self.q) + floor + NEIGHBOUR_SHARE * self._neighbours(size)
        unit = maximum(unit, by_precision(size, *LEAST_UNIT))
        gap_factor = self._gap_factor(has_data, unit)
        return unit + where(has_data, 0.0, self._unit_of_variables(gap_factor)), gap_factor

    def without_noise(self) -> Rows:
        """Set to zero the entries of q that are within the error of the Jacobian J, for a q that
        was computed as s − Jx.
        """
        noise = by_precision(self.q, *JACOBIAN_ERROR) * self.terms
        return self._replace(q=where(abs(self.q) > noise, self.q, 0.0))

    def ceiling(self) -> Vector:
        """The most that a row's terms count for.

        Without it, an infeasible problem would pass once x is huge.
        """
        return by_precision(self.x, *CEILING) * self.row_sums * self.explained

    def has_data(self) -> Mask:
        """The rows whose q is not negligible beside the rows that x = 0 violates."""
        violation = self._violation_at_zero()
        per_row = self.row_sums * max_norm(violation * reciprocal(self.row_sums))
        return abs(self.q) > NEGLIGIBLE_Q * minimum(per_row, max_norm(violation))

    def _violation_at_zero(self) -> Vector:
        """|q| in the rows in which the sign of q drives x away from zero, and zero in the
        others.
        """
        lower, upper = self.problem.bounds.limits(self.q)
        return where(where(self.q < 0, upper > 0, lower < 0), abs(self.q), 0.0)

    def _gap_factor(self, has_data: Mask, unit: Vector) -> Vector:
        """A variable counts as on its bound if moving it there would change no row that has data by
        more than the tolerance.

        A variable that appears in no such row is measured against ‖x‖, or against the size of x
        that q suggests.
        """
        per_sum = reciprocal(self.row_sums)
        suggested = positive_or(max_norm(self.q * per_sum), 1.0)
        length = maximum(
            max_norm(self.x), positive_or(max_norm(self._violation_at_zero() * per_sum), suggested)
        )
        return maximum(self._column_sums(where(has_data, 1 / unit, 0.0)), 1 / length)

    def _unit_of_variables(self, gap_factor: Array) -> Vector:
        """The unit of a row with no data, such as x₁ − x₂ ≥ 0.

        It may be off by as much as its variables may.
        """
        return self.problem.times(1 / gap_factor, absolute=True)

    def _neighbours(self, size: Vector) -> Vector:
        """The size of the active rows that share a variable with each row, in the units of that
        row.

        Their rounding errors reach the row through x. If its terms are tiny, those errors dominate
        it.
        """
        r = reciprocal(self.row_sums)
        c = reciprocal(self._column_sums(r))
        active = where(self.problem.bounds.at_bound(self.x), 0.0, r * (r * size))
        return self.problem.times(c * (c * self._column_sums(active)), absolute=True)

    def _hidden_by_rounding(self, unit: Vector) -> PerProblem:
        """The error that rounding in Mx could hide.

        At a huge x, a computed s can be zero by chance.
        """
        clear = abs(self.s) if self.problem.w is None else 0.0
        hidden = worst(maximum(eps(unit) / 2 * self.terms - clear, 0) / unit)
        return where(hidden <= by_precision(unit, *HIDDEN_ERROR), 0.0, hidden / 2)

    def _column_sums(self, v: Vector) -> Vector:
        """|M|ᵀv."""
        return self.problem.times(v, transposed=True, absolute=True)


def _with_weights(w: Vector, given: Vector, balanced: Vector) -> Vector:
    """A row with a positive weight is always active, however large its s is."""
    return where(w > 0, balanced, given)


def weighted_residual(
    bounds: Bounds, x: Vector, s: Vector, gap_factor: Vector, w: Vector | None
) -> Vector:
    """The natural residual.

    With weights it is Chen, Harker, Kanzow and Smale's smoothed minimum, which is zero at xs = w.
    """
    residual = bounds.residual(x, s, gap_factor)
    if w is None:
        return residual
    gap, dual = bounds.nearest(x, s, w)
    a, product = gap_factor * gap, gap_factor * w
    root = sqrt((a - dual) ** 2 + 4 * product)
    smooth = where(
        a + dual > 0, 2 * (a * dual - product) / (a + dual + root), (a + dual - root) / 2
    )
    return where(isfinite(gap) & bounds.movable(x) & (w > 0), smooth, residual)


def worst(residual: Vector) -> PerProblem:
    # A maximum does not propagate NaN in every library, so NaN is first replaced by infinity.
    return max_norm(finite_or(residual, math.inf))
