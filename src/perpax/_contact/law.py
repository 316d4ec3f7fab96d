"""Coulomb's law as an equation F(r, u) = 0 between a contact's force r and its velocity u.

It is Alart and Curnier's, from *A mixed formulation for frictional contact problems prone to Newton
like solution methods*. With z = r − ρu for any ρ > 0, the normal force is max(z_N, 0), and friction
is the point nearest to z_T in the disc of μ times that radius. A joint's force is z itself.
"""

from __future__ import annotations

from collections.abc import Sequence

from perpax._arrays.kinds import Array, Vector
from perpax._arrays.ops import cast, full, sqrt, stop_gradient, where
from perpax._contact.layout import Blocks, Layout


def inner(a: Sequence[Array], b: Sequence[Array]) -> Array:
    """The inner product at each contact, of two vectors that are given by their components."""
    return sum((x * y for x, y in zip(a[1:], b[1:], strict=True)), a[0] * b[0])


class Projection:
    """The force that the law asks for at z, and its derivative in z.

    A contact within `tie` of touching counts as touching, and so for sticking.
    """

    def __init__(self, layout: Layout, z: Vector, mu: Array, tie: Array = 0.0) -> None:
        self.layout, self.mu = layout, mu
        normal, *self.tangents = layout.split(z)
        self.touches = (normal > -tie) | layout.is_joint(z) if layout.joints else normal > -tie
        self.pressure = where(self.touches, normal, 0.0)
        squared, radius = inner(self.tangents, self.tangents), mu * self.pressure
        self.sticks = self.touches & (mu > 0) & (sqrt(stop_gradient(squared)) <= radius + tie)
        self.length = sqrt(where(self.sticks | (squared == 0), 1.0, squared))
        self.share = where(self.sticks, 1.0, radius / self.length)  # of z_T that friction keeps

    def force(self) -> Array:
        return self.layout.join([self.pressure, *(self.share * t for t in self.tangents)])

    def derivative(self) -> Blocks:
        direction = [where(self.sticks, 0.0, t / self.length) for t in self.tangents]
        touches, zero = cast(self.touches, self.share), full(self.share, self.share.shape, 0)
        rows = [[touches, *[zero] * len(direction)]]
        for i, a in enumerate(direction):
            across = [self.share * (float(i == k) - a * b) for k, b in enumerate(direction)]
            rows.append([touches * self.mu * a, *across])
        return rows
