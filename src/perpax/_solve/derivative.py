"""The one derivative rule: the implicit function theorem at the solution, whoever found it.

With G the problem's map, a variable on a bound follows that bound, and any other keeps

    G(x) = w / (x − lower) − w / (upper − x),

where w is zero unless the problem is weighted or smoothed. The rule is a JVP made of differentiable
parts, which gives reverse mode and higher orders too.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from perpax._arrays.ops import Array, finite_or, irregular, max_norm, positive_or, where
from perpax._core.data import Data
from perpax._core.loop import Answer
from perpax._core.problem import Problem
from perpax._core.status import Status
from perpax._solve.primitive import call_batched
from perpax._solve.request import Request, blank_answer, solve_batch
from perpax._solve.sensitivity import solve_linear
from perpax.methods._mehrotra import Mehrotra


def solve_differentiably(request: Request) -> Answer:
    """Solve one problem, whose arrays have a leading axis of length 1."""
    options = jax.lax.stop_gradient(replace(request, data=None))  # type: ignore[arg-type]
    answer: Answer = _solve(request.data, options)
    return answer


@jax.custom_jvp
def _solve(data: Data, options: Request) -> Answer:
    request = replace(options, data=data)
    return call_batched(solve_batch, request, blank_answer(request))


def _solve_jvp(primals: tuple[Data, Request], tangents: tuple[Data, Any]) -> tuple[Answer, Answer]:
    (data, options), (change, _) = primals, tangents
    answer = _solve(data, options)
    solved = answer.status == Status.SOLVED
    x, s = answer.x, answer.s
    if options.smoothing is not None:
        central = _central_point(_smoothed(data, options.smoothing), answer)
        # A set with no interior has no central path. The exact derivative stands in.
        smooth = central.status == Status.SOLVED
        x, s = where(smooth, central.x, x), where(smooth, central.s, s)
        data = _smoothed(data, where(smooth, options.smoothing, 0))
        change = change if change.w is not None else replace(change, w=_zero(data.w))
    with jax.default_matmul_precision("highest"):
        dx, ds = _tangent(data, change, where(solved, x, 0), where(solved, s, 0), solved)
    return answer, jax.tree.map(_zero, answer)._replace(x=dx, s=ds)


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


def _zero(a: Array) -> Any:
    return SymbolicZero(jax.typeof(a).to_tangent_aval())


def _smoothed(data: Data, smoothing: Array) -> Data:
    w = jnp.zeros((1, data.size), data.q.dtype) if data.w is None else data.w
    return replace(data, w=w + smoothing)


def _central_point(smoothed: Data, exact: Answer) -> Answer:
    start = jax.lax.stop_gradient(exact.x)
    options = Request(None, Mehrotra(), start, None, None, None, None, None)  # type: ignore[arg-type]
    central: Answer = _solve(smoothed, options)
    return central


def _tangent(data: Data, change: Data, x: Array, s: Array, solved: Array) -> tuple[Array, Array]:
    """The tangents of x and s. A failed problem's are zero, and its NaNs reach nothing."""
    structure: Any
    leaves, structure = jax.tree.flatten(data)
    changes = structure.flatten_up_to(change)
    moving = [i for i, leaf in enumerate(changes) if not isinstance(leaf, SymbolicZero)]

    def problem_of(*values: Array) -> Problem:
        replaced = dict(zip(moving, values, strict=True))
        given = jax.tree.unflatten(structure, [replaced.get(i, a) for i, a in enumerate(leaves)])
        return _harmless(given, solved).problem(1)

    def at_fixed_x(*values: Array) -> tuple[Array, Array, Array, Array]:
        problem = problem_of(*values)
        w = jnp.zeros_like(x) if problem.w is None else problem.w
        return problem.value(x), *problem.bounds.limits(x), w

    values = [leaves[i] for i in moving]
    (_, lower, upper, w), (dG, dlower, dupper, dw) = jax.jvp(
        at_fixed_x, values, [changes[i] for i in moving]
    )
    J = problem_of(*values).linearised(x).M
    if data.field is not None:  # F may be infinitely steep at a bound
        J = jax.tree.map(lambda a: finite_or(a, 0), J)

    def times(v: Array) -> Array:
        """Masked on both sides, so that a NaN in J spreads in neither mode."""
        return where(solved, J.times(where(solved, v, 0), solved), 0)

    # Which side a variable is on is told by comparing x with s: neither is exactly zero.
    # One product with a generic vector estimates ‖J‖, where taking |J| would copy the matrix.
    stiffness = jax.lax.stop_gradient(positive_or(4 * max_norm(times(irregular(x) - 1.45)), 1))
    below, above = x - lower, upper - x
    weighted = (w > 0) & (below > 0) & (above > 0)
    low = ~weighted & ((stiffness * below <= s) | (lower == upper) & (s >= 0))
    high = ~weighted & ~low & (stiffness * above <= -s)
    pinned = solved & (low | high)
    free = solved & ~pinned

    # A weight pushes a pinned variable off its bound by w / s, and a free one with force w / gap.
    push = _reciprocal(s, pinned & (lower < upper))
    follow = where(pinned, where(low, dlower, dupper) + push * dw, 0)
    per_below, per_above = _reciprocal(below, free), _reciprocal(above, free)
    # On the nearer side w / gap² is taken as dual / gap, which stays accurate as w goes to zero.
    near_low = below <= above
    pull_low = where(weighted, where(near_low, s + w * per_above, w * per_below), 0) * per_below
    pull_high = where(weighted, where(near_low, w * per_above, w * per_below - s), 0) * per_above
    force = (per_below - per_above) * dw + pull_low * dlower + pull_high * dupper - dG

    dx = follow + solve_linear(J, pull_low + pull_high, free, force - times(follow))
    return dx, where(solved, times(dx) + dG, 0)


def _harmless(data: Data, solved: Array) -> Data:
    """The same data for a solved problem. For another, data that spread no NaN."""

    def guarded(a: Array) -> Array:
        floating = jnp.issubdtype(a.dtype, jnp.floating)
        return where(solved[0, 0], a, jax.lax.stop_gradient(a)) if floating else a

    w = None if data.w is None else finite_or(data.w, 0)
    return replace(data, w=w, field=jax.tree.map(guarded, data.field))


def _reciprocal(a: Array, mask: Array) -> Array:
    mask = mask & jnp.isfinite(a) & (a != 0)
    return where(mask, 1 / where(mask, a, 1), 0)
