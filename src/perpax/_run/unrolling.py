"""A fixed number of a method's steps, with derivatives that stay finite after a problem has ended.

In reverse mode, a discarded step still multiplies its zero cotangent by its derivatives. Those may
be infinite, which gives NaN. So each step is first tried without derivatives. It is then taken
again, from inputs that pass derivatives on only if the trial succeeded.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from perpax._arrays.kinds import Array, Mask
from perpax._arrays.ops import (
    by_precision,
    every,
    isfinite,
    record,
    select,
    traced_for,
    where,
)
from perpax._core.loop import Iterate, carried_over, complementarity_gap
from perpax._core.newton import counting_newtons
from perpax._core.problem import Problem
from perpax._core.status import Status
from perpax._derivatives.sensitivity import solve_regular
from perpax._linalg.dense import Dense
from perpax._linalg.matrix import Solver
from perpax._results.solution import Iterates
from perpax._run import route
from perpax._run.path import for_each_problem
from perpax._run.posing import posed
from perpax._run.request import Request

T = TypeVar("T")

# For float64 and float32. The derivative of Newton's s/x holds s/x², which overflows soon after.
_LEAST_GAP = 1e-60, 1e-12


@record
class _Differentiable(Dense):
    """A dense matrix whose solves have derivative rules."""

    def factor(self, d: Array, keep: Array, live: Array) -> Solver:
        def one(M: Array, *vectors: Array) -> Array:
            return solve_regular(Dense(M[None]), *(v[None] for v in vectors))[0]

        M = jnp.broadcast_to(self.values, (*d.shape, d.shape[-1]))
        return lambda rhs: jax.vmap(one)(M, d, jnp.broadcast_to(keep, d.shape), rhs)


def unrolled(request: Request, depth: int, steps: int) -> Iterates:
    run = _unroll_each if route.has_custom_rules(request.data) else _compiled
    return run(request, depth, steps)


def _unroll_each(request: Request, depth: int, steps: int) -> Iterates:
    with traced_for("derivatives"):
        return for_each_problem(partial(_iterates, steps=steps), request, depth)


_compiled = jax.jit(_unroll_each, static_argnums=(1, 2))


def _iterates(request: Request, steps: int) -> Iterates:
    """The iterates of one problem."""
    trial_problem, trial_method = _posed(jax.lax.stop_gradient(request))
    valid = trial_problem.live & ~_stops(trial_method.init(trial_problem), Status)
    problem, method = _posed(_differentiable_if(valid, request))

    def advance(state: tuple[Mask, Iterate], _: None) -> Any:
        live, old = state
        with counting_newtons() as newtons:
            trial = trial_method.step(trial_problem.but(live=live), jax.lax.stop_gradient(old))
        fails = _stops(trial, set(Status) - {Status.SOLVED})
        good = live & ~fails & every(isfinite(trial.x) & isfinite(trial.s))
        goes_on = good & ~_stops(trial, Status)
        if newtons:
            goes_on = goes_on & ~_gap_has_closed(trial_problem, trial)

        gated_method, gated_problem, point = _differentiable_if(good, (method, problem, old))
        new = gated_method.step(gated_problem.but(live=live), point)
        point = select(good, carried_over(problem, new), old)
        return (goes_on, point), (point.x[:, : problem.primal], point.s[:, : problem.primal])

    _, found = jax.lax.scan(
        advance, (valid, carried_over(problem, method.init(problem))), length=steps
    )
    return Iterates(*(where(valid[..., None], a.swapaxes(0, 1), math.nan) for a in found))


def _posed(request: Request) -> tuple[Problem, Any]:
    assert isinstance(request.data.M, Dense)
    data = replace(request.data, M=_Differentiable(request.data.M.values))
    return posed(replace(request, data=data), 1)[0], request.method


def _stops(point: Iterate, statuses: Any) -> Mask:
    stops: Array = jnp.zeros((1, 1), bool)
    for status, mask in (point.stop or {}).items():
        stops = stops | mask if Status(int(status)) in statuses else stops
    return stops


def _gap_has_closed(problem: Problem, point: Iterate) -> Mask:
    """Whether xᵀs, summed over the pairs with no weight, is so small that derivatives overflow.

    A sum of exactly zero means that there are no such pairs, and does not count.
    """
    point = carried_over(problem, point)
    s = point.s if problem.w is None else where(problem.w > 0, 0.0, point.s)
    gap = complementarity_gap(problem.but(w=None), point._replace(s=s))
    return (gap > 0) & (gap < by_precision(gap, *_LEAST_GAP))


def _differentiable_if(mask: Mask, tree: T) -> T:
    """The same values, with derivatives of zero unless `mask` holds.

    It uses `where`, because multiplying by the mask would keep a derivative that is NaN.
    """

    def one(a: Array) -> Array:
        is_float = jnp.issubdtype(jax.typeof(a).dtype, jnp.floating)
        return jnp.where(mask[0, 0], a, jax.lax.stop_gradient(a)) if is_float else a

    gated: T = jax.tree.map(one, tree)
    return gated
