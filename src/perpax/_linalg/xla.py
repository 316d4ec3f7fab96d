"""Dense matrices in plain JAX: what runs on accelerators, and on a CPU without native code."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from perpax._arrays.kinds import Array
from perpax._arrays.ops import record
from perpax._linalg.dense import CHOLESKY_FROM, Dense
from perpax._linalg.matrix import Solver

# jaxlib spreads larger batched LAPACK calls over the thread pool that it is running in, which can
# deadlock. Calls with fewer operations than this stay on their own thread.
_SERIAL_WORK = 50_000
# For matrices this small, in a batch this large, vectorised elimination is faster than LAPACK.
_ELIMINATION_UP_TO, _ELIMINATION_BATCH = 16, 8


@record
class XlaDense(Dense):
    """One batched LU for the whole batch."""

    def factor(self, d: Array, keep: Array, live: Array) -> Solver:
        lu, _, order = jax.lax.linalg.lu(self.block(d, keep & live))
        return lambda rhs: _substitute(lu, order, jnp.where(keep, rhs, 0))


@record
class XlaCpuDense(Dense):
    """LAPACK on a few problems at a time, skipping finished ones; elimination for tiny ones."""

    @staticmethod
    def inverted(A: Array) -> Array:
        return in_groups(jnp.linalg.inv, A.shape[-1] ** 3, jnp.ones((len(A), 1), bool), A)

    def factor(self, d: Array, keep: Array, live: Array) -> Solver:
        batch, n = d.shape
        A = self.block(d, keep & live)
        if n <= _ELIMINATION_UP_TO and batch >= _ELIMINATION_BATCH:
            inverse_steps = _eliminate(A)
            return lambda rhs: inverse_steps(jnp.where(keep, rhs, 0))
        lu, order = in_groups(_cholesky_or_lu if n >= CHOLESKY_FROM else _lu, n**3, live, A)
        return lambda rhs: in_groups(_substitute, n**3, live, lu, order, jnp.where(keep, rhs, 0))


def in_groups(function: Callable[..., Any], work: int, live: Array, *arrays: Array) -> Any:
    """Apply a batched LAPACK `function`, costing `work` a problem, to small groups in turn."""
    batch, size = live.shape[0], max(1, _SERIAL_WORK // work)
    if batch <= size:
        return function(*arrays)

    def visit(i: Array, results: Any) -> Any:
        def part(a: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(a, i * size, size)

        new = jax.lax.cond(
            part(live).any(), lambda *group: function(*group), blank, *map(part, arrays)
        )
        return jax.tree.map(
            lambda whole, a: jax.lax.dynamic_update_slice_in_dim(whole, a, i * size, 0),
            results,
            new,
        )

    def blank(*group: Array) -> Any:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *group))

    return jax.lax.fori_loop(0, -(-batch // size), visit, blank(*arrays))


def _lu(A: Array) -> tuple[Array, Array]:
    lu, _, order = jax.lax.linalg.lu(A)
    return lu, order


def _cholesky_or_lu(A: Array) -> Any:
    """LU factors, taken from the cheaper Cholesky factor when A is symmetric positive definite."""

    def cholesky() -> Any:
        L = jax.lax.linalg.cholesky(A, symmetrize_input=False)
        root = jnp.diagonal(L, axis1=1, axis2=2)
        lu = jnp.tril(L / root[:, None, :], -1) + root[:, :, None] * L.mT
        return jnp.isfinite(root).all(), lu

    # Two rows rule out most matrices, and comparing them all costs as much as a small LU.
    alike = (A[:, 0, :] == A[:, :, 0]).all() & (A[:, -1, :] == A[:, :, -1]).all()
    symmetric = jax.lax.cond(alike, lambda: (A.mT == A).all(), lambda: alike)
    definite, lu = jax.lax.cond(symmetric, cholesky, lambda: (jnp.array(False), A))
    order = jnp.broadcast_to(jnp.arange(A.shape[-1], dtype=jnp.int32), A.shape[:2])
    return jax.lax.cond(definite, lambda: (lu, order), lambda: _lu(A))


def _substitute(lu: Array, order: Array, b: Array) -> Array:
    x = jnp.take_along_axis(b, order, axis=1)[..., None]
    x = jax.lax.linalg.triangular_solve(lu, x, left_side=True, lower=True, unit_diagonal=True)
    return jax.lax.linalg.triangular_solve(lu, x, left_side=True, lower=False)[..., 0]


def _eliminate(A: Array) -> Solver:
    """Gauss-Jordan elimination with row pivoting and the batch axis last, which XLA vectorises.

    Rows stay in place. Step k leaves its multipliers in column k, to replay on any right side.
    """
    batch, n, _ = A.shape
    row = jnp.arange(n, dtype=jnp.int32)[:, None]

    def step(carry: tuple[Array, Array], k: Array) -> Any:
        A, unused = carry
        column = A[:, k]
        pivot_row = jnp.argmax(jnp.where(unused, abs(column), -1), axis=0).astype(jnp.int32)[None]
        chosen = row == pivot_row
        multipliers = jnp.where(chosen, 1, -column) / jnp.take_along_axis(column, pivot_row, 0)
        leading = jnp.take_along_axis(A, pivot_row[None], axis=0)
        A = jnp.where(chosen[:, None], 0, A) + multipliers[:, None] * leading
        return (A, unused & ~chosen), (pivot_row, multipliers)

    start = (jnp.moveaxis(A, 0, -1), jnp.ones((n, batch), bool))
    _, steps = jax.lax.scan(step, start, row[:, 0])

    def replay(b: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        pivot_row, multipliers = step
        leading = jnp.take_along_axis(b, pivot_row, axis=0)
        return jnp.where(row == pivot_row, 0, b) + multipliers * leading, None

    return lambda b: jnp.take_along_axis(jax.lax.scan(replay, b.T, steps)[0], steps[0][:, 0], 0).T
