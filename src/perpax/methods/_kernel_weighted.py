"""Darvay and Máthé, *Implementation of an Interior-Point Algorithm Based on a Kernel Function for
Weighted Linear Complementarity Problems*."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from perpax._arrays.kinds import Array, Mask, PerProblem, Vector
from perpax._arrays.ops import (
    every,
    greatest,
    isfinite,
    least,
    max_norm,
    maximum,
    minimum,
    norm,
    per_problem,
    sqrt,
    static,
    total,
    where,
    zeros_like,
)
from perpax._core.field import Field
from perpax._core.loop import Iterate
from perpax._core.method import Method
from perpax._core.newton import Newton, max_step
from perpax._core.problem import Problem
from perpax._core.search import halve_until
from perpax._core.status import Status
from perpax.methods._directions import TRANSFORMS, as_field, transformed, value_and_slope
from perpax.methods._start import e_folds, given_or, is_interior, ones_are_feasible

_SLOPES: dict[str, Callable[[Array], Array]] = {
    "paper": lambda v: v - 1 / (2 * v * v) - 1 / 2,  # ψ = (v² − 1)/2 + (1/v − 1)/2 − (v − 1)/2
    "log": lambda v: v - 1 / v,  # ψ = (v² − 1)/2 − ln v
}


class KernelWeighted(Method):
    """Solves xs = w for a sufficient M, along the path w(t) = (1 − t)w + t x⁰s⁰.

    With v = √(xs/w(t)), each Newton step has the right side −w(t) v ψ′(v), and then t shrinks. It
    stops when ‖xs − w‖ and ‖r‖/(1 + ‖q‖) are at most 1e-6. A trace records "delta", ‖ψ′(v)‖.

    Attributes:
        theta: t ← (1 − θ)t. By default 0.5, or with `full_step` the theory's θ_min.
        zeta: Instead, t ← ζ |xᵀs − eᵀw| / |x⁰ᵀs⁰ − eᵀw|.
        rho: The share of the longest step that is taken.
        kernel: "paper", "log", or your own ψ as a function of one number. It may close over
            traced values, such as a parameter of a sweep.
        full_step: Algorithm 1: no damping. It needs a feasible start and, for θ_min, w > 0.
        kappa: The handicap of M, used only for θ_min.
        phi: In place of `kernel`: Newton's method on φ(xs/w(t)) = φ(e), with "t", "sqrt", "t-sqrt"
            or your own φ. A step is halved until φ is increasing at its end.
    """

    theta: Array | None = None
    zeta: Array | None = None
    rho: Array = 0.9
    kernel: str | Callable[[Array], Array] = "paper"
    full_step: bool = False
    kappa: Array = 0.0
    phi: str | Callable[[Array], Array] | None = static(default=None)

    handles = frozenset({"weights"})
    trace_length = 5000
    recorded = ("delta",)

    def requirements(self) -> dict[str, Array]:
        theta, zeta = (0.5 if value is None else value for value in (self.theta, self.zeta))
        return {
            "theta or zeta, not both": self.theta is None or self.zeta is None,
            "0 < theta < 1": (theta > 0) & (theta < 1),
            "0 < zeta < 1": (zeta > 0) & (zeta < 1),
            "0 < rho < 1": (self.rho > 0) & (self.rho < 1),
            "kappa >= 0": self.kappa >= 0,
            'kernel to be "paper", "log" or a function': _is_one_of(self.kernel, _SLOPES),
            'phi to be "t", "sqrt", "t-sqrt" or a function': _is_one_of(
                self.phi, (*TRANSFORMS, None)
            ),
            "kernel or phi, not both": self.phi is None or self.kernel == "paper",
        }

    def default_tol(self) -> float:
        return 1e-6

    def default_max_iter(self, problem: Problem) -> Array:
        """Twice what the theory predicts for small θ, and room for short steps."""
        c, theta, *_ = self.init(problem).memory
        e_foldings = e_folds(problem, norm(c - _weights(problem)))
        theta = theta if self.zeta is None else (1 - self.zeta) / 2
        return minimum(2 * e_foldings / maximum(theta, 1e-30), 1e9) + 1000

    def stop_rule(self, problem: Problem, point: Iterate) -> PerProblem:
        *_, r = point.memory
        distance = norm(point.x * point.s - _weights(problem))
        return maximum(distance, norm(r) / (1 + norm(problem.q)))

    def init(self, problem: Problem) -> Iterate:
        w = _weights(problem)
        size = where(ones_are_feasible(problem), 1.0, 100 * maximum(max_norm(problem.q), 1))
        size = where(size**2 < max_norm(w), 10 * sqrt(max_norm(w)), size)  # the theory needs c ≥ w
        x, s = given_or(problem, size, size)
        c = x * s
        if self.theta is not None:
            theta = self.theta + per_problem(x, 0)
        elif self.full_step and self.zeta is None:
            kappa = (1 + 4 * self.kappa) * greatest(c) / (4 * least(w)) - 1 / 4
            theta = least(w) / (3 * least(w) + (18 * kappa + 10) * norm(c - w))
        else:
            theta = per_problem(x, 0.5)
        memory = (c, theta, per_problem(x, 1), problem.value(x) - s)
        return Iterate(
            x, s, memory, stop={Status.INVALID_INPUT: ~(is_interior(x, s) & (theta > 0))}
        )

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        x, s, (c, theta, t, r), w = point.x, point.s, point.memory, _weights(problem)

        def target(t: PerProblem) -> Vector:
            return (1 - t) * w + t * c

        def next_t(products: Vector) -> PerProblem:
            if self.zeta is None:
                return (1 - theta) * t
            return self.zeta * abs(total(products - w) / total(c - w))

        def next_step_exists(alpha: PerProblem) -> Mask:
            products = (x + alpha * dx) * (s + alpha * ds)
            return every(isfinite(self._right_side(products, target(next_t(products)))))

        dx, ds = Newton(problem, x, s)(r, self._right_side(x * s, target(t)))
        alpha: Array = 1.0 if self.full_step else self.rho * minimum(max_step(x, s, dx, ds), 1)
        if _may_be_undefined(self.phi) and not self.full_step:
            alpha = halve_until(next_step_exists, alpha, problem.live)
        x, s = x + alpha * dx, s + alpha * ds

        t, stop = next_t(x * s), {Status.STALLED: ~is_interior(x, s) | (alpha == 0)}
        records = {"delta": self._proximity(x * s, target(t))} if problem.has_trace else None
        return Iterate(x, s, (c, theta, t, problem.value(x) - s), alpha, stop, records=records)

    def _proximity(self, products: Vector, target: Array) -> PerProblem:
        return norm(self._right_side(products, target) / (target * sqrt(products / target)))

    def _right_side(self, products: Vector, target: Array) -> Vector:
        if self.phi is not None:
            return transformed(self.phi, products, target)
        v, kernel = sqrt(products / target), self.kernel
        slope = _SLOPES[kernel](v) if isinstance(kernel, str) else value_and_slope(kernel, v)[1]
        return -target * v * slope

    def _as_data(self, function: Callable[..., Any], like: Array) -> Field:
        return as_field(function, like)


def _is_one_of(choice: Any, names: Any) -> bool:
    return callable(choice) or isinstance(choice, Field) or choice in names


def _may_be_undefined(phi: Any) -> bool:
    return phi == "t-sqrt" if isinstance(phi, str) else phi is not None


def _weights(problem: Problem) -> Vector:
    return zeros_like(problem.q) if problem.w is None else problem.w
