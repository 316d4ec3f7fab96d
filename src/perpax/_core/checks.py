"""Finding the problems whose data make no sense, and preparing the others for a method."""

from __future__ import annotations

import math

from perpax._arrays.control import while_any
from perpax._arrays.kinds import Array, Mask, Vector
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

_ROUNDED_ZERO = 1e-12, 1e-6  # in float64 and float32


def checked(
    problem: Problem, x0: Vector | None, s0: Vector | None, known_faults: Vector | None = None
) -> tuple[Problem, Vector]:
    """Add the start and the gauge. Also returns each row's `Fault`; such problems are not live."""
    q, bounds, n = problem.q, problem.bounds, problem.n
    row_sums = problem.times(full(q, q.shape, 1), absolute=True)
    sound = {Fault.MATRIX: isfinite(row_sums), Fault.VECTOR: isfinite(q)}
    if isinstance(bounds, Box):
        sound[Fault.BOUND] = (bounds.lower < math.inf) & (bounds.upper > -math.inf)
        sound[Fault.CROSSED] = bounds.lower <= bounds.upper
    if problem.w is not None:
        sound[Fault.WEIGHT] = isfinite(problem.w) & (problem.w >= 0)
    if x0 is not None:
        problem = problem.but(x0_has_multipliers=x0.shape[-1] == n)
        x0 = broadcast(join(x0, full(q, (1, n - x0.shape[-1]), 0)), q)
        sound[Fault.X0] = isfinite(x0)
    if s0 is not None:
        s0 = broadcast(s0, q)
        sound[Fault.S0] = isfinite(s0)
    faults = full(q, q.shape, 0)
    for fault, holds in reversed(sound.items()):
        faults = where(holds, faults, float(fault))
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
    """A constraint such as 0·x ≤ −7e-18 means 0 ≤ 0, but its multiplier would grow for ever."""
    if problem.primal == problem.n:
        return problem
    q = problem.q
    empty = ~problem.is_primal() & (row_sums == 0) & (abs(q) <= by_precision(q, *_ROUNDED_ZERO))
    return problem.but(q=where(empty, 0.0, q))


def _defined_start(problem: Problem, x0: Vector) -> tuple[Vector, Mask]:
    """x0 within its bounds, moved as far as F needs to be defined; and the rows where it is not."""
    bounds, primal = problem.bounds, problem.is_primal()

    def moved(pull: Array) -> Vector:
        # Shrink towards the point nearest to all ones, where logarithms and roots are safe.
        return where(primal, bounds.inside(x0 + pull * (1 - x0), pull), x0)

    def trial(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        used, undefined, pull = search
        used = where(some(undefined), pull, used)
        pull = where(pull < 0.05, maximum(10 * pull, 1e-3), 1 - (1 - pull) ** 2)
        undefined = problem.live & ~isfinite(problem.value(moved(used)))
        return used, undefined, where(search[2] < 1, pull, 2.0)

    # The loop carries the pull and not x, so that no derivative has to pass through it.
    start = (per_problem(x0, 0), broadcast(problem.live, x0), per_problem(x0, 0))
    used, undefined, _ = while_any(lambda search: some(search[1]) & (search[2] < 2), trial, start)
    x = where(problem.live, moved(used), x0)
    return x, undefined
