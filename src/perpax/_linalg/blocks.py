"""A KKT matrix that is stored as its blocks M and A.

With many constraints the whole matrix is mostly zeros. A tall problem has no memory for it. On
PyTorch, filling it and its gradient would take longer than a small solve.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Self

from perpax._arrays.control import if_any
from perpax._arrays.indexing import largest, scattered
from perpax._arrays.kinds import Array, Mask, Vector
from perpax._arrays.ops import (
    arange,
    broadcast,
    full,
    is_jax,
    join,
    maximum,
    namespace,
    pick,
    positive_or,
    record,
    some,
    take_along,
    total,
    where,
)
from perpax._linalg.dense import Dense, TorchDense
from perpax._linalg.matrix import Matrix, Solver

_SPARE_ROWS = 16


def working_rows(n: int) -> int:
    """The size of a working set for n variables.

    At most n independent rows can be active, and it has room for twice that.
    """
    return 2 * n + _SPARE_ROWS


def rows_of(A: Array, rows: Array) -> Array:
    """For each problem, these rows of its matrix, which the batch may share."""
    xp = namespace(A)
    if A.shape[0] == 1 and not is_jax(A):
        taken = xp.take(A[0, ...], xp.reshape(rows, (-1,)), axis=0)
        return xp.reshape(taken, (*rows.shape, A.shape[-1]))
    return take_along(A, rows[..., None], 1)


@record
class Blocks(Matrix):
    """[[M, Aᵀ], [−A, 0]], or M alone."""

    M: Dense
    A: Array = None

    def bordered(self, A: Array) -> Self:
        return replace(self, A=A)

    def transposed(self) -> Self:
        return replace(self, M=self.M.transposed(), A=None if self.A is None else -self.A)

    def _magnitudes(self) -> Array:
        """|A|. A traced value must not be kept, as it may belong to an inner loop."""
        return abs(self.A) if is_jax(self.A) else self._kept_magnitudes

    @cached_property
    def _kept_magnitudes(self) -> Array:
        return abs(self.A)

    def times(
        self, x: Vector, live: Mask, *, transposed: bool = False, absolute: bool = False
    ) -> Vector:
        if self.A is None:
            return self.M.times(x, live, transposed=transposed, absolute=absolute)
        kind, n = TorchDense if isinstance(self.M, TorchDense) else Dense, self.A.shape[-1]
        A = kind(self._magnitudes() if absolute else self.A)
        primal, multipliers = x[:, :n], x[:, n:]
        corner = self.M.times(primal, live, transposed=transposed, absolute=absolute)
        top, bottom = A.times(multipliers, live, transposed=True), A.times(primal, live)
        if absolute:
            return join(corner + top, bottom)
        return join(corner - top, bottom) if transposed else join(corner + top, -bottom)

    def balanced_sums(self, kept: Vector) -> Vector | float:
        if self.A is None:
            return 1.0
        n = self.A.shape[-1]
        rows_for_each_column = maximum(total(kept[:, n:]) / n, 1)
        return where(arange(kept, kept.shape[-1]) < n, rows_for_each_column, 1.0)

    def factor(self, d: Vector, keep: Mask, live: Mask) -> Solver:
        if self.A is None or self.A.shape[1] <= working_rows(self.A.shape[2]):
            return self.whole().factor(d, keep, live)
        return self._factor_by_elimination(d, broadcast(keep, d), live)

    def _factor_by_elimination(self, d: Vector, keep: Mask, live: Mask) -> Solver:
        """Factor through a Schur complement.

        The constraints with the smallest diagonal entries stay in the matrix, as dividing by those
        would be unstable. The others in `keep` are eliminated, which adds Aᵀ diag(d)⁻¹ A to M.
        """
        A, (_, m, n) = self.A, self.A.shape
        diagonal, kept = d[:, n:], keep[:, n:]
        relative = abs(diagonal) / positive_or(total(A * A)[..., 0], 1.0)
        rows = largest(where(kept, -relative, -math.inf), working_rows(n))
        stays = scattered(full(d, rows.shape, 1), rows, m) > 0
        weights = where(kept & ~stays, 1 / diagonal, 0.0)

        def narrowed(v: Array) -> Array:
            return join(v[:, :n], pick(v[:, n:], rows))

        M = self.M.array + full(d, (d.shape[0], 1, 1), 0)
        M = if_any(live & some(kept & ~stays), lambda: M + (A.mT * weights[:, None, :]) @ A, M)
        narrow = Blocks(self.M.of(M), rows_of(A, rows)).factor(narrowed(d), narrowed(keep), live)

        def solve(rhs: Vector) -> Vector:
            rhs = where(keep, rhs, 0.0)
            moved = Dense(A).times(weights * rhs[:, n:], live, transposed=True)
            found = narrow(narrowed(join(rhs[:, :n] - moved, rhs[:, n:])))
            x, y = found[:, :n], scattered(found[:, n:], rows, m)
            return join(x, y + weights * (rhs[:, n:] + Dense(A).times(x, live)))

        return solve

    def whole(self) -> Dense:
        if self.A is None:
            return self.M
        if is_jax(self.A):
            return self.M.bordered(self.A)
        M, A, (m, n) = self.M.array, self.A, self.A.shape[1:]
        values = full(M, (max(M.shape[0], A.shape[0]), n + m, n + m), 0)
        values[:, :n, :n], values[:, :n, n:], values[:, n:, :n] = M, A.mT, -A
        return self.M.of(values)
