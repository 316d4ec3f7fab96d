"""Rewriting a dense box problem as a plain LCP, for pivoting."""

from __future__ import annotations

from typing import NamedTuple

from perpax._arrays.control import repeat
from perpax._arrays.ops import (
    Array,
    arange,
    by_precision,
    cast,
    finite_or,
    full,
    isfinite,
    join,
    namespace,
    pick,
    take_along,
    where,
)
from perpax._core.problem import Problem


class StandardForm(NamedTuple):
    """LCP(M, q) in the unknowns (a, b), with x = origin + sign · a + negative · b.

    `a` moves x off a bound. `b` is the multiplier of a second bound, or the negative part of a free
    variable. Free variables that could be eliminated stay at their origin, for a finish to find.
    """

    M: Array
    q: Array
    origin: Array
    sign: Array
    negative: Array

    def recover(self, unknowns: Array) -> Array:
        n = self.origin.shape[-1]
        return self.origin + self.sign * unknowns[:, :n] + self.negative * unknowns[:, n:]


def standard_form(problem: Problem, M: Array, eliminate: Array) -> StandardForm:
    n, (lower, upper) = problem.n, problem.bounds.limits(problem.q)
    has_lower, has_upper, one = isfinite(lower), isfinite(upper), full(lower, lower.shape, 1)
    free, capped = ~(has_lower | has_upper), has_lower & has_upper
    origin = finite_or(lower, finite_or(upper, 0.0))
    table, gone = _eliminate(join(M, problem.value(origin)[:, :, None]), free & eliminate)
    M, s = table[:, :, :n], table[:, :, n]

    sign = where(gone, 0.0, where(has_upper & ~has_lower, -one, one))
    negative = where(free & ~gone, -one, 0.0)
    factors, index = join(sign, negative), arange(M, 2 * n)
    link = cast(index[:, None] + n == index, M) - cast(index[:, None] == index + n, M)
    M = factors[:, :, None] * join(join(M, M), join(M, M), axis=1) * factors[:, None, :]
    M = M + where(join(capped, capped)[:, :, None], link, 0.0)
    q = join(where(gone, one, sign * s), where(capped, upper - lower, where(negative < 0, -s, one)))
    return StandardForm(M, q, origin, sign, negative)


def _eliminate(table: Array, free: Array) -> tuple[Array, Array]:
    """Use the equations of the free variables to remove them from the other rows of [M | q]."""
    xp, n = namespace(table), table.shape[1]
    index = arange(table, n)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, gone, k = state
        here = index == k
        column = xp.take(table, k, axis=2)[..., 0]
        r = xp.argmax(where(free & ~gone, abs(column), 0.0), axis=-1, keepdims=True)
        pivot = pick(column, r)
        usable = pick(free & ~gone, r) & xp.take(free, k, axis=1)
        usable = usable & (abs(pivot) > by_precision(table, 1e-10, 1e-5))
        # Equation r is used up, and row k moves to its place: it is an equation too.
        row = take_along(table, r[:, :, None], 1)
        moved = usable & (index == r)
        table = where(moved[:, :, None], xp.take(table, k, axis=1), table)
        column = where(moved, xp.take(column, k, axis=1), column)
        table = table - where(usable, column / pivot, 0.0)[:, :, None] * row
        return table, gone | (usable & here), k + 1

    first = xp.argmin(index, axis=0, keepdims=True)
    table, gone, _ = repeat(n, step, (table, free & False, first))
    return table, gone
