"""A matrix and the constraints that border it, kept apart until they must be factored.

With many constraints the whole matrix is mostly zeros. On PyTorch, to fill it and its gradient
would take longer than a small solve.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Self

from perpax._arrays.kinds import Array, Mask, Vector
from perpax._arrays.ops import full, join, record
from perpax._linalg.dense import Dense, TorchDense
from perpax._linalg.matrix import Matrix, Solver


@record
class Blocks(Matrix):
    """[[M, Aᵀ], [−A, 0]], or M alone. Not for JAX, whose compiler fuses the filling away."""

    M: Dense
    A: Array = None

    def bordered(self, A: Array) -> Self:
        return replace(self, A=A)

    def transposed(self) -> Self:
        return replace(self, M=self.M.transposed(), A=None if self.A is None else -self.A)

    def times(
        self, x: Vector, live: Mask, *, transposed: bool = False, absolute: bool = False
    ) -> Vector:
        if self.A is None or transposed or absolute:
            return self.whole().times(x, live, transposed=transposed, absolute=absolute)
        A = TorchDense(self.A) if isinstance(self.M, TorchDense) else Dense(self.A)
        n = self.A.shape[-1]
        primal, multipliers = x[:, :n], x[:, n:]
        top = self.M.times(primal, live) + A.times(multipliers, live, transposed=True)
        return join(top, -A.times(primal, live))

    def factor(self, d: Vector, keep: Mask, live: Mask) -> Solver:
        return self.whole().factor(d, keep, live)

    def whole(self) -> Dense:
        if self.A is None:
            return self.M
        M, A, (m, n) = self.M.array, self.A, self.A.shape[1:]
        values = full(M, (max(len(M), len(A)), n + m, n + m), 0)
        values[:, :n, :n], values[:, :n, n:], values[:, n:, :n] = M, A.mT, -A
        return self.M.of(values)
