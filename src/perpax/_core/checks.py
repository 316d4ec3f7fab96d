"""Finding the problems whose data are invalid, and preparing the others for a method."""

from __future__ import annotations

import math
from typing import NamedTuple

from perpax._arrays.control import while_any
from perpax._arrays.kinds import Mask, PerProblem, Vector
from perpax._arrays.ops import (
    broadcast,
    by_precision,
    every,
    full,
    isfinite,
    join,
    maximum,
    per_problem,
    some,
    where,
)
from perpax._core.accuracy import KktErrorTest, LcpErrorTest
from perpax._core.bounds import Box
from perpax._core.problem import Problem
from perpax._core.status import Fault

# For float64 and float32. In a constraint with no coefficients, a right side this small is zero.
_ROUNDED_ZERO = 1e-12, 1e-6
# If F is undefined at x0, x0 is moved this share of the way to a vector of ones. The share grows
# tenfold while it is small, and then approaches one.
_FIRST_SHARE, _SMALL_SHARE = 1e-3, 0.05


def checked(
    problem: Problem, x0: Vector | None, s0: Vector | None, known_faults: Vector | None = None
) -> tuple[Problem, Vector]:
    """The problem with its start and its error test, and the `Fault` of each row.

    A problem that has a fault is not live.
    """
    q, bounds, n = problem.q, problem.bounds, problem.n
    row_sums = problem.times(full(q, q.shape, 1), absolute=True)
    is_valid = {Fault.MATRIX: isfinite(row_sums), Fault.VECTOR: isfinite(q)}
    if isinstance(bounds, Box):
        is_valid[Fault.BOUND] = (bounds.lower < math.inf) & (bounds.upper > -math.inf)
        is_valid[Fault.CROSSED] = bounds.lower <= bounds.upper
    if problem.w is not None:
        is_valid[Fault.WEIGHT] = isfinite(problem.w) & (problem.w >= 0)
    if x0 is not None:
        problem = problem.but(x0_has_multipliers=x0.shape[-1] == n)
        x0 = broadcast(join(x0, full(q, (1, n - x0.shape[-1]), 0)), q)
        is_valid[Fault.X0] = isfinite(x0)
    if s0 is not None:
        s0 = broadcast(s0, q)
        is_valid[Fault.S0] = isfinite(s0)
    faults = full(q, q.shape, 0)
    for fault, valid in reversed(is_valid.items()):  # the first fault of a row is the one reported
        faults = where(valid, faults, float(fault))
    if known_faults is not None:
        faults = where(some(known_faults != 0), known_faults, faults)
    problem = _without_empty_rows(problem, row_sums).but(live=every(faults == 0), x0=x0, s0=s0)
    if problem.nonlinear is None:
        return with_error_test(problem, row_sums), faults
    x0, undefined = _defined_start(problem, problem.x0)
    faults = where(problem.live & undefined, float(Fault.UNDEFINED), faults)
    return problem.but(live=every(faults == 0), x0=x0, error_test=KktErrorTest()), faults


def with_error_test(affine: Problem, row_sums: Vector | None = None) -> Problem:
    if affine.primal < affine.n:
        return affine.but(error_test=KktErrorTest())
    if row_sums is None:
        row_sums = affine.times(full(affine.q, affine.q.shape, 1), absolute=True)
    return affine.but(error_test=LcpErrorTest.of(affine, row_sums))


def _without_empty_rows(problem: Problem, row_sums: Vector) -> Problem:
    """Read a constraint such as 0·x ≤ −7e-18 as 0 ≤ 0.

    As given it is infeasible, and its multiplier would diverge.
    """
    if problem.primal == problem.n:
        return problem
    q = problem.q
    empty = ~problem.is_primal() & (row_sums == 0) & (abs(q) <= by_precision(q, *_ROUNDED_ZERO))
    return problem.but(q=where(empty, 0.0, q))


def _defined_start(problem: Problem, x0: Vector) -> tuple[Vector, Mask]:
    """A point near x0 and within the bounds at which F is finite; and the rows in which it is not.

    Logarithms and roots are defined at a vector of ones, so x0 is moved ever further towards that.
    """
    bounds, primal = problem.bounds, problem.is_primal()

    def moved(share: PerProblem) -> Vector:
        return where(primal, bounds.inside(x0 + share * (1 - x0), share), x0)

    def try_next(last: _StartSearch) -> _StartSearch:
        share = where(some(last.undefined), last.next_share, last.share)
        undefined = problem.live & ~isfinite(problem.value(moved(share)))
        tenfold = maximum(10 * last.next_share, _FIRST_SHARE)
        larger = where(last.next_share < _SMALL_SHARE, tenfold, 1 - (1 - last.next_share) ** 2)
        return _StartSearch(share, undefined, where(last.next_share < 1, larger, math.inf))

    def goes_on(search: _StartSearch) -> Mask:
        return some(search.undefined) & (search.next_share <= 1)

    zero = per_problem(x0, 0)
    end = while_any(goes_on, try_next, _StartSearch(zero, broadcast(problem.live, x0), zero))
    return where(problem.live, moved(end.share), x0), end.undefined


class _StartSearch(NamedTuple):
    """It holds shares and not x, so that no derivative has to pass through the loop."""

    share: PerProblem
    undefined: Mask  # the rows of F at that share
    next_share: PerProblem  # infinite once a share of one has been tried
