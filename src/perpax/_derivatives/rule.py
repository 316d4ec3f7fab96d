"""The derivative rule: the implicit function theorem at the solution, whichever method found it.

Let G be the problem's map. A variable on a bound moves with that bound. Every other variable keeps

    G(x) = w / (x − lower) − w / (upper − x),

where w is zero unless the problem is weighted or smoothed. Differentiating these equations gives a
linear system for dx. The rule is built from differentiable parts, so reverse mode and higher
derivatives follow from it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from perpax._arrays.kinds import Array
from perpax._arrays.ops import eps, full, isfinite, maximum, minimum, nowhere, stop_gradient, where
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

_OFF_THE_BOUND = 1e-30  # a distance too small to change a finite slope


class Terms(NamedTuple):
    """The quantities that the solution depends on, evaluated at a fixed x; or their tangents."""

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
        # A feasible set with no interior has no central path. The exact derivative is used then.
        smooth, x, s = moved_to(replace(data, w=w + request.smoothing), Mehrotra())
        data = replace(data, w=w + where(smooth, request.smoothing, 0.0))
    solved = answer.status == int(Status.SOLVED)
    return data, where(solved, x, 0.0), where(solved, s, 0.0)


def jacobian_at(problem: Problem, x: Array) -> Matrix:
    """The Jacobian just inside the bounds.

    On a bound F may be infinitely steep, which would turn whole rows into NaN.
    """
    if problem.nonlinear is None:
        return problem.linearised(x).M
    margin = maximum(eps(x) * abs(stop_gradient(x)), _OFF_THE_BOUND)
    inside = stop_gradient(problem.bounds.inside(x, margin))
    return problem.linearised(x + (inside - stop_gradient(x))).M


class Algebra(NamedTuple):
    """The operations that JAX and PyTorch each implement separately, so that they can be batched
    and transposed.
    """

    solve: Callable[[Matrix, Array, Array, Array], Array]  # as `sensitivity.solve_linear`
    free: Callable[[Vertex], Array]
    times: Callable[[Matrix, Array, Array], Array] = lambda J, live, v: J.times(v, live)


def tangent(
    algebra: Algebra, J: Matrix, x: Array, s: Array, solved: Array, terms: Terms, change: Terms
) -> tuple[Array, Array]:
    """The tangents of x and s. Those of an unsolved problem are zero, even if its data hold NaN."""
    (_, lower, upper, w), (dG, dlower, dupper, dw) = terms, change
    if lower is None:
        lower, upper = Orthant().limits(x)

    def times(v: Array) -> Array:
        """Jv, masked before and after, so that a NaN in J spreads in neither forward nor reverse
        mode.
        """
        return where(solved, algebra.times(J, solved, where(solved, v, 0)), 0)

    below, above = x - lower, upper - x
    near_low = below <= above
    weighted, barrier_low, barrier_high = nowhere(x), 0.0, 0.0
    if w is not None:
        weighted = solved & (w > 0) & (minimum(below, above) > 0)
        # A weight adds w / gap² to the diagonal. On the nearer side that is computed as dual / gap,
        # which stays accurate as w tends to zero.
        per_below, per_above = _reciprocal(below, weighted), _reciprocal(above, weighted)
        barrier_low = where(near_low, s + w * per_above, w * per_below) * per_below
        barrier_high = where(near_low, w * per_above, w * per_below - s) * per_above
    barrier = full(x, x.shape, 0) + barrier_low + barrier_high
    free = algebra.free(Vertex(J, x, s, lower, upper, barrier, weighted, solved))
    active = solved & ~free

    with_bound, rhs = full(x, x.shape, 0), -dG
    if dlower is not None and dupper is not None:
        with_bound = where(
            active, where(where(lower == upper, s >= 0, near_low), dlower, dupper), 0
        )
        rhs = rhs + barrier_low * dlower + barrier_high * dupper
    if w is not None:
        # A weight moves an active variable off its bound by w / s, and adds w / gap to a free one's
        # equation.
        with_bound = with_bound + _reciprocal(s, active & (lower < upper)) * dw
        rhs = rhs + (_reciprocal(below, free) - _reciprocal(above, free)) * dw
    if dlower is not None or w is not None:
        rhs = rhs - times(with_bound)
    dx = with_bound + algebra.solve(J, barrier, free, rhs)
    return dx, where(solved, times(dx) + dG, 0)


def _reciprocal(a: Array, mask: Array) -> Array:
    mask = mask & isfinite(a) & (a != 0)
    return where(mask, 1 / where(mask, a, 1), 0)
