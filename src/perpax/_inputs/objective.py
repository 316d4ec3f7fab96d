"""Warnings for a P that is triangular or indefinite, and so was probably not meant as `solve_qp`
reads it.
"""

from __future__ import annotations

import functools
import math

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from perpax._arrays.kinds import Array
from perpax._arrays.ops import is_traced, to_numpy
from perpax._linalg.dense import Dense
from perpax._linalg.matrix import Matrix
from perpax._linalg.sparse import Sparse
from perpax._machine import warn

# Only this many matrices of a batch are tested. Factoring all would cost as much as the solve.
_SAMPLE = 8
# P may fall short of semidefinite by this share of each row, as it does if it was made in float32
# or printed.
_ROUNDING = 1e-4
_TRIANGULAR = (
    "P is triangular, so its entries off the diagonal count half: solve_qp uses (P + Pᵀ)/2. "
    "If it is one half of a symmetric matrix, as OSQP and PIQP take it, pass the whole"
)
_INDEFINITE = (
    "P is not positive semidefinite, so the answer is a KKT point: perhaps a saddle or a maximum. "
    "If that is what you want, call solve_avi"
)


def warn_if_not_semidefinite(P: Matrix) -> None:
    # Inside `jit` or `torch.func`, any operation on a concrete array gives a traced one.
    if is_traced(P) or (isinstance(P, Dense) and is_traced(P.values[..., :0])):
        return
    if isinstance(P, Dense) and math.prod(P.values.shape):
        sample = to_numpy(_sample(P.values))
        with np.errstate(invalid="ignore"):
            warn_if_dense_not_semidefinite(sample, sample / 2 + sample.mT / 2)
    elif isinstance(P, Sparse) and P.values.size:
        values, rows, columns = (
            np.asarray(a).reshape(-1, a.shape[-1])[0] for a in (P.values, P.rows, P.columns)
        )
        _warn_if_sparse_not_semidefinite(
            sp.csc_array((values.astype(float), (rows, columns)), P.shape)
        )


def warn_if_dense_not_semidefinite(P: Array, symmetric: Array) -> None:
    factor = _cholesky(symmetric.dtype)
    for one, symmetric_part in zip(_sample(P), _sample(symmetric), strict=True):
        if (
            one.tobytes() != symmetric_part.tobytes()
            and np.triu(one, 1).any() != np.tril(one, -1).any()
        ):
            return warn(_TRIANGULAR)
        if factor(symmetric_part.T)[1] and np.isfinite(symmetric_part).all():
            shifted = symmetric_part + np.diag(_allowance(abs(symmetric_part).sum(axis=1)))
            if factor(shifted.T)[1]:
                return warn(_INDEFINITE)


def _warn_if_sparse_not_semidefinite(P: sp.csc_array) -> None:
    if bool(sp.triu(P, 1).count_nonzero()) != bool(sp.tril(P, -1).count_nonzero()):
        return warn(_TRIANGULAR)
    symmetric_part = P / 2 + P.T / 2
    sums = abs(symmetric_part).sum(axis=1)
    dominant = (2 * symmetric_part.diagonal() + _allowance(sums) >= sums).all()
    if dominant or not np.isfinite(sums).all():
        return None
    shifted = (symmetric_part + sp.diags_array(_allowance(sums))).tocsc()
    try:
        lu = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # exactly singular
        return warn(_INDEFINITE)
    return None if (lu.U.diagonal() > 0).all() else warn(_INDEFINITE)


def _allowance(row_sums: Array) -> Array:
    return np.where(row_sums > 0, _ROUNDING * row_sums, 1)


def _sample(P: Array) -> Array:
    if P.ndim == 2:
        return P[None, ...]
    while P.ndim > 3:
        P = P[0, ...]
    return P[:: max(-(-P.shape[0] // _SAMPLE), 1), ...]


@functools.cache
def _cholesky(dtype: np.dtype[np.floating]) -> Array:
    return scipy.linalg.get_lapack_funcs("potrf", dtype=dtype)
