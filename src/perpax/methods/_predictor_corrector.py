"""Darvay and Füstös, *Predictor-Corrector Interior-Point Algorithm for the General Linear
Complementarity Problem*."""

from __future__ import annotations

import math

from perpax._arrays.control import if_any, while_any
from perpax._arrays.kinds import Array, Mask, PerProblem, Vector
from perpax._arrays.ops import (
    arange,
    by_precision,
    cast,
    dot,
    every,
    isfinite,
    least,
    max_norm,
    maximum,
    mean,
    minimum,
    namespace,
    norm,
    per_problem,
    pick,
    pseudo_random,
    select,
    some,
    sqrt,
    stop_gradient,
    where,
)
from perpax._core.kappa import kappa_along, rounded_up
from perpax._core.loop import Iterate
from perpax._core.method import Method
from perpax._core.newton import Newton, max_step
from perpax._core.problem import Problem
from perpax._core.status import RUNNING, Status
from perpax.methods._start import first_iterate, given_or

_POINTS_AT_ONCE = 100  # of a grid, so that a fine one needs no more memory
_FINEST_GRID = 10**6  # float32 still counts that far exactly
_VERDICTS = (Status.NOT_P0, Status.NOT_SUFFICIENT, Status.KAPPA_EXCEEDED)


class PredictorCorrector(Method):
    """Solves a plain LCP, or shows that M is not P₀, not sufficient or not P*(κ̃).

    It can also stall with no verdict, as it does on an infeasible problem with a sufficient M.

    An iteration is a predictor towards xs = 0 and a corrector towards xs = σμe, which looks for
    the least μ in D(γ) = {xs ≥ γμe}. Both directions are checked for their local κ. It starts at
    x = s = e and stops when xᵀs/(1 + x⁰ᵀs⁰) and ‖r‖/(1 + ‖q‖) are at most 1e-5.

    Attributes:
        gamma: The width of D(γ). The paper prints 0.9, but its results need 0.09.
        sigma: The corrector's centring.
        rho: The share of each step that is taken.
        kappa_max: κ̃, beyond which the answer is `KAPPA_EXCEEDED`.
        beta: The number of points in the corrector's first grid.
        beta_max: While no point is in D(γ), the grid is doubled, up to this many points.
    """

    gamma: Array = 0.09
    sigma: Array = 0.1
    rho: Array = 0.95
    kappa_max: Array = 1e40
    beta: Array = 100
    beta_max: Array = 1000

    def requirements(self) -> dict[str, Array]:
        return {
            "0 < gamma < 1": (self.gamma > 0) & (self.gamma < 1),
            "0 < sigma <= 1": (self.sigma > 0) & (self.sigma <= 1),
            "0 < rho < 1": (self.rho > 0) & (self.rho < 1),
            "kappa_max >= 0": self.kappa_max >= 0,
            "a whole beta from 1 to 1e6": _is_a_grid(self.beta) & (self.beta % 1 == 0),
            "beta_max from 1 to 1e6": _is_a_grid(self.beta_max),
        }

    def default_tol(self) -> float:
        return 1e-5

    def stop_rule(self, problem: Problem, point: Iterate) -> PerProblem:
        x, s, (first_gap, _) = point.x, point.s, point.memory
        infeasibility = norm(problem.value(x) - s) / (1 + norm(problem.q))
        return maximum(dot(x, s) / (1 + first_gap), infeasibility)

    def init(self, problem: Problem) -> Iterate:
        x, s = given_or(problem, 1.0, 1.0)
        return first_iterate(x, s, (dot(x, s), per_problem(x, 0)))

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        x, s, (first_gap, kappa) = point.x, point.s, point.memory

        dx, ds = Newton(problem, x, s)(problem.value(x) - s, -x * s)
        alpha = self.rho * self._predictor_length(x, s, dx, ds, kappa)
        verdict, proof, kappa = self._check(problem, x, s, dx, kappa)
        x, s = x + alpha * dx, s + alpha * ds

        undecided = verdict == RUNNING
        problem = problem.but(live=problem.live & undecided)
        dx, ds = Newton(problem, x, s)(problem.value(x) - s, self.sigma * mean(x * s) - x * s)
        alpha = self.rho * self._corrector_length(x, s, dx, ds, problem.live)
        second = self._check(problem, x, s, dx, kappa)
        verdict, proof, kappa = select(undecided, second, (verdict, proof, kappa))
        stop = {status: verdict == int(status) for status in _VERDICTS}
        x, s, factored = x + alpha * dx, s + alpha * ds, 1 + cast(undecided, x)
        return Iterate(x, s, (first_gap, kappa), alpha, stop, proof, kappa, factorizations=factored)

    def _predictor_length(
        self, x: Vector, s: Vector, dx: Vector, ds: Vector, kappa: Array
    ) -> PerProblem:
        """The longest step that stays in a slightly wider D(g)."""
        mu = mean(x * s)
        u, v = x * s / mu, dx * ds / mu
        g = self.gamma * (1 - (1 - self.gamma) / ((1 + 4 * kappa) * x.shape[-1] + 1))
        c, b = u - g, v - g * mean(v)
        discriminant = c * c - 4 * b * c
        crosses = (c > 0) & (discriminant > 0)
        roots = where(crosses, 2 * c / where(crosses, c + sqrt(discriminant), 1.0), 1.0)
        gap_closes = where(4 * mean(v) <= 1, 2 / (1 + sqrt(maximum(1 - 4 * mean(v), 0))), 1.0)
        return minimum(minimum(least(roots), gap_closes), minimum(max_step(x, s, dx, ds), 1))

    def _corrector_length(
        self, x: Vector, s: Vector, dx: Vector, ds: Vector, live: Mask
    ) -> PerProblem:
        """The grid point in D(γ) with the least μ. Failing that a finer grid, then the longest."""
        xp, longest = namespace(x), minimum(max_step(x, s, dx, ds), 1)
        x, s, dx, ds, gamma = map(stop_gradient, (x, s, longest * dx, longest * ds, self.gamma))
        beta, beta_max = stop_gradient(self.beta + per_problem(x, 0)), stop_gradient(self.beta_max)

        def next_points(search: tuple[Array, ...]) -> tuple[Array, ...]:
            searching, share, best, done, size = search
            shares = (done + 1 + arange(x, _POINTS_AT_ONCE, x.dtype)) / size
            a = shares[:, :, None]
            products = (x[:, None, :] + a * dx[:, None, :]) * (s[:, None, :] + a * ds[:, None, :])
            mu, smallest = mean(products)[..., 0], least(products)[..., 0]
            mu = where((smallest > 0) & (smallest >= gamma * mu) & (shares <= 1), mu, math.inf)
            i = xp.argmin(mu, axis=-1, keepdims=True)
            better = searching & (pick(mu, i) < best)
            share, best = where(better, pick(shares, i), share), where(better, pick(mu, i), best)
            more = done + _POINTS_AT_ONCE < size
            refine = ~isfinite(best) & (2 * size <= beta_max)
            done, size = where(more, done + _POINTS_AT_ONCE, 0.0), where(more, size, 2 * size)
            return searching & (more | refine), share, best, done, size

        start = (live, *(per_problem(x, value) for value in (1, math.inf, 0)), beta)
        return longest * while_any(lambda search: search[0], next_points, start)[1]

    def _check(
        self, problem: Problem, x: Vector, s: Vector, dx: Vector, kappa: Array
    ) -> tuple[Array, Array, Array]:
        """What the direction proves about M, the proof, and the new largest κ."""
        nothing = per_problem(x, RUNNING)
        singular = problem.live & ~every(isfinite(dx))
        local = kappa_along(dx, problem.times(dx))
        suspect = problem.live & ((local > self.kappa_max) | (local == math.inf))

        def examine() -> tuple[Array, Array, Array]:
            d = if_any(singular, lambda: _null_vector(problem.but(live=singular), x, s), dx)
            Md = rounded_up(d, problem.times(d), problem.times(abs(d), absolute=True))
            sure, products = kappa_along(d, Md), d * Md
            verdict = where(sure > self.kappa_max, float(Status.KAPPA_EXCEEDED), nothing)
            verdict = where(sure == math.inf, float(Status.NOT_SUFFICIENT), verdict)
            reversed_ = singular & every((products < 0) | (d == 0)) & some(products < 0)
            return where(reversed_, float(Status.NOT_P0), verdict), d, sure

        verdict, proof, local = if_any(singular | suspect, examine, (nothing, dx, local))
        return verdict, proof, where(local > kappa, local, kappa)


def _is_a_grid(points: Array) -> Array:
    return (points >= 1) & (points <= _FINEST_GRID)


def _null_vector(problem: Problem, x: Vector, s: Vector) -> Array:
    """A null vector of M + diag(s/x), by inverse iteration.

    M reverses the sign of each of its nonzero entries, so M is not P₀.
    """
    small = by_precision(x, 1e-10, 1e-4)
    solve = Newton(problem, x, s * (1 + small)).solve
    d = solve(solve(pseudo_random(x) * s / x) * s / x)
    d = d / max_norm(d)
    return where(abs(d) > 100 * small, d, 0.0)
