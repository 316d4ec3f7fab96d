"""How far a point is from a solution, on the caller's own data. This is what `SOLVED` promises.

With s = Mx + q, the natural residual r(k, s) = clip(s, k(x − upper), k(x − lower)) vanishes exactly
at a solution, for any k > 0. The error is the least tolerance at which x passes all of these:

    as a whole     |r(gap_factor, s)| ≤ tol · scale
    row by row     |r(weight, s / unit)| ≤ tol,   with unit = |M||x| + |q|   (see `rows.py`)
    duality gap    |y|ᵀ|b − Ax| ≤ tol · (|x|ᵀ(|q| + |s|) + |yᵀb|),   if there are constraints

None of them depends on the start. `_native/first_stage/accuracy.h` is the twin. The tests have a
point for each safeguard, which is misjudged without it.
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
)
from perpax._core.bounds import Box
from perpax._core.problem import Problem
from perpax._core.rows import Rows, weighted_residual, worst

# Pairs are for float64 and float32.
TOLERANCE = 1e-8, 4e-4
WEIGHT_SHARE = 1e-2, 1.0  # of the force √(‖M‖w), which is all there is to go by where q is small
PRODUCT_DEMAND = 1e3, 1.0  # how much stricter xs = w may be than x and s, before rounding decides
TERMS_SHARE = 1e-5, 1e-2  # an equation cannot hold better than tol times this share of its terms
UNSEEN_SHARE = 1e-4, 3e-2  # of how much F varies nearby
NEAR_BOUND = 100  # times the tolerance
PROBE = 0.1  # how far "nearby" is, relative to |x| + 1


def default_tolerance(like: Array) -> float:
    return by_precision(like, *TOLERANCE)


@record
class LcpErrorTest:
    """For a problem with bounds alone. On a plain LCP, `gap_factor` is ‖M‖ and `scale` is ‖q‖."""

    gap_factor: Vector
    scale: Vector
    row_sums: Vector

    @staticmethod
    def of(problem: Problem, row_sums: Vector) -> LcpErrorTest:
        """Where M or q is zero, the norm of the other stands in."""
        norm_M, scale = max_norm(row_sums), max_norm(problem.q)
        boxed = isinstance(problem.bounds, Box)
        if boxed:
            scale = maximum(scale, _force_of_bounds(problem))
        if problem.w is not None:
            force = sqrt(norm_M) * sqrt(max_norm(problem.w))
            scale = maximum(scale, by_precision(scale, *WEIGHT_SHARE) * force)
        scale = positive_or(scale, positive_or(norm_M, 1.0))
        gap_factor = positive_or(norm_M, scale)
        if boxed:
            gap_factor = maximum(gap_factor, _across_the_box(problem, scale))
        return LcpErrorTest(gap_factor, scale, row_sums)

    @traced_once
    def error(self, problem: Problem, x: Vector, s: Vector) -> PerProblem:
        whole = _as_a_whole(problem, x, s, self.gap_factor, self.scale)
        close = problem.live & (whole <= problem.tol)

        def with_rows() -> PerProblem:  # they cost more, and most points have already failed
            rows = Rows.at(problem.but(live=close), x, s, problem.q, self.row_sums)
            return maximum(whole, rows.error(rows.has_data(), 0.0, self.scale))

        return if_any(close, with_rows, whole)


@record
class KktErrorTest:
    """For constraints or a nonlinear F, which is linearised at x.

    As a whole, an affine F holds relative to ‖q‖. Constraints and a nonlinear F hold absolutely.
    """

    def error(self, problem: Problem, x: Vector, s: Vector) -> PerProblem:
        primal = problem.is_primal()
        if problem.nonlinear is None:
            rows = _rows_of(problem, x, s, problem.q)
            force = positive_or(max_norm(problem.primal_part(rows.row_sums)), 1.0)
            force = positive_or(max_norm(problem.primal_part(problem.q)), force)
            has_data, floor = rows.has_data(), 0 * x
        else:
            rows, force = _linearised_rows(problem, x, s), per_problem(s, 1)
            has_data = where(primal, rows.q != 0, rows.has_data())
            floor = where(has_data, _unseen_terms(problem, x, s), 0.0)
        sums = rows.row_sums
        gap_factor = where(primal, maximum(sums / force, 1), positive_or(sums, 1.0) / force)
        scale = maximum(where(primal, force, 1.0), _reachable_scale(rows))
        whole = _as_a_whole(problem, rows.x, rows.s, gap_factor * scale, scale)
        error = maximum(whole, rows.error(has_data, floor, scale))
        if problem.nonlinear is not None:
            error = maximum(error, _where_undefined_on_the_bounds(problem, rows, x, s))
        return error if problem.primal == problem.n else maximum(error, _duality_gap(rows, force))


def _as_a_whole(
    problem: Problem, x: Vector, s: Vector, gap_factor: Vector, scale: Vector
) -> PerProblem:
    bounds, w = problem.bounds, problem.w
    if w is None:
        return worst(bounds.residual(x, s, gap_factor) / scale)
    residual = weighted_residual(bounds, x, s / scale, gap_factor / scale, w / scale)
    # The products themselves must meet the tolerance too, relative to ‖w‖.
    gap, dual = bounds.nearest(x, s, w)
    demand = maximum(gap, dual / gap_factor) * scale / positive_or(max_norm(w), math.inf)
    demand = clip(demand, 1, by_precision(x, *PRODUCT_DEMAND))
    return worst(residual * where(isfinite(gap) & bounds.movable(x), demand, 1.0))


def _duality_gap(rows: Rows, force: PerProblem) -> PerProblem:
    """Huge multipliers turn violations that are tiny, or lost in rounding, into a wrong optimum."""
    problem = rows.problem
    x = problem.primal_part(abs(rows.x))
    y = where(problem.is_primal(), 0.0, rows.x)
    gap = dot(abs(y), maximum(abs(rows.s), eps(x) / 2 * rows.terms))
    objective = dot(x, abs(rows.q) + abs(rows.s)) + abs(dot(y, rows.q))
    # Those terms all vanish at x = 0, and then a typical one stands in.
    length = max_norm(maximum(x, problem.primal_part(abs(rows.q) * reciprocal(rows.row_sums))))
    return worst(gap / positive_or(objective + force * length, 1.0))


def _force_of_bounds(problem: Problem) -> PerProblem:
    """Bounds that keep x away from zero drive a problem as q does."""
    return max_norm(problem.times(problem.bounds.project(0 * problem.q)))


def _across_the_box(problem: Problem, scale: Vector) -> Vector:
    """However small M is, the far end of a box must not pass for the near one."""
    lower, upper = problem.bounds.limits(problem.q)
    return finite_or(scale / (upper - lower), 0.0)


def _reachable_scale(rows: Rows) -> Vector:
    """An absolute tolerance grows with the terms of its row, where rounding allows no better."""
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
    """x on the bounds that it is within rounding of, if F's tangent still holds it there.

    F itself may be undefined there, as log x is. Other rows count at their worse of the two.
    """
    lower, upper = linear.bounds.limits(x)
    bound = where(s > 0, lower, upper)
    near = abs(x - bound) <= eps(x) * maximum(max_norm(x), 1)
    held = near & (s * (s - linear.times(where(near, x - bound, 0.0))) > 0)
    moved, after = where(held, bound, x), s - linear.times(where(held, x - bound, 0.0))
    miss, miss_after = (abs(linear.bounds.residual(moved, v, 1.0)) for v in (s, after))
    return moved, where(miss >= miss_after, s, after)


def _where_undefined_on_the_bounds(
    problem: Problem, rows: Rows, x: Vector, s: Vector
) -> PerProblem:
    """The other tests take a variable that is near its bound to be on it. That is wrong if F is NaN
    there, as it is when all prices vanish and only their ratios matter. Each row must then hold
    relative to its own terms, however small they are."""
    lower, upper = problem.bounds.limits(x)
    near_lower, near_upper = (gap <= NEAR_BOUND * problem.tol for gap in (x - lower, upper - x))
    on_bounds = where(near_lower, lower, where(near_upper, upper, x))
    moves = problem.live & some(on_bounds != x)

    def error() -> PerProblem:
        there = problem.but(live=moves).value(on_bounds)
        miss = where(where(s > 0, near_lower, near_upper), 0.0, s)
        terms = positive_or(rows.problem.times(abs(x), absolute=True) + abs(rows.q), 1.0)
        is_tiny = terms <= NEAR_BOUND * problem.tol * rows.row_sums
        return where(some(there != there), worst(where(is_tiny, miss / terms, 0.0)), 0.0)

    return if_any(moves, error, per_problem(x, 0))


def _without_infinite_slopes(linear: Problem) -> Problem:
    """F may be infinitely steep at a bound, as √x is."""
    return linear.but(M=linear.M.mapped(lambda J: finite_or(J, 0.0)))


def _unseen_terms(problem: Problem, x: Vector, s: Vector) -> Vector:
    """A little of how much F varies nearby. Its Jacobian misses the terms of x³ or eˣ − 1 at 0."""
    lower, upper = problem.bounds.limits(x)
    step = PROBE * (abs(x) + 1) * pseudo_random(x)
    probe = problem.bounds.project(where(upper - x >= x - lower, x + step, x - step))
    return by_precision(x, *UNSEEN_SHARE) * finite_or(abs(problem.value(probe) - s), 0.0)
