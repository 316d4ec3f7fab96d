"""Reading the set K of a variational inequality."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import jax

from perpax._arrays.kinds import Array
from perpax._core.data import Data
from perpax._inputs.reader import Reader
from perpax._linalg.matrix import Matrix
from perpax._linalg.sparse import Sparse


def with_constraints(reader: Reader, M: Matrix, q: Array, sets: dict[str, Any]) -> Data:
    """The data of a VI. `sets` has the bounds and the constraints by their argument names."""
    n = q.shape[-1]
    data = Data(M, q, *reader.bounds(sets["lower"], sets["upper"], n), variational=True)
    blocks = [_rows(reader, sets, *names, n) for names in (("A", "b"), ("A_eq", "b_eq"))]
    present = [block for block in blocks if block is not None]
    if not present:
        return data
    matrices, sides = zip(*present, strict=True)
    names = "{}, {} and {}, {}".format(*map(reader.called, ("A", "b", "A_eq", "b_eq")))
    if reader.sparse:
        starts = [0, *itertools.accumulate(A.shape[0] for A in matrices)]
        A = Sparse.assembled((starts[-1], n), *zip(matrices, starts, (0, 0), strict=False))
    else:
        A = reader.stacked(matrices, 2, names)
    return replace(
        data,
        A=A,
        b=reader.stacked(sides, 1, names),
        inequalities=0 if blocks[0] is None else blocks[0][1].shape[-1],
    )


def _rows(
    reader: Reader, sets: dict[str, Any], left: str, right: str, n: int
) -> tuple[Any, Array] | None:
    """One kind of constraint, or None if there are none."""
    A, b, left, right = sets[left], sets[right], reader.called(left), reader.called(right)
    if _is_nothing(A) and _is_nothing(b):
        return None
    if A is None or b is None:
        raise ValueError(f"{left} and {right} must be given together")
    A = reader.rectangular(left, A)
    if A.shape[-1] != n:
        raise ValueError(f"{left} must have {n} columns, not shape {tuple(A.shape)}")
    b = reader.vector(right, b, A.shape[-2])
    return (A, b) if A.shape[-2] else None


def _is_nothing(a: Any) -> bool:
    """None, or an array with no entries and no batch axes, which other solvers take for None."""
    shape = getattr(a, "shape", None)
    if shape is None:
        return a is None or (isinstance(a, list | tuple) and not jax.tree.leaves(a))
    return 0 in tuple(shape) and len(shape) <= 2 and max(shape) <= 1
