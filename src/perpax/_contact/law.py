"""Coulomb's law as an equation F(r, u) = 0 between a contact's force r and its velocity u.

It is Alart and Curnier's, from *A mixed formulation for frictional contact problems prone to Newton
like solution methods*. With z = r − ρu for any ρ > 0, the normal force is max(z_N, 0), and friction
is the point nearest to z_T in the disc of μ times that radius.
"""

from __future__ import annotations

from typing import NamedTuple

from perpax._arrays.kinds import Array, Vector
from perpax._arrays.ops import constant, maximum, namespace, sqrt, where


class Parts(NamedTuple):
    """A vector by its three components, each of shape (batch, contacts)."""

    normal: Array
    first: Array
    second: Array

    @staticmethod
    def of(v: Array) -> Parts:
        v = namespace(v).reshape(v, (v.shape[0], -1, 3))
        return Parts(v[..., 0], v[..., 1], v[..., 2])

    def joined(self) -> Array:
        xp = namespace(self.normal)
        v = xp.stack(xp.broadcast_arrays(*self), axis=-1)
        return xp.reshape(v, (v.shape[0], -1))


def for_each_row(a: Array) -> Array:
    """One number for each contact, as one for each of its rows."""
    xp = namespace(a)
    return xp.reshape(xp.stack([a, a, a], axis=-1), (*a.shape[:-1], 3 * a.shape[-1]))


class Projection:
    """The force that the law asks for at z, and its derivative in z.

    A contact within `tie` of touching counts as touching, and so for sticking.
    """

    def __init__(self, z: Vector, mu: Array, tie: Array = 0.0) -> None:
        self.z, self.mu = Parts.of(z), mu
        normal, first, second = self.z
        self.touches = normal > -tie
        self.pressure = where(self.touches, normal, 0.0)
        squared, radius = first * first + second * second, mu * self.pressure
        self.sticks = self.touches & (mu > 0) & (sqrt(constant(squared)) <= radius + tie)
        self.length = sqrt(where(self.sticks | (squared == 0), 1.0, squared))
        self.share = where(self.sticks, 1.0, radius / self.length)

    def force(self) -> Array:
        return Parts(self.pressure, self.share * self.z.first, self.share * self.z.second).joined()

    def columns(self) -> tuple[Array, Array, Array]:
        """Entry i of column k is the derivative of force i in component k of its own contact."""
        a, b = (where(self.sticks, 0.0, part / self.length) for part in self.z[1:])
        zero, share = 0 * a, self.share
        on = where(self.touches, 1 + zero, 0.0)
        return (
            Parts(on, on * self.mu * a, on * self.mu * b).joined(),
            Parts(zero, share * (1 - a * a), -share * a * b).joined(),
            Parts(zero, -share * a * b, share * (1 - b * b)).joined(),
        )


def largest(v: Array) -> Array:
    """Of each contact's three entries."""
    normal, first, second = Parts.of(v)
    return maximum(normal, maximum(first, second))
