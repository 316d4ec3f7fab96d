"""Constraint generation, for a dense affine VI with far more inequalities than variables.

Few of those rows can be active. Each round solves the problem on a working set of rows. The rows
that its answer violates most then replace inactive ones, until none is violated. So a round costs
one small solve and one product with A.

If the problem on the working set is unbounded, the rounds go on inside a large box. That finds a
feasible point, and the rows that limit x. Then the box is removed. If the problem is still
unbounded, the rows that its ray violates enter the working set, as they do for a point.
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
    nowhere,
    per_problem,
    pick,
    positive_or,
    pseudo_random,
    select,
    some,
    total,
    where,
    zeros_like,
)
from perpax._core.data import Data
from perpax._core.loop import Answer
from perpax._core.status import Status
from perpax._linalg.blocks import rows_of, working_rows
from perpax._linalg.dense import Dense
from perpax._run.posing import tolerance
from perpax._run.reductions.common import Solve, continued
from perpax._run.request import Request

# The limit on rounds. If each row has many near copies, a round may gain only one new row.
_ROUNDS, _ROUNDS_PER_VARIABLE = 60, 10
# A row may be violated by this many units of rounding in its terms, plus this share of `tol`.
_ROUNDINGS, _TOL_SHARE = 8, 0.1
# For float64 and float32. A box is this many times as large as the last one, or as the distance at
# which the rows begin.
_BOX_FACTOR = 1e4, 1e2
_SURELY_NEW = 16  # this many violated rows enter, even if active rows have to leave
# Rows are ranked by their violation. These ranks are above every finite one: for rows that are sure
# to enter, that have a positive multiplier, that hold with equality, and that are not finite.
_NEW_RANK, _ACTIVE_RANK, _TIGHT_RANK, _INVALID_RANK = 4e37, 3e37, 2e37, 1e37


class _Box(NamedTuple):
    """The artificial bounds |x| ≤ size, which keep a round from being unbounded."""

    size: PerProblem  # of the latest box, or zero if there has been none
    is_on: Mask

    def after(self, status: PerProblem, has_new_rows: Mask, has_point: Mask, reach: Array) -> _Box:
        """The box of the next round, given how this one ended."""
        needs_point = (status == int(Status.UNBOUNDED)) & ~has_point
        # Far rows or bounds can make a problem stall that would be unbounded without them.
        stalls_first = (status == int(Status.STALLED)) & (self.size == 0)
        turns_on = ~self.is_on & (needs_point | stalls_first)
        # Even if the box is infeasible, only a round without it can decide the problem.
        turns_off = self.is_on & ~has_new_rows & (status < int(Status.MAX_ITER))
        larger = by_precision(self.size, *_BOX_FACTOR) * maximum(self.size, reach)
        return _Box(where(turns_on, larger, self.size), (self.is_on | turns_on) & ~turns_off)


class _Round(NamedTuple):
    going: Mask
    rows: Array  # the working set of the next round
    solved_rows: Array  # the working set that `answer` belongs to
    answer: Answer
    box: _Box
    feasible: Mask  # whether `point` satisfies every row
    point: Vector
    ray: Vector  # the certificate of the latest unbounded round, with an entry for every row
    number: PerProblem


def solve_in_rounds(solve: Solve, request: Request, batch: int) -> Answer:
    whole, n = _Rows(request.data, tolerance(request)), request.data.q.shape[-1]
    zero = full(request.data.q, (batch, n), 0)
    start = clip(zero if request.x0 is None else zero + request.x0, *whole.bounds)
    distance = whole.distances(start)[0]
    reach, most_rounds = _reach(start, distance), _ROUNDS + _ROUNDS_PER_VARIABLE * n

    def next_round(last: _Round) -> _Round:
        part = whole.part(last.rows, where(last.box.is_on, last.box.size, math.inf))
        found = continued(solve, replace(request, data=part), last.answer)
        solved = found.status == int(Status.SOLVED)
        unbounded = found.status == int(Status.UNBOUNDED)

        is_ray = unbounded & last.feasible
        x, y = found.x[:, :n], found.x[:, n : n + last.rows.shape[-1]]
        point_or_ray = where(is_ray, found.certificate[:, :n], x)
        rows, violated = _exchanged(whole, last.rows, point_or_ray, y, is_ray)
        has_new_rows = (solved | is_ray) & violated

        box = last.box.after(found.status, has_new_rows, last.feasible, reach)
        is_feasible = last.box.is_on & solved & ~violated
        new = _Round(
            going=(has_new_rows | (box.is_on != last.box.is_on)) & (last.number < most_rounds),
            rows=where(has_new_rows, rows, last.rows),
            solved_rows=last.rows,
            answer=found,
            box=box,
            feasible=last.feasible | is_feasible,
            point=where(is_feasible, x, last.point),
            ray=where(unbounded, _spread(found.certificate, last.rows, request.data), last.ray),
            number=last.number + 1,
        )
        return select(last.going, new, last)

    first = _first_round(request, largest(distance, working_rows(n)), zero)
    return _expanded(while_any(lambda state: state.going, next_round, first), request.data)


def _first_round(request: Request, rows: Array, zero: Vector) -> _Round:
    data, count = request.data, per_problem(zero, 0)
    batch, no = zero.shape[0], nowhere(count)
    size = data.size - data.inequalities + rows.shape[-1]
    blank = Answer.blank(full(zero, (batch, size), 0), request.trace_shape)
    no_ray = full(zero, (batch, data.size), 0)
    return _Round(~no, rows, rows, blank, _Box(count, no), no, zero, no_ray, count)


def _reach(start: Vector, distance: Vector) -> PerProblem:
    """The distance from zero at which the nearest rows lie. Far rows do not affect it."""
    nearest = finite_or(least(where(distance < 0, -distance, math.inf)), 0.0)
    violation = max_norm(where(distance < _INVALID_RANK, maximum(distance, 0), 0.0))
    return positive_or(max_norm(start) + maximum(violation, nearest), 1.0)


def _exchanged(whole: _Rows, rows: Array, x: Vector, y: Vector, is_ray: Mask) -> tuple[Array, Mask]:
    """The next working set, and whether a point or a ray x violates any row outside this one."""
    distance, allowed = whole.distances(x, is_ray)
    is_inside = _mask_of(rows, distance.shape[-1], y)
    violated = (distance > allowed) & ~is_inside
    count = rows.shape[-1]
    new = largest(where(violated, distance, -math.inf), count - x.shape[-1])
    new_ranks = where(pick(violated, new), pick(distance, new), -math.inf)
    is_sure = _mask_of(largest(new_ranks, _SURELY_NEW), new.shape[-1], y)
    new_ranks = where(is_sure & pick(violated, new), _NEW_RANK, new_ranks)
    # Rows that hold with equality stay too. Otherwise a problem with no objective would cycle.
    ranks = maximum(pick(distance, rows), -_INVALID_RANK)
    ranks = where(ranks >= -pick(allowed, rows), _TIGHT_RANK, ranks)
    ranks = where((y > 0) & ~is_ray, _ACTIVE_RANK, ranks)
    pool, ranks = join(rows, new), join(ranks, new_ranks)
    ranks = where(whole.are_copies(pool), minimum(ranks, -2 * _INVALID_RANK), ranks)
    return pick(pool, largest(ranks, count)), some(violated)


def _mask_of(positions: Array, length: int, like: Vector) -> Mask:
    return scattered(full(like, positions.shape, 1), positions, length) > 0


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
        """How far a point or a ray violates each row, and how far it is allowed to."""
        b, tol, live = self.b, self.tol + per_problem(x, 0), per_problem(x, 1) > 0
        if is_ray is not None:
            b, tol = where(is_ray & (b < math.inf), 0.0, b), where(is_ray, 0.0, tol)
        terms = Dense(self.magnitudes).times(abs(x), live) + finite_or(abs(b), 0.0)
        allowed = _TOL_SHARE * tol * minimum(terms, 1) + _ROUNDINGS * eps(x) * terms
        distance = (Dense(self.A).times(x, live) - b) / self.sums
        return where(distance < _INVALID_RANK, distance, _INVALID_RANK), allowed / self.sums

    def are_copies(self, rows: Array) -> Mask:
        """Which of these rows repeat an earlier one, up to a factor.

        Such copies would fill the working set.
        """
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
    # A round without the box can stall in its search for a feasible point. If one is known from an
    # earlier round, an earlier ray may still prove that the problem is unbounded.
    has_both = (end.answer.status == int(Status.STALLED)) & end.feasible & some(end.ray != 0)
    found = end.answer.marked(has_both, Status.UNBOUNDED)
    z, n = _spread(found.x, end.solved_rows, data), data.q.shape[-1]
    z = where(found.status == int(Status.UNBOUNDED), join(end.point, zeros_like(z[:, n:])), z)
    certificate = where(has_both, end.ray, _spread(found.certificate, end.solved_rows, data))
    return found._replace(x=z, s=z, certificate=certificate)


def _spread(v: Vector, rows: Array, data: Data) -> Vector:
    """From the unknowns and multipliers of a working set, to those of the whole problem."""
    n, count = data.q.shape[-1], rows.shape[-1]
    inequalities = scattered(v[:, n : n + count], rows, data.inequalities)
    return join(v[:, :n], inequalities, v[:, n + count :])
