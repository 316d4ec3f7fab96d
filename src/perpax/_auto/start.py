"""What can be read from the caller's start: whether it is a solution, its active set, and its
multipliers. The twin is in `_native/first_stage/block_steps.h`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from perpax._arrays.control import while_any
from perpax._arrays.kinds import Mask, PerProblem, Vector
from perpax._arrays.ops import (
    by_precision,
    eps,
    every,
    full,
    isfinite,
    max_norm,
    per_problem,
    positive_or,
    select,
    some,
    sqrt,
    where,
)
from perpax._core.bounds import Box
from perpax._core.loop import Answer
from perpax._core.problem import Problem
from perpax._core.status import Status

_MOST_MULTIPLIER_STEPS = 60
_METRIC_FACTOR = 4  # how many times the metric of the projection is M's row and column sums
_STATIONARY_SHARE = 1e-2  # a first step below this share of the force leaves x where it is
_FORCE_ROUNDINGS = 100  # units of rounding in the force
# Pairs are for float64 and float32.
_ACTIVE_DISTANCE = 1e-6, 1e-4  # a relative distance to a bound or a constraint that counts as none
_MULTIPLIER_REGULARISATION = (
    1e-12,
    1e-6,
)  # keeps dependent constraints from making the matrix singular


def try_start(problem: Problem, answer: Answer) -> Answer:
    """Perhaps `x0`, or the point nearest to zero, is a solution already."""
    if problem.nonlinear is not None and not problem.has_max_iter:
        return answer  # the first iteration will see to it, which is less to compile
    x = problem.bounds.project(0 * problem.q if problem.x0 is None else problem.x0)
    s = problem.value(x)
    error = problem.error(x, s)
    x, s, error = select(problem.live, (x, s, error), (answer.x, answer.s, answer.residual))
    return answer._replace(x=x, s=s, residual=error).marked(
        problem.live & (error <= problem.tol), Status.SOLVED
    )


def active_set_hint(problem: Problem, x: Vector, s: Vector) -> Vector:
    """What to give `bounds.guess` in place of s, at the caller's start.

    That start has no multipliers, so its s says nothing. Its position does: a constraint or a bound
    is active if x lies on it.
    """
    if problem.x0_has_multipliers:
        return s
    near, (lower, upper) = by_precision(x, *_ACTIVE_DISTANCE), problem.bounds.limits(x)
    margin, push = near * max_norm(x), full(x, x.shape, 1e30)
    on_bound = where(x - lower <= margin, push, where(upper - x <= margin, -push, 0.0))
    slack = s > near * (problem.times(abs(x), absolute=True) + abs(problem.q))
    return where(problem.is_primal(), on_bound, where(isfinite(lower), where(slack, s, -push), 0.0))


def with_multipliers(problem: Problem) -> Problem:
    """If `x0` is a solution, complete it with multipliers.

    Where active constraints depend on each other, Newton's multipliers can have the wrong sign, and
    its next step would leave x0. So they are taken from the projection of −F(x0) on the directions
    that stay feasible. That problem is strictly monotone, and block steps solve it.
    """
    if problem.x0_has_multipliers:
        return problem
    x, primal = problem.bounds.project(problem.x0), problem.is_primal()
    s, near = problem.value(x), by_precision(x, *_ACTIVE_DISTANCE)
    force, cone = problem.primal_part(s), _cone(problem, active_set_hint(problem, x, s))

    # The metric outweighs M. A multiplier is weighed by how far it moves its own constraint.
    ones = problem.primal_part(full(x, x.shape, 1))
    sums = problem.times(ones, absolute=True) + problem.times(ones, absolute=True, transposed=True)
    sums = positive_or(sums, positive_or(max_norm(ones * sums), 1.0))
    unit = ones / sqrt(_METRIC_FACTOR * sums)
    gap_factor = where(primal, 1 / unit, positive_or(problem.times(unit, absolute=True), 1.0)) ** 2
    d = where(primal, gap_factor, by_precision(x, *_MULTIPLIER_REGULARISATION) * gap_factor)
    size = max_norm(unit * force)

    def step(last: _Search) -> _Search:
        u = problem.M.solve(d, last.inside, last.going, where(primal, -force, d * last.y))
        y = where(primal, 0.0, cone.project(u))
        miss = max_norm(unit * cone.residual(0 * u, force + problem.times(y), 1.0))
        inside, _ = cone.guess_active_set(u, force + problem.times(u) + ones * d * u, gap_factor)
        # If x moves even with every active constraint held, it is no solution.
        stays = (last.steps > 0) | (max_norm(unit * d * u) <= _STATIONARY_SHARE * size)
        usable = last.going & stays & isfinite(miss)
        pays = some(inside != last.inside) | (miss < last.miss / 2)
        going = (
            usable
            & pays
            & (miss > _FORCE_ROUNDINGS * eps(x) * size)
            & (last.steps < _MOST_MULTIPLIER_STEPS)
        )
        return _Search(going, inside, where(usable, y, last.y), miss, last.steps + 1)

    violation = where(primal, 0.0, problem.bounds.residual(x, s, 1.0))
    terms = problem.times(abs(x), absolute=True) + abs(problem.q)
    inside = (~primal | (cone.lower == -cone.upper)) & cone.movable(x)
    going = problem.live & every(abs(violation) <= near * terms)
    start = _Search(going, inside, 0 * x, per_problem(x, math.inf), per_problem(x, 0))
    return problem.but(x0=x + while_any(lambda search: search.going, step, start).y)


class _Search(NamedTuple):
    going: Mask
    inside: Mask
    y: Vector
    miss: PerProblem  # how much of the force y leaves unbalanced
    steps: PerProblem


def _cone(problem: Problem, pressure: Vector) -> Box:
    """The bounds on a feasible direction, and on the multipliers of the active constraints."""
    primal, fixed = problem.is_primal(), ~problem.bounds.movable(pressure)
    free = full(pressure, pressure.shape, math.inf)
    rises = where(primal, pressure >= 0, pressure <= 0)
    falls = where(primal, pressure <= 0, pressure == 0)
    return Box(where(falls & ~fixed, -free, 0.0), where(rises & ~fixed, free, 0.0))
