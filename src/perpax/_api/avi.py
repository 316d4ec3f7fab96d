"""`solve_avi` and `solve_qp`."""

from __future__ import annotations

import math
import operator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from perpax._api.direct import solve_directly
from perpax._arrays.kinds import Array
from perpax._auto.auto import AUTO
from perpax._core.data import Data
from perpax._core.method import Method
from perpax._inputs.constraints import with_constraints
from perpax._inputs.objective import warn_if_dense_not_semidefinite, warn_if_not_semidefinite
from perpax._inputs.reader import Reader
from perpax._inputs.types import ArrayLike, MatrixLike, Number, Options, StopOption, TraceOption
from perpax._linalg.matrix import Matrix
from perpax._linalg.sparse import Sparse
from perpax._linalg.tridiagonal import Tridiagonal
from perpax._results.solution import Solution
from perpax._run.path import solve
from perpax._run.protections import not_compiled_by_torch


@not_compiled_by_torch
def solve_avi(
    M: MatrixLike,
    q: ArrayLike,
    *,
    A: MatrixLike | None = None,
    b: ArrayLike | None = None,
    A_eq: MatrixLike | None = None,
    b_eq: ArrayLike | None = None,
    lower: ArrayLike | None = 0,
    upper: ArrayLike | None = math.inf,
    x0: ArrayLike | None = None,
    method: Method = AUTO,
    tol: Number | None = None,
    max_iter: Number | None = None,
    smoothing: Number = 0.0,
    trace: TraceOption = False,
    stop: StopOption = "method",
) -> Solution:
    """Find x in K = {Ax ≤ b, A_eq x = b_eq, lower ≤ x ≤ upper} with (Mx + q)ᵀ(x′ − x) ≥ 0 on K.

    M need not be symmetric. If it is, this minimises ½xᵀMx + qᵀx over K. The matrices may be
    sparse, and b may hold +inf. Note that `lower` is 0 unless given. The options are those of
    `solve_lcp`.

    Examples:
        >>> import perpax as px
        >>> px.solve_avi([[1, 0], [0, 1]], [-2, -1], A=[[1, 1]], b=[2]).x.round(6)
        array([1.5, 0.5])
    """
    options = Options(method, tol, max_iter, smoothing, trace, stop)
    if found := solve_directly(M, q, lower, upper, x0, options, (A, b, A_eq, b_eq)):
        return found
    sets = {"A": A, "b": b, "A_eq": A_eq, "b_eq": b_eq, "lower": lower, "upper": upper}
    return solve(*_read(M, q, sets, x0, options))


def _read(
    M: Any,
    q: Any,
    sets: dict[str, Any],
    x0: Any,
    options: Options,
    names: dict[str, str] | None = None,
) -> tuple[Reader, Data, Options, Array | None]:
    if isinstance(M, Tridiagonal) and (sets["A"] is not None or sets["A_eq"] is not None):
        raise TypeError("a Tridiagonal takes bounds only; with constraints, use a sparse matrix")
    reader = Reader({"M": M, "q": q, "x0": x0, **sets}, options.arrays(), names=names)
    matrix, n = reader.matrix(M)
    data = with_constraints(reader, matrix, reader.vector("q", q, n, scalar=False), sets)
    return reader, data, options, reader.optional("x0", x0, n)


_QP_NAMES = {"M": "P", "A": "G", "b": "h", "A_eq": "A", "b_eq": "b", "lower": "lb", "upper": "ub"}


@not_compiled_by_torch
def solve_qp(
    P: MatrixLike,
    q: ArrayLike,
    G: MatrixLike | None = None,
    h: ArrayLike | None = None,
    A: MatrixLike | None = None,
    b: ArrayLike | None = None,
    lb: ArrayLike | None = None,
    ub: ArrayLike | None = None,
    *,
    x0: ArrayLike | None = None,
    method: Method = AUTO,
    tol: Number | None = None,
    max_iter: Number | None = None,
    smoothing: Number = 0.0,
    trace: TraceOption = False,
    stop: StopOption = "method",
) -> Solution:
    """Minimise ½xᵀPx + qᵀx subject to Gx ≤ h, Ax = b and lb ≤ x ≤ ub.

    Args:
        P: Shape (..., n, n), dense or sparse. Only its symmetric part counts. If that is not
            positive semidefinite, the answer is a KKT point and may not be a minimum. A triangular
            or indefinite P draws a warning, unless it is traced.
        q: Shape (..., n).
        G: Shape (..., m, n), dense or sparse. Its multipliers come back as `y`.
        h: Shape (..., m). An entry may be +inf.
        A: Shape (..., p, n), dense or sparse. Its multipliers come back as `y_eq`.
        b: Shape (..., p).
        lb: A number or shape (..., n). Without it, variables have no lower bound.
        ub: The same for an upper bound.

    The other options are those of `solve_lcp`.

    Examples:
        >>> import perpax as px
        >>> px.solve_qp([[1, 0], [0, 1]], [2, -3], G=[[0, 1]], h=[1]).x.round(6)
        array([-2.,  1.])
    """
    options, G, A = Options(method, tol, max_iter, smoothing, trace, stop), _as_rows(G), _as_rows(A)
    if type(P) is np.ndarray and P.dtype.kind == "f" and P.ndim > 1 and P.shape[-1] == P.shape[-2]:
        with np.errstate(invalid="ignore"):
            symmetric = P / 2 + P.mT / 2
        if found := solve_directly(symmetric, q, lb, ub, x0, options, (G, h, A, b)):
            warn_if_dense_not_semidefinite(P, symmetric)
            return found
    sets = {"A": G, "b": h, "A_eq": A, "b_eq": b, "lower": lb, "upper": ub}
    reader, data, _, start = _read(P, q, sets, x0, options, _QP_NAMES)
    warn_if_not_semidefinite(data.M)
    return solve(reader, replace(data, M=_symmetric_part(data.M)), options, start)


def _as_rows(A: Any) -> Any:
    """A vector stands for a matrix of one row."""
    if isinstance(A, list | tuple):
        is_row = A and not isinstance(A[0], list | tuple) and np.ndim(A[0]) == 0
        return [A] if is_row else A
    if getattr(A, "ndim", 2) != 1:
        return A
    return A.to_frame().T if hasattr(A, "to_frame") else A[None, :]


def _symmetric_part(P: Matrix) -> Matrix:
    half = P.mapped(lambda entries: entries / 2)
    if isinstance(half, Sparse):
        return Sparse.assembled(half.shape, (half, 0, 0), (half.transposed(), 0, 0))
    with np.errstate(invalid="ignore"):  # inf − inf becomes a status later
        whole: Matrix = jax.tree.map(operator.add, half, half.transposed())
    return whole
