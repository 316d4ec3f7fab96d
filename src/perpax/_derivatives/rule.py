"""The one derivative rule: the implicit function theorem at the solution, whoever found it.

With G the problem's map, a variable on a bound follows that bound, and any other keeps

    G(x) = w / (x − lower) − w / (upper − x),

where w is zero unless the problem is weighted or smoothed. The rule is linear in the changes and
made of differentiable parts, which gives reverse mode and higher orders too.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from perpax._arrays.kinds import Array
from perpax._arrays.ops import eps, full, isfinite, maximum, minimum, stop_gradient, where
from perpax._auto.auto import AUTO, FirstStage
from perpax._core.bounds import Orthant
from perpax._core.data import Data
from perpax._core.loop import Answer
from perpax._core.method import Method
from perpax._core.problem import Problem
from perpax._core.status import Status
from perpax._derivatives.ties import Vertex
from perpax._linalg.matrix import Matrix
from perpax._run.request import Request
from perpax.methods._mehrotra import Mehrotra

_OFF_THE_BOUND = 1e-30  # too little to change a finite slope


class Terms(NamedTuple):
    """All that the solution depends on while x is held still, or the changes in it."""

    G: Array
    lower: Array | None  # None for x ≥ 0
    upper: Array | None
    w: Array | None

    @staticmethod
    def at(problem: Problem, x: Array) -> Terms:
        plain = isinstance(problem.bounds, Orthant)
        lower, upper = (None, None) if plain else problem.bounds.limits(x)
        return Terms(problem.value(x), lower, upper, problem.w)


def linearisation_point(
    solve: Callable[[Request], Answer], request: Request, answer: Answer
) -> tuple[Data, Array, Array]:
    """The data, x and s at which to apply the rule. `solve` must be differentiable itself."""
    data, x, s = request.data, answer.x, answer.s

    def moved_to(data: Data, method: Method) -> tuple[Array, Array, Array]:
        other = solve(Request(data, method, stop_gradient(x)))
        found = other.status == int(Status.SOLVED)
        return found, where(found, other.x, x), where(found, other.s, s)

    if not request.method._ends_exactly:
        _, x, s = moved_to(data, FirstStage() if data.w is None else AUTO)
    if request.smoothing is not None:
        w = full(x, (1,) * (x.ndim - 1) + x.shape[-1:], 0) if data.w is None else data.w
        # A set with no interior has no central path. The exact derivative stands in.
        smooth, x, s = moved_to(replace(data, w=w + request.smoothing), Mehrotra())
        data = replace(data, w=w + where(smooth, request.smoothing, 0.0))
    solved = answer.status == int(Status.SOLVED)
    return data, where(solved, x, 0.0), where(solved, s, 0.0)


def jacobian_at(problem: Problem, x: Array) -> Matrix:
    """F may be infinitely steep on a bound, which would make NaN of whole rows. So stay off it."""
    if problem.nonlinear is None:
        return problem.linearised(x).M
    margin = maximum(eps(x) * abs(stop_gradient(x)), _OFF_THE_BOUND)
    inside = stop_gradient(problem.bounds.inside(x, margin))
    return problem.linearised(x + (inside - stop_gradient(x))).M


class Algebra(NamedTuple):
    """What each array library does in its own way, to reach the whole batch and to transpose."""

    solve: Callable[[Matrix, Array, Array, Array], Array]  # as `sensitivity.solve_linear`
    free: Callable[[Vertex], Array]
    times: Callable[[Matrix, Array, Array], Array] = lambda J, live, v: J.times(v, live)


def tangent(
    algebra: Algebra, J: Matrix, x: Array, s: Array, solved: Array, terms: Terms, change: Terms
) -> tuple[Array, Array]:
    """The changes in x and s. A failed problem's are zero, and its NaNs reach nothing."""
    (_, lower, upper, w), (dG, dlower, dupper, dw) = terms, change
    if lower is None:
        lower, upper = Orthant().limits(x)

    def times(v: Array) -> Array:
        """Masked on both sides, so that a NaN in J spreads in neither mode."""
        return where(solved, algebra.times(J, solved, where(solved, v, 0)), 0)

    below, above = x - lower, upper - x
    near_low = below <= above
    weighted, pull_low, pull_high = x < -math.inf, 0.0, 0.0
    if w is not None:
        weighted = solved & (w > 0) & (minimum(below, above) > 0)
        # On the nearer side w / gap² is taken as dual / gap, which stays accurate as w vanishes.
        per_below, per_above = _reciprocal(below, weighted), _reciprocal(above, weighted)
        pull_low = where(near_low, s + w * per_above, w * per_below) * per_below
        pull_high = where(near_low, w * per_above, w * per_below - s) * per_above
    pull = full(x, x.shape, 0) + pull_low + pull_high
    free = algebra.free(Vertex(J, x, s, lower, upper, pull, weighted, solved))
    pinned = solved & ~free

    follow, force = full(x, x.shape, 0), -dG
    if dlower is not None and dupper is not None:
        follow = where(pinned, where(where(lower == upper, s >= 0, near_low), dlower, dupper), 0)
        force = force + pull_low * dlower + pull_high * dupper
    if w is not None:
        # A weight pushes a pinned variable off its bound by w / s, and a free one with w / gap.
        follow = follow + _reciprocal(s, pinned & (lower < upper)) * dw
        force = force + (_reciprocal(below, free) - _reciprocal(above, free)) * dw
    if dlower is not None or w is not None:
        force = force - times(follow)
    dx = follow + algebra.solve(J, pull, free, force)
    return dx, where(solved, times(dx) + dG, 0)


def _reciprocal(a: Array, mask: Array) -> Array:
    mask = mask & isfinite(a) & (a != 0)
    return where(mask, 1 / where(mask, a, 1), 0)
