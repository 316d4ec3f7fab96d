"""Calling the native twin of `first_stage.py`, from JAX or from NumPy."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from perpax._arrays.ops import Array, cast, full, is_jax, select, where
from perpax._core.bounds import Orthant
from perpax._core.loop import Answer
from perpax._core.problem import Problem
from perpax._core.status import Status
from perpax._linalg.dense import Dense, NumpyDense
from perpax._linalg.matrix import Matrix
from perpax._linalg.native import NativeDense
from perpax._native import library


class Inputs(NamedTuple):
    """The arrays of a batch, in the order of `Stage::Input`. Their leading axes broadcast."""

    M: Array
    q: Array
    lower: Array | None = None
    upper: Array | None = None
    x0: Array | None = None
    A: Array | None = None
    b: Array | None = None
    tol: Array | None = None
    max_iter: Array | None = None


def runs(dense: type[Matrix], traced: bool) -> bool:
    """Whether there is native code for this kind of matrix. It records no trace."""
    on_numpy = dense is NumpyDense and library.compiled() is not None
    return not traced and (on_numpy or dense is NativeDense)


def call(
    inputs: Inputs,
    shape: tuple[int, ...],
    *,
    inequalities: int = 0,
    multipliers: int = 0,
    variational: bool,
    last_resort: bool = False,
) -> tuple[Answer, Array]:
    """The answers, for an x of `shape`; and the flat positions of those that are left.

    On JAX that list has a place for every problem, and one more for its length.
    """
    dtype, one = inputs.q.dtype, (*shape[:-1], 1)
    kinds = [(shape, dtype)] * 3 + [(one, dtype)] + [(one, np.int32)] * 2
    settings = {
        "inequalities": np.int64(inequalities),
        "multipliers": np.int64(multipliers),
        "variational": np.bool_(variational),
        "last_resort": np.bool_(last_resort),
    }
    if is_jax(inputs.q):
        results = [jax.ShapeDtypeStruct(*k) for k in (*kinds, ((math.prod(one) + 1,), np.int32))]
        given = np.int64(sum(1 << i for i, a in enumerate(inputs) if a is not None))
        stage: Any = jax.ffi.ffi_call("perpax_stage", results)
        *outputs, left = stage(*(a for a in inputs if a is not None), given=given, **settings)
    else:
        arrays = [None if a is None else np.require(a, dtype, "CA") for a in inputs]
        outputs, flags = [np.empty(*kind) for kind in kinds], map(int, settings.values())
        if library.compiled().stage(*arrays, *outputs, *flags, library.usable_cores()) < 0:
            raise ValueError(f"a dense problem may have at most 46,000 unknowns, not {shape[-1]:,}")
        left = np.flatnonzero(outputs[4] >= int(Status.STALLED))
    x, s, certificate, residual, status, iterations = outputs
    kappa = full(residual, one, 0)
    return Answer(x, s, residual, status, iterations, certificate, kappa, None), left


def last_resort(problem: Problem, answer: Answer) -> Answer:
    assert isinstance(problem.M, Dense)
    box = (None, None) if isinstance(problem.bounds, Orthant) else problem.bounds.limits(problem.q)
    budget = cast(where(problem.live, problem.max_iter - answer.iterations, -1), problem.q)
    found, _ = call(
        Inputs(problem.M.array, problem.q, *box, tol=problem.tol, max_iter=budget),
        problem.q.shape,
        multipliers=problem.n - problem.primal,
        variational=problem.variational,
        last_resort=True,
    )
    x, residual = select(
        found.residual < answer.residual, (found.x, found.residual), (answer.x, answer.residual)
    )
    found = found._replace(x=x, residual=residual, iterations=answer.iterations + found.iterations)
    return select(problem.live, found, answer)
