"""`unroll`: a fixed number of a method's steps, to differentiate through."""

from __future__ import annotations

import math
import operator
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp

from perpax._arrays.kinds import Array
from perpax._arrays.ops import record, select, traced_for, where
from perpax._core.data import Data
from perpax._core.loop import Iterate, widened
from perpax._core.method import Method
from perpax._derivatives.sensitivity import solve_regular
from perpax._inputs.options import request_of
from perpax._inputs.reader import Reader
from perpax._inputs.types import ArrayLike, Options
from perpax._linalg.dense import Dense
from perpax._linalg.matrix import Solver
from perpax._results.solution import Iterates
from perpax._run.path import for_each_problem
from perpax._run.posing import posed
from perpax._run.request import Request


def unroll(
    method: Method,
    M: ArrayLike,
    q: ArrayLike,
    steps: int,
    *,
    w: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    s0: ArrayLike | None = None,
) -> Iterates:
    """Take `steps` steps of `method` on an LCP, with no stop rule, on JAX.

    The result is differentiable in the method's fields, the start and the data, so an optimiser can
    tune θ or ρ. A choice such as the number of halvings counts as fixed. A problem that the method
    gives up keeps its last point, and one with invalid data is NaN.

    Returns:
        x and s after each step, of shape (..., steps, n), as `trace="iterates"` records them.

    Examples:
        >>> import jax, perpax as px
        >>> def gap(theta):
        ...     method = px.KernelWeighted(theta=theta)
        ...     x, s = px.unroll(method, *px.problems.lcp01(), 5, x0=9, s0=9)
        ...     return x[-1] @ s[-1]
        >>> bool(jax.grad(gap)(0.3) < 0)
        True
    """
    options = Options(method, None, None, 0.0, False, "method")
    reader = Reader({"M": M, "q": q, "w": w, "x0": x0, "s0": s0}, options.arrays(), use_jax=True)
    if type(method).step is Method.step:
        raise ValueError(
            f"{type(method).__name__} has stages and no one step; unroll another method"
        )
    if isinstance(steps, bool) or operator.index(steps) < 0:
        raise ValueError(f"steps must be a whole number, 0 or more, not {steps!r}")
    matrix, n = reader.matrix(M)
    if not isinstance(matrix, Dense) or not n:
        raise TypeError("unroll needs a dense M that is not empty")
    data = Data(matrix, reader.vector("q", q, n, scalar=False), w=reader.optional("w", w, n))
    start = reader.optional("x0", x0, n), reader.optional("s0", s0, n)
    request, shape = request_of(reader, data, options, *start)
    iterates: Iterates = _unrolled(request, len(shape), int(steps))
    return iterates


@record
class _Differentiable(Dense):
    def factor(self, d: Array, keep: Array, live: Array) -> Solver:
        def one(M: Array, *vectors: Array) -> Array:
            return solve_regular(Dense(M[None]), *(v[None] for v in vectors))[0]

        M = jnp.broadcast_to(self.values, (*d.shape, d.shape[-1]))
        return lambda rhs: jax.vmap(one)(M, d, jnp.broadcast_to(keep, d.shape), rhs)


@partial(jax.jit, static_argnums=(1, 2))
def _unrolled(request: Request, depth: int, steps: int) -> Iterates:
    with traced_for("derivatives"):
        return for_each_problem(partial(_iterates, steps=steps), request, depth)


def _iterates(request: Request, steps: int) -> Iterates:
    assert isinstance(request.data.M, Dense)
    data = replace(request.data, M=_Differentiable(request.data.M.values))
    problem, method = posed(replace(request, data=data), 1)[0], request.method

    def going(live: Array, point: Iterate) -> Array:
        return reduce(lambda live, mask: live & ~mask, (point.stop or {}).values(), live)

    def advance(state: tuple[Array, Iterate], _: None) -> Any:
        live, old = state
        new = method.step(problem.but(live=live), old)
        point = select(live, widened(problem, new), old)
        return (going(live, new), point), (point.x, point.s)

    first = method.init(problem)
    valid = going(problem.live, first)
    _, found = jax.lax.scan(advance, (valid, widened(problem, first)), length=steps)
    return Iterates(*(where(valid[..., None], a.swapaxes(0, 1), math.nan) for a in found))
