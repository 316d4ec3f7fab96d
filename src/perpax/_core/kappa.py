"""Local κ: what one direction reveals about the handicap of M."""

from __future__ import annotations

import math

from perpax._arrays.kinds import PerProblem, Vector
from perpax._arrays.ops import (
    eps,
    every,
    isfinite,
    max_norm,
    maximum,
    minimum,
    namespace,
    positive_or,
    some,
    where,
)


def kappa_of(products: Vector) -> PerProblem:
    """−Σp / (4 Σp⁺) for p = d · (Md). It is infinite if d shows that M is not sufficient."""
    xp = namespace(products)  # its sum is differentiable, which `local_kappa` should be
    whole, positive = (xp.sum(p, axis=-1, keepdims=True) for p in (products, maximum(products, 0)))
    degenerate = where(whole < 0, math.inf, 0 * whole)
    return where(positive > 0, -whole / (4 * where(positive > 0, positive, 1.0)), degenerate)


def rounded_up(d: Vector, Md: Vector, absolute: Vector) -> PerProblem:
    """Md, moved so that d · (Md) bounds the exact products from above, given |M||d|."""
    return Md + 4 * eps(d) * namespace(d).sign(d) * absolute


def kappa_along(d: Vector, Md: Vector) -> PerProblem:
    """The local κ of a direction d, given Md, for each problem.

    It is safe from overflow: only signs that show M not to be sufficient can make it infinite.
    """
    xp = namespace(d)
    signs = xp.sign(d) * xp.sign(Md)
    kappa = kappa_of(d / positive_or(max_norm(d), 1.0) * (Md / positive_or(max_norm(Md), 1.0)))
    refutes = every((signs <= 0) & isfinite(Md)) & some(signs < 0)
    return where(refutes, math.inf, minimum(kappa, float(xp.finfo(d.dtype).max)))
