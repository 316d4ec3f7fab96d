"""Using the caller's x0: whether it is a solution already, its active set, and its multipliers.

`_native/first_stage/block_steps.h` does the same in C++.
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
    ones_like,
    per_problem,
    positive_or,
    select,
    some,
    sqrt,
    where,
    zeros_like,
)
from perpax._core.bounds import Box
from perpax._core.loop import Answer
from perpax._core.problem import Problem
from perpax._core.status import Status

_MOST_MULTIPLIER_STEPS = 60
# The projection's metric is this many times M's row and column sums, so that it dominates M.
_METRIC_FACTOR = 4
_STATIONARY_SHARE = 1e-2  # x0 may be a solution if the first step is below this share of F(x0)
_BALANCE_ROUNDINGS = 100  # the search ends once the multipliers balance F(x0) to so many roundings
_CERTAIN = 1e30  # a hint that outweighs any distance to a bound
# Pairs are for float64 and float32.
_ACTIVE_DISTANCE = 1e-6, 1e-4  # a bound or a constraint within this relative distance is active
_MULTIPLIER_REGULARISATION = 1e-12, 1e-6  # for active constraints that are linearly dependent


def try_start(problem: Problem, answer: Answer) -> Answer:
    """Test whether `x0` is a solution already.

    Without `x0`, test the point that is nearest to zero.
    """
    if problem.nonlinear is not None and not problem.has_max_iter:
        return answer  # the first iteration tests it, which leaves less to compile
    x = problem.bounds.project(zeros_like(problem.q) if problem.x0 is None else problem.x0)
    s = problem.value(x)
    error = problem.error(x, s)
    x, s, error = select(problem.live, (x, s, error), (answer.x, answer.s, answer.residual))
    return answer._replace(x=x, s=s, residual=error).marked(
        problem.live & (error <= problem.tol), Status.SOLVED
    )


def active_set_hint(problem: Problem, x: Vector, s: Vector) -> Vector:
    """What to pass to `bounds.guess_active_set` in place of s, at the caller's x0.

    If x0 has no multipliers, its s says nothing about the active set. Then a bound or a constraint
    is taken to be active if x0 lies on it.
    """
    if problem.x0_has_multipliers:
        return s
    near, (lower, upper) = by_precision(x, *_ACTIVE_DISTANCE), problem.bounds.limits(x)
    margin, certain = near * max_norm(x), full(x, x.shape, _CERTAIN)
    on_bound = where(x - lower <= margin, certain, where(upper - x <= margin, -certain, 0.0))
    slack = s > near * (problem.times(abs(x), absolute=True) + abs(problem.q))
    return where(
        problem.is_primal(), on_bound, where(isfinite(lower), where(slack, s, -certain), 0.0)
    )


def with_multipliers(problem: Problem) -> Problem:
    """If `x0` is a solution, complete it with its multipliers.

    Where active constraints are linearly dependent, the multipliers of a Newton step can have the
    wrong sign, and the next step would leave x0. So they are taken from the projection of −F(x0)
    onto the cone of feasible directions. That problem is strictly monotone, and block pivoting
    solves it.
    """
    if problem.x0_has_multipliers:
        return problem
    x = problem.bounds.project(problem.x0)
    s = problem.value(x)
    projection = _Projection(problem, x, s)
    cone = projection.cone
    inside = (~problem.is_primal() | (cone.lower == -cone.upper)) & cone.movable(x)
    going = problem.live & _meets_constraints(problem, x, s)
    start = _Search(going, inside, zeros_like(x), per_problem(x, math.inf), per_problem(x, 0))
    return problem.but(x0=x + while_any(lambda search: search.going, projection.step, start).y)


def _meets_constraints(problem: Problem, x: Vector, s: Vector) -> Mask:
    violation = where(problem.is_primal(), 0.0, problem.bounds.residual(x, s, 1.0))
    terms = problem.times(abs(x), absolute=True) + abs(problem.q)
    return every(abs(violation) <= by_precision(x, *_ACTIVE_DISTANCE) * terms)


class _Search(NamedTuple):
    going: Mask
    inside: Mask  # the unknowns that the next block step solves for
    y: Vector
    imbalance: PerProblem  # how much of F(x0) the multipliers y leave unbalanced
    steps: PerProblem


class _Projection:
    """The projection of −F(x) onto the feasible directions at x, in a diagonal metric."""

    def __init__(self, problem: Problem, x: Vector, s: Vector) -> None:
        self.problem, self.F = problem, problem.primal_part(s)
        self.cone = _cone(problem, active_set_hint(problem, x, s))

        primal, ones = problem.is_primal(), problem.primal_part(ones_like(x))
        sums = problem.times(ones, absolute=True)
        sums = sums + problem.times(ones, absolute=True, transposed=True)
        sums = positive_or(sums, positive_or(max_norm(ones * sums), 1.0))
        self.unit = ones / sqrt(_METRIC_FACTOR * sums)
        # A multiplier is weighed by how far it moves its constraint.
        of_multipliers = positive_or(problem.times(self.unit, absolute=True), 1.0)
        self.gap_factor = where(primal, 1 / self.unit, of_multipliers) ** 2
        regularisation = by_precision(x, *_MULTIPLIER_REGULARISATION) * self.gap_factor
        self.diagonal = where(primal, self.gap_factor, regularisation)
        self.size_of_F = max_norm(self.unit * self.F)

    def step(self, last: _Search) -> _Search:
        """One block step. Its unknown u holds the direction, and then the multipliers."""
        problem, cone, F, d = self.problem, self.cone, self.F, self.diagonal
        primal = problem.is_primal()
        u = problem.M.solve(d, last.inside, last.going, where(primal, -F, d * last.y))
        y = where(primal, 0.0, cone.project(u))
        imbalance = max_norm(self.unit * cone.residual(zeros_like(u), F + problem.times(y), 1.0))
        value = F + problem.times(u) + problem.primal_part(d * u)
        inside, _ = cone.guess_active_set(u, value, self.gap_factor)

        # The first step holds every active constraint. If x moves even then, it is no solution.
        is_stationary = max_norm(self.unit * d * u) <= _STATIONARY_SHARE * self.size_of_F
        usable = last.going & ((last.steps > 0) | is_stationary) & isfinite(imbalance)
        makes_progress = some(inside != last.inside) | (imbalance < last.imbalance / 2)
        is_inexact = imbalance > _BALANCE_ROUNDINGS * eps(u) * self.size_of_F
        going = usable & makes_progress & is_inexact & (last.steps < _MOST_MULTIPLIER_STEPS)
        return _Search(going, inside, where(usable, y, last.y), imbalance, last.steps + 1)


def _cone(problem: Problem, hint: Vector) -> Box:
    """The bounds on a feasible direction, and on the multipliers of the active constraints."""
    primal, fixed = problem.is_primal(), ~problem.bounds.movable(hint)
    free = full(hint, hint.shape, math.inf)
    rises = where(primal, hint >= 0, hint <= 0)
    falls = where(primal, hint <= 0, hint == 0)
    return Box(where(falls & ~fixed, -free, 0.0), where(rises & ~fixed, free, 0.0))
