"""The error test: how far a point is from a solution, on the caller's data. `SOLVED` means that the
point passes it.

With s = Mx + q, the natural residual r(k, s) = clip(s, k(x − upper), k(x − lower)) is zero exactly
at a solution, for any k > 0. The factor k gives a distance to a bound the units of s, and is called
`gap_factor` throughout. The error is the least tolerance at which x passes all of these tests:

    normwise       |r(k, s)| ≤ tol · scale
    row by row     |r(k, s / unit)| ≤ tol,   with unit = |M||x| + |q|   (see `rows.py`)
    duality gap    |y|ᵀ|b − Ax| ≤ tol · (|x|ᵀ(|q| + |s|) + |yᵀb|),   if there are constraints

None of them depends on the starting point. `_native/first_stage/accuracy.h` computes the same in
C++. For each safeguard, tests/core/test_accuracy.py has a point that is misjudged without it.
"""

from __future__ import annotations

import math

from perpax._arrays.control import if_any, traced_once
from perpax._arrays.kinds import Array, PerProblem, Vector
from perpax._arrays.ops import (
    by_precision,
    clip,
    dot,
    eps,
    finite_or,
    full,
    isfinite,
    max_norm,
    maximum,
    minimum,
    per_problem,
    positive_or,
    pseudo_random,
    reciprocal,
    record,
    some,
    sqrt,
    where,
    zeros_like,
)
from perpax._core.bounds import Box
from perpax._core.problem import Problem
from perpax._core.rows import Rows, weighted_residual, worst

# Pairs are for float64 and float32.
TOLERANCE = 1e-8, 4e-4
# With weights, s has a size of about √(‖M‖w) even if q is zero. The scale is at least this share
# of that size.
WEIGHT_SHARE = 1e-2, 1.0
# The test of xs = w may be this many times stricter than those of x and s. Beyond that, it would
# measure only rounding errors.
PRODUCT_STRICTNESS = 1e3, 1.0
# Rounding limits the accuracy of a row with large terms. Its scale is at least this share of them.
TERMS_SHARE = 1e-5, 1e-2
# A row of a nonlinear F has a unit of at least this share of how much it varies near x.
VARIATION_SHARE = 1e-4, 3e-2
PROBE = 0.1  # the distance at which that variation is measured, relative to |x| + 1
NEAR_BOUND = 100  # a variable within this many tolerances of a bound counts as near it


def default_tolerance(like: Array) -> float:
    return by_precision(like, *TOLERANCE)


@record
class LcpErrorTest:
    """The test for an affine problem with bounds but no constraints.

    On a plain LCP, `gap_factor` is ‖M‖ and `scale` is ‖q‖.
    """

    gap_factor: Vector
    scale: Vector
    row_sums: Vector

    @staticmethod
    def of(problem: Problem, row_sums: Vector) -> LcpErrorTest:
        """If M or q is zero, the norm of the other is used in its place."""
        norm_M, scale = max_norm(row_sums), max_norm(problem.q)
        boxed = isinstance(problem.bounds, Box)
        if boxed:
            scale = maximum(scale, _shift_by_bounds(problem))
        if problem.w is not None:
            typical_s = sqrt(norm_M) * sqrt(max_norm(problem.w))
            scale = maximum(scale, by_precision(scale, *WEIGHT_SHARE) * typical_s)
        scale = positive_or(scale, positive_or(norm_M, 1.0))
        gap_factor = positive_or(norm_M, scale)
        if boxed:
            gap_factor = maximum(gap_factor, _least_factor_in_box(problem, scale))
        return LcpErrorTest(gap_factor, scale, row_sums)

    @traced_once
    def error(self, problem: Problem, x: Vector, s: Vector) -> PerProblem:
        normwise = _normwise_error(problem, x, s, self.gap_factor, self.scale)
        close = problem.live & (normwise <= problem.tol)

        # The rowwise test costs more, so it is made only for points that pass the normwise one.
        def with_rows() -> PerProblem:
            rows = Rows.at(problem.but(live=close), x, s, problem.q, self.row_sums)
            return maximum(normwise, rows.error(rows.has_data(), 0.0, self.scale))

        return if_any(close, with_rows, normwise)


