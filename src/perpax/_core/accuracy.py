"""How far a point is from a solution, on the caller's own data. This is what `SOLVED` promises.

The error is the larger of two. One measures the natural residual against the size of the whole
problem. The other measures each row against its own terms, so that a large row hides no small one.
Neither depends on the start. `_native/accuracy.h` applies the same test.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from perpax._arrays.control import if_any
from perpax._arrays.ops import (
    Array,
    by_precision,
    clip,
    eps,
    finite_or,
    full,
    irregular,
    isfinite,
    max_norm,
    maximum,
    minimum,
    per_problem,
    positive_or,
    reciprocal,
    record,
    sqrt,
    where,
)
from perpax._core.bounds import Bounds, Box
from perpax._core.problem import Problem


def default_tolerance(like: Array) -> float:
    return by_precision(like, 1e-8, 4e-4)


@record
class LcpGauge:
    """As a whole: max |min(stiffness · x, s)| / scale, which for a plain LCP are ‖M‖ and ‖q‖."""

    stiffness: Array
    scale: Array
    row_sums: Array

    @staticmethod
    def of(problem: Problem, row_sums: Array) -> LcpGauge:
        """Norms that scale with the data, with stand-ins where M or q is zero."""
        norm_M, scale = max_norm(row_sums), max_norm(problem.q)
        bounds = problem.bounds
        if isinstance(bounds, Box):
            scale = maximum(scale, max_norm(problem.times(bounds.project(0 * row_sums))))
        if problem.w is not None:
            force = sqrt(norm_M) * sqrt(max_norm(problem.w))
            scale = maximum(scale, by_precision(scale, 0.01, 1) * force)
        scale = positive_or(scale, positive_or(norm_M, 1.0))
        stiffness = positive_or(norm_M, scale)
        if isinstance(bounds, Box):  # however small M is, the far end of a box is not the near end
            stiffness = maximum(stiffness, finite_or(scale / (bounds.upper - bounds.lower), 0.0))
        return LcpGauge(stiffness, scale, row_sums)

    def error(self, problem: Problem, x: Array, s: Array) -> Array:
        whole = _worst(_whole_residual(problem, x, s, self.stiffness, self.scale))
        close = problem.live & (whole <= problem.tol)

        def with_rows() -> Array:
            left = problem.but(live=close)
            rows = _Rows.at(left, x, s, problem.q, self.row_sums)
            has_data, length = _survey(problem, problem.q, self.row_sums)
            return maximum(whole, rows.error(has_data, 0.0, length, self.scale))

        return if_any(close, with_rows, whole)


@record
class KktGauge:
    """As a whole: constraints hold absolutely, and so does a nonlinear F. An affine F holds
    relative to q. A scale grows with its row's terms only where rounding allows no better."""

    def error(self, problem: Problem, x: Array, s: Array) -> Array:
        linear, q, primal = problem.linearised(x), problem.q, problem.is_primal()
        if problem.nonlinear is not None:  # F may be infinitely steep at a bound
            linear = linear.but(M=linear.M.mapped(lambda J: finite_or(J, 0.0)))
            q = s - linear.times(x)
        row_sums = linear.times(full(s, s.shape, 1), absolute=True)
        rows = _Rows.at(linear, x, s, q, row_sums)
        if problem.nonlinear is None:
            force = positive_or(max_norm(problem.primal_part(row_sums)), 1.0)
            force = positive_or(max_norm(problem.primal_part(q)), force)
            (has_data, length), floor = _survey(problem, q, row_sums), 0 * q
        else:  # a row that is homogeneous has a q of zero, up to the Jacobian's error
            q = where(abs(q) > by_precision(s, 1e-6, 1e-5) * rows.terms, q, 0.0)
            force, (has_data, length) = per_problem(s, 1), _survey(problem, q, row_sums)
            has_data = where(primal, q != 0, has_data)
            floor = where(has_data, _unseen_terms(problem, x, s), 0.0)
        scale = where(primal, force, 1.0)
        stiffness = where(primal, maximum(row_sums / force, 1), positive_or(row_sums, 1.0) / force)
        scale = maximum(scale, minimum(by_precision(s, 1e-5, 1e-2) * rows.terms, rows.ceiling))
        whole = _worst(_whole_residual(problem, x, s, stiffness * scale, scale))
        return maximum(whole, rows.error(has_data, floor, length, scale))


