"""One step of Mehrotra's predictor-corrector on a scaled problem, and where to start."""

from __future__ import annotations

from typing import NamedTuple

from perpax._arrays.kinds import Array, Mask, PerProblem, Vector
from perpax._arrays.ops import (
    by_precision,
    clip,
    every,
    finite_or,
    full,
    max_norm,
    maximum,
    minimum,
    per_problem,
    positive_or,
    pseudo_random,
    where,
)
from perpax._auto.interior.safeguards import Shift, convexifying_shift, trusted_step
from perpax._auto.interior.strategies import LARGE, Strategy
from perpax._core.newton import Newton, max_step
from perpax._core.problem import Problem

# Pairs are for float64 and float32.
_SHIFT = 1e-14, 1e-6  # a proximal term: it keeps the matrix regular and does not move the solution
_MOST_FRACTION = 0.9999, 0.99  # of the step to the boundary, once μ is small
_FURTHEST = 1e6, 1e3  # from a start beyond this, too few digits are left for the solution
_LEAST_FRACTION = 0.99
_SHORT = 0.1  # a step this short is a sign of jamming
_RECENTRING = 0.2  # the least σ after such a step
_TRIAL_SIGMA = 0.1  # a typical σ, for the step along which curvature is measured
_RIDGE = 1e-6  # lets the solve for the scale go through with free variables and a singular M
_LEAST_SCALE = 0.1  # for when that solve happens to keep the bounds


class Point(NamedTuple):
    z: Vector
    gap: Vector  # kept apart from z, whose distance to a large bound would round to zero
    s: Vector
    value: Vector  # of the problem's map at z
    alpha: PerProblem  # the length of the last step
    factored: PerProblem  # how many matrices that step factored
    escaping: Mask  # as in `Shift`


def start(problem: Problem, strategy: Strategy, seed: PerProblem) -> Point:
    """A central point, near `x0` if F is nonlinear. `seed` varies the scattered ones."""
    bounds, margin = problem.bounds, _margin(problem, strategy)
    z = bounds.project(full(problem.q, problem.q.shape, 0))
    if problem.nonlinear is None and problem.variational:
        z = _rough_solution(problem, z)
        margin = margin * maximum(max_norm(z - bounds.project(z)), _LEAST_SCALE)
    scatter = (pseudo_random(z, seed) / 1.7) ** 12  # from 0.002 to 7, and most often small
    away = margin * where(strategy.scattered | (0 * z > 0), scatter, 1.0)
    z = bounds.inside(z if problem.nonlinear is None else problem.x0, away)
    gap, value = bounds.gaps(z), problem.value(z)
    s = bounds.on_finite_sides(margin**2 / gap)
    if problem.nonlinear is not None:
        s = maximum(minimum(s, margin), bounds.gap_change(value))
    if problem.w is not None:
        s = maximum(s, bounds.to_sides(problem.w) / gap)
    return Point(z, gap, s, value, per_problem(z, 1), per_problem(z, 0), per_problem(z, 0) > 0)


def _margin(problem: Problem, strategy: Strategy) -> PerProblem:
    """How far from the bounds to start."""
    furthest = by_precision(problem.q, *_FURTHEST)
    margin = minimum(strategy.distance + per_problem(problem.q, 0), furthest)
    if problem.n <= LARGE or problem.primal == problem.n:
        return margin
    # Multipliers add up along a long chain of constraints, and a start must lie above them.
    # But where the objective is flat, a far start ends far out, and rounding spoils the rows.
    curved = every(~problem.is_primal() | (problem.M.diagonal() > 0))
    return where(curved & strategy.far_if_curved, furthest, margin)


def _rough_solution(problem: Problem, z: Vector) -> Vector:
    """Optimisation problems have far-flung solutions. With springs for bounds, one solve finds
    their scale."""
    bounds = problem.bounds
    springs = minimum(bounds.sum_of_sides(bounds.to_sides(0 * z + 1)), 1) + _RIDGE
    step = problem.M.solve(springs, bounds.movable(z), problem.live, problem.value(z))
    return finite_or(z - step, 0.0)


def excess(problem: Problem, gap: Vector, s: Vector) -> Array:
    """μ: the mean distance of the products from their weights."""
    products = gap * s
    if problem.w is not None:
        products = abs(products - problem.bounds.to_sides(problem.w))
    return problem.bounds.mean(products)


def advance(problem: Problem, point: Point, strategy: Strategy) -> Point:
    bounds, (z, gap, s, value, *_) = problem.bounds, point
    linear = problem.linearised(z)
    r, mu = value - bounds.net(s), excess(problem, gap, s)
    goal = -gap * s if problem.w is None else bounds.to_sides(problem.w) - gap * s
    shift = Shift(by_precision(z, *_SHIFT), per_problem(z, 0), per_problem(z, 0) > 0)
    if problem.nonlinear is not None:
        bent = linear.but(live=linear.live & strategy.downhill)
        aim, least = (
            bounds.on_finite_sides(goal + _TRIAL_SIGMA * mu),
            shift.size * _row_sizes(linear, value),
        )
        shift = convexifying_shift(bent, gap, s, r, aim, least)
    newton = Newton(linear, gap, s, shift.size)

    # The predictor aims at μ = 0. How near it gets sets σ.
    dz, ds = newton(r, goal)
    dgap = bounds.gap_change(dz)
    alpha = minimum(max_step(gap, s, dgap, ds), 1)
    predicted = excess(problem, gap + alpha * dgap, s + alpha * ds)
    sigma = _recentred(minimum(predicted / positive_or(mu, 1.0), 1) ** 3, point.alpha)

    # The corrector aims at σμ, and makes up for the predictor's second-order term.
    second_order = _below_the_weights(problem, _as_far_as_followed(dgap * ds, alpha), gap * s)
    dz, ds = newton(r, bounds.on_finite_sides(goal + sigma * mu - second_order))
    dgap = bounds.gap_change(dz)
    fraction = clip(1 - mu, _LEAST_FRACTION, by_precision(z, *_MOST_FRACTION))
    alpha = minimum(fraction * max_step(gap, s, dgap, ds), 1)
    if problem.nonlinear is not None:
        alpha = trusted_step(problem, linear, newton, z, value, dz, alpha, strategy.downhill)
    z = z + alpha * dz
    gap = z if gap.shape == z.shape else gap + alpha * dgap
    factored = shift.factored + 1
    return Point(z, gap, s + alpha * ds, problem.value(z), alpha, factored, shift.escaping)


def _row_sizes(linear: Problem, value: Vector) -> Vector:
    """Where F and its slope fade, as x³ does at zero, a fixed shift would drown them."""
    size = linear.times(full(value, value.shape, 1), absolute=True) + abs(value)
    return positive_or(minimum(size, 1), 1.0)


def _recentred(sigma: PerProblem, last_step: PerProblem) -> PerProblem:
    """After a short step, move away from the boundary before going on."""
    return where(last_step < _SHORT, maximum(sigma, _RECENTRING), sigma)


def _as_far_as_followed(second_order: Vector, alpha: PerProblem) -> Vector:
    """The term of a full step is far too large if only a short one could be taken."""
    return where(alpha < _SHORT, alpha**2, 1.0) * second_order


def _below_the_weights(problem: Problem, second_order: Vector, products: Vector) -> Vector:
    """A product under its weight may grow on both sides, so nothing else limits the term."""
    if problem.w is None:
        return second_order
    return minimum(second_order, maximum(products, problem.bounds.to_sides(problem.w)) / 4)
