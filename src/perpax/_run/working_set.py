"""A dense affine VI with far more inequalities than variables, of which few can be active.

It is solved on a small set of its rows. Those that the answer violates most then take the place of
idle ones, until none is violated. So a round costs one small solve and one product with A.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from perpax._arrays.control import while_any
from perpax._arrays.kinds import Array
from perpax._arrays.ops import (
    arange,
    clip,
    constant,
    eps,
    every,
    finite_or,
    full,
    is_jax,
    max_norm,
    maximum,
    minimum,
    namespace,
    pick,
    positive_or,
    some,
    take_along,
    total,
    where,
)
from perpax._core.data import Data
from perpax._core.status import Status
from perpax._results.solution import Solution

_MOST_ROUNDS = 60
_ROUNDING = 8  # units of it, in the terms of a row
_FAR = 1e4  # times the distance of the furthest row; a box this large stops an unbounded round
_SURE = 1e30  # the rank of a row that must stay, or must come in


def width(n: int) -> int:
    """Room for the n rows that can be active, and as many new ones."""
    return 2 * n + 16


class _Round(NamedTuple):
    going: Array
    rows: Array
    boxed: Array  # after a round that was unbounded, until a point meets every row
    feasible: Array  # from then on
    count: Array


def solve_on_few_rows(
    solve: Callable[[Data], Solution],
    data: Data,
    x0: Array | None,
    tol: Array,
    shape: tuple[int, ...],
) -> Solution:
    """For a batch of `shape`. What this cannot decide is `STALLED`."""
    fixed, n = _Rows(jax.tree.map(constant, data), constant(tol)), data.q.shape[-1]
    zero = full(data.q, (*shape, n), 0)
    start = clip(zero if x0 is None else zero + constant(x0), *fixed.bounds)

    def next_round(last: _Round) -> _Round:
        found = solve(fixed.part(last.rows, last.boxed))
        xp, status = namespace(zero), found.status[..., None]
        solved, unbounded = status == int(Status.SOLVED), status == int(Status.UNBOUNDED)
        ray = unbounded & last.feasible
        distance, allowed = fixed.distances(where(ray, found.certificate[..., :n], found.x), ray)
        violated = ~(distance <= allowed)
        # Active rows stay, and tight ones too, or a problem with no objective would go in circles.
        own = where(pick(distance >= -allowed, last.rows), _SURE / 2, pick(distance, last.rows))
        own = where((found.y > 0) & ~ray, _SURE, maximum(own, -_SURE))
        new = _largest(where(violated, distance, -math.inf), width(n) - n)
        ranks = where(pick(violated, new), pick(distance, new), -math.inf)
        rows = pick(
            xp.concat([last.rows, new], axis=-1),
            _largest(xp.concat([own, ranks], axis=-1), width(n)),
        )
        again = last.going & (solved | ray) & some(violated)
        enters = last.going & unbounded & ~last.boxed & ~last.feasible
        leaves = last.going & solved & last.boxed & ~again
        going = (again | enters | leaves) & (last.count < _MOST_ROUNDS)
        rows, boxed = where(again, rows, last.rows), (last.boxed | enters) & ~leaves
        return _Round(going, rows, boxed, last.feasible | leaves, last.count + 1)

    first, yes = _largest(fixed.distances(start)[0], width(n)), zero[..., :1] == 0
    end = while_any(
        lambda state: state.going, next_round, _Round(yes, first, ~yes, ~yes, zero[..., :1])
    )
    return _restored(solve(_Rows(data, tol).part(end.rows)), fixed, end)


class _Rows:
    def __init__(self, data: Data, tol: Array) -> None:
        assert data.A is not None and data.b is not None
        self.data, self.tol, m = data, tol, data.inequalities
        self.A, self.b = data.A[..., :m, :], data.b[..., :m]
        self.equalities = data.A[..., m:, :], data.b[..., m:]
        zero = full(data.q, data.q.shape[-1:], 0)
        self.bounds = (zero, zero + math.inf) if data.lower is None else (data.lower, data.upper)

    @cached_property
    def _sizes(self) -> tuple[Array, Array]:
        entries = abs(self.A)
        return entries, positive_or(total(entries)[..., 0], 1.0)

    def distances(self, x: Array, ray: Array = None) -> tuple[Array, Array]:
        """How far a point or a `ray` is beyond each row, and how far it may be. NaN is furthest."""
        (entries, sums), b, tol = self._sizes, self.b, self.tol
        if ray is not None:
            b, tol = where(ray & (b < math.inf), 0.0, b), where(ray, 0.0, tol + 0 * x[..., :1])
        terms = (entries @ abs(x)[..., None])[..., 0] + finite_or(abs(b), 0.0)
        allowed = tol / 10 * minimum(terms, 1) + _ROUNDING * eps(x) * terms
        distance = ((self.A @ x[..., None])[..., 0] - b) / sums
        return where(distance == distance, distance, _SURE / 4), allowed / sums

    def part(self, rows: Array, boxed: Array | None = None) -> Data:
        xp, shape = namespace(rows), tuple(rows.shape[:-1])

        def spread(a: Array, own: int) -> Array:
            return xp.broadcast_to(a, shape + tuple(a.shape[-own:]))

        A, b = take_along(spread(self.A, 2), rows[..., None], -2), pick(spread(self.b, 1), rows)
        A = xp.concat([A, spread(self.equalities[0], 2)], axis=-2)
        b = xp.concat([b, spread(self.equalities[1], 1)], axis=-1)
        part = replace(self.data, A=A, b=b, inequalities=rows.shape[-1])
        if boxed is None:
            return part
        lower, upper = (finite_or(bound, 0.0) for bound in self.bounds)
        reach = maximum(
            max_norm(finite_or(self.b / self._sizes[1], 0.0)), max_norm(abs(lower) + abs(upper))
        )
        far = where(boxed, _FAR * positive_or(reach, 1.0), math.inf)
        return replace(
            part, lower=maximum(self.bounds[0], -far), upper=minimum(self.bounds[1], far)
        )


def _restored(found: Solution, whole: _Rows, end: _Round) -> Solution:
    """With an entry for every row, and checked against the rows that were left out."""
    xp, n, (k, m) = namespace(end.rows), found.x.shape[-1], (end.rows.shape[-1], whole.b.shape[-1])
    ray, own, rest = (found.certificate[..., a:b] for a, b in ((0, n), (n, n + k), (n + k, None)))
    status = found.status[..., None]
    unbounded = status == int(Status.UNBOUNDED)
    distance, allowed = whole.distances(where(unbounded, ray, constant(found.x)), unbounded)
    holds = every(distance <= allowed) & (end.feasible | ~unbounded)
    refuted = (((status == int(Status.SOLVED)) | unbounded) & ~holds)[..., 0]
    return replace(
        found,
        y=_scattered(found.y, end.rows, m),
        status=where(refuted, int(Status.STALLED), found.status),
        residual=where(
            refuted, maximum(max_norm(maximum(distance, 0))[..., 0], found.residual), found.residual
        ),
        certificate=xp.concat([ray, _scattered(own, end.rows, m), rest], axis=-1),
    )


def _largest(scores: Array, count: int) -> Array:
    if is_jax(scores):
        return jax.lax.top_k(scores, count)[1]
    if isinstance(scores, np.ndarray):
        return np.argpartition(-scores, count - 1, axis=-1)[..., :count]
    return namespace(scores).argsort(-scores, axis=-1)[..., :count]


def _scattered(values: Array, rows: Array, length: int) -> Array:
    """A row that was taken twice gets the sum."""
    if isinstance(values, np.ndarray):
        whole = np.zeros((*values.shape[:-1], length), values.dtype)
        np.add.at(whole, (*np.indices(rows.shape, sparse=True)[:-1], rows), values)
        return whole
    here = rows[..., None, :] == arange(rows, length, rows.dtype)[:, None]
    return total(where(here, values[..., None, :], 0.0))[..., 0]
