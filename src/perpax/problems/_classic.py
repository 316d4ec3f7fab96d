"""LCPs that are given by a formula."""

from __future__ import annotations

import numbers

import numpy as np
import scipy.sparse as sp

from perpax._arrays.kinds import Array


def check_size(n: int, least: int = 0) -> None:
    if not isinstance(n, numbers.Integral):
        raise TypeError(f"n must be a whole number, not {n!r}")
    if n < least:
        raise ValueError(f"n must be at least {least}, not {n}")


def csizmadia(n: int) -> tuple[Array, Array]:
    """Ones on the diagonal and −1 below: a P-matrix with handicap 2^(2n−8) − 1/4.

    q = e − Me, so x = s = e is feasible and central. The solution is x = 0.
    """
    check_size(n)
    return np.eye(n) - np.tri(n, k=-1), np.arange(n, dtype=float)


def murty(n: int) -> tuple[Array, Array]:
    """Ones on the diagonal and twos above, q = −e. Pivoting can need 2ⁿ steps to reach x = eₙ."""
    check_size(n)
    return np.eye(n) + 2 * np.tri(n, k=-1).T, -np.ones(n)


def fathi(n: int) -> tuple[Array, Array]:
    """The positive definite UᵀU for Murty's U, with q = −e. The solution is x = e₁."""
    U, q = murty(n)
    return U.T @ U, q


def lcp01() -> tuple[Array, Array]:
    """A monotone, nonsymmetric 4 × 4 problem whose solution is (2.5, 0.5, 0, 2.5)."""
    M = [[2, 1, 1, 1], [1, 2, 0, 1], [1, 0, 1, 2], [-1, -1, -2, 0]]
    return np.array(M, dtype=float), np.array([-8.0, -6, -4, 3])


def lcp02() -> tuple[Array, Array]:
    """Fathi's matrix of size 10, with a q whose solution is e₆/3."""
    return fathi(10)[0], np.array([1.0, 5, 3, 6, 1, -7, 1, 8, 9, 1])


def obstacle(side: int, wind: float = 0.0) -> tuple[Array, Array]:
    """A membrane over a dome on a `side` × `side` grid. M is SciPy sparse.

    The membrane u is fixed at zero around the unit square, and x = u − dome is its clearance.
    `wind` adds upwinded convection, which makes M nonsymmetric.
    """
    check_size(side, 1)
    h = 1 / (side + 1)
    drift = wind * h
    line = sp.diags_array(
        [-1 - max(drift, 0.0), 2 + abs(drift), -1 + min(drift, 0.0)],
        offsets=[-1, 0, 1],
        shape=(side, side),
    )
    M = sp.csr_array(sp.kronsum(line, line))
    t = np.linspace(h, 1 - h, side) - 0.5
    dome = 0.25 - 2 * (t[:, None] ** 2 + t**2)
    return M, M @ dome.ravel()
