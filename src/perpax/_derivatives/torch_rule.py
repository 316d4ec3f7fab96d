"""The derivative rule for PyTorch: first derivatives, in both modes and under `torch.func`.

The solve itself runs outside autograd. To its result we add autograd nodes whose value is zero, and
whose backward pass is the implicit derivative. This works because the rule is linear in the
tangents of its terms. Each term is replaced by a zero that has the term's derivative (`_Zero`). The
rule, applied to those, gives a zero that has the solution's derivative.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import torch

from perpax._arrays.kinds import Array
from perpax._arrays.ops import (
    anywhere,
    arange,
    cast,
    full,
    is_differentiated,
    join,
    namespace,
    total,
)
from perpax._core.data import Data
from perpax._core.loop import Answer
from perpax._core.problem import Problem
from perpax._core.status import Status
from perpax._derivatives.rule import Algebra, Terms, jacobian_at, linearisation_point, tangent
from perpax._derivatives.sensitivity import solve_once
from perpax._derivatives.ties import Vertex, active_set, untied
from perpax._linalg.blocks import Blocks
from perpax._linalg.dense import Dense, TorchDense
from perpax._run.batch import solve_batch
from perpax._run.chunks import fetch, over_batch
from perpax._run.platform import Platform
from perpax._run.protections import protected
from perpax._run.request import Request
from perpax._run.route import TorchRoute, batch_of, derivative_schedules, torch_route
from perpax._run.torch_calls import FirstOrder, Function, call_batched


def solve_as_layer(platform: Platform, request: Request, depth: int) -> Answer:
    answer = _solve(platform, depth, request)
    if not request.data.size or not _is_tracked(request.data, answer, depth):
        return answer
    return _with_derivatives(platform, request, answer, depth)


def _solve(platform: Platform, depth: int, request: Request) -> Answer:
    route = torch_route(request)
    with torch.no_grad():
        if route is not TorchRoute.IN_PLACE:
            return call_batched(solve_batch, request, depth, route is TorchRoute.NUMPY)
        answer: Answer = jax.tree.map(torch.Tensor.detach, solve_batch(platform, request, depth))
    return answer


def _problem(data: Data, x: Array, depth: int) -> Problem:
    batch = math.prod(x.shape[:depth])
    rows = arange(x, batch, torch.int64)
    flat = fetch((data, x), depth, rows, TorchDense, whole=True)[0]
    if isinstance(flat.M, Dense) and flat.A is not None and flat.field is None:
        flat = flat.in_blocks()
    return flat.problem(batch)


def _is_tracked(data: Data, answer: Answer, depth: int) -> bool:
    if any(map(is_differentiated, jax.tree.leaves(data))):
        return True
    # F may close over parameters, which shows only in its values.
    x = torch.reshape(answer.x, (-1, data.size))
    return data.field is not None and is_differentiated(_problem(data, answer.x, depth).value(x))


def _with_derivatives(platform: Platform, request: Request, answer: Answer, depth: int) -> Answer:
    data, detached = request.data, partial(jax.tree.map, torch.Tensor.detach)
    at, x, s = linearisation_point(partial(_solve, platform, depth), detached(request), answer)
    if request.smoothing is not None:  # `at.w` includes the smoothing, but has no derivative.
        data = replace(data, w=at.w + (0 if data.w is None else _Zero.apply(data.w)))  # type: ignore[operator]
    problem, x, s = _problem(data, x, depth), x.reshape(-1, data.size), s.reshape(-1, data.size)
    terms, J = Terms.at(problem, x), detached(jacobian_at(problem, x))
    J = Blocks(J) if isinstance(J, Dense) else J
    solved = torch.reshape(answer.status, (-1, 1)) == int(Status.SOLVED)
    changes = tangent(_ALGEBRA, J, x, s, solved, detached(terms), _changes(terms))
    dx, ds = (_Zero.apply(a.reshape(answer.x.shape)) for a in changes)
    return answer._replace(x=answer.x + dx, s=answer.s + ds)


def _changes(terms: Terms) -> Terms:
    """Most layers have fixed bounds, which are then left out of the graph."""
    if not (is_differentiated(terms.lower) or is_differentiated(terms.upper)):
        terms = terms._replace(lower=None, upper=None)
    return jax.tree.map(_zero_with_derivative, terms)


def _zero_with_derivative(a: Array) -> Array:
    return _Zero.apply(a) if is_differentiated(a) else torch.zeros_like(a)


def _in_chunks(work: Any, platform: Platform, data: Any, depth: int) -> Array:
    J, vector = data[:2]
    batch = batch_of(platform, J, vector.shape[-1], len(vector))
    if platform.native:
        data = jax.tree.map(np.ascontiguousarray, data)
    return over_batch(work, data, depth, derivative_schedules(batch)[0])


def _free(vertex: Vertex, batch: int) -> Array:
    free, suspects = active_set(vertex, batch)
    if not anywhere(suspects):
        return free
    return untied(free, suspects, vertex, batch)


def _linear(system: Any, batch: int) -> Array:
    """Solve the rule's system.

    Inactive constraints are left out of the matrix, which keeps it small.
    """
    J, *vectors = system
    xp, n, shape = namespace(vectors[0]), J.M.values.shape[-1], (batch, vectors[0].shape[-1])
    d, keep, rhs = (xp.broadcast_to(a, shape) for a in vectors)
    if J.A is None:
        return solve_once(J.M, d, keep, rhs)
    each, active = arange(d, batch, xp.int64)[:, None], keep[:, n:]
    rows = xp.argsort(cast(~active, d), axis=-1, stable=True)[:, : int(xp.max(total(active)))]
    used = join(arange(d, n, xp.int64)[None], n + rows)
    narrow, x = J.bordered(J.A[each % len(J.A), rows]).whole(), full(d, shape, 0)
    x[each, used] = solve_once(narrow, d[each, used], keep[each, used], rhs[each, used])
    return x


class _Zero(Function):
    """A node whose value is zero, and whose derivative is that of its argument."""

    generate_vmap_rule = True
    forward = staticmethod(lambda a: torch.zeros_like(a))

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Array) -> None:
        context.save_for_backward(*inputs), context.save_for_forward(*inputs)

    @staticmethod
    def backward(context: Any, change: Array) -> Array:
        (a,) = context.saved_tensors
        return FirstOrder.apply(change, a) if is_differentiated(a) else change

    jvp = backward


class _OfZeros(Function):
    """`operation(J, *rest, v)`, which is linear in v.

    As v is zero, the forward pass computes nothing.
    """

    generate_vmap_rule = True
    forward = staticmethod(lambda operation, M, A, *rest: torch.zeros_like(rest[-1]))

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Array) -> None:
        context.operation, *detached, _ = inputs
        context.save_for_backward(*detached), context.save_for_forward(*detached)

    @staticmethod
    def backward(context: Any, gradient: Array) -> tuple[Any, ...]:
        M, A, *rest = context.saved_tensors
        J = Blocks(TorchDense(M), A).transposed()
        with protected(M):
            return *[None] * (3 + len(rest)), context.operation(J, *rest, gradient)

    @staticmethod
    def jvp(context: Any, *changes: Array) -> Array:
        M, A, *rest = context.saved_tensors
        return context.operation(Blocks(TorchDense(M), A), *rest, changes[-1])


def _of_zeros(operation: Callable[..., Array], J: Any, *rest: Array) -> Array:
    return _OfZeros.apply(operation, J.M.values, J.A, *rest)


_ALGEBRA = Algebra(
    times=partial(_of_zeros, lambda J, live, v: J.times(v, live)),
    solve=partial(_of_zeros, lambda *system: call_batched(partial(_in_chunks, _linear), system, 1)),
    free=lambda vertex: call_batched(partial(_in_chunks, _free), vertex, 1),
)
