"""A dense affine VI with far more inequalities than variables, of which few can be active.

It is solved on a working set of its rows. Those that the answer violates most then take the place
of inactive ones, until none is violated. So a round costs one small solve and one product with A.

If the problem on the working set is unbounded, the rounds go on within a large box, which finds a
feasible point and the rows that limit x. Without the box again, a ray is then treated as a point
is: the rows that it violates come in.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from perpax._arrays.control import while_any
from perpax._arrays.indexing import largest, scattered
from perpax._arrays.kinds import Array, Mask, PerProblem, Vector
from perpax._arrays.ops import (
    arange,
    by_precision,
    clip,
    eps,
    finite_or,
    full,
    join,
    least,
    max_norm,
    maximum,
    minimum,
    per_problem,
    pick,
    positive_or,
    pseudo_random,
    select,
    some,
    total,
    where,
)
from perpax._core.data import Data
from perpax._core.loop import Answer
from perpax._core.status import Status
from perpax._linalg.blocks import rows_of, working_rows
from perpax._linalg.dense import Dense
from perpax._run.posing import tolerance
from perpax._run.reductions.common import Solve, continued
from perpax._run.request import Request

_ROUNDS, _ROUNDS_PER_VARIABLE = 60, 10  # with many copies of each row, a round may gain only one
_ROUNDINGS = 8  # how many units of rounding in its terms a row may be violated by
_TOL_SHARE = 0.1  # and how much of the tolerance
_BOX_FACTOR = 1e4, 1e2  # in float64 and float32: the box's size, over that of the rows or the last
_SURELY_NEW = 16  # so many violated rows come in, even if active ones have to go
# Ranks above every distance, for the rows that are sure to come in, active, tight, or not finite.
_NEW_RANK, _ACTIVE_RANK, _TIGHT_RANK, _INVALID_RANK = 4e37, 3e37, 2e37, 1e37


class _Round(NamedTuple):
    going: Mask
    rows: Array  # of the next round
    solved_rows: Array  # of `answer`
    answer: Answer
    box: PerProblem  # the half-width of the latest box
    boxed: Mask
    feasible: Mask  # whether `point` meets every row
    point: Vector
    ray: Vector  # the latest certificate of a round that was unbounded, with an entry for every row
    number: PerProblem


def solve_in_rounds(solve: Solve, request: Request, batch: int) -> Answer:
    whole, n = _Rows(request.data, tolerance(request)), request.data.q.shape[-1]
    zero = full(request.data.q, (batch, n), 0)
    start = clip(zero if request.x0 is None else zero + request.x0, *whole.bounds)
    distance = whole.distances(start)[0]
    reach = _reach(start, distance)

    def next_round(last: _Round) -> _Round:
        part = whole.part(last.rows, where(last.boxed, last.box, math.inf))
        found = continued(solve, replace(request, data=part), last.answer)
        solved, unbounded = (
            found.status == int(Status.SOLVED),
            found.status == int(Status.UNBOUNDED),
        )
        is_ray = unbounded & last.feasible
        x, y = found.x[:, :n], found.x[:, n : n + last.rows.shape[-1]]
        rows, violated = _exchanged(
            whole, last.rows, where(is_ray, found.certificate[:, :n], x), y, is_ray
        )
        again = (solved | is_ray) & violated

        # Far rows or bounds can make a problem stall that would be unbounded without them.
        stalled = found.status == int(Status.STALLED)
        enters = ~last.boxed & ((unbounded & ~last.feasible) | (stalled & (last.box == 0)))
        # An empty box says nothing of the problem: the next round without it does.
        leaves = last.boxed & ~again & (found.status < int(Status.MAX_ITER))
        meets_all = last.boxed & solved & ~violated
        new = _Round(
            going=(again | enters | leaves) & (last.number < _ROUNDS + _ROUNDS_PER_VARIABLE * n),
            rows=where(again, rows, last.rows),
            solved_rows=last.rows,
            answer=found,
            box=where(enters, by_precision(x, *_BOX_FACTOR) * maximum(last.box, reach), last.box),
            boxed=(last.boxed | enters) & ~leaves,
            feasible=last.feasible | meets_all,
            point=where(meets_all, x, last.point),
            ray=where(unbounded, _spread(found.certificate, last.rows, request.data), last.ray),
            number=last.number + 1,
        )
        return select(last.going, new, last)

    rows, none = largest(distance, working_rows(n)), per_problem(zero, 0)
    size = request.data.size - request.data.inequalities + working_rows(n)
    blank = Answer.blank(full(zero, (batch, size), 0), request.trace_shape)
    no_ray = full(zero, (batch, request.data.size), 0)
    first = _Round(none == 0, rows, rows, blank, none, none > 0, none > 0, zero, no_ray, none)
    return _expanded(while_any(lambda state: state.going, next_round, first), request.data)


def _reach(start: Vector, distance: Vector) -> PerProblem:
    """How far from zero the rows begin to matter. Those that lie far away have no say."""
    nearest = finite_or(least(where(distance < 0, -distance, math.inf)), 0.0)
    violation = max_norm(where(distance < _INVALID_RANK, maximum(distance, 0), 0.0))
    return positive_or(max_norm(start) + maximum(violation, nearest), 1.0)


def _exchanged(whole: _Rows, rows: Array, x: Vector, y: Vector, is_ray: Mask) -> tuple[Array, Mask]:
    """The next working set, and whether a point or a ray x violates any row outside this one."""
    distance, allowed = whole.distances(x, is_ray)
    is_inside = scattered(full(y, y.shape, 1), rows, distance.shape[-1]) > 0
    violated = (distance > allowed) & ~is_inside
    count = rows.shape[-1]
    new = largest(where(violated, distance, -math.inf), count - x.shape[-1])
    new_ranks = where(pick(violated, new), pick(distance, new), -math.inf)
    is_sure = (
        scattered(full(y, (len(y), _SURELY_NEW), 1), largest(new_ranks, _SURELY_NEW), new.shape[-1])
        > 0
    )
    new_ranks = where(is_sure & pick(violated, new), _NEW_RANK, new_ranks)
    # Tight rows stay too, or a problem with no objective would cycle.
    ranks = maximum(pick(distance, rows), -_INVALID_RANK)
    ranks = where(ranks >= -pick(allowed, rows), _TIGHT_RANK, ranks)
    ranks = where((y > 0) & ~is_ray, _ACTIVE_RANK, ranks)
    pool, ranks = join(rows, new), join(ranks, new_ranks)
    ranks = where(whole.are_copies(pool), minimum(ranks, -2 * _INVALID_RANK), ranks)
    return pick(pool, largest(ranks, count)), some(violated)


class _Rows:
    """The inequalities of the whole problem."""

    def __init__(self, data: Data, tol: Array) -> None:
        assert data.A is not None and data.b is not None
        self.data, self.tol, m = data, tol, data.inequalities
        self.A, self.b = data.A[:, :m, :], data.b[:, :m]
        self.equalities = data.A[:, m:, :], data.b[:, m:]
        self.magnitudes = abs(self.A)
        self.sums = positive_or(total(self.magnitudes)[..., 0], 1.0)
        zero = full(data.q, (1, data.q.shape[-1]), 0)
        self.bounds = (zero, zero + math.inf) if data.lower is None else (data.lower, data.upper)

    def distances(self, x: Vector, is_ray: Mask | None = None) -> tuple[Vector, Vector]:
        """How far a point or a ray is beyond each row, and how far it may be."""
        b, tol, live = self.b, self.tol + per_problem(x, 0), per_problem(x, 1) > 0
        if is_ray is not None:
            b, tol = where(is_ray & (b < math.inf), 0.0, b), where(is_ray, 0.0, tol)
        terms = Dense(self.magnitudes).times(abs(x), live) + finite_or(abs(b), 0.0)
        allowed = _TOL_SHARE * tol * minimum(terms, 1) + _ROUNDINGS * eps(x) * terms
        distance = (Dense(self.A).times(x, live) - b) / self.sums
        return where(distance < _INVALID_RANK, distance, _INVALID_RANK), allowed / self.sums

    def are_copies(self, rows: Array) -> Mask:
        """Which of these rows repeat an earlier one, up to a factor. They crowd others out."""
        sums = rows_of(self.sums[..., None], rows)[..., 0]
        A, b = rows_of(self.A, rows), rows_of(self.b[..., None], rows)[..., 0] / sums
        direction = total(A * pseudo_random(A)[:, None, :])[..., 0] / sums
        index, close = arange(A, rows.shape[-1]), _ROUNDINGS * eps(A)
        parallel = abs(direction[:, :, None] - direction[:, None, :]) <= close
        level = abs(b[:, :, None] - b[:, None, :]) <= close * abs(b[:, :, None])
        return some(parallel & level & (index[:, None] > index))[..., 0]

    def part(self, rows: Array, box: PerProblem) -> Data:
        """The problem with these inequalities alone, and with |x| ≤ box."""
        A, b = rows_of(self.A, rows), rows_of(self.b[..., None], rows)[..., 0]
        return replace(
            self.data,
            A=join(A, self.equalities[0], axis=1),
            b=join(b, self.equalities[1]),
            inequalities=rows.shape[-1],
            lower=maximum(self.bounds[0], -box),
            upper=minimum(self.bounds[1], box),
        )


def _expanded(end: _Round, data: Data) -> Answer:
    # A round without the box can stall in its own search for a feasible point. One is known by
    # then, so an earlier ray may still prove the problem unbounded.
    has_both = (end.answer.status == int(Status.STALLED)) & end.feasible & some(end.ray != 0)
    found = end.answer.marked(has_both, Status.UNBOUNDED)
    z, n = _spread(found.x, end.solved_rows, data), data.q.shape[-1]
    z = where(found.status == int(Status.UNBOUNDED), join(end.point, 0 * z[:, n:]), z)
    certificate = where(has_both, end.ray, _spread(found.certificate, end.solved_rows, data))
    return found._replace(x=z, s=z, certificate=certificate)


def _spread(v: Vector, rows: Array, data: Data) -> Vector:
    """From the unknowns and multipliers of a working set, to those of the whole problem."""
    n, count = data.q.shape[-1], rows.shape[-1]
    inequalities = scattered(v[:, n : n + count], rows, data.inequalities)
    return join(v[:, :n], inequalities, v[:, n + count :])