@record
class KktErrorTest:
    """The test for a problem with constraints, or with a nonlinear F, which is linearised at x.

    The normwise test is relative to ‖q‖ for an affine F. It is absolute for a nonlinear F and for
    the constraints.
    """

    def error(self, problem: Problem, x: Vector, s: Vector) -> PerProblem:
        primal = problem.is_primal()
        if problem.nonlinear is None:
            rows = _rows_of(problem, x, s, problem.q)
            size_of_F = positive_or(max_norm(problem.primal_part(rows.row_sums)), 1.0)
            size_of_F = positive_or(max_norm(problem.primal_part(problem.q)), size_of_F)
            has_data, floor = rows.has_data(), zeros_like(x)
        else:
            rows, size_of_F = _linearised_rows(problem, x, s), per_problem(s, 1)
            has_data = where(primal, rows.q != 0, rows.has_data())
            floor = where(has_data, _variation_nearby(problem, x, s), 0.0)
        sums = rows.row_sums
        gap_factor = where(primal, maximum(sums / size_of_F, 1), positive_or(sums, 1.0) / size_of_F)
        scale = maximum(where(primal, size_of_F, 1.0), _scale_of_rounding(rows))
        normwise = _normwise_error(problem, rows.x, rows.s, gap_factor * scale, scale)
        error = maximum(normwise, rows.error(has_data, floor, scale))
        if problem.nonlinear is not None:
            error = maximum(error, _where_undefined_on_the_bounds(problem, rows, x, s))
        return (
            error if problem.primal == problem.n else maximum(error, _duality_gap(rows, size_of_F))
        )


def _normwise_error(
    problem: Problem, x: Vector, s: Vector, gap_factor: Vector, scale: Vector
) -> PerProblem:
    bounds, w = problem.bounds, problem.w
    if w is None:
        return worst(bounds.residual(x, s, gap_factor) / scale)
    residual = weighted_residual(bounds, x, s / scale, gap_factor / scale, w / scale)
    # The products themselves must meet the tolerance too, relative to ‖w‖.
    gap, dual = bounds.nearest(x, s, w)
    strictness = maximum(gap, dual / gap_factor) * scale / positive_or(max_norm(w), math.inf)
    strictness = clip(strictness, 1, by_precision(x, *PRODUCT_STRICTNESS))
    return worst(residual * where(isfinite(gap) & bounds.movable(x), strictness, 1.0))


def _duality_gap(rows: Rows, size_of_F: PerProblem) -> PerProblem:
    """The complementarity of the constraints and their multipliers, relative to the terms of the
    objective.

    Without this test, a tiny violation of a constraint with a huge multiplier could hide a wrong
    optimum.
    """
    problem = rows.problem
    x = problem.primal_part(abs(rows.x))
    y = where(problem.is_primal(), 0.0, rows.x)
    gap = dot(abs(y), maximum(abs(rows.s), eps(x) / 2 * rows.terms))
    objective = dot(x, abs(rows.q) + abs(rows.s)) + abs(dot(y, rows.q))
    # The objective's terms are all zero at x = 0, so the size of a typical term is added.
    length = max_norm(maximum(x, problem.primal_part(abs(rows.q) * reciprocal(rows.row_sums))))
    return worst(gap / positive_or(objective + size_of_F * length, 1.0))


def _shift_by_bounds(problem: Problem) -> PerProblem:
    """‖Mp‖, for the point p within the bounds that is nearest to zero.

    Shifting x by p would add that to q.
    """
    return max_norm(problem.times(problem.bounds.project(zeros_like(problem.q))))


