"""Which variables a start puts on their bounds."""

from __future__ import annotations

from perpax._arrays.ops import Array, by_precision, full, isfinite, max_norm, where
from perpax._core.problem import Problem


def pressure_at_start(problem: Problem, x: Array, s: Array) -> Array:
    """What to give `bounds.guess` in place of s, at the caller's start.

    That start has no multipliers, so its s says nothing. Its position does: a constraint or a bound
    is active if x lies on it.
    """
    if problem.knows_multipliers:
        return s
    near, (lower, upper) = by_precision(x, 1e-6, 1e-4), problem.bounds.limits(x)
    margin, push = near * max_norm(x), full(x, x.shape, 1e30)
    on_bound = where(x - lower <= margin, push, where(upper - x <= margin, -push, 0.0))
    slack = s > near * (problem.times(abs(x), absolute=True) + abs(problem.q))
    return where(problem.is_primal(), on_bound, where(isfinite(lower), where(slack, s, -push), 0.0))
