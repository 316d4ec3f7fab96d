"""The linear solve inside the derivative rule.

It is differentiable itself, and handles singular matrices.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from perpax._arrays.control import if_any, while_any
from perpax._arrays.kinds import Array
from perpax._arrays.ops import (
    by_precision,
    finite_or,
    isfinite,
    max_norm,
    positive_or,
    pseudo_random_signed,
    some,
    where,
    zeros_like,
)
from perpax._derivatives.singular import singular_solver
from perpax._derivatives.ties import Vertex, active_set, untied
from perpax._linalg.matrix import Matrix, Solver
from perpax._run.chunks import batch_shape, over_batch, solve_remaining
from perpax._run.platform import Platform
from perpax._run.primitive import call_batched
from perpax._run.route import batch_of, derivative_schedules

# For float64 and float32. A matrix counts as singular if its condition estimate exceeds this.
_SINGULAR = 1e12, 1e6


def solve_linear(J: Matrix, d: Array, keep: Array, rhs: Array) -> Array:
    """Solve with the rows and columns `keep` of J + diag(d), for one problem under any `vmap`."""
    return _differentiable(_guarded, J, d, keep, rhs)


def solve_regular(J: Matrix, d: Array, keep: Array, rhs: Array) -> Array:
    """As `solve_linear`, but with one plain factorisation, as in a method's Newton step."""
    return _differentiable(_unguarded, J, d, keep, rhs)


def _differentiable(batched: Any, J: Matrix, d: Array, keep: Array, rhs: Array) -> Array:
    def product(x: Array) -> Array:
        x = where(keep, x, 0)
        return where(keep, J.times(x, keep) + d * x, 0)

    def solve(transposed: bool, _: Any, b: Array) -> Array:
        matrix = J.transposed() if transposed else J
        return call_batched(batched, (matrix, d, keep, b), b)

    return jax.lax.custom_linear_solve(
        product, where(keep, rhs, 0), partial(solve, False), partial(solve, True)
    )


def free_variables(vertex: Vertex) -> Array:
    """Which variables the derivative treats as free (see `ties.py`), for one problem under any
    `vmap`.
    """
    return call_batched(_free_in_batch, jax.lax.stop_gradient(vertex), vertex.weighted)


def _free_in_batch(platform: Platform, vertex: Vertex, depth: int) -> Array:
    shape, n = batch_shape(vertex, depth), vertex.x.shape[-1]
    if n == 0:
        return jnp.zeros((*shape, 0), bool)

    def first_look(vertex: Vertex, batch: int) -> tuple[Array, Array, Array]:
        free, suspects = active_set(vertex, batch)
        return free, suspects, some(suspects)

    def second_look(free: Array, data: tuple[Array, Vertex], batch: int) -> Array:
        return untied(free, *data, batch)

    usual, rare = derivative_schedules(batch_of(platform, vertex.J, n, math.prod(shape)))
    free, suspects, left = over_batch(first_look, vertex, depth, usual)
    return solve_remaining(second_look, free, left, (suspects, vertex), rare)


def _solve_batch(guards: bool, platform: Platform, operands: Any, depth: int) -> Array:
    """Batch axes that only the right side has, as in `jacfwd`, share one factorisation."""
    *system, b = operands
    n, shape = b.shape[-1], batch_shape(system, depth)
    if n == 0:
        return jnp.zeros((*batch_shape(operands, depth), 0), b.dtype)
    shared = [axis for axis in range(depth) if shape[axis] == 1]
    batched = [axis for axis in range(depth) if axis not in shared]
    order = [*batched, *shared, depth]
    columns = b.transpose(order)
    count = math.prod(b.shape[axis] for axis in shared)
    sides = columns.reshape(*(1 if a in shared else b.shape[a] for a in range(depth)), count, n)
    J, operands, shape = system[0], (*system, sides), batch_shape((system, sides), depth)
    usual, rare = derivative_schedules(batch_of(platform, J, n, math.prod(shape)))
    if guards:
        x, singular = over_batch(_regular_chunk, operands, depth, usual)
        x = solve_remaining(_singular_chunk, x, singular, operands, rare)
    else:
        x = over_batch(_plain_chunk, operands, depth, usual)
    x = x.reshape(*(shape[axis] for axis in batched), *columns.shape[len(batched) :])
    return x.transpose([order.index(axis) for axis in range(depth + 1)])


_guarded, _unguarded = partial(_solve_batch, True), partial(_solve_batch, False)


def _plain_chunk(operands: Any, batch: int) -> Array:
    J, d, keep, sides = _broadcast(operands, batch)
    return _for_each(J.factor(d, keep, some(keep)), sides)


def _regular_chunk(operands: Any, batch: int) -> tuple[Array, Array]:
    J, d, keep, sides = _broadcast(operands, batch)
    solve, singular = _regular(J, d, keep)
    return _for_each(solve, sides), singular


def _singular_chunk(_: Array, operands: Any, batch: int) -> Array:
    J, d, keep, sides = _broadcast(operands, batch)
    return _for_each(singular_solver(J, d, keep, some(keep)), sides)


def _broadcast(operands: Any, batch: int) -> Any:
    J, *arrays = operands
    return J, *(jnp.broadcast_to(a, (batch, *a.shape[1:])) for a in arrays)


def _for_each(solve: Solver, sides: Array) -> Array:
    """The right sides lie along axis 1."""
    if sides.shape[1] == 1:
        return solve(sides[:, 0])[:, None]

    def next_side(state: tuple[Array, Array]) -> tuple[Array, Array]:
        i, x = state
        return i + 1, jax.lax.dynamic_update_index_in_dim(x, solve(sides[:, i]), i, 1)

    return while_any(lambda state: state[0] < sides.shape[1], next_side, (jnp.int32(0), sides))[1]


def solve_once(J: Matrix, d: Array, keep: Array, b: Array) -> Array:
    """As `solve_linear`, on any array library, for a batch with one right side for each problem."""
    solve, singular = _regular(J, d, keep)
    return if_any(singular, lambda: singular_solver(J, d, keep, singular)(b), solve(b))


def _regular(J: Matrix, d: Array, keep: Array) -> tuple[Solver, Array]:
    """A solver by plain factorisation, and a mask of the problems whose matrix is singular."""
    live = some(keep)
    # After rounding, a singular block is only nearly singular. So we solve for a pseudo-random
    # right side, and measure |A||x| against it. That estimates Skeel's condition number, which does
    # not depend on how the rows or columns are scaled.
    solve = J.factor(d, keep, live)
    row_sums = J.times(where(keep, 1, zeros_like(d)), live, absolute=True)
    rows = positive_or(row_sums + abs(d), 1)
    image = solve(rows * pseudo_random_signed(d))
    growth = where(keep, J.times(abs(image), live, absolute=True) + abs(d * image), 0) / rows
    singular = live & ~(max_norm(finite_or(growth, math.inf)) < by_precision(d, *_SINGULAR))
    unknown = some(keep & ~isfinite(row_sums))  # with NaN or inf in the matrix, the answer is NaN

    def guarded(b: Array) -> Array:
        return where(keep, where(unknown, math.nan, finite_or(solve(b), 0)), 0)

    return guarded, singular & ~unknown
