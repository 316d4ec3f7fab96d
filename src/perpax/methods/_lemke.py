"""Lemke's pivoting method: the last resort of `Auto`, which needs no monotonicity."""

from __future__ import annotations

import math
from typing import NamedTuple

from perpax._backend.arrays import (
    Array,
    arange,
    by_precision,
    cast,
    irregular,
    join,
    max_norm,
    maximum,
    namespace,
    per_problem,
    pick,
    select,
    some,
    total,
    where,
)
from perpax._backend.control import if_any
from perpax._backend.dense import Dense
from perpax._core.bounds import Box
from perpax._core.loop import UNKNOWN, Answer, iterate
from perpax._core.method import Iterate, Method
from perpax._core.problem import Problem
from perpax._core.scaling import Scaled
from perpax._core.status import Status
from perpax.methods._finish import finish
from perpax.methods._standard_form import standard_form

_LARGEST_TABLEAU = 2500


def applies(problem: Problem) -> bool:
    size = problem.n * (2 if isinstance(problem.bounds, Box) else 1)
    plain = problem.w is None and problem.nonlinear is None
    return plain and isinstance(problem.M, Dense) and size <= _LARGEST_TABLEAU


def pivot(problem: Problem, answer: Answer, attempt: Array) -> Answer:
    return iterate(_Lemke(attempt), problem, answer, limit=10 * problem.n + 200)


class _Tableau(NamedTuple):
    """basic = values + entries · nonbasic. With m pairs, xᵢ is labelled i, sᵢ m + i, and t 2m."""

    entries: Array  # (batch, m, m + 1)
    values: Array
    basic: Array
    nonbasic: Array
    entering: Array  # a column


class _Lemke(Method):
    """Follow the solutions of LCP(M, q + t·cover) from large t down to t = 0."""

    attempt: Array

    def init(self, problem: Problem) -> Iterate:
        scaled = Scaled.of(problem)
        assert isinstance(scaled.problem.M, Dense)
        M, q, form = scaled.problem.M.array, scaled.problem.q, None
        if isinstance(problem.bounds, Box):
            form = standard_form(scaled.problem, M, eliminate=self.attempt % 3 != 1)
            M, q, form = form.M, form.q, form._replace(M=None, q=None)
        m, xp = q.shape[-1], namespace(q)
        # The covering vector is all ones, first in the caller's units and then in ours; later, any.
        cover = join(scaled.rows, scaled.rows)[:, :m] / max_norm(scaled.rows)
        cover = where(self.attempt < 2, cover, 1.0)
        cover = cover * where(
            self.attempt % 3 == 2, 1.0, irregular(q, self.attempt) ** self.attempt
        )
        # A generic nudge to q removes ties, as the lexicographic rule does, but survives rounding.
        nudge = where(
            self.attempt % 2 == 0,
            by_precision(q, 1e-12, 1e-5),
            per_problem(q, by_precision(q, 1e-9, 1e-4)),
        )
        q = q + nudge * irregular(q, self.attempt + 0.5)
        label = 0 * xp.argmax(q, axis=-1, keepdims=True)
        label = label + arange(q, m + 1, label.dtype)
        nonbasic = where(label == m, 2 * m, label)
        tableau = _Tableau(join(M, cover[:, :, None]), q, m + label[:, :m], nonbasic, label[:, m:])
        x = problem.bounds.project(0 * problem.q)
        return Iterate(x, x, (scaled, form, tableau), error=per_problem(x, UNKNOWN))

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        scaled, form, tableau = point.memory
        tableau, ray = _pivot(tableau)
        basic, values = tableau.basic, tableau.values
        m = values.shape[-1]
        # At the end t has left the basis. Rounding can hide that, so a tiny t counts too.
        t = total(where(basic == 2 * m, values, 0.0))
        end = problem.live & (ray | (t < by_precision(t, 1e-13, 1e-6)))

        def read() -> tuple[Array, Array]:
            own = where(basic[:, :, None] == arange(basic, m), values[:, :, None], 0.0)
            z = namespace(own).sum(own, axis=1)
            z = z if form is None else form.recover(z)
            x = scaled.restore(problem, z)
            error = problem.error(x)
            inside = scaled.problem.bounds.inside(z, by_precision(z, 1e-13, 1e-6))
            exact = finish(problem, scaled, z, 2 * (inside - z), end)
            return select(error < exact[1], (x, error), exact)

        x, error = if_any(end, read, (point.x, per_problem(t, UNKNOWN)))
        return Iterate(x, point.s, (scaled, form, tableau), stop={Status.STALLED: end}, error=error)


def _pivot(tableau: _Tableau) -> tuple[_Tableau, Array]:
    """Raise the entering variable until a basic one reaches zero. If none does, it is a ray."""
    T, values, basic, nonbasic, c = tableau
    xp, (batch, m) = namespace(T), values.shape
    column = xp.take_along_axis(T, xp.broadcast_to(c[:, None, :], (batch, m, 1)), axis=2)[..., 0]
    incoming = pick(nonbasic, c)
    first = incoming == 2 * m  # t enters once, to lift the most negative s to zero
    blocks = -column > by_precision(T, 1e-11, 1e-6) * max_norm(column)
    ratio = where(first, values / column, where(blocks, maximum(values, 0) / -column, math.inf))
    r = xp.argmin(ratio, axis=-1, keepdims=True)
    ray = ~first & ~some(blocks)

    row = xp.take_along_axis(T, xp.broadcast_to(r[:, :, None], (batch, 1, m + 1)), axis=1)[:, 0, :]
    in_row, in_column = (arange(T, m) == r) & ~ray, (arange(T, m + 1) == c) & ~ray
    weights = where(ray, 0.0, where(in_row, 1.0, column) / pick(column, r))
    T = where(in_row[:, :, None] | in_column[:, None, :], 0.0, T)
    T = T + weights[:, :, None] * where(in_column, 1.0, -row)[:, None, :]
    values = where(in_row, 0.0, values) - weights * pick(values, r)

    outgoing = pick(basic, r)
    basic, nonbasic = where(in_row, incoming, basic), where(in_column, outgoing, nonbasic)
    partner = cast(nonbasic == (outgoing + m) % (2 * m), T)
    return _Tableau(T, values, basic, nonbasic, xp.argmax(partner, axis=-1, keepdims=True)), ray
