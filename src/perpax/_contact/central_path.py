"""A primal-dual interior-point method for Coulomb's law, as in Howell and others, *Dojo: A
Differentiable Physics Engine for Robotics*.

With the sliding speed λ, the law is two complementarity conditions at each contact:

    r_N ≥ 0 and u_N ≥ 0,    and    (μ r_N, r_T) and (λ, u_T) in the second-order cone.

On the central path the product of each pair is τ. For the cones it is the Jordan product,
(a₀, a) ∘ (b₀, b) = (a₀b₀ + aᵀb, a₀b + b₀a) = (τ, 0). Unlike Newton's method on the law itself,
the steps do not depend on the masses of the bodies. The problem is not monotone, so the path may
turn back. The method then starts again from another point.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from perpax._arrays.kinds import Array, Mask, PerProblem, Vector
from perpax._arrays.ops import (
    by_precision,
    cast,
    full,
    greatest,
    maximum,
    minimum,
    per_problem,
    positive_or,
    pseudo_random,
    select,
    sqrt,
    total,
    where,
)
from perpax._contact.law import inner
from perpax._contact.problem import ContactProblem
from perpax._core.loop import Iterate
from perpax._core.method import Stage
from perpax._core.status import Status

# Pairs are for float64 and float32.
_START = 100.0, 30.0  # the first forces and velocities, as a multiple of `force_scale`
_REGULARISATION = 1e-12, 1e-6  # relative to W's diagonal; redundant joints make W singular
_NEAR = 1e-6, 1e-2  # an attempt that ends with a smaller error is finished by Newton's method
# These pairs are for the first attempt, and for the later ones, which keep closer to the path.
_LEAST_CENTRING = 0.1, 0.3
_SHARE_OF_STEP = 0.9, 0.7  # to the boundary
_JAMMED = 1e-3  # a shorter step shows that the path has turned back
_STEPS_OF_AN_ATTEMPT = 100


class _Point(NamedTuple):
    r: Vector
    u: Vector  # it equals Wr + q only after a full step
    speed: Array  # λ, for each contact
    alpha: PerProblem  # the length of the last step
    steps: PerProblem  # of this attempt
    attempt: PerProblem


class CentralPath(Stage):
    def init(self, problem: Any) -> Iterate:
        point = _start(problem, per_problem(problem.q, 0))
        return Iterate(point.r, point.u, point)

    def step(self, problem: Any, point: Iterate) -> Iterate:
        last: _Point = point.memory
        new = _advance(problem, last)
        is_jammed = ~(new.alpha > _JAMMED)
        # The force that the law gives at this point is exactly zero at a contact that opens.
        x = problem.law_at(select(is_jammed, last.r, new.r)).force()
        error = problem.error(x)
        failed = is_jammed | (new.steps >= _STEPS_OF_AN_ATTEMPT)
        stop = {Status.STALLED: failed & (error < by_precision(error, *_NEAR))}
        memory = select(failed, _start(problem, last.attempt + 1), new)
        alpha = where(is_jammed, 0.0, new.alpha)
        return Iterate(x, x, memory, alpha, stop, error=error, factorizations=1)


def _kinds(problem: ContactProblem) -> tuple[Mask, Mask]:
    """The contacts that have the first condition, and those that have the second too."""
    is_unilateral = ~problem.layout.is_joint(problem.q) & ~problem.is_padding
    return is_unilateral, is_unilateral & (problem.mu > 0)


def _start(problem: ContactProblem, attempt: PerProblem) -> _Point:
    """A point at which all products are equal.

    A later attempt changes the ratio of each contact's force to its velocity.
    """
    layout, (is_unilateral, has_friction) = problem.layout, _kinds(problem)
    force = by_precision(problem.q, *_START) * problem.force_scale
    force = force + full(force, (problem.q.shape[0], 1), 0)
    weight = where(attempt > 0, (pseudo_random(force, attempt) / 1.5) ** 8, 1.0)
    r, u = (where(is_unilateral, a, 0.0) for a in (force * weight, force / weight / problem.rho))
    speed = u / where(has_friction, problem.mu, 1.0)
    tangents = [full(r, r.shape, 0)] * (layout.dimension - 1)
    r, u = (layout.join([normal, *tangents]) for normal in (r, u))
    return _Point(r, u, speed, per_problem(r, 1), per_problem(r, 0), attempt)


def _advance(problem: ContactProblem, point: _Point) -> _Point:
    """One damped Newton step towards the path."""
    is_later = point.attempt > 0
    least_centring, share = (
        where(is_later, later, per_problem(point.r, first))
        for first, later in (_LEAST_CENTRING, _SHARE_OF_STEP)
    )
    sigma = maximum(least_centring, (1 - point.alpha) ** 2)
    dr, du, dspeed = _direction(problem, point, sigma)
    alpha = share / maximum(_inverse_step(problem, point, dr, du, dspeed), share)
    r, u, speed = point.r + alpha * dr, point.u + alpha * du, point.speed + alpha * dspeed
    return _Point(r, u, speed, alpha, point.steps + 1, point.attempt)


def _direction(
    problem: ContactProblem, point: _Point, sigma: PerProblem
) -> tuple[Vector, Vector, Array]:
    """Δr, Δu and Δλ, towards the point where every product is σ times their present mean."""
    layout, mu, speed = problem.layout, problem.mu, point.speed
    (r_N, *r_T), (u_N, *u_T) = layout.split(point.r), layout.split(point.u)
    is_unilateral, has_friction = _kinds(problem)
    radius = where(has_friction, mu * r_N, 1.0)
    of_cone = where(has_friction, radius * speed + inner(r_T, u_T), 0.0)
    pairs = total(cast(is_unilateral, r_N) + cast(has_friction, r_N))
    tau = sigma * total(r_N * u_N + of_cone) / positive_or(pairs, 1.0)

    # The first row of a cone's product gives Δλ. That leaves AΔr + BΔu = c at each contact.
    # A joint's row is Δu = 0. For padding, and for tangents with no friction, it is Δr = 0.
    zeros = [full(r_N, r_N.shape, 0)] * len(r_T)
    A = [[where(is_unilateral, u_N, cast(problem.is_padding, u_N)), *zeros]]
    B = [[where(is_unilateral, r_N, cast(~problem.is_padding, r_N)), *zeros]]
    c = [where(is_unilateral, tau - r_N * u_N, 0.0)]
    for i, (force, velocity) in enumerate(zip(r_T, u_T, strict=True)):
        a = force / radius
        on_r = [float(i == k) * speed - a * part for k, part in enumerate(u_T)]
        on_r = [where(has_friction, entry, float(i == k)) for k, entry in enumerate(on_r)]
        on_u = [float(i == k) * radius - a * part for k, part in enumerate(r_T)]
        A.append([where(has_friction, mu * (velocity - speed * a), 0.0), *on_r])
        B.append([zeros[0], *(where(has_friction, entry, 0.0) for entry in on_u)])
        c.append(where(has_friction, -radius * velocity - speed * force - a * (tau - of_cone), 0.0))
    dr, du = _solve(problem, point, A, B, c)

    (dr_N, *dr_T), (du_N, *du_T) = layout.split(dr), layout.split(du)
    dspeed = (tau - of_cone - speed * mu * dr_N - inner(u_T, dr_T) - inner(r_T, du_T)) / radius
    du = layout.join([where(is_unilateral, du_N, 0.0), *du_T])
    return dr, du, where(has_friction, dspeed, 0.0)


def _solve(
    problem: ContactProblem, point: _Point, A: list[Any], B: list[Any], c: list[Array]
) -> tuple[Vector, Vector]:
    """AΔr + BΔu = c, where u + Δu is the velocity at r + Δr. Each row is scaled to a sum of one."""
    layout, rho = problem.layout, problem.rho
    soft = problem.compliance + by_precision(rho, *_REGULARISATION) / layout.for_each_row(rho)
    infeasibility = problem.velocity(point.r) - point.u
    soft_parts, infeasible_parts = layout.split(soft), layout.split(infeasibility)
    left, added, rhs = [], [], []
    for on_r, on_u, side in zip(A, B, c, strict=True):
        scale = 1 / (sum(map(abs, on_r)) + sum(map(abs, on_u)) / rho)
        left.append([scale * entry for entry in on_u])
        added.append([scale * (a + b * d) for a, b, d in zip(on_r, on_u, soft_parts, strict=True)])
        rhs.append(scale * (side - inner(on_u, infeasible_parts)))
    zero = full(point.r, point.r.shape, 0)
    matrix = layout.product_plus(left, problem.M, added)
    dr = matrix.solve(zero, zero == 0, problem.live, layout.join(rhs))
    return dr, problem.times(dr) + soft * dr + infeasibility


def _inverse_step(
    problem: ContactProblem, point: _Point, dr: Vector, du: Vector, dspeed: Array
) -> PerProblem:
    """One over the step at which a sign or a cone is first violated, or 0 if none ever is."""
    (r_N, *r_T), (u_N, *u_T), (dr_N, *dr_T), (du_N, *du_T) = map(
        problem.layout.split, (point.r, point.u, dr, du)
    )
    mu, (is_unilateral, has_friction) = problem.mu, _kinds(problem)
    of_signs = -minimum(*(d / where(is_unilateral, a, 1.0) for d, a in ((dr_N, r_N), (du_N, u_N))))
    of_cones = maximum(
        _inverse_step_in_cone([mu * r_N, *r_T], [mu * dr_N, *dr_T]),
        _inverse_step_in_cone([point.speed, *u_T], [dspeed, *du_T]),
    )
    of_both = maximum(of_signs, where(has_friction, of_cones, 0.0))
    return greatest(where(is_unilateral, of_both, 0.0))


def _inverse_step_in_cone(x: Sequence[Array], dx: Sequence[Array]) -> Array:
    """The largest root of the quadratic in 1/α that says that x + α dx is on the boundary."""

    def product(a: Sequence[Array], b: Sequence[Array]) -> Array:
        return a[0] * b[0] - inner(a[1:], b[1:])

    along, squared_norm = product(x, dx), product(x, x)
    root = sqrt(maximum(along * along - product(dx, dx) * squared_norm, 0))
    return (root - along) / positive_or(squared_norm, 0.0)
