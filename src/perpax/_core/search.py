"""Searches for a step length."""

from __future__ import annotations

from collections.abc import Callable

from perpax._arrays.control import while_any
from perpax._arrays.ops import Array, every, isfinite, per_problem, where
from perpax._core.problem import Problem


def halve_until(
    accept: Callable[[Array], Array], alpha: Array, live: Array, most: int = 60
) -> Array:
    """The first of α, α/2, α/4, … to be accepted, or zero after `most` halvings.

    `accept` maps a step length for each problem to a mask. Only the `live` problems are searched.
    """

    def trial(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        searching, alpha, count = search
        rejected = searching & ~accept(alpha)
        shorter = where(count < most, alpha / 2, 0.0)
        return rejected & (count < most), where(rejected, shorter, alpha), count + 1

    return while_any(lambda search: search[0], trial, (live, alpha, per_problem(alpha, 0)))[1]


def stay_defined(problem: Problem, z: Array, dz: Array, alpha: Array) -> Array:
    """Shorten the step until F is defined at its end."""
    if problem.nonlinear is None:
        return alpha
    return halve_until(lambda a: every(isfinite(problem.value(z + a * dz))), alpha, problem.live)
