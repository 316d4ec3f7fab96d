"""Starting points for the published LCP methods."""

from __future__ import annotations

from typing import Any

from perpax._arrays.kinds import Array, Mask, PerProblem, Vector
from perpax._arrays.ops import (
    by_precision,
    every,
    full,
    least,
    max_norm,
    maximum,
    minimum,
    namespace,
    positive_or,
    sqrt,
    where,
)
from perpax._core.loop import Iterate
from perpax._core.problem import Problem
from perpax._core.rows import NEGLIGIBLE_Q
from perpax._core.status import Status


def given_or(problem: Problem, x_size: Array, s_size: Array) -> tuple[Vector, Vector]:
    """The caller's start, or multiples of e. With `x0` alone, s is Mx0 + q if that is positive."""
    e = full(problem.q, problem.q.shape, 1)
    x = x_size * e if problem.x0 is None else problem.x0
    if problem.s0 is not None:
        return x, problem.s0
    if problem.x0 is None:
        return x, s_size * e
    s = problem.value(x)
    return x, where(every(s > 0), s, s_size * e)


def ones_are_feasible(problem: Problem) -> Mask:
    """Whether x = s = e satisfies s = Mx + q, as it does in the papers' test problems."""
    e, size = full(problem.q, problem.q.shape, 1), maximum(max_norm(problem.q), 1)
    return max_norm(problem.value(e) - e) <= by_precision(e, 1e-12, 1e-5) * size


def matrix_norm(problem: Problem) -> PerProblem:
    """‖M‖∞, or 1 if M is zero."""
    e = full(problem.q, problem.q.shape, 1)
    return positive_or(max_norm(problem.times(e, absolute=True)), 1.0)


def e_folds(problem: Problem, first: PerProblem) -> PerProblem:
    """By how many factors of e a gap of `first` may have to shrink before the usual error is small
    too.

    At a degenerate solution the error is the square root of the gap. Each row's error is relative
    to its entry of q, so the smallest entry that is not negligible decides.
    """
    log, q = namespace(first).log, abs(problem.q)
    size = least(where(q > NEGLIGIBLE_Q * max_norm(q), minimum(q, 1), 1.0))
    error = problem.tol if problem.ignores_stop_rule else minimum(sqrt(problem.tol), 1e-3)
    return maximum(log(maximum(first, 1e-30)) - 2 * (log(error) + log(size)), 0)


def is_interior(x: Vector, s: Vector) -> Mask:
    return every((x > 0) & (s > 0))


def first_iterate(x: Vector, s: Vector, memory: Any) -> Iterate:
    return Iterate(x, s, memory, stop={Status.INVALID_INPUT: ~is_interior(x, s)})
