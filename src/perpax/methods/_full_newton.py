"""The full-step infeasible method of Haddou, *On interior point methods for LCPs*."""

from __future__ import annotations

from perpax._arrays.control import while_any
from perpax._arrays.kinds import Array, Mask, PerProblem, Vector
from perpax._arrays.ops import (
    by_precision,
    dot,
    max_norm,
    maximum,
    mean,
    norm,
    per_problem,
    select,
    sqrt,
)
from perpax._core.loop import Iterate
from perpax._core.method import Method
from perpax._core.newton import Newton
from perpax._core.problem import Problem
from perpax._core.status import Status
from perpax.methods._start import e_folds, first_iterate, given_or, is_interior, matrix_norm

_MOST_CORRECTIONS = 50


class FullNewton(Method):
    """Solves a monotone LCP with full Newton steps only.

    A prediction shrinks the residual r and the target ν by 1 − θ. Corrections follow while
    δ = ½‖v − 1/v‖ > τ, where v = √(xs/ν). It stops when ‖r‖ and xᵀs are at most 1e-6, and counts
    predictions. A step that leaves the positive orthant ends it as `STALLED`: start from a larger
    point or lower θ. A trace records "delta" after the corrections.

    Attributes:
        theta: By default 1/(12n), for which the theory holds.
        tau: How far from the central path a point may be.
    """

    theta: Array | None = None
    tau: Array = 0.25

    trace_length = 20_000
    recorded = ("delta",)

    def requirements(self) -> dict[str, Array]:
        theta = 0.5 if self.theta is None else self.theta
        return {"0 < theta < 1": (theta > 0) & (theta < 1), "tau > 0": self.tau > 0}

    def default_tol(self) -> float:
        return 1e-6

    def default_max_iter(self, problem: Problem) -> Array:
        """The error falls by 1 − θ an iteration. Allow half as many again."""
        first = self.stop_rule(problem, self.init(problem))
        return 1.5 * e_folds(problem, first) / self._theta(problem) + 50

    def stop_rule(self, problem: Problem, point: Iterate) -> PerProblem:
        _, r = point.memory
        return maximum(norm(r), dot(point.x, point.s))

    def init(self, problem: Problem) -> Iterate:
        # The theory wants x⁰ ≥ x*. Overestimating it costs only a logarithm.
        norm_M, norm_q = matrix_norm(problem), max_norm(problem.q)
        primal = by_precision(norm_q, 1e3, 1e2) * maximum(norm_q / norm_M, 1)
        x, s = given_or(problem, primal, maximum(primal * norm_M, norm_q))
        return first_iterate(x, s, (mean(x * s), problem.value(x) - s))

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        x, s, (nu, r), theta = point.x, point.s, point.memory, self._theta(problem)
        nu = (1 - theta) * nu
        dx, ds = Newton(problem, x, s)(theta * r, nu - x * s)

        def proximity(x: Vector, s: Vector) -> PerProblem:
            v = sqrt(x * s / nu)
            return norm(v - 1 / v) / 2

        def off_centre(state: tuple[Array, Array, Array]) -> Mask:
            x, s, count = state
            far = proximity(x, s) > self.tau
            return problem.live & is_interior(x, s) & far & (count < _MOST_CORRECTIONS)

        def correct(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            (x, s, count), live = state, off_centre(state)
            dx, ds = Newton(problem.but(live=live), x, s)(0.0, nu - x * s)
            return select(live, (x + dx, s + ds, count + 1), state)

        predicted = x + dx, s + ds, per_problem(x, 0)
        x, s, corrections = while_any(off_centre, correct, predicted, _MOST_CORRECTIONS)
        memory, stop = (nu, problem.value(x) - s), {Status.STALLED: ~is_interior(x, s)}
        records = {"delta": proximity(x, s)} if problem.has_trace else None
        return Iterate(x, s, memory, stop=stop, factorizations=1 + corrections, records=records)

    def _theta(self, problem: Problem) -> Array:
        return 1 / (12 * problem.n) if self.theta is None else self.theta
