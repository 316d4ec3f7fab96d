"""The local κ of a direction d, which is a lower bound on the handicap of M.

M is P*(κ) if (1 + 4κ) Σp⁺ + Σp⁻ ≥ 0 for every d, where p is the entrywise product of d and Md. The
local κ is the value at which one d satisfies that with equality.
"""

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
    total,
    where,
)


def kappa_of(products: Vector) -> PerProblem:
    """−Σp / (4 Σp⁺) for p = d · (Md). It is infinite if d shows that M is not sufficient."""
    whole, positive = total(products), total(maximum(products, 0))
    without_positive = where(whole < 0, math.inf, whole)  # otherwise the sum is zero or NaN
    return where(positive > 0, -whole / (4 * positive_or(positive, 1.0)), without_positive)


def rounded_up(d: Vector, Md: Vector, absolute: Vector) -> PerProblem:
    """Md plus a bound on its rounding error, so that d · (Md) is no less than its exact value.

    `absolute` is |M||d|.
    """
    return Md + 4 * eps(d) * namespace(d).sign(d) * absolute


def kappa_along(d: Vector, Md: Vector) -> PerProblem:
    """The local κ of a direction d, given Md, for each problem.

    Both vectors are normalised first, so it cannot overflow. It is infinite only if the signs of d
    and Md show that M is not sufficient.
    """
    xp = namespace(d)
    signs = xp.sign(d) * xp.sign(Md)
    kappa = kappa_of(d / positive_or(max_norm(d), 1.0) * (Md / positive_or(max_norm(Md), 1.0)))
    refutes = every((signs <= 0) & isfinite(Md)) & some(signs < 0)
    return where(refutes, math.inf, minimum(kappa, float(xp.finfo(d.dtype).max)))
