"""The caller's arrays, and the `Problem` that they make."""

from __future__ import annotations

import math
from typing import Any

from perpax._arrays.control import while_any
from perpax._arrays.ops import (
    Array,
    arange,
    broadcast,
    every,
    finite_or,
    full,
    isfinite,
    join,
    max_norm,
    minimum,
    per_problem,
    positive_or,
    record,
    static,
    where,
)
from perpax._core.accuracy import kkt_gauge, lcp_gauge
from perpax._core.bounds import Box, Orthant
from perpax._core.field import Field
from perpax._core.problem import Nonlinear, Problem
from perpax._linalg.matrix import Matrix
from perpax._linalg.platform import Widths


@record
class Data:
    """Everything that the solution depends on. None means absent, or the default bounds."""

    M: Matrix
    q: Array
    lower: Array | None = None
    upper: Array | None = None
    w: Array | None = None
    field: Field | None = None  # added to Mx + q
    A: Array | None = None  # the inequalities, then the equalities
    b: Array | None = None
    inequalities: int = static(default=0)
    variational: bool = static(default=False)

    @property
    def size(self) -> int:
        return int(self.q.shape[-1] + (0 if self.b is None else self.b.shape[-1]))

    def problem(self, batch: int, widths: Widths | None = None) -> Problem:
        """The problem, with no gauge yet. It is differentiable in the data."""
        M, q, lower, upper, w = self.M, self.q, self.lower, self.upper, self.w
        n = q.shape[-1]
        if self.b is not None:
            # A row with b = +inf never binds: fix its multiplier at zero.
            inequality = arange(q, self.b.shape[-1]) < self.inequalities
            absent = inequality & (self.b == math.inf)
            M, q = M.bordered(self.A), join(q, where(absent, 0.0, self.b))
            zero = full(q, absent.shape, 0)
            lower = join(
                full(q, (1, n), 0) if lower is None else lower, where(inequality, zero, -math.inf)
            )
            upper = join(
                full(q, (1, n), math.inf) if upper is None else upper, where(absent, zero, math.inf)
            )
        q = q + full(q, (batch, 1), 0)
        one = full(q, (1, n), 1)
        unset: dict[str, Any] = dict.fromkeys(("x0", "s0", "gauge", "tol", "max_iter"))
        return Problem(
            M=M,
            q=q,
            bounds=Orthant() if lower is None else Box(lower, upper),
            w=None if w is None else broadcast(w, q),
            nonlinear=None if self.field is None else Nonlinear(self.field, one, one),
            live=full(q, (batch, 1), 1) > 0,
            primal=n,
            variational=self.variational,
            widths=widths or Widths(batch, batch, batch),
            **unset,
        )


def checked(problem: Problem, x0: Array | None, s0: Array | None) -> Problem:
    """Add the start and the gauge, and leave live only the problems whose data make sense."""
    q, bounds = problem.q, problem.bounds
    rows = problem.times(full(q, q.shape, 1), absolute=True)
    valid = isfinite(rows) & isfinite(q)
    if isinstance(bounds, Box):
        lower, upper = bounds.lower, bounds.upper
        valid = valid & (lower <= upper) & (lower < math.inf) & (upper > -math.inf)
    if problem.w is not None:
        valid = valid & isfinite(problem.w) & (problem.w >= 0)
    if x0 is not None:
        x0 = broadcast(join(x0, full(q, (1, problem.n - x0.shape[-1]), 0)), q)
        valid = valid & isfinite(x0)
    if s0 is not None:
        s0 = broadcast(s0, q)
        valid = valid & isfinite(s0)
    problem = problem.but(live=every(valid), x0=x0, s0=s0)
    if problem.nonlinear is None and problem.primal == problem.n:
        return problem.but(gauge=lcp_gauge(problem, rows))
    start = q * 0 if problem.nonlinear is None else _defined_start(problem, x0)
    value = problem.value(start)
    problem = problem.but(live=problem.live & every(isfinite(value)))
    problem = problem if problem.nonlinear is None else problem.but(x0=start)
    return problem.but(gauge=kkt_gauge(problem, start, finite_or(value, 0.0)))


def _defined_start(problem: Problem, x0: Array) -> Array:
    """x0, moved off its bounds, and further if F is not defined there."""
    bounds, primal = problem.bounds, problem.is_primal()

    def undefined(x: Array) -> Array:
        return problem.live & ~every(isfinite(problem.value(x)))

    def retry(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Shrink towards the point nearest to all ones, where logarithms and roots are safe.
        x, lost, share = search
        x = where(lost & primal, bounds.inside(1 + (x0 - 1) * share, 1 - share), x)
        return x, undefined(x), share * share

    x = where(primal, bounds.inside(x0, 1e-3 * minimum(positive_or(max_norm(x0), 10.0), 10)), x0)
    search = (x, undefined(x), per_problem(x, 0.9))
    return while_any(lambda search: search[1] & (search[2] > 1e-12), retry, search)[0]
