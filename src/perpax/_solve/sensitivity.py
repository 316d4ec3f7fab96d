"""The linear solve inside the derivative rule: differentiable, and finite when singular."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from perpax._arrays.control import if_any, repeat, when_any
from perpax._arrays.ops import (
    Array,
    broadcast,
    by_precision,
    finite_or,
    irregular,
    isfinite,
    max_norm,
    positive_or,
    some,
    where,
)
from perpax._core.scaling import equilibrate
from perpax._linalg.matrix import Matrix, Solver
from perpax._linalg.platform import Platform
from perpax._solve.chunks import batch_shape, map_chunks
from perpax._solve.primitive import call_batched
from perpax._solve.ties import Vertex, untied

# Pairs are for float64 and float32.
_SINGULAR = 1e12, 1e6  # a solution that cancels this much is mostly rounding
_SHIFT = 1e-5, 1e-2  # δ, in balanced units; rounding over δ² is what leaks from the null space
_REFINEMENTS = 12  # each leaves a share 2δ/λ of the error along an eigenvalue λ


def solve_linear(J: Matrix, d: Array, keep: Array, rhs: Array) -> Array:
    """Solve with the rows and columns `keep` of J + diag(d), for one problem under any `vmap`."""

    def product(x: Array) -> Array:
        x = where(keep, x, 0)
        return where(keep, J.times(x, keep) + d * x, 0)

    def solve(transposed: bool, _: Any, b: Array) -> Array:
        matrix = J.transposed() if transposed else J
        return call_batched(_solve_batch, (matrix, d, keep, b), b)

    return jax.lax.custom_linear_solve(
        product, where(keep, rhs, 0), partial(solve, False), partial(solve, True)
    )


def untie(vertex: Vertex) -> Array:
    """`ties.untied`, for one problem under any `vmap`."""
    return call_batched(_untie_batch, jax.lax.stop_gradient(vertex), vertex.free)


def _untie_batch(platform: Platform, vertex: Vertex, depth: int) -> Array:
    n = vertex.x.shape[-1]
    free = jnp.broadcast_to(vertex.free, (*batch_shape(vertex, depth), n))
    if n == 0:
        return free
    size = platform.chunk(vertex.J, n)
    return when_any(
        vertex.suspects, lambda _: map_chunks(untied, vertex, depth, size, platform.dense), free
    )


def _solve_batch(platform: Platform, operands: Any, depth: int) -> Array:
    """Batch axes that only the right side has, as in `jacfwd`, share one factorisation."""
    *system, b = operands
    n, shape = b.shape[-1], batch_shape(system, depth)
    if n == 0:
        return jnp.zeros((*batch_shape(operands, depth), 0), b.dtype)
    shared = [axis for axis in range(depth) if shape[axis] == 1]
    own = [axis for axis in range(depth) if axis not in shared]
    order = [*own, *shared, depth]
    columns = b.transpose(order)
    count = math.prod(b.shape[axis] for axis in shared)
    sides = columns.reshape(*(1 if a in shared else b.shape[a] for a in range(depth)), count, n)
    size = platform.chunk(system[0], n)
    x = map_chunks(_solve_chunk, (*system, sides), depth, size, platform.dense)
    x = x.reshape(*(shape[axis] for axis in own), *columns.shape[len(own) :])
    return x.transpose([order.index(axis) for axis in range(depth + 1)])


def _solve_chunk(operands: Any, batch: int) -> Array:
    J, d, keep, sides = operands
    d = jnp.broadcast_to(d, (batch, d.shape[-1]))
    sides = jnp.broadcast_to(sides, (batch, *sides.shape[1:]))

    def for_each_side(solve: Any) -> Array:
        return jax.lax.map(solve, sides.swapaxes(0, 1)).swapaxes(0, 1)

    return solve_sides(J, d, broadcast(keep, d), for_each_side)


def solve_sides(
    J: Matrix, d: Array, keep: Array, for_each_side: Callable[[Solver], Array]
) -> Array:
    """Factor once, for the right sides that `for_each_side` stacks along axis 1."""
    live = some(keep)
    # Rounding leaves a singular block nearly singular. Then it maps a vector of generic signs and
    # sizes to one whose image is all cancellation, a test that scaling rows or columns cannot fool.
    solve = J.factor(d, keep, live)
    row_sums = J.times(where(keep, 1, 0 * d), live, absolute=True)
    rows = positive_or(row_sums + abs(d), 1)
    image = solve(rows * (irregular(d) - 1.45))
    growth = where(keep, J.times(abs(image), live, absolute=True) + abs(d * image), 0) / rows
    singular = live & ~(max_norm(finite_or(growth, math.inf)) < by_precision(d, *_SINGULAR))
    x = for_each_side(solve)
    x = if_any(singular, lambda: for_each_side(_filtered(J, d, keep, singular)), x)
    # Where the Jacobian is unknown, no number would be right.
    unknown = some(keep & ~isfinite(row_sums))[:, None]
    return where(keep[:, None], where(unknown, math.nan, finite_or(x, 0)), 0)


def _filtered(J: Matrix, d: Array, keep: Array, live: Array) -> Any:
    """A solver that leaves out the null space, for a solution that is not unique.

    With R = (A + δI)⁻¹, the product RAR is nearly A⁻¹ on the range of A and zero on its null space.
    """
    scale, _ = equilibrate(J, abs(d), live, symmetric=True)
    shifted = J.factor(d + by_precision(d, *_SHIFT) * scale**-2, keep, live)

    def product(x: Array) -> Array:
        return J.times(x, live) + d * x

    def solve(b: Array) -> Array:
        return repeat(_REFINEMENTS, lambda x: x + shifted(product(shifted(b - product(x)))), 0 * d)

    return solve
