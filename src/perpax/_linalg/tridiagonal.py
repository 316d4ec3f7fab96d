"""Tridiagonal matrices, in time and memory linear in n."""

from __future__ import annotations

from collections.abc import Callable

import jax
import numpy as np
import scipy.linalg

from perpax._arrays.kinds import Array
from perpax._arrays.ops import is_jax, join, per_problem, record, where
from perpax._linalg.matrix import Matrix, Solver
from perpax._linalg.tridiagonal_saddle import TridiagonalSaddle
from perpax._linalg.xla import in_groups


@record
class Tridiagonal:
    """A tridiagonal M for `solve_lcp`, on JAX or NumPy.

    `diagonal` has shape (..., n). `lower` (below it) and `upper` (above it) have shape
    (..., n − 1). It is a pytree, so it passes through `jit`, `vmap` and `grad`.
    """

    lower: Array
    diagonal: Array
    upper: Array


@record
class Bands(Matrix):
    """A `Tridiagonal` inside a solve, where each diagonal has a batch axis."""

    below: Array
    middle: Array
    above: Array

    def transposed(self) -> Bands:
        return Bands(self.above, self.middle, self.below)

    def times(
        self, x: Array, live: Array, *, transposed: bool = False, absolute: bool = False
    ) -> Array:
        M = self.transposed() if transposed else self
        M = jax.tree.map(abs, M) if absolute else M
        zero = per_problem(x, 0)
        return join(zero, M.below * x[:, :-1]) + M.middle * x + join(M.above * x[:, 1:], zero)

    def diagonal(self) -> Array:
        return self.middle

    def scaled(self, rows: Array, columns: Array) -> Bands:
        return Bands(
            rows[:, 1:] * self.below * columns[:, :-1],
            rows * self.middle * columns,
            rows[:, :-1] * self.above * columns[:, 1:],
        )

    def mapped(self, function: Callable[[Array], Array]) -> Bands:
        return Bands(function(self.below), function(self.middle), function(self.above))

    def saddle(self) -> Matrix:
        return TridiagonalSaddle(self)

    def factor(self, d: Array, keep: Array, live: Array) -> Solver:
        keep = keep & live
        linked, zero = keep[:, 1:] & keep[:, :-1], per_problem(d, 0)
        below = join(zero, where(linked, self.below, 0))
        above = join(where(linked, self.above, 0), zero)
        middle = where(keep, self.middle + d, 1)

        def solve(rhs: Array) -> Array:
            system = (below, middle, above, where(keep, rhs, 0))
            if not is_jax(rhs):
                return np.stack([_gtsv(*one) for one in zip(*system, strict=True)])
            return jax.lax.platform_dependent(
                *system,
                cpu=lambda *system: in_groups(_batched_gtsv, 8 * rhs.shape[1], live, *system),
                default=_batched_gtsv,
            )

        return solve


def _batched_gtsv(below: Array, middle: Array, above: Array, b: Array) -> Array:
    return jax.lax.linalg.tridiagonal_solve(below, middle, above, b[..., None])[..., 0]


def _gtsv(below: Array, middle: Array, above: Array, b: Array) -> Array:
    if len(b) == 1:
        return b / middle
    gtsv = scipy.linalg.get_lapack_funcs("gtsv", dtype=b.dtype)
    *_, x, singular = gtsv(below[1:], middle, above[:-1], b)
    return x * np.nan if singular else x
