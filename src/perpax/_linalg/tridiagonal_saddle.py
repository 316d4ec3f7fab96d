"""The matrix of the linear program that searches for a Farkas certificate, when M is
tridiagonal.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from perpax._arrays.kinds import Array, Mask, Vector
from perpax._arrays.ops import broadcast, is_jax, join, namespace, per_problem, record, where
from perpax._linalg.matrix import Matrix, Solver


@record
class TridiagonalSaddle(Matrix):
    """[[0, −Mᵀ], [M, 0]]. With its two halves interleaved, it is tridiagonal in 2 × 2 blocks."""

    M: Any  # a `Bands`

    def times(
        self, x: Vector, live: Mask, *, transposed: bool = False, absolute: bool = False
    ) -> Array:
        n = x.shape[-1] // 2
        top = self.M.times(x[:, n:], live, transposed=True, absolute=absolute)
        y = join(top if absolute else -top, self.M.times(x[:, :n], live, absolute=absolute))
        return -y if transposed and not absolute else y

    def factor(self, d: Array, keep: Mask, live: Mask) -> Solver:
        xp, zero, keep = namespace(d), per_problem(d, 0), keep & live

        def pairs(v: Array) -> Array:
            """From (batch, 2n) to (n, batch, 2)."""
            return xp.moveaxis(v.reshape(len(v), 2, -1), -1, 0)

        kept = pairs(keep)

        def blocks(of_transpose: Array, of_M: Array, shift: int) -> Array:
            entries = pairs(broadcast(join(-of_transpose, of_M), d))
            present = kept[..., None] & xp.roll(kept, shift, axis=0)[..., None, :]
            return where(present & ~xp.eye(2, dtype=bool), entries[..., None], 0.0)

        below, middle, above = self.M.below, self.M.middle, self.M.above
        left = blocks(join(zero, above), join(zero, below), 1)
        centre = blocks(middle, middle, 0) + pairs(where(keep, d, 1.0))[..., None] * xp.eye(
            2, dtype=d.dtype
        )
        right = blocks(join(below, zero), join(above, zero), -1)
        solver = _block_thomas if is_jax(d) else _block_banded

        def solve(rhs: Vector) -> Array:
            x = solver(left, centre, right, pairs(where(keep, rhs, 0.0)))
            return xp.moveaxis(x, 0, -1).reshape(rhs.shape)

        return solve


def _block_thomas(left: Array, centre: Array, right: Array, rhs: Vector) -> Array:
    """Block elimination without pivoting.

    With a positive d the symmetric part is definite, so no pivot block is singular.
    """

    def product(A: Array, B: Array) -> Array:
        return (A[..., None] * B[..., None, :, :]).sum(axis=-2)

    def eliminate(last: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        L, C, R, y = row
        C, y = C - product(L, last[..., :2]), y[..., None] - product(L, last[..., 2:])
        a, b, c, d = C[:, 0, 0], C[:, 0, 1], C[:, 1, 0], C[:, 1, 1]
        inverse = (jnp.stack([d, -b, -c, a]) / (a * d - b * c)).T.reshape(C.shape)
        solved = product(inverse, jnp.concat([R, y], axis=-1))
        return solved, solved

    def substitute(x: Vector, solved: Mask) -> tuple[Array, Array]:
        x = solved[..., 2:] - product(solved[..., :2], x)
        return x, x[..., 0]

    start = jnp.zeros((rhs.shape[1], 2, 3), rhs.dtype)
    _, rows = jax.lax.scan(eliminate, start, (left, centre, right, rhs))
    return jax.lax.scan(substitute, start[..., 2:], rows, reverse=True)[1]


def _block_banded(left: Array, centre: Array, right: Array, rhs: Vector) -> Array:
    """The same by LAPACK, as a matrix with three bands on each side."""
    n, batch, _ = rhs.shape
    bands = np.zeros((batch, 10, 2 * n + 4), rhs.dtype)
    for shift, blocks in zip((-2, 0, 2), (left, centre, right), strict=True):
        for i, j in np.ndindex(2, 2):
            bands[:, 6 + i - j - shift, 2 + j + shift :: 2][:, :n] = blocks[:, :, i, j].T
    gbsv, x = scipy.linalg.get_lapack_funcs("gbsv", dtype=rhs.dtype), np.empty_like(rhs)
    for b in range(batch):
        *_, solution, singular = gbsv(3, 3, bands[b, :, 2:-2], rhs[:, b].ravel())
        x[:, b] = np.nan if singular else solution.reshape(n, 2)
    return x
