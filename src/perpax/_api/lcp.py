"""`solve_lcp`."""

from __future__ import annotations

import math

from perpax._api.direct import solve_directly
from perpax._auto.auto import AUTO
from perpax._core.data import Data
from perpax._core.method import Method
from perpax._inputs.reader import Reader
from perpax._inputs.types import ArrayLike, MatrixLike, Number, Options, StopOption, TraceOption
from perpax._results.solution import Solution
from perpax._run.path import solve
from perpax._run.protections import not_compiled_by_torch


@not_compiled_by_torch
def solve_lcp(
    M: MatrixLike,
    q: ArrayLike,
    *,
    w: ArrayLike | None = None,
    lower: ArrayLike | None = 0,
    upper: ArrayLike | None = math.inf,
    x0: ArrayLike | None = None,
    s0: ArrayLike | None = None,
    method: Method = AUTO,
    tol: Number | None = None,
    max_iter: Number | None = None,
    smoothing: Number = 0.0,
    trace: TraceOption = False,
    stop: StopOption = "method",
) -> Solution:
    """Find x ≥ 0 with s = Mx + q ≥ 0 and xs = 0.

    Args:
        M: Shape (..., n, n), a sparse matrix (SciPy, BCOO or BCSR), or a `Tridiagonal`.
        q: Shape (..., n). Leading axes of all arguments broadcast, and equal `jax.vmap`.
        w: Weights: ask for xs = w instead. They may be zero.
        lower: A bound in place of 0, or −inf or None for no bound. Where x is on it, s ≥ 0.
        upper: An upper bound. Where x is on it, s ≤ 0. Between the bounds, s = 0.
        x0: A start. `Auto` warm-starts from any x0; the published methods need it positive.
        s0: The published methods' start for s, which must be positive. `Auto` ignores it.
        method: `Auto()`, `Mehrotra()`, a published method or your own.
        tol: The error to reach. By default 1e-8 in float64, or the ε of the method's paper.
        max_iter: A limit on the iterations of all stages together.
        smoothing: Take derivatives on the central path at xs = `smoothing`. x itself stays exact.
        trace: Record the gap, the residual and the step length of each iteration. "iterates"
            records x and s too.
        stop: "method" stops a published method by its paper's rule, and "error" by the usual error.

    Returns:
        A `Solution` in the array library of the arguments. Failure is a status, never an exception.

    Examples:
        >>> import perpax as px
        >>> px.solve_lcp([[2, 1], [1, 2]], [-4, 1]).x
        array([2., 0.])
    """
    options = Options(method, tol, max_iter, smoothing, trace, stop)
    if w is None and s0 is None and (found := solve_directly(M, q, lower, upper, x0, options)):
        return found
    arrays = {"M": M, "q": q, "w": w, "lower": lower, "upper": upper, "x0": x0, "s0": s0}
    reader = Reader(arrays, options.arrays())
    matrix, n = reader.matrix(M)
    data = Data(
        matrix,
        reader.vector("q", q, n, scalar=False),
        *reader.bounds(lower, upper, n),
        w=reader.optional("w", w, n),
    )
    start = reader.optional("x0", x0, n), reader.optional("s0", s0, n)
    return solve(reader, data, options, *start)
