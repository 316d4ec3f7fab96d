"""The derivative rule for PyTorch, to first order, in both modes and under `torch.func`.

The rule is linear in the changes of its terms. Applied to zeros that carry the terms' derivatives,
it gives zeros that carry the solution's.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import torch

from perpax._arrays.kinds import Array
from perpax._arrays.ops import arange, broadcast, is_differentiated
from perpax._core.data import Data
from perpax._core.loop import Answer
from perpax._core.problem import Problem
from perpax._core.status import Status
from perpax._derivatives.rule import Algebra, Terms, jacobian_at, linearisation_point, tangent
from perpax._derivatives.sensitivity import solve_once
from perpax._derivatives.ties import Vertex, active_set, untied
from perpax._linalg.dense import TorchDense
from perpax._linalg.matrix import Matrix
from perpax._linalg.platform import Platform
from perpax._solve.chunks import fetch, map_chunks
from perpax._solve.request import Request, solve_batch
from perpax._solve.torch_calls import FirstOrder, call_batched


def solve_as_layer(platform: Platform, request: Request, depth: int) -> Answer:
    with torch.autocast(request.data.q.device.type, enabled=False):
        answer = _solve(platform, depth, request)
        if not request.data.size or not _is_tracked(request.data, answer, depth):
            return answer
        return _with_derivatives(platform, request, answer, depth)


def _solve(platform: Platform, depth: int, request: Request) -> Answer:
    method = request.method
    own_code = type(method).__module__.startswith("perpax.") and not method._functions()
    if request.data.field is None and own_code:
        return call_batched(solve_batch, request, depth)
    with torch.no_grad():  # the caller's functions expect tensors, and may close over others
        answer: Answer = jax.tree.map(torch.Tensor.detach, solve_batch(platform, request, depth))
    return answer


def _problem(data: Data, x: Array, depth: int) -> Problem:
    batch = math.prod(x.shape[:depth])
    rows = arange(x, batch, torch.int64)
    return fetch((data, x), depth, rows, TorchDense, whole=True)[0].problem(batch)


def _is_tracked(data: Data, answer: Answer, depth: int) -> bool:
    if any(map(is_differentiated, jax.tree.leaves(data))):
        return True
    # F may close over parameters, which shows only in its values.
    x = torch.reshape(answer.x, (-1, data.size))
    return data.field is not None and is_differentiated(_problem(data, answer.x, depth).value(x))


def _with_derivatives(platform: Platform, request: Request, answer: Answer, depth: int) -> Answer:
    data, held = request.data, partial(jax.tree.map, torch.Tensor.detach)
    at, x, s = linearisation_point(partial(_solve, platform, depth), held(request), answer)
    if request.smoothing is not None:  # the smoothed weights were made without their derivative
        data = replace(data, w=at.w + (0 if data.w is None else _Carrier.apply(data.w)))  # type: ignore[operator]
    problem, x, s = _problem(data, x, depth), x.reshape(-1, data.size), s.reshape(-1, data.size)
    terms, J = Terms.at(problem, x), held(jacobian_at(problem, x))
    solved = torch.reshape(answer.status, (-1, 1)) == int(Status.SOLVED)
    changes = tangent(_ALGEBRA, J, x, s, solved, held(terms), jax.tree.map(_carried, terms))
    dx, ds = (_Carrier.apply(a.reshape(answer.x.shape)) for a in changes)
    return answer._replace(x=answer.x + dx, s=answer.s + ds)


def _carried(a: Array) -> Array:
    return _Carrier.apply(a) if is_differentiated(a) else torch.zeros_like(a)


def _in_chunks(work: Any, platform: Platform, data: Any, depth: int) -> Array:
    J, vector = data[:2]
    return map_chunks(work, data, depth, 8 * platform.chunk(J, vector.shape[-1]), platform.dense)


def _free(vertex: Vertex, batch: int) -> Array:
    free, suspects = active_set(vertex, batch)
    return untied(free, suspects, vertex, batch) if suspects.any() else free


def _linear(system: Any, batch: int) -> Array:
    J, *vectors = system
    like = vectors[0][[0] * batch]
    return solve_once(J, *(broadcast(a, like) for a in vectors))


class _Carrier(torch.autograd.Function):  # type: ignore[misc]
    """Zero, with the derivative of its argument."""

    generate_vmap_rule = True
    forward = staticmethod(lambda a: torch.zeros_like(a))

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Array) -> None:
        context.save_for_backward(*inputs), context.save_for_forward(*inputs)

    @staticmethod
    def backward(context: Any, change: Array) -> Array:
        return FirstOrder.apply(change, *context.saved_tensors)

    jvp = backward


class _LinearSolve(torch.autograd.Function):  # type: ignore[misc]
    """Its right side is zero, so only its derivatives have any work to do."""

    generate_vmap_rule = True
    forward = staticmethod(lambda J, d, keep, rhs: torch.zeros_like(rhs))

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Array) -> None:
        context.save_for_backward(*inputs[:3]), context.save_for_forward(*inputs[:3])

    @staticmethod
    def backward(context: Any, gradient: Array) -> tuple[Any, ...]:
        J, d, keep = context.saved_tensors
        return None, None, None, _solved(TorchDense(J.mT), d, keep, gradient)

    @staticmethod
    def jvp(context: Any, *changes: Array) -> Array:
        J, d, keep = context.saved_tensors
        return _solved(TorchDense(J), d, keep, changes[-1])


def _solved(J: Matrix, d: Array, keep: Array, rhs: Array) -> Array:
    return call_batched(partial(_in_chunks, _linear), (J, d, keep, rhs), 1)


_ALGEBRA = Algebra(
    solve=lambda J, *rest: _LinearSolve.apply(*jax.tree.leaves(J), *rest),
    free=lambda vertex: call_batched(partial(_in_chunks, _free), vertex, 1),
)
