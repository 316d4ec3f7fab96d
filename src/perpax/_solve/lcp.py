"""`solve_lcp`."""

from __future__ import annotations

import math
from typing import Any

from perpax._auto.auto import AUTO
from perpax._core.data import Data
from perpax._core.method import Method
from perpax._core.solution import Solution
from perpax._solve.dispatch import solve
from perpax._solve.inputs import Reader


def solve_lcp(
    M: Any,
    q: Any,
    *,
    w: Any = None,
    lower: Any = 0,
    upper: Any = math.inf,
    x0: Any = None,
    s0: Any = None,
    method: Method = AUTO,
    tol: Any = None,
    max_iter: Any = None,
    smoothing: Any = 0.0,
    trace: bool = False,
) -> Solution:
    """Find x ≥ 0 with s = Mx + q ≥ 0 and xs = 0.

    Args:
        M: Shape (..., n, n), a SciPy sparse matrix, or a `Tridiagonal`.
        q: Shape (..., n). Leading axes of all arguments broadcast, and equal `jax.vmap`.
        w: Weights: ask for xs = w instead. They may be zero.
        lower, upper: Bounds in place of x ≥ 0, possibly infinite or equal. Then s ≥ 0 at `lower`,
            s ≤ 0 at `upper` and s = 0 between.
        x0, s0: A start. `Auto` warm-starts from any x0; the published methods need both positive.
        method: `Auto()`, `Mehrotra()`, a published method or your own.
        tol: The error to reach. By default 1e-8 in float64, or the ε of the method's paper.
        max_iter: A limit on the iterations of all stages together.
        smoothing: Take derivatives on the central path at xs = `smoothing`. x itself stays exact.
        trace: Record the gap, the residual and the step length of each iteration.

    Returns:
        A `Solution` in the array library of the arguments. Failure is a status, never an exception.

    >>> import perpax as px
    >>> px.solve_lcp([[2, 1], [1, 2]], [-4, 1]).x
    array([2., 0.])
    """
    arrays = {"M": M, "q": q, "w": w, "lower": lower, "upper": upper, "x0": x0, "s0": s0}
    reader = Reader(arrays, (method, tol, max_iter, smoothing))
    matrix, n = reader.matrix(M)
    data = Data(
        matrix,
        reader.vector("q", q, n, scalar=False),
        *reader.bounds(lower, upper, n),
        w=reader.optional("w", w, n),
    )
    return solve(
        reader,
        data,
        x0=reader.optional("x0", x0, n),
        s0=reader.optional("s0", s0, n),
        method=method,
        tol=tol,
        max_iter=max_iter,
        smoothing=smoothing,
        trace=trace,
    )
