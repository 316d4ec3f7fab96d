"""The form in which `Auto` gets a dense affine problem: whole, on a few rows, or sparse."""

from __future__ import annotations

from dataclasses import replace

import jax
import numpy as np

from perpax._arrays.kinds import Array
from perpax._arrays.ops import is_jax, is_traced, to_numpy
from perpax._auto.auto import Auto
from perpax._auto.first_stage import PIVOTS_FIRST_UP_TO, PIVOTS_UP_TO
from perpax._core.accuracy import default_tolerance
from perpax._core.data import Data
from perpax._core.status import Status
from perpax._inputs.reader import Reader
from perpax._inputs.types import Options
from perpax._linalg.dense import Dense
from perpax._linalg.sparse import Sparse
from perpax._results.solution import Solution
from perpax._run.path import request_of, runs_now, solve
from perpax._run.working_set import solve_on_few_rows, width

_TALL_FROM = 300  # unknowns and constraints; smaller problems are over before a few rounds are
_SPARSE_FROM = 600  # the same count; below it a dense factorisation is as quick
_SPARSE_SHARE = 0.02  # of entries that are not zero, past which the factors fill in


def solve_affine(
    reader: Reader, data: Data, options: Options, x0: Array | None, s0: Array | None = None
) -> Solution:
    """Whatever a quicker form leaves undecided is solved as it was given, if that can be known."""
    if not (type(options.method) is Auto and isinstance(data.M, Dense) and data.size >= _TALL_FROM):
        return solve(reader, data, options, x0, s0)
    request, shape = request_of(reader, data, options, x0, s0)
    plain = request.smoothing is None and not options.trace
    found = None
    if plain and data.inequalities > 2 * width(data.q.shape[-1]):
        # Under a transformation nothing can be done about a failure, so pivoting keeps its range.
        traceable = is_jax(data.q) and jax.sharding.get_abstract_mesh().empty
        if runs_now(request) or (data.size > PIVOTS_FIRST_UP_TO and traceable):
            tol = default_tolerance(data.q) if request.tol is None else request.tol
            with np.errstate(all="ignore"):
                found = solve_on_few_rows(
                    lambda part: solve(reader, part, options, None), data, x0, tol, shape
                )
    elif plain and _is_mostly_zeros(data):
        found = solve(reader, _as_sparse(data), options, x0, s0)
    if found is not None and (
        is_traced(found.status) or Status.STALLED not in to_numpy(found.status)
    ):
        return found
    too_tall = found is not None and data.size > max(PIVOTS_UP_TO, 4 * data.q.shape[-1])
    return solve(reader, _as_sparse(data) if too_tall and _is_one(data) else data, options, x0, s0)


def _matrices(data: Data) -> list[Array]:
    assert isinstance(data.M, Dense)
    return [data.M.values] + ([] if data.A is None else [data.A])


def _is_one(data: Data) -> bool:
    """Whether the batch shares its matrices, and they are NumPy's."""
    return all(type(A) is np.ndarray and A.ndim == 2 for A in _matrices(data))


def _is_mostly_zeros(data: Data) -> bool:
    if data.size < _SPARSE_FROM or not _is_one(data):
        return False
    # A few rows rule out most dense matrices, without a pass over all of them.
    return all(
        sum(np.count_nonzero(A[::step]) for A in _matrices(data)) * step
        <= _SPARSE_SHARE * data.size**2
        for step in (64, 1)
    )


def _as_sparse(data: Data) -> Data:
    M, *A = (Sparse.from_scipy(matrix, matrix.dtype) for matrix in _matrices(data))
    return replace(data, M=M, A=A[0] if A else None)
