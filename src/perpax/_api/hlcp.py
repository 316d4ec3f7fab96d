"""`solve_hlcp`."""

from __future__ import annotations

import numpy as np

from perpax._auto.auto import AUTO
from perpax._core.data import Data
from perpax._core.horizontal import Horizontal
from perpax._core.method import Method
from perpax._inputs.reader import Reader
from perpax._inputs.types import ArrayLike, Number, Options, StopOption, TraceOption
from perpax._linalg.dense import Dense
from perpax._results.solution import Solution
from perpax._run.path import solve
from perpax._run.protections import not_compiled_by_torch


@not_compiled_by_torch
def solve_hlcp(
    Q: ArrayLike,
    R: ArrayLike,
    b: ArrayLike,
    *,
    w: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    s0: ArrayLike | None = None,
    method: Method = AUTO,
    tol: Number | None = None,
    max_iter: Number | None = None,
    smoothing: Number = 0.0,
    trace: TraceOption = False,
    stop: StopOption = "method",
) -> Solution:
    """Find x, s ≥ 0 with Qx + Rs = b and xs = w, which is zero unless given.

    Q and R have shape (..., n, n), and are made dense. Some choice of one column from each pair
    (Qᵢ, Rᵢ) must be invertible, as it is for a sufficient pair. With `INFEASIBLE`, `certificate` is
    a z with Qᵀz ≥ 0, Rᵀz ≥ 0 and bᵀz < 0. The options are those of `solve_lcp`.

    Examples:
        >>> import perpax as px
        >>> px.solve_hlcp([[1, 0], [0, 0]], [[0, 0], [0, 1]], [2, 3]).s
        array([0., 3.])
    """
    options = Options(method, tol, max_iter, smoothing, trace, stop)
    arrays = {"Q": Q, "R": R, "q": b, "w": w, "x0": x0, "s0": s0}
    reader = Reader(arrays, options.arrays(), names={"M": "Q", "q": "b"})
    Q, R = reader.array("Q", Q), reader.array("R", R)
    if Q.ndim < 2 or R.ndim < 2 or len({*Q.shape[-2:], *R.shape[-2:]}) > 1:
        raise ValueError(
            f"Q and R must be square and of one size, not {tuple(Q.shape)} and {tuple(R.shape)}"
        )
    n = Q.shape[-1]
    b = reader.vector("b", b, n, scalar=False)
    try:
        np.broadcast_shapes(tuple(Q.shape[:-2]), tuple(R.shape[:-2]), tuple(b.shape[:-1]))
    except ValueError:
        raise ValueError("the batch axes of Q, R and b do not broadcast") from None
    w, start = reader.optional("w", w, n), None
    if not n:
        return solve(reader, Data(Dense(Q), b, w=w), options, None)
    if x0 is not None or s0 is not None:
        parts = [reader.vector(k, 1 if v is None else v, n) for k, v in (("x0", x0), ("s0", s0))]
        start = reader.stacked(parts, 1, "x0 and s0")
    w = None if w is None else reader.stacked([w, w], 1, "w")
    return solve(reader, Horizontal(Dense(Q), b, w=w, R=R), options, start)
