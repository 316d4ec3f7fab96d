"""The interface between the algorithms and linear algebra: multiply, factor and solve."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

from perpax._arrays.kinds import Array, Mask, Vector

Solver: TypeAlias = Callable[[Array], Array]


class Matrix(ABC):
    """A batch of square matrices.

    Problems outside the mask `live` may be skipped, and their results mean nothing.
    """

    @abstractmethod
    def times(
        self, x: Vector, live: Mask, *, transposed: bool = False, absolute: bool = False
    ) -> Vector:
        """Mx, with Mᵀ or the entrywise |M| in place of M on request."""

    def affine(self, x: Vector, q: Vector, live: Mask) -> Vector:
        """Mx + q."""
        return self.times(x, live) + q

    def diagonal(self) -> Vector:
        raise NotImplementedError

    def balanced_sums(self, kept: Vector) -> Vector | float:
        """The row sums for equilibration to aim at, in the block whose entries of `kept` are
        one.
        """
        return 1.0

    def scaled(self, rows: Vector, columns: Vector) -> Matrix:
        """diag(rows) M diag(columns)."""
        raise NotImplementedError

    def mapped(self, function: Callable[[Array], Array]) -> Matrix:
        """M with `function`, which must keep zero at zero, applied to each entry."""
        raise NotImplementedError

    @abstractmethod
    def factor(self, d: Vector, keep: Mask, live: Mask) -> Solver:
        """Factor the rows and columns `keep` of M + diag(d).

        The solver returns zero outside `keep`, and inf or NaN if the block is singular.
        """

    def solve(self, d: Vector, keep: Mask, live: Mask, rhs: Vector) -> Vector:
        """Factor and solve once."""
        return self.factor(d, keep, live)(rhs)

    def transposed(self) -> Matrix:
        raise NotImplementedError

    def bordered(self, A: Array) -> Matrix:
        """[[M, Aᵀ], [−A, 0]]."""
        raise NotImplementedError

    def saddle(self) -> Matrix:
        """[[0, −Mᵀ], [M, 0]]."""
        raise NotImplementedError

    def plus(self, corner: Any) -> Matrix:
        """M with a smaller matrix of its own kind added to its upper left block."""
        raise NotImplementedError
