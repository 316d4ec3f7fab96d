"""`solve_hlcp`. A horizontal problem is a standard one, once some xᵢ and sᵢ have changed places."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from perpax._api.lcp import solve_lcp
from perpax._arrays.control import repeat
from perpax._arrays.kinds import Array
from perpax._arrays.ops import (
    arange,
    by_precision,
    cast,
    constant,
    every,
    full,
    irregular,
    is_jax,
    isfinite,
    max_norm,
    maximum,
    namespace,
    positive_or,
    total,
    where,
)
from perpax._auto.auto import AUTO
from perpax._core.accuracy import default_tolerance
from perpax._core.loop import LOOSEST
from perpax._core.method import Method
from perpax._core.status import Fault, Status
from perpax._inputs.reader import Reader
from perpax._inputs.types import ArrayLike, Number, Options, StopOption, TraceOption
from perpax._linalg.dense import solve_or_nan
from perpax._results.solution import ORIGINS, Iterates, Origin, Solution

_PREFERS_R = 0.1  # sᵢ stays in its place unless that costs the determinant a larger factor
_REDUCTION_LOSS = 100  # how much worse the caller's equations may hold than the reduced ones
_SINGULAR = 1e13, 1e6  # for float64 and float32: a balanced matrix's inverse is then all rounding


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
    reader = Reader({"Q": Q, "R": R, "b": b, "w": w, "x0": x0, "s0": s0}, options.arrays())
    Q, R = reader.array("Q", Q), reader.array("R", R)
    if Q.ndim < 2 or R.ndim < 2 or len({*Q.shape[-2:], *R.shape[-2:]}) > 1:
        raise ValueError(
            f"Q and R must be square and of one size, not {tuple(Q.shape)} and {tuple(R.shape)}"
        )
    n = Q.shape[-1]
    b = reader.vector("b", b, n, scalar=False)
    x0, s0 = reader.optional("x0", x0, n), reader.optional("s0", s0, n)
    try:
        np.broadcast_shapes(tuple(Q.shape[:-2]), tuple(R.shape[:-2]), tuple(b.shape[:-1]))
    except ValueError:
        raise ValueError("the batch axes of Q, R and b do not broadcast") from None
    if not n:
        return solve_lcp(Q, b, w=w, **options._asdict())

    with np.errstate(all="ignore"):
        swapped, inverse, M, q, faults = (_compiled if is_jax(Q) else _reduced)(Q, R, b)
        if x0 is not None or s0 is not None:
            x0, s0 = _exchanged(swapped, *(1 + 0 * b if v is None else v for v in (x0, s0)))
        found = solve_lcp(M, q, w=w, x0=x0, s0=s0, **options._asdict())
        limit = default_tolerance(q) if tol is None else reader.array("tol", tol)
        limit = _REDUCTION_LOSS * limit
        if method.stop_rule is not None and stop == "method":
            limit = maximum(limit + 0 * found.residual, LOOSEST)
        solution = _restored(found, swapped, inverse, M, faults)
        solution = _checked(solution, Q, R, b, limit)
    ORIGINS[solution] = ORIGINS.get(found, Origin())
    return solution


def _reduced(Q: Array, R: Array, b: Array) -> tuple[Array, ...]:
    """Where x and s change places, the inverse of the chosen columns, M, q, and the faults."""
    xp = namespace(Q)
    Q, R = xp.broadcast_arrays(Q, R)
    sums = constant(total(abs(Q) + abs(R)))
    Q, R = (where(isfinite(sums), A, 0.0) / positive_or(sums, 1.0) for A in (Q, R))
    swapped, invertible = _chosen_columns(constant(Q), constant(R))
    # A failed problem must spread no NaN to the gradients of a parameter that the batch shares.
    others, chosen = _exchanged(swapped[..., None, :], Q, R)
    inverse = _inverse(where(invertible[..., None], chosen, _identity(Q)))
    M, inverse = -inverse @ others, inverse / positive_or(sums, 1.0).mT

    finite = isfinite(sums[..., 0]) & isfinite(b)
    faults = where(invertible, 0 * b, float(Fault.PAIR))
    faults = where(every(finite), faults, 0.0)
    faults = where(finite, faults, float(Fault.EQUATION))
    q = _times(inverse, where(isfinite(b), b, 0.0))
    return swapped, inverse, M, where(every(faults == 0), q, np.nan), constant(faults)


_compiled = jax.jit(_reduced)


def _chosen_columns(Q: Array, R: Array) -> tuple[Array, Array]:
    """Where to take Qᵢ in place of Rᵢ, and whether that gives an invertible matrix.

    det(R − Q) is a sum over all choices, whose terms have one sign if the pair is sufficient. Entry
    i of the diagonal of C = (R − Q)⁻¹R is the share of those that take Rᵢ. Each choice is made
    where its share is not small. A pivot then gives the shares among those that agree with it.
    """
    index = arange(Q, Q.shape[-1])
    Q, R = (A / positive_or(max_norm(A.mT), 1.0).mT for A in (Q, R))
    inverse = _inverse(R - Q * irregular(Q)[0, :])  # so that terms of other signs do not cancel

    def choose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        C, swapped, here = state
        row, column = (total(where(here, A, 0.0)) for A in (C.mT, C))
        share = total(where(here, column[..., 0], 0.0))
        swaps = abs(share) < _PREFERS_R * abs(1 - share)
        pivot = where(swaps, share - 1, share)[..., None]
        C = C - column * namespace(C).matrix_transpose(row) / pivot
        return C, swapped | (here & swaps), namespace(C).roll(here, 1)

    start = inverse @ R, full(Q, Q.shape[:-1], 0) > 0, index == 0
    invertible = every(max_norm(inverse)[..., 0] < by_precision(Q, *_SINGULAR))
    return repeat(Q.shape[-1], choose, start)[1], invertible


def _restored(found: Solution, swapped: Array, inverse: Array, M: Array, faults: Array) -> Solution:
    # s = Mx + q may be negative within the tolerance. Its derivative stays as it is.
    x, s = _exchanged(swapped, found.x, found.s + constant(maximum(-found.s, 0)))
    iterates = found.iterates and Iterates(*_exchanged(swapped[..., None, :], *found.iterates))
    status, proof = found.status[..., None], found.certificate
    certificate = where(swapped, _times(M, proof), proof)  # a direction, by its part in x
    certificate = where(status == int(Status.INFEASIBLE), _times(inverse.mT, proof), certificate)
    invalid = where(every(faults == 0), proof, faults)
    certificate = constant(where(status == int(Status.INVALID_INPUT), invalid, certificate))
    return replace(found, x=x, s=s, certificate=certificate, iterates=iterates)


def _checked(solution: Solution, Q: Array, R: Array, b: Array, limit: Any) -> Solution:
    """Each of the caller's own equations must hold, relative to the size of its terms."""
    x, s = solution.x, solution.s
    unit = total(abs(Q))[..., 0] * max_norm(x) + total(abs(R))[..., 0] * max_norm(s) + abs(b)
    miss = max_norm((_times(Q, x) + _times(R, s) - b) / positive_or(unit, 1.0))[..., 0]
    refuted = solution.success & ~(miss <= limit)
    return replace(
        solution,
        status=where(refuted, int(Status.STALLED), solution.status),
        residual=constant(where(refuted, miss, solution.residual)),
    )


def _exchanged(swapped: Array, x: Array, s: Array) -> tuple[Array, Array]:
    return where(swapped, s, x), where(swapped, x, s)


def _times(A: Array, x: Array) -> Array:
    return total(A * x[..., None, :])[..., 0]


def _identity(like: Array) -> Array:
    index = arange(like, like.shape[-1])
    return cast(index[:, None] == index, like)


def _inverse(A: Array) -> Array:
    xp, n = namespace(A), A.shape[-1]
    flat = xp.reshape(A, (-1, n, n))
    return xp.reshape(solve_or_nan(flat, xp.broadcast_to(_identity(A), flat.shape)), A.shape)
