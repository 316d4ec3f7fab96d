"""Reducing a horizontal LCP to a standard one, by exchanging some xᵢ with their sᵢ.

Choose one column from each pair (Qᵢ, Rᵢ) so that they form an invertible matrix B, and call the
matrix of the other columns N. Then M = −B⁻¹N and q = B⁻¹b.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from perpax._arrays.control import if_any, repeat
from perpax._arrays.kinds import Array, Mask, Vector
from perpax._arrays.ops import (
    arange,
    by_precision,
    every,
    finite_or,
    full,
    join,
    max_norm,
    maximum,
    namespace,
    positive_or,
    pseudo_random,
    total,
    where,
)
from perpax._core.data import Data
from perpax._core.horizontal import Horizontal
from perpax._core.loop import Answer
from perpax._core.status import Fault, Status
from perpax._linalg.dense import Dense
from perpax._run.chunks import Schedule, over_batch
from perpax._run.platform import Platform
from perpax._run.reductions.common import Solve
from perpax._run.request import Request

# Rᵢ is chosen unless that makes the determinant smaller than with Qᵢ by more than this factor.
_PREFERS_R = 0.1
# For float64 and float32. A scaled matrix whose inverse has a larger entry counts as singular.
_SINGULAR = 1e13, 1e6


class _Basis(NamedTuple):
    swapped: Mask  # where Qᵢ is chosen in place of Rᵢ
    inverse: Array  # of B
    invertible: Mask


def solve_as_standard(
    solve: Solve, platform: Platform, request: Request, depth: int, chunks: Schedule
) -> Answer:
    """Each pair of matrices is reduced once, however many right sides or parameters share it."""
    data, n = request.data, request.data.q.shape[-1]
    assert isinstance(data, Horizontal)
    reduce = partial(_reduced, platform.dense.inverted)
    basis, M = over_batch(reduce, (data.Q, data.R), depth, chunks)
    q = where(basis.invertible, (basis.inverse @ data.q[..., None])[..., 0], math.nan)
    x0 = s0 = None
    if request.x0 is not None:
        x0, s0 = _exchanged(basis.swapped, request.x0[..., :n], request.x0[..., n:])
    standard = Data(Dense(M), q, w=None if data.w is None else data.w[..., :n])
    found = solve(replace(request, data=standard, x0=x0, s0=s0), depth)
    expand = partial(_expanded, request.trace_iterates)
    return over_batch(expand, (data, basis, M, found), depth, chunks)


def _reduced(
    inverted: Callable[[Array], Array], pair: tuple[Array, Array], _: int
) -> tuple[_Basis, Array]:
    Q, R = (finite_or(A, 0.0) for A in namespace(pair[0]).broadcast_arrays(*pair))
    row_sums = positive_or(total(abs(Q) + abs(R)), 1.0)
    Q, R = Q / row_sums, R / row_sums
    balanced = _with_unit_columns(Q)[0], _with_unit_columns(R)[0]

    def basis_of(swapped: Mask) -> _Basis:
        B, columns = _with_unit_columns(_exchanged(swapped[:, None, :], Q, R)[1])
        inverse = inverted(B)
        invertible = every(max_norm(inverse)[..., 0] < by_precision(B, *_SINGULAR))
        return _Basis(swapped, inverse / columns.mT, invertible)

    basis = basis_of(_chosen_by_determinants(inverted, *balanced))
    # R − Q may be too ill-conditioned to choose by, although R or Q alone will do.
    none_swapped = full(Q, Q.shape[:-1], 0) > 0
    for swapped in (none_swapped, ~none_swapped):
        basis = if_any(~basis.invertible, partial(basis_of, swapped), basis)
    inverse = where(basis.invertible[..., None], basis.inverse, 0.0)
    M = -inverse @ _exchanged(basis.swapped[:, None, :], Q, R)[0]
    return basis._replace(inverse=inverse / row_sums.mT), M


def _with_unit_columns(A: Array) -> tuple[Array, Array]:
    """A with each column divided by its largest entry, and those entries as a row."""
    columns = positive_or(max_norm(A.mT), 1.0).mT
    return A / columns, columns


def _chosen_by_determinants(inverted: Callable[[Array], Array], Q: Array, R: Array) -> Mask:
    """Where to take Qᵢ in place of Rᵢ.

    det(R − Q) is a sum with one term for each choice of columns. If the pair is sufficient, all
    terms have the same sign. Entry i of the diagonal of C = (R − Q)⁻¹R is the share of the sum that
    comes from the choices with Rᵢ. So for each i in turn, we take a column whose share is not
    small. A principal pivot on C then gives the shares among the choices that agree with that one.
    """
    xp, n = namespace(Q), Q.shape[-1]

    def choose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        C, swapped, here = state
        row: Array = total(where(here, C.mT, 0.0))
        column = total(where(here, C, 0.0))
        share = total(where(here, column[..., 0], 0.0))
        swaps = abs(share) < _PREFERS_R * abs(1 - share)
        pivot = where(swaps, share - 1, share)[..., None]
        return C - column * row.mT / pivot, swapped | (here & swaps), xp.roll(here, 1)

    # If the pair is not sufficient, terms of opposite signs could cancel. Pseudo-random weights
    # prevent that.
    C = inverted(R - Q * pseudo_random(Q)[0, :]) @ R
    return repeat(n, choose, (C, full(Q, Q.shape[:-1], 0) > 0, arange(Q, n) == 0))[1]


def _expanded(
    has_iterates: bool, chunk: tuple[Horizontal, _Basis, Array, Answer], _: int
) -> Answer:
    data, (swapped, inverse, invertible), M, found = chunk
    z = join(*_exchanged(swapped, found.x, maximum(found.s, 0)))
    trace, n = found.trace, found.x.shape[-1]
    if trace is not None and has_iterates:
        iterates = _exchanged(swapped[:, None, :], trace[..., -2 * n : -n], trace[..., -n:])
        trace = join(trace[..., : -2 * n], *iterates)

    # A direction that shows M not to be sufficient is reported by its part in x.
    proof = found.certificate
    direction = where(swapped, _times(M, proof), proof)
    faults = where(invertible, proof, float(Fault.PAIR))
    other = where(found.status == int(Status.INVALID_INPUT), faults, direction)
    # A Farkas certificate is a combination of the equations.
    weights = _times(inverse.mT, proof)
    farkas = join(maximum(_times(data.R.mT, weights), 0) / data.slack_scale(), -weights)
    certificate = where(found.status == int(Status.INFEASIBLE), farkas, join(other, other))
    return found._replace(x=z, s=z, certificate=certificate, trace=trace)


def _exchanged(swapped: Mask, x: Array, s: Array) -> tuple[Array, Array]:
    return where(swapped, s, x), where(swapped, x, s)


def _times(A: Array, x: Vector) -> Vector:
    return total(A * x[:, None, :])[..., 0]
