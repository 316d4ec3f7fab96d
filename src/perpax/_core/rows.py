"""The row-by-row test: Oettli and Prager's backward error, made to hold for bounds and for zeros.

Each row of s = Mx + q is measured against its own terms, |M||x| + |q|, so that a large row hides no
small one. The guards are for terms that vanish, and for terms that grow without limit.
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
from perpax._core.bounds import Bounds
from perpax._core.problem import Problem

# Pairs are for float64 and float32.
IDLE = 0.9  # a row whose s keeps more than this share of its q has no say in how large x is
CEILING = 100, 5  # an x this many times larger than the data explain is running off to infinity
LIMIT_FACTOR = 10, 1  # see `Rows._explained`
PRESSURE = 100  # units of rounding in its row, below which the multiplier of a limit is noise
NEIGHBOUR_SHARE = 1e-3  # of the size of the rows whose rounding errors reach a row
LEAST_UNIT = 1e-280, 1e-30  # a row with no terms at all must not divide by zero
NEGLIGIBLE_Q = 1e-15  # an entry of q this far below the others is rounding from the model's set-up
JACOBIAN_ERROR = 1e-6, 1e-5  # relative; it allows for finite differences
HIDDEN_ERROR = 9e-7, 9e-4  # the most that rounding in Mx may hide, unless tol is looser still
# Degenerate multipliers are huge, which costs up to two digits, but never beyond an error of 1e-6.
MULTIPLIER_LOSS, MULTIPLIER_LIMIT = 100, 1e-6


class Rows(NamedTuple):
    """The rows of s = Mx + q at one point."""

    problem: Problem
    x: Vector
    s: Vector
    q: Vector
    row_sums: Vector
    terms: Vector  # |M||x|
    explained: Array  # how large an x the data account for, in each problem

    @staticmethod
    def at(problem: Problem, x: Vector, s: Vector, q: Vector, row_sums: Vector) -> Rows:
        terms = problem.times(abs(x), absolute=True)
        given = where(abs(s) <= IDLE * abs(q), abs(q), 0.0)
        if problem.w is not None:
            given = _with_weights(problem.w, given, minimum(abs(q) + abs(s), terms))
        rows = Rows(problem, x, s, q, row_sums, terms, explained=None)
        return rows._replace(explained=rows._explained(given * reciprocal(row_sums)))

    def _explained(self, sizes: Vector) -> PerProblem:
        """The largest x that the data account for, given the size that each active row implies.

        A limit is a bound or a constraint that x = 0 meets. It may lie at 1e20, where rounding
        hides everything else. So limits count only up to a multiple of what the other bounds and
        constraints demand, if they demand anything, and only where x presses against them.
        """
        problem, is_constraint = self.problem, ~self.problem.is_primal()
        demands = self._push() * reciprocal(self.row_sums)
        is_limit = is_constraint & (demands == 0)
        nearest = abs(problem.bounds.project(full(sizes, sizes.shape, 0)))
        demanded = max_norm(where(is_constraint, demands, nearest))
        noise = PRESSURE * eps(sizes) * self.terms
        at_bounds = where(problem.bounds.at_bound(self.x) & (abs(self.s) > noise), abs(self.x), 0.0)
        presses = abs(self.x) * self.row_sums > max_norm(problem.primal_part(noise))
        limits = max_norm(where(is_limit, where(presses, sizes, 0.0), at_bounds))
        most = by_precision(sizes, *LIMIT_FACTOR) * positive_or(demanded, math.inf)
        return maximum(
            max_norm(where(is_limit, 0.0, maximum(sizes, nearest))), minimum(limits, most)
        )

    def error(self, has_data: Mask, floor: Vector | float, scale: Vector) -> PerProblem:
        """`floor` is added to each row's unit. `scale` is that of the test as a whole."""
        problem, x, (unit, weight) = self.problem, self.x, self.units(has_data, floor)
        w = None if problem.w is None else problem.w / unit
        error = worst(weighted_residual(problem.bounds, x, self.s / unit, weight, w))
        if problem.primal < problem.n:
            error = where(error <= MULTIPLIER_LIMIT, error / MULTIPLIER_LOSS, error)
        return maximum(error, self._hidden(minimum(unit, scale)))

    def units(self, has_data: Mask, floor: Vector | float) -> tuple[Vector, Vector]:
        """What each s is divided by, and what each x's distance from a bound is multiplied by."""
        size = minimum(self.terms, self.ceiling())
        unit = size + abs(self.q) + floor + NEIGHBOUR_SHARE * self._neighbours(size)
        unit = maximum(unit, by_precision(size, *LEAST_UNIT))
        weight = self._weight(has_data, unit)
        return unit + where(has_data, 0.0, self._unit_of_variables(weight)), weight

    def without_noise(self) -> Rows:
        """For a q found as s − Jx. That of a homogeneous row is zero, up to the error in J."""
        noise = by_precision(self.q, *JACOBIAN_ERROR) * self.terms
        return self._replace(q=where(abs(self.q) > noise, self.q, 0.0))

    def ceiling(self) -> Vector:
        """Terms count only so far. Otherwise an infeasible problem passes once x is huge."""
        return by_precision(self.x, *CEILING) * self.row_sums * self.explained

    def has_data(self) -> Mask:
        """The rows whose q is more than a leftover, beside those that push x away from zero."""
        push = self._push()
        per_row = self.row_sums * max_norm(push * reciprocal(self.row_sums))
        return abs(self.q) > NEGLIGIBLE_Q * minimum(per_row, max_norm(push))

    def _push(self) -> Vector:
        lower, upper = self.problem.bounds.limits(self.q)
        return where(where(self.q < 0, upper > 0, lower < 0), abs(self.q), 0.0)

    def _weight(self, has_data: Mask, unit: Vector) -> Vector:
        """A variable is as good as on its bound if moving it there changes no row that has data.

        One that appears in no such row is measured against x, or the x that the data suggest.
        """
        per_sum = reciprocal(self.row_sums)
        suggested = positive_or(max_norm(self.q * per_sum), 1.0)
        length = maximum(max_norm(self.x), positive_or(max_norm(self._push() * per_sum), suggested))
        return maximum(self._down(where(has_data, 1 / unit, 0.0)), 1 / length)

    def _unit_of_variables(self, weight: Array) -> Vector:
        """A row with no data, such as x₁ − x₂ ≥ 0, may change as much as its variables may."""
        return self.problem.times(1 / weight, absolute=True)

    def _neighbours(self, size: Vector) -> Vector:
        """The size of the active rows that share a variable with each row, in that row's units.

        Their rounding errors reach it through x, and may be all that it holds.
        """
        r = reciprocal(self.row_sums)
        c = reciprocal(self._down(r))
        active = where(self.problem.bounds.at_bound(self.x), 0.0, r * (r * size))
        return self.problem.times(c * (c * self._down(active)), absolute=True)

    def _hidden(self, unit: Vector) -> PerProblem:
        """Where x is huge, rounding alone can make s look right."""
        clear = abs(self.s) if self.problem.w is None else 0.0
        hidden = worst(maximum(eps(unit) / 2 * self.terms - clear, 0) / unit)
        return where(hidden <= by_precision(unit, *HIDDEN_ERROR), 0.0, hidden / 2)

    def _down(self, v: Vector) -> Vector:
        return self.problem.times(v, transposed=True, absolute=True)


def _with_weights(w: Vector, given: Vector, balanced: Vector) -> Vector:
    """A weight keeps its row active, whatever share of q is left in s."""
    return where(w > 0, balanced, given)


def weighted_residual(
    bounds: Bounds, x: Vector, s: Vector, gap_factor: Vector, w: Vector | None
) -> Vector:
    """The natural residual or, with weights, a smoothed one that vanishes at xs = w."""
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
    # Reductions need not carry NaN through, so name it as the worst value first.
    return max_norm(finite_or(residual, math.inf))
