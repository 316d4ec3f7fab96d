"""Lemke's pivoting method: the last resort of `Auto`, which needs no monotonicity."""

from __future__ import annotations

import math
from typing import NamedTuple

from perpax._arrays.control import if_any
from perpax._arrays.ops import (
    Array,
    arange,
    by_precision,
    cast,
    every,
    irregular,
    join,
    max_norm,
    maximum,
    minimum,
    namespace,
    per_problem,
    pick,
    positive_or,
    some,
    take_along,
    where,
)
from perpax._auto.farkas import is_certificate
from perpax._auto.finish import finish
from perpax._auto.standard_form import StandardForm, standard_form
from perpax._core.bounds import Box
from perpax._core.loop import UNKNOWN, Answer, Iterate, iterate
from perpax._core.method import Stage
from perpax._core.problem import Problem
from perpax._core.scaling import Scaled
from perpax._core.status import Status
from perpax._linalg.dense import Dense

_LARGEST_TABLEAU = 2500


def applies(problem: Problem) -> bool:
    size = problem.n * (2 if isinstance(problem.bounds, Box) else 1)
    plain = problem.w is None and problem.nonlinear is None
    return plain and isinstance(problem.M, Dense) and size <= _LARGEST_TABLEAU


def refutes(problem: Problem) -> bool:
    """Whether pivoting also finds the certificate, which saves compiling a search for it."""
    return applies(problem) and not isinstance(problem.bounds, Box)


def pivot(problem: Problem, scaled: Scaled, answer: Answer, attempt: Array) -> Answer:
    return iterate(_Lemke(scaled, attempt), problem, answer, limit=10 * problem.n + 200)


class _Tableau(NamedTuple):
    """basic = values + entries · nonbasic. With m pairs, xᵢ is labelled i, sᵢ m + i, and t 2m."""

    entries: Array  # (batch, m, m + 1)
    values: Array
    basic: Array
    nonbasic: Array


