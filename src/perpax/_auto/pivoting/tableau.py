"""The tableau of s = Mx + q + t·cover, and the exchange of two of its variables.

With n pairs, xᵢ has the label i, sᵢ has n + i, and the artificial variable t has 2n. Entries stay
in the caller's units, and only comparisons are scaled. `_native/first_stage/tableau.h` does the
same in C++.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from perpax._arrays.kinds import Array, Mask, PerProblem, Vector
from perpax._arrays.ops import (
    arange,
    arg_greatest,
    full,
    join,
    per_problem,
    pick,
    positive_or,
    some,
    take_along,
    total,
    where,
    zeros_like,
)
from perpax._core.bounds import Bounds, Orthant
from perpax._core.problem import Problem


class Tableau(NamedTuple):
    """basic = values + entries · (the change in nonbasic)."""

    entries: Array  # (batch, n, n + 1)
    values: Vector
    basic: Vector  # the label of each row
    nonbasic: Vector  # the label of each column
    nonbasic_x: Vector  # where each x lies while it is not basic

    @staticmethod
    def of(M: Array, q: Vector, nonbasic_x: Vector) -> Tableau:
        """With every s basic. Its values are right if `nonbasic_x` is zero."""
        n, zero = nonbasic_x.shape[-1], zeros_like(nonbasic_x)
        label = zeros_like(arg_greatest(nonbasic_x))  # of the type that this library indexes with
        label = label + arange(nonbasic_x, n + 1, label.dtype)
        nonbasic = where(label == n, 2 * n, label)
        return Tableau(join(M, zero[:, :, None]), q, n + label[:, :n], nonbasic, nonbasic_x)

    @property
    def n(self) -> int:
        return int(self.values.shape[-1])

    @property
    def t(self) -> int:
        return 2 * self.n

    def with_t(self, column: Vector, on: Mask) -> Tableau:
        """With `column` as the covering vector, for the problems in `on`."""
        here = (on & (self.nonbasic == self.t))[:, None, :]
        return self._replace(entries=where(here, column[:, :, None], self.entries))

    def row(self, r: PerProblem) -> Vector:
        return take_along(self.entries, r[:, :, None], 1)[:, 0, :]

    def column(self, label: PerProblem) -> Vector:
        return take_along(self.entries, arg_greatest(self.nonbasic == label)[:, None, :], 2)[..., 0]

    def partner(self, label: PerProblem) -> PerProblem:
        return (label + self.n) % (2 * self.n)

    def is_basic(self) -> Mask:
        """Which of the variables x are basic."""
        return some(self.basic[:, None, :] == arange(self.basic, self.n)[:, None])[..., 0]

    def point(self) -> Vector:
        return by_label(self.values, self.basic, self.nonbasic_x)

    def limits(self, bounds: Bounds) -> tuple[Vector, Vector]:
        """The range of each basic variable. The sign of s depends on where its x lies."""
        lower, upper = bounds.limits(self.nonbasic_x)
        if isinstance(bounds, Orthant):
            return lower, upper
        zero, movable = zeros_like(self.nonbasic_x), lower < upper
        low = join(lower, where(movable & (self.nonbasic_x == lower), zero, -math.inf), zero[:, :1])
        high = where(movable & (self.nonbasic_x == upper), zero, math.inf)
        return pick(low, self.basic), pick(join(upper, high, zero[:, :1] + math.inf), self.basic)

    def refined(self, problem: Problem, x: Vector) -> Tableau:
        """Recompute the basic variables at t = 0, by one step of iterative refinement from the
        point x.
        """
        s, zero = problem.value(x), full(x, (1, 1), 0)
        residual = pick(join(zeros_like(x), s, zero), self.nonbasic)
        values = pick(join(x, s, zero), self.basic) - (self.entries @ residual[:, :, None])[..., 0]
        return self._replace(values=values)

    def exchanged(
        self, label: PerProblem, column: Vector, r: PerProblem, value: PerProblem | float, on: Mask
    ) -> Tableau:
        """For the problems in `on`, pivot the variable `label` into row r.

        It has this `column` and this `value`.
        """
        in_row, in_column = (arange(r, self.n) == r) & on, (self.nonbasic == label) & on
        factors = where(on, where(in_row, 1.0, column) / pick(column, r), 0.0)
        row = where(in_column, 1.0, -self.row(r))
        entries = where(in_row[:, :, None] | in_column[:, None, :], 0.0, self.entries)
        return self._replace(
            entries=entries + factors[:, :, None] * row[:, None, :],
            values=where(in_row, value, self.values),
            basic=where(in_row, label, self.basic),
            nonbasic=where(in_column, pick(self.basic, r), self.nonbasic),
        )


def by_label(values: Vector, labels: Vector, otherwise: Vector) -> Vector:
    """The vector whose entry i is the value labelled i, if there is one."""
    match = labels[:, None, :] == arange(labels, otherwise.shape[-1])[:, None]
    return where(
        some(match)[..., 0], total(where(match, values[:, None, :], 0.0))[..., 0], otherwise
    )


def label_weights(problem: Problem) -> Vector:
    """For each label, the factor that takes its variable to scaled units, in which M is
    equilibrated.
    """
    columns = full(problem.q, problem.q.shape, 1)
    # With constraints, a first sweep scales M alone. Otherwise large rows of A would dominate it.
    sweeps = [problem.is_primal(), columns > 0] if problem.primal < problem.n else [columns > 0]
    for mask in sweeps:
        rows = 1 / positive_or(problem.times(where(mask, columns, 0.0), absolute=True), 1.0)
        sums = problem.times(where(mask, rows, 0.0), transposed=True, absolute=True)
        columns = where(mask, 1 / positive_or(sums, 1.0), 0.0)
    return join(1 / columns, rows, per_problem(rows, 1))
