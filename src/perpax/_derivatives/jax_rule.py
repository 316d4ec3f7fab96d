"""The derivative rule as a JVP for JAX."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from perpax._arrays.kinds import Array
from perpax._arrays.ops import finite_or, where
from perpax._core.data import Data
from perpax._core.loop import Answer
from perpax._core.problem import Problem
from perpax._core.status import Status
from perpax._derivatives.rule import Algebra, Terms, jacobian_at, linearisation_point, tangent
from perpax._derivatives.sensitivity import free_variables, solve_linear
from perpax._linalg.matrix import Matrix
from perpax._run.batch import solve_batch
from perpax._run.primitive import call_batched
from perpax._run.protections import protected
from perpax._run.request import Request
from perpax._run.route import is_tall

_tangent = jax.jit(partial(tangent, Algebra(solve_linear, free_variables)))


def solve_differentiably(request: Request) -> Answer:
    """Solve one problem, whose arrays have a leading axis of length 1."""
    options = jax.lax.stop_gradient(replace(request, data=None))  # type: ignore[arg-type]
    answer: Answer = _solve(request.data, options)
    return answer


@jax.custom_jvp
def _solve(data: Data, options: Request) -> Answer:
    request = replace(options, data=data)
    return call_batched(solve_batch, request, request.blank_answer())


def _solve_jvp(primals: tuple[Data, Request], tangents: tuple[Data, Any]) -> tuple[Answer, Answer]:
    (data, options), (change, _) = primals, tangents
    with protected(data.q):
        answer = _solve(data, options)
        data, x, s = linearisation_point(solve_differentiably, replace(options, data=data), answer)
        if data.w is not None and change.w is None:
            change = replace(change, w=_zero(data.w))
        dx, ds = _push_forward(data, change, x, s, answer.status == int(Status.SOLVED))
    return answer, jax.tree.map(_zero, answer)._replace(x=dx, s=ds)


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


def _zero(a: Array) -> Any:
    return SymbolicZero(jax.typeof(a).to_tangent_aval())


def _push_forward(data: Data, change: Data, x: Array, s: Array, solved: Array) -> Any:
    structure: Any
    leaves, structure = jax.tree.flatten(data)
    changes = structure.flatten_up_to(change)
    moving = [
        i
        for i, leaf in enumerate(changes)
        if not isinstance(leaf, SymbolicZero) and leaf.dtype != jax.dtypes.float0
    ]

    def terms_of(*values: Array) -> Terms:
        replaced = dict(zip(moving, values, strict=True))
        given = jax.tree.unflatten(structure, [replaced.get(i, a) for i, a in enumerate(leaves)])
        return Terms.at(_problem(_without_failed(given, solved)), x)

    terms = jax.jvp(terms_of, [leaves[i] for i in moving], [changes[i] for i in moving])
    J = jacobian_at(_problem(data), x) if data.field is None else _jacobian(data, x, solved)
    return _tangent(J, x, s, solved, *terms)


def _problem(data: Data) -> Problem:
    return (data.in_blocks() if is_tall(data) else data).problem(1)


@jax.custom_jvp
def _jacobian(data: Data, x: Array, solved: Array) -> Matrix:
    """The Jacobian of F, and zero for a problem that was not solved.

    Only its derivatives need `_without_failed`, which makes a copy of shared arrays for each
    problem.
    """
    return jacobian_at(_problem(data), x).mapped(lambda J: where(solved[0, 0], J, 0))


@_jacobian.defjvp
def _jacobian_jvp(primals: tuple[Data, Array, Array], tangents: tuple[Data, Array, Any]) -> Any:
    solved = primals[2]

    def guarded(data: Data, x: Array) -> Matrix:
        return _jacobian.fun(_without_failed(data, solved), x, solved)

    return jax.jvp(guarded, primals[:2], tangents[:2])


def _without_failed(data: Data, solved: Array) -> Data:
    """The same values, but with no derivative for a problem that was not solved.

    Its NaN would otherwise reach a parameter that the batch shares.
    """

    def guarded(a: Array) -> Array:
        floating = jnp.issubdtype(a.dtype, jnp.floating)
        return where(solved[0, 0], a, jax.lax.stop_gradient(a)) if floating else a

    w = None if data.w is None else finite_or(data.w, 0)
    return replace(data, w=w, field=jax.tree.map(guarded, data.field))
