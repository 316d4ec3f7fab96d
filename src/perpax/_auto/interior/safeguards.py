"""Safeguards for the Newton step when F is nonlinear: inertia correction and a line search."""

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
    expanded,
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

_SYMMETRY = 1e-5, 1e-2  # relative, for float64 and float32, and large enough for finite differences
_PARALLEL = 1e-3  # two directions at a smaller angle are taken to span only a line
_NOISE = 1e3  # a quantity below this many units of rounding counts as zero
_LARGEST_SHIFT = 1e12  # the search for a shift gives up here
_CONTRACTION = 0.75  # in Deuflhard's test, the longest correction relative to the step
_OVERSHOOT = 1.5  # a step may be this many times as long as the step to the minimum
# A step is at most this many times 1 + ‖x‖. Where F is flat, it could pass many nearer solutions.
_REACH = 10


class Shift(NamedTuple):
    """What is added to the diagonal of the Newton matrix."""

    size: Vector | float
    factored: PerProblem  # how many matrices it took to find
    escaping: Mask  # whether the step leaves a saddle point, so that the residual may rise


def convexifying_shift(
    linear: Problem, gap: Vector, s: Vector, r: Vector, a: Vector, shift: Vector
) -> Shift:
    """Raise `shift` until no negative curvature of the Newton matrix is found. This is an inertia
    correction.

    If F is a gradient, two planes are searched for negative curvature, which turns the iteration
    away from maxima and saddle points. For any other F, only the curvature along the step is
    tested.
    """
    d = linear.bounds.sum_of_sides(s / gap)
    gradient = is_gradient(linear)
    generic = where(gradient, linear.primal_part(expanded(pseudo_random_signed(d), d)), 0.0)

    def trial(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        searching, extra, count = search
        count = count + cast(searching, count)
        newton = Newton(
            linear.but(live=searching), gap, s, shift + linear.primal_part(expanded(extra, d))
        )
        step, probe = newton(r, a)[0], newton.solve(generic)
        need = -minimum(
            _least_curvature(linear, d, step, probe),
            _least_curvature(linear, d, probe, newton.solve(linear.primal_part(probe))),
        )
        searching = searching & (need > extra + _NOISE * eps(d)) & (extra < _LARGEST_SHIFT)
        return searching, where(searching, extra + 2 * need, extra), count

    zero = per_problem(d, 0)
    _, extra, count = while_any(lambda search: search[0], trial, (linear.live, zero, zero))
    return Shift(shift + linear.primal_part(expanded(extra, d)), count, gradient & (extra > 0))


def is_gradient(linear: Problem) -> Mask:
    """Whether the Jacobian of F is symmetric, as tested with one pseudo-random vector."""
    v = linear.primal_part(expanded(pseudo_random(linear.q), linear.q))
    skew = linear.primal_part(linear.times(v) - linear.times(v, transposed=True))
    return every(abs(skew) <= by_precision(v, *_SYMMETRY) * linear.times(v, absolute=True))


def _least_curvature(linear: Problem, d: Vector, u: Vector, v: Vector) -> PerProblem:
    """The least Ritz value of M + diag(d) in the plane of u and v.

    Multipliers do not count towards a vector's length.
    """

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
    """Halve the step until F is defined at its end, and is close enough to its linearisation
    there.
    """
    slope, dx = linear.times(dz), problem.primal_part(dz)
    descent = dot(dz, slope + newton.d * dz)
    noise = _NOISE * eps(z) * norm(z)

    def accept(alpha: PerProblem) -> Mask:
        remainder = problem.value(z + alpha * dz) - value - alpha * slope
        # Deuflhard's natural monotonicity test: a second Newton correction is shorter than the
        # step.
        correction = problem.primal_part(newton.solve(remainder))
        contracts = norm(correction) <= _CONTRACTION * alpha * norm(dx) + noise
        # If F is a gradient, it is enough not to overshoot the minimum along the step by much.
        descends = downhill & (dot(dz, remainder) <= (_OVERSHOOT - alpha) * descent) & (descent > 0)
        return every(isfinite(remainder)) & (contracts | descends)

    reach = _REACH * (1 + max_norm(problem.primal_part(z))) / max_norm(dx)
    return halve_until(accept, minimum(alpha, reach), problem.live)
