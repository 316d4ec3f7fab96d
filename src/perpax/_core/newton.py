"""The Newton system, and step lengths along its solution."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

from perpax._arrays.kinds import Array, PerProblem, Vector
from perpax._arrays.ops import eps, is_traced_for, least, minimum, where
from perpax._core.bounds import Box
from perpax._core.problem import Problem

_made: ContextVar[list[None] | None] = ContextVar("made", default=None)


@contextlib.contextmanager
def counting_newtons() -> Iterator[list[None]]:
    """Count factorisations: the list grows by one for each `Newton` that is made in this
    context.
    """
    made: list[None] = []
    token = _made.set(made)
    try:
        yield made
    finally:
        _made.reset(token)


class Newton:
    """The Newton system at x, s > 0, factored once.

    `dx, ds = newton(p, a)` solves Δs = MΔx + p and sΔx + xΔs = a, through

        (M + diag(s/x) + shift · I) Δx = a/x − p.

    For a nonlinear F, M is its Jacobian at x. With a box, x, s, a and Δs are the gaps and duals of
    both sides.
    """

    def __init__(self, problem: Problem, x: Vector, s: Vector, shift: Array = 0.0) -> None:
        if problem.nonlinear is not None and isinstance(problem.bounds, Box):
            raise ValueError(
                "Newton takes a nonlinear F only with the bounds x ≥ 0, and no constraints"
            )
        problem = problem.linearised(problem.vector(x)) if problem.nonlinear else problem
        self.bounds, self.x, self.s = problem.bounds, x, s
        self.vector = problem.vector
        self.d = d = self.vector(self.bounds.sum_of_sides(s / x) + shift)
        self.solve = problem.M.factor(d, self.bounds.movable(d), problem.live)
        if (made := _made.get()) is not None:
            made.append(None)

    def __call__(self, p: Vector | float, a: Vector) -> tuple[Vector, Vector]:
        dx = self.solve(self.vector(self.bounds.net(a / self.x) - p))
        return dx, (a - self.s * self.bounds.gap_change(dx)) / self.x


def max_step(x: Vector, s: Vector, dx: Vector, ds: Vector) -> PerProblem:
    """The step at which x or s first reaches zero, or infinity."""
    # An infinite step would make every derivative NaN. So would dividing by the zero dual of an
    # infinite bound.
    has_derivatives = is_traced_for("derivatives", dx)
    if has_derivatives:
        x, s = where(dx < 0, x, 1.0), where(ds < 0, s, 1.0)
    steepest = least(minimum(where(dx < 0, dx / x, 0.0), where(ds < 0, ds / s, 0.0)))
    return -1 / minimum(steepest, -eps(steepest)) if has_derivatives else 1 / abs(steepest)