def _least_factor_in_box(problem: Problem, scale: Vector) -> Vector:
    """A gap factor at which the width of the box is an error of one.

    With a smaller one, a tiny M would let x pass on the wrong bound.
    """
    lower, upper = problem.bounds.limits(problem.q)
    return finite_or(scale / (upper - lower), 0.0)


def _scale_of_rounding(rows: Rows) -> Vector:
    """The least scale of each row.

    An absolute tolerance cannot be met where the row's terms are huge.
    """
    return minimum(by_precision(rows.x, *TERMS_SHARE) * rows.terms, rows.ceiling() + abs(rows.q))


def _rows_of(linear: Problem, x: Vector, s: Vector, q: Vector) -> Rows:
    return Rows.at(linear, x, s, q, linear.times(full(s, s.shape, 1), absolute=True))


def _linearised_rows(problem: Problem, x: Vector, s: Vector) -> Rows:
    linear = _without_infinite_slopes(problem.linearised(x))
    q = s - linear.times(x)
    if problem.w is None:
        x, s = _snapped_to_bounds(linear, x, s)
    return _rows_of(linear, x, s, q).without_noise()


def _snapped_to_bounds(linear: Problem, x: Vector, s: Vector) -> tuple[Vector, Vector]:
    """Move x onto the bounds that it is within rounding of, if F's linearisation keeps the sign of
    s there.

    The linearisation is used because F itself may be undefined on the bound, as log x is. The move
    changes s in the other rows too. Each of those is judged by the worse of its two values.
    """
    lower, upper = linear.bounds.limits(x)
    bound = where(s > 0, lower, upper)
    near = abs(x - bound) <= eps(x) * maximum(max_norm(x), 1)
    stays = near & (s * (s - linear.times(where(near, x - bound, 0.0))) > 0)
    moved, after = where(stays, bound, x), s - linear.times(where(stays, x - bound, 0.0))
    residual, residual_after = (abs(linear.bounds.residual(moved, v, 1.0)) for v in (s, after))
    return moved, where(residual >= residual_after, s, after)


def _where_undefined_on_the_bounds(
    problem: Problem, rows: Rows, x: Vector, s: Vector
) -> PerProblem:
    """A stricter test, for a point near bounds on which F is NaN.

    The other tests treat a variable that is near its bound as if it were on it. That is wrong if F
    is undefined there, as it is when all prices tend to zero and only their ratios matter. Each row
    must then hold relative to its terms, however small they are.
    """
    lower, upper = problem.bounds.limits(x)
    near_lower, near_upper = (gap <= NEAR_BOUND * problem.tol for gap in (x - lower, upper - x))
    on_bounds = where(near_lower, lower, where(near_upper, upper, x))
    moves = problem.live & some(on_bounds != x)

    def error() -> PerProblem:
        there = problem.but(live=moves).value(on_bounds)
        residual = where(where(s > 0, near_lower, near_upper), 0.0, s)
        terms = positive_or(rows.problem.times(abs(x), absolute=True) + abs(rows.q), 1.0)
        is_tiny = terms <= NEAR_BOUND * problem.tol * rows.row_sums
        return where(some(there != there), worst(where(is_tiny, residual / terms, 0.0)), 0.0)

    return if_any(moves, error, per_problem(x, 0))


def _without_infinite_slopes(linear: Problem) -> Problem:
    """Replace infinite entries of the Jacobian by zero.

    F may be infinitely steep at a bound, as √x is.
    """
    return linear.but(M=linear.M.mapped(lambda J: finite_or(J, 0.0)))


def _variation_nearby(problem: Problem, x: Vector, s: Vector) -> Vector:
    """A small share of how much F varies near x.

    The terms |J||x| + |q| alone are zero for x³ or eˣ − 1 at x = 0.
    """
    lower, upper = problem.bounds.limits(x)
    step = PROBE * (abs(x) + 1) * pseudo_random(x)
    probe = problem.bounds.project(where(upper - x >= x - lower, x + step, x - step))
    return by_precision(x, *VARIATION_SHARE) * finite_or(abs(problem.value(probe) - s), 0.0)
