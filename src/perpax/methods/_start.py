"""Starting points for the published LCP methods."""

from __future__ import annotations

from typing import Any

from perpax._arrays.ops import (
    Array,
    by_precision,
    every,
    full,
    max_norm,
    maximum,
    where,
)
from perpax._core.method import Iterate
from perpax._core.problem import Problem
from perpax._core.status import Status


def given_or(problem: Problem, x_size: Array, s_size: Array) -> tuple[Array, Array]:
    """The caller's start, or multiples of e. With `x0` alone, s is Mx0 + q if that is positive."""
    e = full(problem.q, problem.q.shape, 1)
    x = x_size * e if problem.x0 is None else problem.x0
    if problem.s0 is not None:
        return x, problem.s0
    if problem.x0 is None:
        return x, s_size * e
    s = problem.value(x)
    return x, where(every(s > 0), s, s_size * e)


def central_size(problem: Problem, factor: float) -> Array:
    """1 if x = s = e is feasible. Otherwise `factor` · max(1, ‖q‖∞), as large starts are safer."""
    e, size = full(problem.q, problem.q.shape, 1), maximum(max_norm(problem.q), 1)
    feasible = max_norm(problem.value(e) - e) <= by_precision(e, 1e-12, 1e-5) * size
    return where(feasible, 1.0, factor * size)


def is_interior(x: Array, s: Array) -> Array:
    return every((x > 0) & (s > 0))


def first_iterate(x: Array, s: Array, memory: Any) -> Iterate:
    return Iterate(x, s, memory, stop={Status.INVALID_INPUT: ~is_interior(x, s)})
