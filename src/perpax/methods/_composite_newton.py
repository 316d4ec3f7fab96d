"""Liang and Qian, *A predictor-corrector interior-point algorithm for monotone variational
inequality problems*."""

from __future__ import annotations

from perpax._arrays.control import while_any
from perpax._arrays.kinds import Array, PerProblem, Vector
from perpax._arrays.ops import (
    by_precision,
    dot,
    eps,
    every,
    expanded,
    full,
    isfinite,
    maximum,
    minimum,
    norm,
    per_problem,
    positive_or,
    select,
    sqrt,
    total,
    where,
)
from perpax._core.loop import Iterate
from perpax._core.method import EVERYTHING, Method
from perpax._core.newton import Newton, max_step
from perpax._core.problem import Problem
from perpax._core.search import stay_defined
from perpax.methods._start import first_iterate

_MOST_LEVELS = 100
# Where F is steep, the corrections can be far larger than the predictor. They are dropped if they
# cut the step length to less than this share, or if the residual would grow by this factor.
_LEAST_SHARE, _MOST_GROWTH = 1e-2, 10.0
_REGULARISATION = 1e-14, 1e-7  # in float64 and float32, for redundant equalities or a flat F
# The start: the multipliers, and the least distance of x0 from its bounds.
_START, _LEAST_GAP = 10.0, 0.1
# The share of the step to the boundary grows up to this.
_MOST_SIGMA = 0.9995


class CompositeNewton(Method):
    """Solves a monotone VI by Newton's method on its KKT conditions G(z) = 0.

    One factorisation serves the steps Δⁱ = −∇G(z)⁻¹G(z + Δ⁰ + … + Δⁱ⁻¹) for i = 0, …, `level`, and
    a centring step. It stops when ‖G‖ ≤ 1e-5. Multipliers start at 10, and x at `x0` moved 0.1 off
    its bounds, or 10 from them if there is no `x0`.

    Attributes:
        level: 1 is the paper's predictor-corrector. Higher levels seldom help far from a solution.
        centering: "cubic" aims at μ = (ĝ/g)² ĝ/N, where the predictor would take the gap g of N
            products to ĝ. "printed" is the paper's rule, which is much slower.
        superlinear: Let the share of the step to the boundary tend to 1 as the gap falls, which
            the published rate needs. Otherwise it stops at 0.9995.
        sigma0: The first such share. Each iteration halves its distance from 1.
    """

    level: Array = 1
    centering: str = "cubic"
    superlinear: bool = False
    sigma0: Array = 0.5

    handles = EVERYTHING - {"weights"}

    def requirements(self) -> dict[str, Array]:
        whole = (self.level >= 0) & (self.level <= _MOST_LEVELS) & (self.level % 1 == 0)
        return {
            "a whole level from 0 to 100": whole,
            'centering to be "cubic" or "printed"': self.centering in ("cubic", "printed"),
            "0 < sigma0 < 1": (self.sigma0 > 0) & (self.sigma0 < 1),
        }

    def default_tol(self) -> float:
        return 1e-5

    def default_max_iter(self, problem: Problem) -> Array:
        return 200

    def stop_rule(self, problem: Problem, point: Iterate) -> PerProblem:
        gap, s, r, _ = point.memory
        return sqrt(dot(r, r) + dot(gap * s, gap * s))

    def init(self, problem: Problem) -> Iterate:
        bounds, zero = problem.bounds, full(problem.q, problem.q.shape, 0)
        z = bounds.inside(zero, _START)
        if problem.x0 is not None:
            z = where(problem.is_primal(), bounds.inside(problem.x0, _LEAST_GAP), z)
        gap, s = (
            bounds.gaps(z),
            bounds.to_sides(zero + _START if problem.s0 is None else problem.s0),
        )
        memory = (gap, s, _residual(problem, z, s), self.sigma0 + per_problem(z, 0))
        return first_iterate(gap, bounds.on_finite_sides(s, 1), memory)._replace(
            x=z, s=bounds.net(s)
        )

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        z, (gap, s, r, sigma), bounds = point.x, point.memory, problem.bounds
        newton = Newton(problem.linearised(z), gap, s, by_precision(z, *_REGULARISATION))

        if self.superlinear:
            sigma = maximum(1 - maximum(total(gap * s) ** 2, 10 * eps(z)), sigma)

        def length(dz: Vector, ds: Vector) -> PerProblem:
            return minimum(sigma * max_step(gap, s, bounds.gap_change(dz), ds), 1)

        dz, ds = newton(r, -gap * s)
        alpha = length(dz, ds)
        mu = self._target(
            problem, gap * s, (gap + alpha * bounds.gap_change(dz)) * (s + alpha * ds)
        )
        cz, cs = newton(0.0, bounds.to_sides(expanded(mu, z)))
        uncorrected = dz + cz, ds + cs
        dz, ds = composite(problem, newton, z, (dz, ds), self.level)
        dz, ds = dz + cz, ds + cs

        if problem.nonlinear is not None:
            alpha = length(dz, ds)
            after = norm(_residual(problem, z + alpha * dz, s + alpha * ds))
            jams = alpha < _LEAST_SHARE * length(*uncorrected)
            overshoots = after > _MOST_GROWTH * self.stop_rule(problem, point)
            dz, ds = select(jams | overshoots, uncorrected, (dz, ds))

        alpha = stay_defined(problem, z, dz, length(dz, ds))
        z, gap, s = z + alpha * dz, gap + alpha * bounds.gap_change(dz), s + alpha * ds
        memory = (gap, s, _residual(problem, z, s), minimum((1 + sigma) / 2, _MOST_SIGMA))
        return Iterate(z, bounds.net(s), memory, alpha)

    def _target(self, problem: Problem, now: PerProblem, predicted: PerProblem) -> Array:
        """The μ of the centring step, from the products now and after the predictor."""
        g, g_hat, n = total(now), total(predicted), problem.primal
        cubic = (g_hat / positive_or(g, 1.0)) ** 2
        if self.centering == "cubic":
            return cubic * problem.bounds.mean(predicted)
        return where(g >= 1, cubic * g_hat / n, g / n ** (2 if n <= 5000 else 1.5))


def composite(
    problem: Problem, newton: Newton, z: Vector, predictor: tuple[Array, Array], level: Array
) -> tuple[Vector, Vector]:
    """The predictor plus `level` more steps with its factorisation, while F is defined."""

    def add_step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        dz, ds, done = state
        gap, s = newton.x + problem.bounds.gap_change(dz), newton.s + ds
        ez, es = newton(_residual(problem, z + dz, s), -gap * s)
        usable = (done < level) & every(isfinite(ez))
        return *select(usable, (dz + ez, ds + es), (dz, ds)), done + 1

    start = (*predictor, per_problem(z, 0))
    dz, ds, _ = while_any(
        lambda state: problem.live & (state[2] < level), add_step, start, _MOST_LEVELS
    )
    return dz, ds


def _residual(problem: Problem, z: Vector, s: Vector) -> PerProblem:
    return where(problem.bounds.movable(z), problem.value(z) - problem.bounds.net(s), 0.0)
