"""The bounds on x, as an interior-point method sees them.

Each finite bound of a variable is a side. A side has a gap, which is the distance of x from that
bound, and a dual variable. The orthant x ≥ 0 has one side for each variable, so its gaps are x and
its duals are s. A box has two: a vector of sides holds all the lower ones and then all the upper
ones. The side of an infinite bound has the gap 1 and the dual 0.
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
    """The bounds x ≥ 0. `Box` has the same methods."""

    def limits(self, x: Vector) -> tuple[Vector, Vector]:
        """The lower and the upper bounds, in the shape of x."""
        return full(x, x.shape, 0), full(x, x.shape, math.inf)

    def project(self, x: Vector) -> Vector:
        return maximum(x, 0)

    def movable(self, x: Vector) -> Mask:
        """The variables whose lower bound is below their upper bound."""
        return full(x, x.shape, True, namespace(x).bool)

    def at_bound(self, x: Vector) -> Mask:
        """The variables that lie on a bound."""
        return x <= 0

    def gaps(self, x: Vector) -> Vector:
        return x

    def on_finite_sides(self, v: Vector, absent: float = 0) -> Vector:
        """`v` on the sides of finite bounds, and `absent` on the others."""
        return v

    def mean(self, v: Vector) -> PerProblem:
        """The mean of `v` over the sides of finite bounds."""
        return total(v) / v.shape[-1]

    def to_sides(self, v: Vector) -> Vector:
        """From a value for each variable to the same value on each of its sides."""
        return v

    def gap_change(self, dx: Vector) -> Vector:
        """The change in the gaps if x changes by dx."""
        return dx

    def net(self, v: Vector) -> Vector:
        """For each variable, its lower side minus its upper side.

        Applied to the duals, this gives s.
        """
        return v

    def sum_of_sides(self, v: Vector) -> Vector:
        """For each variable, its lower side plus its upper side."""
        return v

    def residual(self, x: Vector, s: Vector, gap_factor: Vector | float) -> Vector:
        """The natural residual, in the units of s. It is zero exactly at a solution."""
        return minimum(gap_factor * x, s)

    def guess_active_set(
        self, x: Vector, s: Vector, gap_factor: Vector | float
    ) -> tuple[Mask, Vector]:
        """Which variables appear to be strictly between their bounds; and for each of the others,
        the bound that it is on.
        """
        return gap_factor * x > s, full(x, x.shape, 0)

    def nearest(self, x: Vector, s: Vector, w: Vector) -> tuple[Vector, Vector]:
        """The gap and dual on the nearer side, given that the product on the other side is w."""
        return x, s

    def inside(self, x: Vector, margin: Vector | float) -> Vector:
        """The nearest point that is at least `margin` from the bounds.

        A narrow box gets a smaller margin.
        """
        return maximum(x, margin)

    def scaled(self, unit: Vector) -> Orthant:
        """The bounds on x / unit."""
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
