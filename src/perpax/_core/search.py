"""Searches for a step length."""

from __future__ import annotations

from collections.abc import Callable

from perpax._arrays.control import while_any
from perpax._arrays.kinds import Array, Mask, PerProblem, Vector
from perpax._arrays.ops import every, isfinite, per_problem, stop_gradient, where
from perpax._core.problem import Problem


def halve_until(
    accept: Callable[[Array], Array], alpha: PerProblem, live: Mask | None = None, most: int = 60
) -> PerProblem:
    """The first of α, α/2, α/4, … to be accepted, or zero after `most` halvings.

    `accept` maps a step length for each problem to a mask. Pass `problem.live` as `live`, so that
    no search is made for problems that have ended.
    """

    def trial(search: tuple[Array, Array]) -> tuple[Array, Array]:
        searching, share = search
        rejected = searching & ~accept(share * stop_gradient(alpha))
        last = share <= 0.5**most
        return rejected & ~last, where(rejected, where(last, 0.0, share / 2), share)

    live = per_problem(alpha, 1) > 0 if live is None else live
    share = while_any(lambda search: search[0], trial, (live, per_problem(live, 1, alpha.dtype)))[1]
    return where(share > 0, share * alpha, 0.0)


def stay_defined(problem: Problem, z: Vector, dz: Vector, alpha: PerProblem) -> PerProblem:
    """Shorten the step until F is defined at its end."""
    if problem.nonlinear is None:
        return alpha
    return halve_until(lambda a: every(isfinite(problem.value(z + a * dz))), alpha, problem.live)
