"""What Newton's method needs when F is nonlinear."""

from __future__ import annotations

from perpax._arrays.control import while_any
from perpax._arrays.ops import (
    Array,
    dot,
    eps,
    every,
    isfinite,
    max_norm,
    minimum,
    norm,
    per_problem,
    positive_or,
    where,
)
from perpax._core.newton import Newton
from perpax._core.problem import Problem
from perpax._core.search import halve_until


def convexifying_shift(
    linear: Problem, gap: Array, s: Array, r: Array, a: Array, shift: Array
) -> Array:
    """Raise `shift` until the Newton matrix curves upwards along the step.

    Where F is a gradient, this turns the iteration away from maxima and saddle points.
    """
    d = linear.bounds.add(s / gap)

    def trial(search: tuple[Array, Array]) -> tuple[Array, Array]:
        bent, extra = search
        newton = Newton(linear.but(live=bent), gap, s, shift + linear.primal_part(extra + 0 * d))
        dz, _ = newton(r, a)
        need = -dot(dz, linear.times(dz) + d * dz) / positive_or(
            dot(dz, linear.primal_part(dz)), 1.0
        )
        bent = bent & (need > 0.75 * extra + 1e3 * eps(d)) & (extra < 1e12)
        return bent, where(bent, extra + 2 * need, extra)

    _, extra = while_any(lambda search: search[0], trial, (linear.live, per_problem(d, 0)))
    return shift + linear.primal_part(extra + 0 * d)


def trusted_step(
    problem: Problem,
    linear: Problem,
    newton: Newton,
    z: Array,
    value: Array,
    dz: Array,
    alpha: Array,
    downhill: Array,
) -> Array:
    """Shorten the step until F is defined at its end and has not strayed far from its tangent."""
    slope, dx = linear.times(dz), problem.primal_part(dz)
    descent = dot(dz, slope + newton.d * dz)
    noise = 1e3 * eps(z) * norm(z)

    def accept(alpha: Array) -> Array:
        miss = problem.value(z + alpha * dz) - value - alpha * slope
        # Deuflhard's test: the correction for the miss is shorter than the step.
        contracts = norm(problem.primal_part(newton.solve(miss))) <= 0.75 * alpha * norm(dx) + noise
        # Along a gradient it is enough not to overshoot the lowest point by much.
        descends = downhill & (dot(dz, miss) <= (1.5 - alpha) * descent) & (descent > 0)
        return every(isfinite(miss)) & (contracts | descends)

    reach = 10 * (1 + max_norm(problem.primal_part(z))) / max_norm(dx)
    return halve_until(accept, minimum(alpha, reach), problem.live)