class _Lemke(Stage):
    """Follow the solutions of LCP(M, q + t·cover) from large t down to t = 0.

    If the path ends in a ray, go on as the simplex method and minimise t. A positive minimum shows
    that the problem is infeasible, and the prices of s are the certificate.
    """

    scaled: Scaled
    attempt: Array

    def init(self, problem: Problem) -> Iterate:
        scaled = self.scaled
        assert isinstance(scaled.problem.M, Dense)
        M, q, form = scaled.problem.M.array, scaled.problem.q, None
        if isinstance(problem.bounds, Box):
            form = standard_form(
                scaled.problem.but(live=problem.live), M, eliminate=self.attempt % 3 != 1
            )
            M, q, form = form.M, form.q, form._replace(M=None, q=None)
        m, xp = q.shape[-1], namespace(q)
        # The covering vector is all ones, first in the caller's units and then in ours; later, any.
        cover = join(scaled.rows, scaled.rows)[:, :m] / max_norm(scaled.rows)
        cover = where(self.attempt < 2, cover, 1.0)
        cover = cover * where(
            self.attempt % 3 == 2, 1.0, irregular(q, self.attempt) ** self.attempt
        )
        # A generic nudge to q removes ties, as the lexicographic rule does, but survives rounding.
        share = where(self.attempt % 2 == 0, by_precision(q, 1e-3, 0.02), per_problem(q, 0.2))
        unit = scaled.rows * problem.gauge.scale
        q = q + share * problem.tol * join(unit, unit)[:, :m] * irregular(q, self.attempt + 0.5)
        label = 0 * xp.argmax(q, axis=-1, keepdims=True)
        label = label + arange(q, m + 1, label.dtype)
        nonbasic = where(label == m, 2 * m, label)
        tableau = _Tableau(join(M, cover[:, :, None]), q, m + label[:, :m], nonbasic)
        memory = (form, tableau, label[:, m:], per_problem(q, 0) > 0)
        return Iterate(problem.q, problem.q, memory, error=UNKNOWN)

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        form, tableau, entering, simplex = point.memory
        tableau, outgoing, ray = _pivot(tableau, entering)
        (T, values, basic, nonbasic), xp = tableau, namespace(point.x)
        m, simplex = values.shape[-1], simplex | ray
        t_row = xp.argmax(cast(basic == 2 * m, T), axis=-1, keepdims=True)
        prices = _row(T, t_row)
        partner = cast(nonbasic == (outgoing + m) % (2 * m), T)
        entering = xp.argmax(where(simplex, -prices, partner), axis=-1, keepdims=True)

        # At the end t has left the basis. Rounding can hide that, so a tiny t counts too.
        tiny = by_precision(T, 1e-13, 1e-6)
        feasible = (outgoing == 2 * m) & ~ray | (pick(values, t_row) < tiny)
        lowest = simplex & every(prices >= -10 * tiny * max_norm(prices))
        end = problem.live & (feasible | (lowest if form is None else ray))

        def read() -> tuple[Array, Array, Array, Array]:
            x, error = self._point(problem.but(live=end), form, _by_label(values, basic, m))
            if form is not None:
                return x, error, point.s, end & False
            y = _by_label(prices, nonbasic - m, m)
            y = self.scaled.rows * where(y > 10 * tiny * max_norm(y), y, 0.0)
            y = y / positive_or(max_norm(y), 1.0)
            return x, error, y, lowest & is_certificate(problem.but(live=end), y)

        x, error, y, proved = if_any(end, read, (point.x, per_problem(T, UNKNOWN), point.s, end))
        refuted = Status.UNBOUNDED if problem.variational else Status.INFEASIBLE
        stop = {refuted: proved, Status.STALLED: end}
        return Iterate(x, point.s, (form, tableau, entering, simplex), 1.0, stop, y, error=error)

    def _point(self, problem: Problem, form: StandardForm | None, z: Array) -> tuple[Array, Array]:
        if form is None:
            x = self.scaled.restore(problem, z)
            return x, problem.error(x)
        z = form.recover(z)
        inward = self.scaled.problem.bounds.inside(z, by_precision(z, 1e-13, 1e-6)) - z
        x, error = finish(problem, self.scaled, z, 2 * inward, problem.live)
        return x, minimum(error, UNKNOWN)


def _by_label(values: Array, labels: Array, m: int) -> Array:
    """The vector whose entry i is the value labelled i, or zero."""
    own = where(labels[:, :, None] == arange(labels, m), values[:, :, None], 0.0)
    return namespace(own).sum(own, axis=1)


def _row(T: Array, r: Array) -> Array:
    return take_along(T, r[:, :, None], 1)[:, 0, :]


def _column(T: Array, c: Array) -> Array:
    return take_along(T, c[:, None, :], 2)[:, :, 0]


def _pivot(tableau: _Tableau, c: Array) -> tuple[_Tableau, Array, Array]:
    """Raise the variable of column c until a basic one reaches zero. If none does, it is a ray."""
    T, values, basic, nonbasic = tableau
    m, column, incoming = values.shape[-1], _column(T, c), pick(nonbasic, c)
    first = incoming == 2 * m  # t enters once, to lift the most negative s to zero
    blocks = -column > by_precision(T, 1e-11, 1e-6) * max_norm(column)
    ratio = where(first, values / column, where(blocks, maximum(values, 0) / -column, math.inf))
    r = namespace(T).argmin(ratio, axis=-1, keepdims=True)
    ray = ~first & ~some(blocks)

    in_row, in_column = (arange(T, m) == r) & ~ray, (arange(T, m + 1) == c) & ~ray
    weights = where(ray, 0.0, where(in_row, 1.0, column) / pick(column, r))
    row = where(in_column, 1.0, -_row(T, r))
    T = where(in_row[:, :, None] | in_column[:, None, :], 0.0, T)
    T = T + weights[:, :, None] * row[:, None, :]
    values = where(in_row, 0.0, values) - weights * pick(values, r)
    outgoing = pick(basic, r)
    basic, nonbasic = where(in_row, incoming, basic), where(in_column, outgoing, nonbasic)
    return _Tableau(T, values, basic, nonbasic), outgoing, ray
