"""Where a path of Lemke's method sets out: s = Mx + q + t·cover, with t large enough."""

from __future__ import annotations

from typing import NamedTuple

from perpax._arrays.control import if_any, look_up
from perpax._arrays.kinds import Array, Mask, PerProblem, Vector
from perpax._arrays.ops import (
    by_precision,
    eps,
    isfinite,
    max_norm,
    maximum,
    minimum,
    pick,
    positive_or,
    pseudo_random,
    select,
    where,
)
from perpax._auto.pivoting.tableau import Tableau
from perpax._core.bounds import Box
from perpax._core.problem import Problem


class Cover(NamedTuple):
    """One way to set out."""

    nudge: Array  # what breaks ties, in units of rounding
    uneven: Array = False  # whether its entries vary at random
    raw: Array = False  # whether it is in the caller's units instead of balanced ones
    reduced: Array = False  # whether it is balanced for the first basis instead of for M


COVERS = (
    Cover(1e5),
    Cover(1e8, uneven=True),
    Cover(1e3, raw=True),
    Cover(1e4, reduced=True),
    Cover(1e6, uneven=True, raw=True),
    Cover(1e10, uneven=True),
)
_COVER_TABLE = [float(field) for cover in COVERS for field in cover]  # as native code reads it
_SINGLE_EXPONENT = (
    0.35  # float32 has few digits to spare, so its nudges are this power of float64's
)
_BASIS_ROUNDINGS = 8  # how many units of rounding a basic variable may be off by


class Covering(NamedTuple):
    """Row `number` of `COVERS`, for a tableau whose labels have these weights."""

    problem: Problem
    weights: Vector
    number: PerProblem
    first: Mask  # whether this is the first round

    def raised(self, tableau: Tableau, on: Mask, rises: Mask) -> tuple[Tableau, PerProblem]:
        """Where `on`, the tableau with t so high that every basic variable is in range, and that t.

        Where t does not rise, only the ties are broken.
        """
        values, (low, high) = tableau.values, tableau.limits(self.problem.bounds)
        inwards = _away_from_nearer_end(values, low, high)
        miss = maximum(maximum(low - values, values - high), 0)
        cover = self._cover(tableau)
        top = 2 * max_norm(miss / cover)
        column = inwards * _short_of_far_end(cover, miss, high - low, top)
        nudge = inwards * self._tie_breaker(tableau, top * cover, high - low, on)
        moved = values + nudge + where(rises, top, 0.0) * column
        return tableau.with_t(column, on)._replace(values=select(on, moved, values)), top

    def _cover(self, tableau: Tableau) -> Vector:
        """How fast each basic variable grows with t: by Lemke's ones, in balanced units."""
        kind = look_up(COVERS, self.number)
        cover = where(kind.raw & self.first, 1.0, 1 / pick(self.weights, tableau.basic))
        if isinstance(self.problem.bounds, Box):
            reduced = positive_or(self._row_sums(tableau), cover)
            cover = where(kind.reduced & self.first, reduced, cover)
        return cover * where(kind.uneven, pseudo_random(cover, self.number) ** 3, 1.0)

    def _row_sums(self, tableau: Tableau) -> Vector:
        """How far each basic variable can move if every nonbasic x moves by one balanced unit."""
        is_x = tableau.nonbasic < tableau.n
        moves = where(is_x, 1 / pick(self.weights, tableau.nonbasic), 0.0)
        return (abs(tableau.entries) @ moves[:, :, None])[..., 0]

    def _tie_breaker(self, tableau: Tableau, rise: Vector, width: Vector, on: Mask) -> Vector:
        """A generic nudge removes ties, as the lexicographic rule does, but survives rounding."""
        units = look_up(COVERS, self.number).nudge
        nudge = eps(rise) * by_precision(rise, units, units**_SINGLE_EXPONENT) * rise
        nudge = nudge + if_any(on & ~self.first, lambda: self._rounding(tableau), 0 * rise)
        return minimum(nudge * pseudo_random(rise, self.number + 0.5), width / 8)

    def _rounding(self, tableau: Tableau) -> Vector:
        """In each basic variable. What a later round mends is so small that this could undo it."""
        n, weights = tableau.n, pick(self.weights, tableau.basic)
        terms = self.problem.times(abs(tableau.point()), absolute=True) * self.weights[:, n:-1]
        return _BASIS_ROUNDINGS * eps(terms) * pick(terms, tableau.basic % n) / weights


def _away_from_nearer_end(values: Vector, low: Vector, high: Vector) -> Vector:
    """1 or −1, and 0 for a variable whose range has no end."""
    side = where(values - low <= high - values, 1.0, -1 + 0 * values)
    return where(isfinite(low) | isfinite(high), side, 0.0)


def _short_of_far_end(cover: Vector, miss: Vector, width: Vector, top: PerProblem) -> Vector:
    """In a narrow range, t must not push a variable out at the other end."""
    return minimum(cover, (miss + width / 4) / positive_or(top, 1.0))
