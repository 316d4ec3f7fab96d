"""One SciPy sparse matrix, factored by SuperLU."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from perpax._arrays.ops import Array, eps
from perpax._linalg.matrix import Matrix, Solver


class Sparse(Matrix):
    """Problems that share a sparse matrix are solved one at a time, so the batch here is 1."""

    takes_own_rows = True

    def __init__(self, values: Any) -> None:
        self.values = sp.csr_array(values)
        self._rank: Array = None  # of each index in a fill-reducing order, once one is known

    def take(self, rows: Array) -> Sparse:
        return self

    def times(
        self, x: Array, live: Array, *, transposed: bool = False, absolute: bool = False
    ) -> Array:
        M = abs(self.values) if absolute else self.values
        return ((M.T if transposed else M) @ x[0])[None]

    def diagonal(self) -> Array:
        return self.values.diagonal()[None]

    def scaled(self, rows: Array, columns: Array) -> Sparse:
        return Sparse(sp.diags_array(rows[0]) @ self.values @ sp.diags_array(columns[0]))

    def bordered(self, A: Sparse) -> Sparse:
        return Sparse(sp.block_array([[self.values, A.values.T], [-A.values, None]]))

    def saddle(self) -> Sparse:
        return Sparse(sp.block_array([[None, -self.values.T], [self.values, None]]))

    def plus(self, corner: Array, rows: Array, columns: Array) -> Sparse:
        corner = Sparse(corner if sp.issparse(corner) else corner[0])
        corner = corner.scaled(rows, columns).values.tocoo()
        return Sparse(self.values + sp.coo_array((corner.data, corner.coords), self.values.shape))

    def factor(self, d: Array, keep: Array, live: Array) -> Solver:
        index = np.flatnonzero(keep[0])
        if not (live.all() and len(index)):
            return np.zeros_like
        ordered = self._rank is not None
        if ordered:
            index = index[np.argsort(self._rank[index])]
        A = (self.values + sp.diags_array(d[0]))[index][:, index].tocsc()
        lu = _superlu(A, "NATURAL" if ordered else "MMD_AT_PLUS_A", pivot=False)
        if lu is not None and not ordered and len(index) == keep.size:
            self._rank = lu.perm_c
        pivoted = False

        def solve(rhs: Array) -> Array:
            # Diagonal pivots keep the factors sparse and are stable for definite matrices. Where
            # refinement shows that they were not, factor again with row exchanges.
            nonlocal lu, pivoted
            x = np.zeros_like(rhs)
            x[0, index], accurate = _refined(A, lu, rhs[0, index])
            if not accurate and not pivoted:
                lu, pivoted = _superlu(A, "COLAMD", pivot=True), True
                x[0, index], _ = _refined(A, lu, rhs[0, index])
            return x

        return solve


def _superlu(A: Any, order: str, *, pivot: bool) -> Any:
    # SuperLU can crash on a structurally singular matrix, as it can on NaN.
    if not np.isfinite(A.data).all():
        return None
    if not A.diagonal().all() and sp.csgraph.structural_rank(A) < A.shape[0]:
        return None
    try:
        if pivot:
            return splu(A, order)
        return splu(A, order, diag_pivot_thresh=0, panel_size=4, options={"SymmetricMode": True})
    except RuntimeError:  # exactly singular
        return None


def _refined(A: Any, lu: Any, b: Array) -> tuple[Array, bool]:
    """The solution after iterative refinement, and whether its residual is small."""
    if lu is None:
        return np.full_like(b, np.nan), False
    x, goal = lu.solve(b), eps(b) ** 0.75 * abs(b).max()
    for _ in range(4):
        residual = b - A @ x
        if abs(residual).max() <= goal:
            return x, True
        x = x + lu.solve(residual)
    return x, bool(abs(b - A @ x).max() <= goal + 100 * eps(b) * (abs(A) @ abs(x)).max())
