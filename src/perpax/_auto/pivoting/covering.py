"""Lemke's covering vector, and the start of a path: s = Mx + q + t·cover, with t so large that s is
feasible.
"""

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
    ones_like,
    pick,
    positive_or,
    pseudo_random,
    select,
    where,
    zeros_like,
)
from perpax._auto.pivoting.tableau import Tableau
from perpax._core.bounds import Box
from perpax._core.problem import Problem


class Cover(NamedTuple):
    """One choice of covering vector. Different choices give different paths."""

    perturbation: Array  # the size of the perturbation that breaks ties, in units of rounding
    uneven: Array = False  # whether its entries are pseudo-random
    raw: Array = False  # whether it is a vector of ones in the caller's units, and not scaled ones
    reduced: Array = False  # whether it is scaled for the first basis, and not for M


COVERS = (
    Cover(1e5),
    Cover(1e8, uneven=True),
    Cover(1e3, raw=True),
    Cover(1e4, reduced=True),
    Cover(1e6, uneven=True, raw=True),
    Cover(1e10, uneven=True),
)
_COVER_TABLE = [float(field) for cover in COVERS for field in cover]  # as native code reads it
# float32 has few digits to spare, so its perturbations are those of float64 raised to this power.
_SINGLE_EXPONENT = 0.35
_BASIS_ROUNDINGS = 8  # the error of a basic variable, in units of rounding in its row's terms


class Covering(NamedTuple):
    """Row `number` of `COVERS`, for a tableau whose variables are scaled by `weights`."""

    problem: Problem
    weights: Vector
    number: PerProblem
    first: Mask  # whether this is the first round

    def raised(self, tableau: Tableau, on: Mask, rises: Mask) -> tuple[Tableau, PerProblem]:
        """The tableau with t so large that every basic variable is within its range, and that t.

        Only the problems in `on` change. Where `rises` is false, t stays at zero and only the ties
        are broken.
        """
        values, (low, high) = tableau.values, tableau.limits(self.problem.bounds)
        inwards = _away_from_nearer_end(values, low, high)
        violation = maximum(maximum(low - values, values - high), 0)
        cover = self._cover(tableau)
        first_t = 2 * max_norm(violation / cover)
        column = inwards * _short_of_far_end(cover, violation, high - low, first_t)
        perturbation = inwards * self._tie_breaker(tableau, first_t * cover, high - low, on)
        moved = values + perturbation + where(rises, first_t, 0.0) * column
        return tableau.with_t(column, on)._replace(values=select(on, moved, values)), first_t

    def _cover(self, tableau: Tableau) -> Vector:
        """How fast each basic variable grows with t.

        Lemke's usual choice is a vector of ones, here in scaled units.
        """
        kind = look_up(COVERS, self.number)
        cover = where(kind.raw & self.first, 1.0, 1 / pick(self.weights, tableau.basic))
        if isinstance(self.problem.bounds, Box):
            reduced = positive_or(self._row_sums(tableau), cover)
            cover = where(kind.reduced & self.first, reduced, cover)
        return cover * where(kind.uneven, pseudo_random(cover, self.number) ** 3, 1.0)

    def _row_sums(self, tableau: Tableau) -> Vector:
        """How far each basic variable can move if every nonbasic x moves by one scaled unit."""
        is_x = tableau.nonbasic < tableau.n
        moves = where(is_x, 1 / pick(self.weights, tableau.nonbasic), 0.0)
        return (abs(tableau.entries) @ moves[:, :, None])[..., 0]

    def _tie_breaker(self, tableau: Tableau, size: Vector, width: Vector, on: Mask) -> Vector:
        """A pseudo-random perturbation of q.

        It prevents cycling as the lexicographic rule does, but is robust to rounding.
        """
        units = look_up(COVERS, self.number).perturbation
        perturbation = eps(size) * by_precision(size, units, units**_SINGLE_EXPONENT) * size
        perturbation = perturbation + if_any(
            on & ~self.first, lambda: self._rounding(tableau), zeros_like(size)
        )
        return minimum(perturbation * pseudo_random(size, self.number + 0.5), width / 8)

    def _rounding(self, tableau: Tableau) -> Vector:
        """The rounding error of each basic variable.

        A later round corrects errors so small that its perturbation must exceed this.
        """
        n, weights = tableau.n, pick(self.weights, tableau.basic)
        terms = self.problem.times(abs(tableau.point()), absolute=True) * self.weights[:, n:-1]
        return _BASIS_ROUNDINGS * eps(terms) * pick(terms, tableau.basic % n) / weights


def _away_from_nearer_end(values: Vector, low: Vector, high: Vector) -> Vector:
    """1 or −1, and 0 for a variable whose range has no end."""
    side = where(values - low <= high - values, 1.0, -ones_like(values))
    return where(isfinite(low) | isfinite(high), side, 0.0)


def _short_of_far_end(
    cover: Vector, violation: Vector, width: Vector, first_t: PerProblem
) -> Vector:
    """In a narrow range, t must not push a variable out at the other end."""
    return minimum(cover, (violation + width / 4) / positive_or(first_t, 1.0))
