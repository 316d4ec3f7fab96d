"""The superlinearly convergent path-following method APF+ of Ma, Liu, Zhang and Cong."""

from __future__ import annotations

from perpax._arrays.kinds import Array, Mask, PerProblem, Vector
from perpax._arrays.ops import (
    cast,
    dot,
    eps,
    max_norm,
    maximum,
    mean,
    minimum,
    norm,
    per_problem,
    sqrt,
    total,
    where,
)
from perpax._core.loop import Iterate
from perpax._core.method import Method
from perpax._core.newton import Newton, max_step
from perpax._core.problem import Problem
from perpax._core.search import halve_until
from perpax._core.status import Status
from perpax.methods._start import first_iterate, given_or, matrix_norm, ones_are_feasible


class WideNeighborhood(Method):
    """Solves a monotone LCP inside N(τ, β) = {‖(τμe − xs)⁺‖₁ ≤ βτμ}.

    A fast step follows the affine direction in a slightly wider neighbourhood, and is kept if it
    shrinks μ by the factor `kappa`. Otherwise a safe step adds γ times a centring direction. It
    stops when xᵀs and ‖r‖/(1 + ‖q‖) are at most 1e-8. A trace records "fast": 1 for such a step.

    Attributes:
        theta: A fast step widens β to θβ + (1 − θ)β_max.
        gamma: The weight of centring in a safe step. Below 0.3 the method can stall.
        tau: τ. A product below τμ counts towards the distance from the central path.
        beta0: The width β of the neighbourhood at the start.
        beta_max: The width that fast steps approach.
        kappa: The threshold for fast steps (not a handicap). By default θ/2.
        rho: The share of the step to the boundary at which searches begin.
        superlinear: Let that share tend to 1 as μ falls, which the published rate needs.
    """

    theta: Array = 0.2
    gamma: Array = 0.9
    tau: Array = 0.25
    beta0: Array = 0.25
    beta_max: Array = 1 / 3
    kappa: Array | None = None
    rho: Array = 0.99
    superlinear: bool = False

    recorded = ("fast",)

    def requirements(self) -> dict[str, Array]:
        ordered = (self.beta0 > 0) & (self.beta0 < self.beta_max) & (self.beta_max <= 1 / 3)
        return {
            "0 < theta <= 1/2": (self.theta > 0) & (self.theta <= 1 / 2),
            "0 < gamma < 1": (self.gamma > 0) & (self.gamma < 1),
            "0 < tau < 1/2": (self.tau > 0) & (self.tau < 1 / 2),
            "0 < beta0 < beta_max <= 1/3": ordered,
            "0 < kappa < theta": self.kappa is None or (self.kappa > 0) & (self.kappa < self.theta),
            "0 < rho <= 1": (self.rho > 0) & (self.rho <= 1),
        }

    def default_tol(self) -> float:
        return 1e-8

    def stop_rule(self, problem: Problem, point: Iterate) -> PerProblem:
        _, r = point.memory
        return maximum(dot(point.x, point.s), norm(r) / (1 + norm(problem.q)))

    def init(self, problem: Problem) -> Iterate:
        # An infeasible start should lie above the solution, and its s above Mx + q.
        norm_M, norm_q = matrix_norm(problem), max_norm(problem.q)
        primal = maximum(maximum(norm_q / norm_M, 1), minimum(norm_q, 100 * norm_q / norm_M))
        dual = maximum(maximum(norm_q, 1), primal * norm_M / problem.n)
        x, s = given_or(
            problem, *(where(ones_are_feasible(problem), 1.0, v) for v in (primal, dual))
        )
        return first_iterate(x, s, (self.beta0 + per_problem(x, 0), problem.value(x) - s))

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        x, s, (beta, r) = point.x, point.s, point.memory
        newton, mu = Newton(problem, x, s), mean(x * s)

        rho = (
            maximum(1 - maximum(sqrt(mu), 1e3 * eps(mu)), self.rho)
            if self.superlinear
            else self.rho
        )

        def search(dx: Vector, ds: Vector, beta: PerProblem, live: Mask) -> Array:
            def in_neighbourhood(alpha: PerProblem) -> Mask:
                products = (x + alpha * dx) * (s + alpha * ds)
                floor = self.tau * mean(products)
                return (total(maximum(floor - products, 0)) <= beta * floor) & (floor > 0)

            return halve_until(in_neighbourhood, minimum(rho * max_step(x, s, dx, ds), 1), live)

        dx, ds = newton(r, -x * s)
        wider = self.theta * beta + (1 - self.theta) * self.beta_max
        alpha = search(dx, ds, wider, problem.live)
        threshold = self.theta / 2 if self.kappa is None else self.kappa
        fast = mean((x + alpha * dx) * (s + alpha * ds)) <= threshold * mu

        cx, cs = newton(0.0, centring(self.tau * mu - x * s))
        dx, ds = where(fast, dx, dx + self.gamma * cx), where(fast, ds, ds + self.gamma * cs)
        alpha = where(fast, alpha, search(dx, ds, beta, problem.live & ~fast))

        x, s = x + alpha * dx, s + alpha * ds
        memory = (where(fast, wider, beta), problem.value(x) - s)
        stop, records = {Status.STALLED: alpha == 0}, {"fast": cast(fast, x)}
        return Iterate(x, s, memory, alpha, stop, records=records)


def centring(d: Vector) -> Array:
    """λd⁻ + d⁺, with the λ ≥ 0 that makes its entries sum to zero."""
    below, above = minimum(d, 0), maximum(d, 0)
    return total(above) / -total(below) * below + above
