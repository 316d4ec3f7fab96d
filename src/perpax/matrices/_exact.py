"""Exact tests, in integer arithmetic. A float counts as the rational number that it is."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, Literal, NamedTuple, overload

import numpy as np
import scipy.sparse as sp

from perpax._arrays.kinds import Array
from perpax._arrays.ops import to_numpy

#: The tests visit 2ⁿ index sets, so they refuse larger matrices.
MAX_EXACT_SIZE = 14


class Witness(NamedTuple):
    """A proof that M is not sufficient.

    Attributes:
        x: A vector of fractions. No entry of x · (Mx) is positive, and at least one is negative.
        transposed: Whether that holds for Mᵀ in place of M.
    """

    x: Array
    transposed: bool


class _Transform(NamedTuple):
    """The principal pivot transform T/denominator on the index set `pivoted`."""

    T: Array
    denominator: int
    pivoted: frozenset[int]


@overload
def is_sufficient(M: Any, *, witness: Literal[False] = False) -> bool: ...
@overload
def is_sufficient(M: Any, *, witness: Literal[True]) -> tuple[bool, Witness | None]: ...
def is_sufficient(M: Any, *, witness: bool = False) -> bool | tuple[bool, Witness | None]:
    """Whether x · (Mx) ≤ 0 implies x · (Mx) = 0, for M and for Mᵀ.

    By Cottle and Guu's criterion, it is enough that in each principal pivot transform tᵢᵢ ≥ 0, and
    that where tᵢᵢ = 0, each pair tᵢⱼ, tⱼᵢ is zero or of opposite signs. With `witness`, the result
    is a pair whose second part is a `Witness` for a negative answer.
    """
    found = next(filter(None, map(_violation, _transforms(_integers(M)))), None)
    return (found is None, found) if witness else found is None


def is_column_sufficient(M: Any) -> bool:
    """Whether x(Mx) ≤ 0 implies x(Mx) = 0, entrywise. Then every solution set is convex."""
    return _is_column_sufficient(_integers(M))


def is_row_sufficient(M: Any) -> bool:
    """Whether Mᵀ is column sufficient. Then every feasible LCP with M has a solution."""
    return _is_column_sufficient(_integers(M).T)


def _is_column_sufficient(A: Array) -> bool:
    return all(_violation(transform, sides=1) is None for transform in _transforms(A))


def is_p(M: Any) -> bool:
    """Whether every principal minor is positive."""
    return all((t.T.diagonal() > 0).all() for t in _transforms(_integers(M)))


def is_p0(M: Any) -> bool:
    """Whether no principal minor is negative."""
    A = _integers(M)
    sets = (s for k in range(len(A)) for s in itertools.combinations(range(len(A)), k + 1))
    return all(_determinant(A[np.ix_(s, s)]) >= 0 for s in sets)


def _integers(M: Any) -> Array:
    """M times a positive integer that clears its denominators."""
    shape = tuple(M.shape) if hasattr(M, "shape") else np.shape(M)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"M must be one square matrix, not of shape {shape}")
    if shape[0] > MAX_EXACT_SIZE:
        raise ValueError(
            f"the exact tests take n up to {MAX_EXACT_SIZE}, not {shape[0]}; "
            "for larger matrices see is_monotone and handicap"
        )
    try:
        entries = [
            Fraction(v) for v in to_numpy(M.toarray() if sp.issparse(M) else M).ravel().tolist()
        ]
    except (ValueError, OverflowError, TypeError):
        raise ValueError("M must hold finite real numbers") from None
    scale = math.lcm(*(v.denominator for v in entries))
    return np.array([int(v * scale) for v in entries], dtype=object).reshape(shape)


def _exchange(T: Array, denominator: int, r: int, c: int) -> tuple[Array, int]:
    """A pivot that stays in the integers: the division is exact, as in Bareiss's method."""
    new = (T * T[r, c] - np.outer(T[:, c], T[r])) // denominator
    new[r], new[:, c], new[r, c] = -T[r], T[:, c], denominator
    return (new, T[r, c]) if T[r, c] > 0 else (-new, -T[r, c])


def _transforms(A: Array) -> Iterator[_Transform]:
    """Every transform that pivots of order one and two reach. Stop at the first bad one."""
    stack, seen = [_Transform(A, 1, frozenset())], {frozenset[int]()}
    while stack:
        yield (current := stack.pop())
        T, denominator, pivoted = current
        zero = [i for i in range(len(T)) if T[i, i] == 0]
        moves: list[tuple[int, ...]] = [(i,) for i in range(len(T)) if T[i, i] > 0]
        moves += [(i, j) for i, j in itertools.combinations(zero, 2) if T[i, j] != 0]
        for move in moves:
            if (reached := pivoted ^ set(move)) in seen:
                continue
            seen.add(reached)
            i, j = move[0], move[-1]
            new, below = _exchange(T, denominator, i, j)
            if i != j:
                new, below = _exchange(new, below, j, i)
                new[[i, j]] = new[[j, i]]
                new[:, [i, j]] = new[:, [j, i]]
            stack.append(_Transform(new, below, reached))


def _violation(transform: _Transform, sides: int = 2) -> Witness | None:
    """Of column sufficiency and then, with two `sides`, of row sufficiency."""
    T, denominator, pivoted = transform
    if (T.diagonal() > 0).all():
        return None
    n = len(T)
    signs = np.array([-1 if i in pivoted else 1 for i in range(n)], dtype=object)
    for transposed, S in ((False, T), (True, np.outer(signs, signs) * T.T))[:sides]:
        for i, j in itertools.product(range(n), repeat=2):
            u = np.zeros(n, dtype=object)
            if S[i, i] < 0:
                u[i] = 1
            elif S[i, i] == 0 and S[j, i] != 0 and S[i, j] * S[j, i] >= 0:
                u[j], u[i] = 1, Fraction(-2 * max(abs(S[j, j]), abs(S[j, i])), S[j, i])
            else:
                continue
            x = np.where(signs < 0, S @ u * Fraction(1, denominator), u * Fraction(1))
            return Witness(x / max(abs(x)), transposed)
    return None


def _determinant(A: Array) -> int:
    previous, sign = 1, 1
    while len(A):
        (rows,) = np.nonzero(A[:, 0])
        if not len(rows):
            return 0
        r, sign = rows[0], sign * (-1) ** int(rows[0])
        rest = np.delete(A, r, axis=0)
        A, previous = (rest[:, 1:] * A[r, 0] - np.outer(rest[:, 0], A[r, 1:])) // previous, A[r, 0]
    return sign * previous
