"""The derivative rule for PyTorch's autograd, to first order.

The rule is linear in the changes of its terms. Applied to zeros that carry the terms' gradients, it
gives zeros that carry the solution's, and autograd transposes it.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax

from perpax._arrays.ops import Array, arange
from perpax._core.data import Data
from perpax._core.loop import Answer
from perpax._core.problem import Problem
from perpax._core.status import Status
from perpax._linalg.matrix import Matrix
from perpax._linalg.platform import Platform
from perpax._solve.chunks import fetch
from perpax._solve.request import Request, solve_batch
from perpax._solve.rule import Algebra, Terms, jacobian_at, linearisation_point, tangent
from perpax._solve.sensitivity import solve_once
from perpax._solve.ties import Vertex, active_set, untied


def solve_as_layer(platform: Platform, request: Request, depth: int) -> Answer:
    import torch

    solve = partial(solve_batch, platform, depth=depth)
    with torch.no_grad():
        answer: Answer = jax.tree.map(torch.Tensor.detach, solve(request))
    data, n = request.data, request.data.size
    batch = math.prod(answer.x.shape[:depth])

    def problem_of(data: Data) -> Problem:
        rows = arange(answer.x, batch, torch.int64)
        return fetch((data, answer.x), depth, rows, platform.dense, whole=True)[0].problem(batch)

    def tracked() -> bool:
        if any(a.requires_grad for a in jax.tree.leaves(data)):
            return True
        # F may close over parameters, which shows only in its values.
        x = answer.x.reshape(batch, n)
        return data.field is not None and bool(problem_of(data).value(x).requires_grad)

    if not (n and torch.is_grad_enabled() and tracked()):
        return answer
    with torch.no_grad():
        at, x, s = linearisation_point(solve, request, answer)
        smoothed: Any = at.w
    if request.smoothing is not None:  # the smoothed weights were made without their gradient
        data = replace(data, w=smoothed + (0 if data.w is None else _functions()[0](data.w)))
    problem, x, s = problem_of(data), x.reshape(batch, n), s.reshape(batch, n)
    terms = Terms.at(problem, x)
    with torch.no_grad():
        J = jax.tree.map(torch.Tensor.detach, jacobian_at(problem, x))
    solved = answer.status.reshape(batch, 1) == int(Status.SOLVED)
    carrier, solve_linear = _functions()
    held, change = (jax.tree.map(f, terms) for f in (torch.Tensor.detach, carrier))

    def free_variables(vertex: Vertex) -> Array:
        free, suspects = active_set(vertex, batch)
        return untied(free, suspects, vertex, batch) if suspects.any() else free

    algebra = Algebra(solve_linear, free_variables)
    dx, ds = (a.reshape(answer.x.shape) for a in tangent(algebra, J, x, s, solved, held, change))
    return answer._replace(x=answer.x + carrier(dx), s=answer.s + carrier(ds))


@functools.cache
def _functions() -> tuple[Callable[..., Array], Callable[..., Array]]:
    import torch

    class Carrier(torch.autograd.Function):  # type: ignore[misc]
        """Zero, with the gradient of its argument."""

        @staticmethod
        def forward(context: Any, a: Array) -> Array:
            return torch.zeros_like(a)

        @staticmethod
        def backward(context: Any, gradient: Array) -> Array:
            if torch.is_grad_enabled():
                raise RuntimeError("perpax has second derivatives on JAX only, not on PyTorch")
            return gradient

    class LinearSolve(torch.autograd.Function):  # type: ignore[misc]
        """Its right side is zero, so only the transposed solve has any work to do."""

        @staticmethod
        def forward(context: Any, J: Matrix, d: Array, keep: Array, rhs: Array) -> Array:
            context.system = (J.transposed(), d, keep)
            return torch.zeros_like(rhs)

        @staticmethod
        def backward(context: Any, gradient: Array) -> tuple[Any, ...]:
            J, d, keep = context.system
            return None, None, None, solve_once(J, d, keep, gradient)

    return Carrier.apply, LinearSolve.apply
