"""One step of Mehrotra's predictor-corrector method on a scaled problem, and its starting point."""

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
    nowhere,
    ones_like,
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
# A proximal term on the diagonal of the Newton matrix. It does not change the solution.
_REGULARISATION = 1e-14, 1e-6
# The fraction of the step to the boundary that is taken. It grows to the second as μ falls.
_LEAST_FRACTION = 0.99
_MOST_FRACTION = 0.9999, 0.99
_SHORT = 0.1  # a step this short is a sign that the iterate is jammed against the boundary
_RECENTRING = 0.2  # the least σ after such a step
_TRIAL_SIGMA = 0.1  # a typical σ, for the direction along which curvature is measured
_FURTHEST = 1e6, 1e3  # from a start further out than this, too few digits are left for the solution
_START_REGULARISATION = 1e-6  # for `_rough_solution`, if M is singular in the free variables
_LEAST_SCALE = 0.1  # the least distance of the start, if `_rough_solution` is within the bounds


class Point(NamedTuple):
    z: Vector
    gap: Vector  # stored apart from z, as z − bound rounds to zero beside a large bound
    s: Vector
    value: Vector  # of the problem's map at z
    alpha: PerProblem  # the length of the last step
    factored: PerProblem  # how many matrices that step factored
    escaping: Mask  # as in `Shift`


def start(problem: Problem, strategy: Strategy, seed: PerProblem) -> Point:
    """A point at which all products are equal, near `x0` if F is nonlinear.

    `seed` varies a scattered start.
    """
    bounds, margin = problem.bounds, _margin(problem, strategy)
    z = bounds.project(full(problem.q, problem.q.shape, 0))
    if problem.nonlinear is None and problem.variational:
        z = _rough_solution(problem, z)
        margin = margin * maximum(max_norm(z - bounds.project(z)), _LEAST_SCALE)
    scatter = (pseudo_random(z, seed) / 1.7) ** 12  # from 0.002 to 7, and most often small
    away = margin * where(strategy.scattered | nowhere(z), scatter, 1.0)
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
    # Multipliers add up along a long chain of constraints, and an infeasible start should be larger
    # than the solution. But where the objective is flat, a far start leads to a far solution, at
    # which rounding errors are large.
    curved = every(~problem.is_primal() | (problem.M.diagonal() > 0))
    return where(curved & strategy.far_if_curved, furthest, margin)


def _rough_solution(problem: Problem, z: Vector) -> Vector:
    """One regularised solve, which estimates the size of the solution.

    That of an optimisation problem may be far from one, even after scaling. Each bounded variable
    gets a quadratic penalty in place of its bounds, as in Mehrotra's starting point.
    """
    bounds = problem.bounds
    penalty = minimum(bounds.sum_of_sides(bounds.to_sides(ones_like(z))), 1) + _START_REGULARISATION
    step = problem.M.solve(penalty, bounds.movable(z), problem.live, problem.value(z))
    return finite_or(z - step, 0.0)


def duality_measure(problem: Problem, gap: Vector, s: Vector) -> Array:
    """μ: the mean of the products gap · s or, with weights, of their distances from the weights."""
    products = gap * s
    if problem.w is not None:
        products = abs(products - problem.bounds.to_sides(problem.w))
    return problem.bounds.mean(products)


def advance(problem: Problem, point: Point, strategy: Strategy) -> Point:
    bounds, (z, gap, s, value, *_) = problem.bounds, point
    linear = problem.linearised(z)
    r, mu = value - bounds.net(s), duality_measure(problem, gap, s)
    goal = -gap * s if problem.w is None else bounds.to_sides(problem.w) - gap * s
    shift = Shift(by_precision(z, *_REGULARISATION), per_problem(z, 0), per_problem(z, 0) > 0)
    if problem.nonlinear is not None:
        descending = linear.but(live=linear.live & strategy.downhill)
        aim, least = (
            bounds.on_finite_sides(goal + _TRIAL_SIGMA * mu),
            shift.size * _row_sizes(linear, value),
        )
        shift = convexifying_shift(descending, gap, s, r, aim, least)
    newton = Newton(linear, gap, s, shift.size)

    # The predictor aims at μ = 0. How near it gets sets σ.
    dz, ds = newton(r, goal)
    dgap = bounds.gap_change(dz)
    alpha = minimum(max_step(gap, s, dgap, ds), 1)
    predicted = duality_measure(problem, gap + alpha * dgap, s + alpha * ds)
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
    """Each row's share of the regularisation.

    Where F and its slope both vanish, as x³ does at zero, a fixed amount would dominate them.
    """
    size = linear.times(full(value, value.shape, 1), absolute=True) + abs(value)
    return positive_or(minimum(size, 1), 1.0)


def _recentred(sigma: PerProblem, last_step: PerProblem) -> PerProblem:
    """After a short step, raise σ to move away from the boundary."""
    return where(last_step < _SHORT, maximum(sigma, _RECENTRING), sigma)


def _as_far_as_followed(second_order: Vector, alpha: PerProblem) -> Vector:
    """After a short predictor step α, scale the second-order term by α². That of a full step would
    be far too large.
    """
    return where(alpha < _SHORT, alpha**2, 1.0) * second_order


def _below_the_weights(problem: Problem, second_order: Vector, products: Vector) -> Vector:
    """Cap the second-order term of a weighted problem.

    Below its weight, both factors of a product may grow, so no ratio test limits the term.
    """
    if problem.w is None:
        return second_order
    return minimum(second_order, maximum(products, problem.bounds.to_sides(problem.w)) / 4)
