"""Factoring a sparse matrix on the host, with SciPy's SuperLU."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu, splu

from perpax._arrays.kinds import Array
from perpax._arrays.ops import eps
from perpax._cache import Recent, digest
from perpax._linalg.matrix import Solver

# The orderings of the latest patterns. A solve needs at most two: for its Newton matrix, and for
# the search for a certificate.
_orders: Recent[Array] = Recent(4)
_MOST_REFINEMENTS = 4
_ROUNDINGS = 100  # a residual of this many units of rounding in the terms |A||x| is accepted


def factor(rows: Array, columns: Array, values: Array, d: Array, keep: Array) -> Solver:
    """A solver for the block `keep` of M + diag(d), for one problem. Equal positions add up."""
    n = len(d)
    order = _orders.get((n, digest(rows), digest(columns)), lambda: _order(rows, columns, n))
    index = order[keep[order]]
    if not len(index):
        return np.zeros_like
    place, inner = np.zeros(len(d), np.int32), keep[rows] & keep[columns]
    diagonal = place[index] = np.arange(len(index), dtype=np.int32)
    positions = [np.concatenate([place[i[inner]], diagonal]) for i in (rows, columns)]
    A = sp.csc_array((np.concatenate([values[inner], d[index]]), positions), (len(index),) * 2)
    A.eliminate_zeros()
    lu, pivoted = _superlu(A, pivot=False), False

    def solve(rhs: Array) -> Array:
        # Diagonal pivots keep the factors sparse and are stable for definite matrices. Where
        # refinement shows that they were not, factor again with row exchanges.
        nonlocal lu, pivoted
        x = np.zeros_like(rhs)
        x[index], accurate = _refined(A, lu, rhs[index])
        if not accurate and not pivoted:
            lu, pivoted = _superlu(A, pivot=True), True
            x[index], _ = _refined(A, lu, rhs[index])
        return x

    return solve


def _order(rows: Array, columns: Array, n: int) -> Array:
    """An order of elimination with little fill. It serves every block, so it is found once."""
    # SciPy offers no ordering without a factorisation. An incomplete one that drops every entry is
    # quick.
    pattern = sp.csc_array((np.ones(len(rows)), (rows, columns)), (n, n))
    dominant = (pattern + sp.eye_array(n) * (len(rows) + 1)).tocsc()
    settings = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return np.argsort(spilu(dominant, 1, 1, permc_spec="MMD_AT_PLUS_A", **settings).perm_c)


def _superlu(A: Any, *, pivot: bool) -> Any:
    # SuperLU can crash on a structurally singular matrix, as it can on NaN.
    if not np.isfinite(A.data).all():
        return None
    if not A.diagonal().all() and sp.csgraph.structural_rank(A) < A.shape[0]:
        return None
    try:
        if pivot:
            return splu(A, "COLAMD")
        return splu(
            A, "NATURAL", diag_pivot_thresh=0, panel_size=4, options={"SymmetricMode": True}
        )
    except RuntimeError:  # exactly singular
        return None


def _refined(A: Any, lu: Any, b: Array) -> tuple[Array, bool]:
    """The solution after iterative refinement, and whether its residual is small."""
    if lu is None:
        return np.full_like(b, np.nan), False
    x, goal = lu.solve(b), eps(b) ** 0.75 * abs(b).max()
    for _ in range(_MOST_REFINEMENTS):
        residual = b - A @ x
        if abs(residual).max() <= goal:
            return x, True
        x = x + lu.solve(residual)
    return x, bool(abs(b - A @ x).max() <= goal + _ROUNDINGS * eps(b) * (abs(A) @ abs(x)).max())
