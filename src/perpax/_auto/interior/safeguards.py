"""What Newton's method needs when F is nonlinear."""

from __future__ import annotations

from typing import NamedTuple

from perpax._arrays.control import while_any
from perpax._arrays.kinds import Array, Mask, PerProblem, Vector
from perpax._arrays.ops import (
    by_precision,
    cast,
    dot,
    eps,
    every,
    isfinite,
    max_norm,
    minimum,
    norm,
    per_problem,
    pseudo_random,
    pseudo_random_signed,
    reciprocal,
    sqrt,
    where,
)
from perpax._core.newton import Newton
from perpax._core.problem import Problem
from perpax._core.search import halve_until

_SYMMETRY = 1e-5, 1e-2  # relative, in float64 and float32; it allows for finite differences
_PARALLEL = 1e-3  # two directions at a smaller angle span no plane but one of rounding errors
_NOISE = 1e3  # units of rounding
_LARGEST_SHIFT = 1e12  # ends the search
_CONTRACTION = 0.75  # the longest correction, relative to the step
_OVERSHOOT = 1.5  # of the way to the lowest point
_REACH = 10  # times 1 + |x|; where F is flat, a step could pass countless nearer solutions


class Shift(NamedTuple):
    size: Vector | float
    factored: PerProblem  # how many matrices it took to find
    escaping: Mask  # whether the step leads away from a saddle, so that the residual may well rise


def convexifying_shift(
    linear: Problem, gap: Vector, s: Vector, r: Vector, a: Vector, shift: Vector
) -> Shift:
    """Raise `shift` until the Newton matrix curves upwards.

    Where F is a gradient, two planes are searched, which turns the iteration away from maxima and
    saddle points. Elsewhere curvature means little, and only that along the step is looked at.
    """
    d = linear.bounds.sum_of_sides(s / gap)
    gradient = is_gradient(linear)
    generic = where(gradient, linear.primal_part(pseudo_random_signed(d) + 0 * d), 0.0)

    def trial(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        bent, extra, count = search
        count = count + cast(bent, count)
        newton = Newton(linear.but(live=bent), gap, s, shift + linear.primal_part(extra + 0 * d))
        step, probe = newton(r, a)[0], newton.solve(generic)
        need = -minimum(
            _least_curvature(linear, d, step, probe),
            _least_curvature(linear, d, probe, newton.solve(linear.primal_part(probe))),
        )
        bent = bent & (need > extra + _NOISE * eps(d)) & (extra < _LARGEST_SHIFT)
        return bent, where(bent, extra + 2 * need, extra), count

    zero = per_problem(d, 0)
    _, extra, count = while_any(lambda search: search[0], trial, (linear.live, zero, zero))
    return Shift(shift + linear.primal_part(extra + 0 * d), count, gradient & (extra > 0))


def is_gradient(linear: Problem) -> Mask:
    """Whether F's Jacobian is symmetric, by one generic vector."""
    v = linear.primal_part(pseudo_random(linear.q) + 0 * linear.q)
    skew = linear.primal_part(linear.times(v) - linear.times(v, transposed=True))
    return every(abs(skew) <= by_precision(v, *_SYMMETRY) * linear.times(v, absolute=True))


def _least_curvature(linear: Problem, d: Vector, u: Vector, v: Vector) -> PerProblem:
    """Of M + diag(d) in the plane of u and v, by Rayleigh and Ritz. Only x counts for length."""

    def unit(w: Vector) -> Vector:
        return w * reciprocal(norm(linear.primal_part(w)))

    u, v = unit(u), unit(v)
    v = v - dot(linear.primal_part(u), v) * u
    v = where(norm(linear.primal_part(v)) > _PARALLEL, unit(v), 0.0)
    Mu, Mv = (linear.times(w) + d * w for w in (u, v))
    first, second, mixed = dot(u, Mu), dot(v, Mv), (dot(u, Mv) + dot(v, Mu)) / 2
    return (first + second) / 2 - sqrt(((first - second) / 2) ** 2 + mixed**2)


def trusted_step(
    problem: Problem,
    linear: Problem,
    newton: Newton,
    z: Vector,
    value: Vector,
    dz: Vector,
    alpha: PerProblem,
    downhill: Mask,
) -> PerProblem:
    """Shorten the step until F is defined at its end and has not strayed far from its tangent."""
    slope, dx = linear.times(dz), problem.primal_part(dz)
    descent = dot(dz, slope + newton.d * dz)
    noise = _NOISE * eps(z) * norm(z)

    def accept(alpha: PerProblem) -> Mask:
        miss = problem.value(z + alpha * dz) - value - alpha * slope
        # Deuflhard's test: the correction for the miss is shorter than the step.
        correction = problem.primal_part(newton.solve(miss))
        contracts = norm(correction) <= _CONTRACTION * alpha * norm(dx) + noise
        # Along a gradient it is enough not to overshoot the lowest point by much.
        descends = downhill & (dot(dz, miss) <= (_OVERSHOOT - alpha) * descent) & (descent > 0)
        return every(isfinite(miss)) & (contracts | descends)

    reach = _REACH * (1 + max_norm(problem.primal_part(z))) / max_norm(dx)
    return halve_until(accept, minimum(alpha, reach), problem.live)
