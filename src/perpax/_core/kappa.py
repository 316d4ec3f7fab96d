"""Local κ: what one direction reveals about the handicap of M."""

from __future__ import annotations

import math

from perpax._arrays.ops import Array, eps, maximum, namespace, where


def kappa_of(products: Array) -> Array:
    """−Σp / (4 Σp⁺) for p = d · (Md). It is infinite if d shows that M is not sufficient."""
    xp = namespace(products)  # its sum is differentiable, which `local_kappa` should be
    whole, positive = (xp.sum(p, axis=-1, keepdims=True) for p in (products, maximum(products, 0)))
    degenerate = where(whole < 0, math.inf, 0 * whole)
    return where(positive > 0, -whole / (4 * where(positive > 0, positive, 1.0)), degenerate)


def rounded_up(d: Array, Md: Array, absolute: Array) -> Array:
    """An upper bound on the exact d · (Md), given |M||d|. A κ taken from it is not noise."""
    return d * Md + 4 * eps(d) * abs(d) * absolute
