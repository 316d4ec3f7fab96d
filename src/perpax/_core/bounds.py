"""The bounds on x.

An interior-point method keeps a gap and a dual for each side of each variable. The orthant has one
side, so there the gaps are x and the duals are s. A box has two, stored end to end, and a side that
is absent holds gap 1 and dual 0.
"""

from __future__ import annotations

import math

from perpax._arrays.kinds import Mask, PerProblem, Vector
from perpax._arrays.ops import (
    clip,
    full,
    isfinite,
    join,
    maximum,
    minimum,
    namespace,
    record,
    total,
    where,
)


@record
class Orthant:
    """x ≥ 0."""

    def limits(self, x: Vector) -> tuple[Vector, Vector]:
        return full(x, x.shape, 0), full(x, x.shape, math.inf)

    def project(self, x: Vector) -> Vector:
        return maximum(x, 0)

    def movable(self, x: Vector) -> Mask:
        """The variables whose bounds differ."""
        return full(x, x.shape, True, namespace(x).bool)

    def at_bound(self, x: Vector) -> Mask:
        """The variables that lie on a bound."""
        return x <= 0

    def gaps(self, x: Vector) -> Vector:
        return x

    def on_finite_sides(self, v: Vector, absent: float = 0) -> Vector:
        """`v` on the sides that exist."""
        return v

    def mean(self, v: Vector) -> PerProblem:
        return total(v) / v.shape[-1]

    def to_sides(self, v: Vector) -> Vector:
        """A value for each variable, repeated on its sides."""
        return v

    def gap_change(self, dx: Vector) -> Vector:
        """The change in the gaps."""
        return dx

    def net(self, v: Vector) -> Vector:
        """Lower sides minus upper sides: the transpose of `spread`."""
        return v

    def sum_of_sides(self, v: Vector) -> Vector:
        """Lower sides plus upper sides."""
        return v

    def residual(self, x: Vector, s: Vector, gap_factor: Vector | float) -> Vector:
        """The natural residual, in the units of s. It is zero exactly at a solution."""
        return minimum(gap_factor * x, s)

    def guess_active_set(
        self, x: Vector, s: Vector, gap_factor: Vector | float
    ) -> tuple[Mask, Vector]:
        """Which variables look strictly inside, and the bound of the others (else zero)."""
        return gap_factor * x > s, full(x, x.shape, 0)

    def nearest(self, x: Vector, s: Vector, w: Vector) -> tuple[Vector, Vector]:
        """The gap and dual on the nearer side, given that the product on the other side is w."""
        return x, s

    def inside(self, x: Vector, margin: Vector | float) -> Vector:
        """The nearest point at least `margin` from the bounds, as far as they leave room."""
        return maximum(x, margin)

    def scaled(self, unit: Vector) -> Orthant:
        return self


@record
class Box:
    """lower ≤ x ≤ upper. The methods are those of `Orthant`."""

    lower: Vector
    upper: Vector

    def limits(self, x: Vector) -> tuple[Vector, Vector]:
        zero = full(x, x.shape, 0)
        return self.lower + zero, self.upper + zero

    def project(self, x: Vector) -> Vector:
        return clip(x, self.lower, self.upper)

    def movable(self, x: Vector) -> Mask:
        lower, upper = self.limits(x)
        return lower < upper

    def at_bound(self, x: Vector) -> Mask:
        return (x <= self.lower) | (x >= self.upper)

    def gaps(self, x: Vector) -> Vector:
        return self.on_finite_sides(join(x - self.lower, self.upper - x), 1)

    def on_finite_sides(self, v: Vector, absent: float = 0) -> Vector:
        apart = self.lower < self.upper
        return where(join(apart & isfinite(self.lower), apart & isfinite(self.upper)), v, absent)

    def mean(self, v: Vector) -> PerProblem:
        return total(self.on_finite_sides(v)) / maximum(
            total(self.on_finite_sides(full(v, v.shape, 1))), 1
        )

    def to_sides(self, v: Vector) -> Vector:
        return self.on_finite_sides(join(v, v))

    def gap_change(self, dx: Vector) -> Vector:
        return self.on_finite_sides(join(dx, -dx))

    def net(self, v: Vector) -> Vector:
        n = self.lower.shape[-1]
        return v[:, :n] - v[:, n:]

    def sum_of_sides(self, v: Vector) -> Vector:
        n = self.lower.shape[-1]
        return v[:, :n] + v[:, n:]

    def residual(self, x: Vector, s: Vector, gap_factor: Vector | float) -> Vector:
        return clip(s, gap_factor * (x - self.upper), gap_factor * (x - self.lower))

    def guess_active_set(
        self, x: Vector, s: Vector, gap_factor: Vector | float
    ) -> tuple[Mask, Vector]:
        low = (gap_factor * (x - self.lower) <= s) | (self.lower == self.upper)
        high = gap_factor * (x - self.upper) >= s
        return ~(low | high), where(low, self.lower, where(high, self.upper, 0.0))

    def nearest(self, x: Vector, s: Vector, w: Vector) -> tuple[Vector, Vector]:
        below, above = x - self.lower, self.upper - x
        far = maximum(below, above)
        return minimum(below, above), where(below <= above, s, -s) + where(far > 0, w / far, 0.0)

    def inside(self, x: Vector, margin: Vector | float) -> Vector:
        margin = minimum((self.upper - self.lower) / 4, margin)
        return clip(x, self.lower + margin, self.upper - margin)

    def scaled(self, unit: Vector) -> Box:
        return Box(self.lower / unit, self.upper / unit)


Bounds = Orthant | Box
