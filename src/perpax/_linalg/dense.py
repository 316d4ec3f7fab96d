"""Dense matrices for any array API library, with shortcuts for NumPy and PyTorch."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy.linalg

from perpax._arrays.control import take_leaf
from perpax._arrays.kinds import Array, Mask, Vector
from perpax._arrays.ops import arange, full, identity, join, namespace, record, where
from perpax._linalg.matrix import Matrix, Solver

# For a matrix with fewer rows, one batched solve is faster than a Python loop over LAPACK calls.
_LOOPS_FROM = 24
# For a batch with fewer entries, PyTorch multiplies and sums faster than it does a batched product.
_ENTRYWISE_UP_TO = 2**16
CHOLESKY_FROM = 48  # for a smaller matrix, testing for symmetry costs what Cholesky would save


@record
class Dense(Matrix):
    values: Array  # (batch or 1, n, n)

    has_take_method = True

    @classmethod
    def of(cls, values: Array) -> Self:
        return cls(values)

    @staticmethod
    def inverted(A: Array) -> Array:
        """The inverse of each matrix of a batch, with NaN or inf if it is singular."""
        return solve_or_nan(A, namespace(A).broadcast_to(identity(A), A.shape))

    @property
    def array(self) -> Array:
        return self.values

    def take(self, rows: Array) -> Self:
        return self.of(take_leaf(self.values, rows))

    def times(
        self, x: Vector, live: Mask, *, transposed: bool = False, absolute: bool = False
    ) -> Array:
        M = abs(self.array) if absolute else self.array
        M = M.mT if transposed else M
        if x.shape[0] == M.shape[0] == 1:  # this form has the cheapest transpose under `vmap`
            return (M[0, ...] @ x[0, ...])[None, ...]
        return x @ M[0, ...].mT if M.shape[0] == 1 else (M @ x[..., None])[..., 0]

    def diagonal(self) -> Array:
        return namespace(self.values).linalg.diagonal(self.values)

    def scaled(self, rows: Array, columns: Array) -> Self:
        return self.of(rows[:, :, None] * self.array * columns[:, None, :])

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        return self.of(function(self.array))

    def transposed(self) -> Self:
        return self.of(self.array.mT)

    def bordered(self, A: Array) -> Self:
        zero = full(A, (1, A.shape[1], A.shape[1]), 0)
        return self.of(join(join(self.array, A.mT), join(-A, zero), axis=1))

    def saddle(self) -> Self:
        M = self.array
        return self.of(full(M, (1, *M.shape[1:]), 0)).bordered(-M)

    def plus(self, corner: Dense) -> Self:
        M, n = self.array, corner.values.shape[-1]
        return self.of(join(join(M[:, :n, :n] + corner.values, M[:, :n, n:]), M[:, n:, :], axis=1))

    def block(self, d: Array, keep: Mask) -> Array:
        """M + diag(d), with the identity in the rows and columns outside `keep`."""
        index = arange(d, d.shape[-1])
        inner = where(keep[:, :, None] & keep[:, None, :], self.array, 0.0)
        return where(index[:, None] == index, inner + where(keep, d, 1.0)[:, :, None], inner)

    def factor(self, d: Array, keep: Mask, live: Mask) -> Solver:
        # The array API has no LU, so each right-hand side pays for its own elimination.
        keep = keep & live
        A = self.block(d, keep)
        return lambda rhs: solve_or_nan(A, where(keep, rhs, 0.0)[..., None])[..., 0]


def solve_or_nan(A: Array, b: Array) -> Array:
    """Solve a batch, with NaN for its singular matrices.

    The library raises an error for those, so the batch is bisected.
    """
    xp, half = namespace(A), A.shape[0] // 2
    try:
        return xp.linalg.solve(A, b)
    except (ValueError, RuntimeError):
        if half == 0:
            return xp.full_like(b, math.nan)
        parts = (slice(None, half), slice(half, None))
        return xp.concat([solve_or_nan(A[part, ...], b[part, ...]) for part in parts])


@record
class NumpyDense(Dense):
    def factor(self, d: Array, keep: Array, live: Array) -> Solver:
        if d.shape[1] < _LOOPS_FROM and len(d) > 1:
            return super().factor(d, keep, live)
        blocks = []
        for b in np.flatnonzero(live[:, 0] & keep.any(axis=1)):
            index = np.flatnonzero(keep[b])
            A = self.values[b % len(self.values)].take(index, axis=0).take(index, axis=1)
            A.flat[:: len(index) + 1] += d[b, index]
            blocks.append((b, index, _lapack_solver(A)))

        def solve(rhs: Vector) -> Array:
            x = np.zeros_like(rhs)
            for b, index, solver in blocks:
                x[b, index] = solver(rhs[b, index])
            return x

        return solve


def _lapack_solver(A: Array) -> Solver:
    potrf, potrs, getrf, getrs = scipy.linalg.get_lapack_funcs(
        ("potrf", "potrs", "getrf", "getrs"), dtype=A.dtype
    )
    if len(A) >= CHOLESKY_FROM and np.array_equal(A, A.T):
        cholesky, failed = potrf(A.T, clean=False)
        if not failed:
            return lambda b: potrs(cholesky, b)[0]
    lu, pivots, _ = getrf(A)
    return lambda b: getrs(lu, pivots, b)[0]


@record
class TorchDense(Dense):
    def times(
        self, x: Vector, live: Mask, *, transposed: bool = False, absolute: bool = False
    ) -> Array:
        M = self.values
        if absolute or len(M) == 1 or M.numel() > _ENTRYWISE_UP_TO:
            return super().times(x, live, transposed=transposed, absolute=absolute)
        return (M * x[:, :, None]).sum(1) if transposed else (M * x[:, None, :]).sum(2)

    def factor(self, d: Array, keep: Mask, live: Mask) -> Solver:
        import torch

        keep = keep & live
        lu, pivots, _ = torch.linalg.lu_factor_ex(self.block(d, keep))

        def solve(rhs: Vector) -> Any:
            return torch.linalg.lu_solve(lu, pivots, where(keep, rhs, 0.0)[..., None])[..., 0]

        return solve
