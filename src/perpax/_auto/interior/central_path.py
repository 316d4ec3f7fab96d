"""One step of Mehrotra's predictor-corrector on a scaled problem, and where to start."""

from __future__ import annotations

from typing import NamedTuple

from perpax._arrays.ops import (
    Array,
    PerProblem,
    Vector,
    by_precision,
    clip,
    every,
    finite_or,
    full,
    irregular,
    max_norm,
    maximum,
    minimum,
    per_problem,
    positive_or,
    where,
)
from perpax._auto.interior.safeguards import convexifying_shift, trusted_step
from perpax._auto.interior.strategies import LARGE, Strategy
from perpax._core.newton import Newton, max_step
from perpax._core.problem import Problem

# Pairs are for float64 and float32.
_SHIFT = 1e-14, 1e-6
_FURTHEST = 1e6, 1e3  # from a start beyond this, too few digits are left for the solution


class Point(NamedTuple):
    z: Vector
    gap: Array  # kept apart from z, whose distance to a large bound would round to zero
    s: Vector
    value: Array  # of the problem's map at z
    alpha: PerProblem  # the length of the last step
    factored: Array  # how many matrices that step factored
    escaping: Array  # as in `Shift`


def start(problem: Problem, strategy: Strategy, seed: Array) -> Point:
    """A central point, near `x0` if F is nonlinear. `seed` varies the scattered ones."""
    bounds, zero = problem.bounds, full(problem.q, problem.q.shape, 0)
    z = bounds.project(zero)
    furthest = by_precision(z, *_FURTHEST)
    margin = minimum(strategy.distance + per_problem(z, 0), furthest)
    if problem.n > LARGE and problem.primal < problem.n:
        # Multipliers add up along a long chain of constraints, and a start must lie above them.
        # But where the objective is flat, a far start ends far out, and rounding spoils the rows.
        curved = every(~problem.is_primal() | (problem.M.diagonal() > 0))
        margin = where(curved & strategy.far_if_curved, furthest, margin)
    if problem.nonlinear is None and problem.variational:
        # Optimisation problems have far-flung solutions. A regularised solve finds their scale.
        d = minimum(bounds.add(bounds.both(zero + 1)), 1) + 1e-6
        step = problem.M.solve(d, bounds.movable(z), problem.live, problem.value(z))
        z = finite_or(z - step, 0.0)
        margin = margin * maximum(max_norm(z - bounds.project(z)), 0.1)
    away = margin * where(strategy.scattered | (zero > 0), (irregular(z, seed) / 1.7) ** 12, 1.0)
    if problem.nonlinear is None:
        z = bounds.inside(z, away)
    else:
        z = bounds.inside(problem.x0, where(problem.is_primal() & (margin <= 1), 0.1, away))
    gap, value = bounds.gaps(z), problem.value(z)
    s = bounds.real(margin**2 / gap)
    if problem.nonlinear is not None:
        s = maximum(minimum(s, margin), bounds.spread(value))
    if problem.w is not None:
        s = maximum(s, bounds.both(problem.w) / gap)
    return Point(z, gap, s, value, per_problem(z, 1), per_problem(z, 0), per_problem(z, 0) > 0)


def excess(problem: Problem, gap: Array, s: Vector) -> Array:
    """μ: the mean distance of the products from their weights."""
    products = gap * s
    if problem.w is not None:
        products = abs(products - problem.bounds.both(problem.w))
    return problem.bounds.mean(products)


def advance(problem: Problem, point: Point, strategy: Strategy) -> Point:
    bounds, (z, gap, s, value, last_alpha, *_) = problem.bounds, point
    linear = problem.linearised(z)
    r, mu = value - bounds.fold(s), excess(problem, gap, s)
    goal = -gap * s if problem.w is None else bounds.both(problem.w) - gap * s

    # The shift is a proximal term: it keeps the matrix regular and does not move the solution.
    shift = by_precision(z, *_SHIFT)
    downhill, trials, escaping = strategy.downhill, per_problem(z, 0), per_problem(z, 0) > 0
    if problem.nonlinear is not None:
        size = linear.times(full(z, z.shape, 1), absolute=True) + abs(value)
        shift = shift * positive_or(minimum(size, 1), 1.0)
        aim = bounds.real(goal + 0.1 * mu)
        bent = linear.but(live=linear.live & downhill)
        shift, trials, escaping = convexifying_shift(bent, gap, s, r, aim, shift)
    newton = Newton(linear, gap, s, shift)

    dz, ds = newton(r, goal)
    dgap = bounds.spread(dz)
    alpha = minimum(max_step(gap, s, dgap, ds), 1)
    sigma = (
        minimum(excess(problem, gap + alpha * dgap, s + alpha * ds) / positive_or(mu, 1.0), 1) ** 3
    )
    # Two guards against jamming: recentre after a short step, and trust the predictor's
    # second-order term only as far as the predictor could be followed.
    sigma = where(last_alpha < 0.1, maximum(sigma, 0.2), sigma)
    second_order = where(alpha < 0.1, alpha**2, 1.0) * dgap * ds
    if problem.w is not None:  # below its weight a product may grow on both sides without limit
        second_order = minimum(second_order, maximum(gap * s, bounds.both(problem.w)) / 4)

    dz, ds = newton(r, bounds.real(goal + sigma * mu - second_order))
    dgap = bounds.spread(dz)
    fraction = clip(1 - mu, 0.99, by_precision(z, 0.9999, 0.99))
    alpha = minimum(fraction * max_step(gap, s, dgap, ds), 1)
    if problem.nonlinear is not None:
        alpha = trusted_step(problem, linear, newton, z, value, dz, alpha, downhill)
    z = z + alpha * dz
    gap = z if gap.shape == z.shape else gap + alpha * dgap
    return Point(z, gap, s + alpha * ds, problem.value(z), alpha, trials + 1, escaping)