class _Rows(NamedTuple):
    """The rows of s = Mx + q at one point."""

    problem: Problem
    x: Array
    s: Array
    q: Array
    row_sums: Array
    terms: Array  # |M||x|
    ceiling: Array  # what the data can explain of them; beyond it, x is running off to infinity

    @staticmethod
    def at(problem: Problem, x: Array, s: Array, q: Array, row_sums: Array) -> _Rows:
        terms = problem.times(abs(x), absolute=True)
        # An idle row explains nothing, however large its q is.
        given = where(abs(s) <= 0.9 * abs(q), abs(q), 0.0)
        if problem.w is not None:
            given = where(problem.w > 0, minimum(abs(q) + abs(s), terms), given)
        length = maximum(given * reciprocal(row_sums), where(problem.bounds.holds(x), abs(x), 0.0))
        return _Rows(problem, x, s, q, row_sums, terms, 100 * row_sums * max_norm(length))

    def error(self, has_data: Array, floor: Array, length: Array, scale: Array) -> Array:
        """The backward error of Oettli and Prager, made to hold for bounds and for zeros."""
        problem, x, s = self.problem, self.x, self.s
        size = minimum(self.terms, self.ceiling)
        unit = size + abs(self.q) + floor + 1e-3 * self._neighbours(size)
        unit = maximum(unit, by_precision(x, 1e-280, 1e-30))
        # A variable is as good as on its bound if moving it there changes no row that has data.
        weight = maximum(
            self._down(where(has_data, 1 / unit, 0.0)), 1 / maximum(max_norm(x), length)
        )
        # A row with no data of its own, such as x₁ − x₂ ≥ 0, takes the units of its variables.
        unit = unit + where(has_data, 0.0, problem.times(1 / weight, absolute=True))
        w = None if problem.w is None else problem.w / unit
        residual = _residual(problem.bounds, x, s / unit, weight, w)
        if problem.primal < problem.n:  # degenerate multipliers are huge, which costs digits
            residual = residual * clip(1e6 * problem.tol, 0.01, 1)
        # Where x is huge, rounding alone can make s look right.
        hidden = maximum(eps(x) / 2 * self.terms - (abs(s) if w is None else 0.0), 0)
        allowed = maximum(2 * problem.tol, by_precision(x, 9e-7, 9e-4))
        return _worst(maximum(abs(residual), hidden / minimum(unit, scale) * problem.tol / allowed))

    def _neighbours(self, size: Array) -> Array:
        """The size of the active rows that share a variable with each row, in that row's units.

        Their rounding errors reach it through x, and may be all that it holds.
        """
        r = reciprocal(self.row_sums)
        c = reciprocal(self._down(r))
        active = where(self.problem.bounds.holds(self.x), 0.0, r * (r * size))
        return self.problem.times(c * (c * self._down(active)), absolute=True)

    def _down(self, v: Array) -> Array:
        return self.problem.times(v, transposed=True, absolute=True)


def _survey(problem: Problem, q: Array, row_sums: Array) -> tuple[Array, Array]:
    """Which rows have data of their own, and a size for x from the data alone.

    Both look to the rows that push x away from zero. Beside those, an entry such as 1e-16 is left
    over from whatever built the model, and stands for zero.
    """
    lower, upper = problem.bounds.limits(q)
    push, per_sum = where(where(q < 0, upper > 0, lower < 0), abs(q), 0.0), reciprocal(row_sums)
    pushed = max_norm(push * per_sum)
    has_data = abs(q) > 1e-15 * minimum(row_sums * pushed, max_norm(push))
    return has_data, positive_or(pushed, positive_or(max_norm(q * per_sum), 1.0))


def _unseen_terms(problem: Problem, x: Array, s: Array) -> Array:
    """A little of how much F varies nearby. Its Jacobian misses the terms of x³ or eˣ − 1 at 0."""
    lower, upper = problem.bounds.limits(x)
    step = 0.1 * (abs(x) + 1) * irregular(x)
    probe = problem.bounds.project(where(upper - x >= x - lower, x + step, x - step))
    return by_precision(x, 1e-4, 3e-2) * finite_or(abs(problem.value(probe) - s), 0.0)


def _whole_residual(problem: Problem, x: Array, s: Array, stiffness: Array, scale: Array) -> Array:
    bounds, w = problem.bounds, problem.w
    if w is None:
        return bounds.residual(x, s, stiffness) / scale
    residual = _residual(bounds, x, s / scale, stiffness / scale, w / scale)
    # Hold the products themselves to the tolerance too, as far as rounding allows.
    gap, dual = bounds.nearest(x, s, w)
    demand = maximum(gap, dual / stiffness) * scale / positive_or(max_norm(w), math.inf)
    bounded = isfinite(gap) & bounds.movable(x)
    return residual * where(bounded, clip(demand, 1, by_precision(x, 1e3, 1)), 1.0)


def _residual(bounds: Bounds, x: Array, s: Array, stiffness: Array, w: Array | None) -> Array:
    """min(stiffness · x, s) and its box form or, with weights, one that vanishes at xs = w."""
    residual = bounds.residual(x, s, stiffness)
    if w is None:
        return residual
    gap, dual = bounds.nearest(x, s, w)
    a, product = stiffness * gap, stiffness * w
    root = sqrt((a - dual) ** 2 + 4 * product)
    smooth = where(
        a + dual > 0, 2 * (a * dual - product) / (a + dual + root), (a + dual - root) / 2
    )
    return where(isfinite(gap) & bounds.movable(x) & (w > 0), smooth, residual)


def _worst(residual: Array) -> Array:
    # Reductions need not carry NaN through, so name it as the worst value first.
    return max_norm(finite_or(residual, math.inf))
