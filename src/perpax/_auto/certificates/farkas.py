"""The search for a Farkas certificate, which proves that there is no solution.

At a solution, s = Mx + q is nonnegative where x has no upper bound, and nonpositive where it has no
lower bound. By Farkas's lemma, no x within the bounds meets these conditions if and only if some v
with the same signs has vᵀ(Mx + q) < 0 for every such x. For a plain LCP that means v ≥ 0, Mᵀv ≤ 0
and qᵀv < 0.

To find v, we solve the linear program min over |v| ≤ 1 of max over x of vᵀ(Mx + q). Its optimality
conditions are a monotone complementarity problem in (x, v), whatever M is, so the usual
interior-point steps solve it.
"""

from __future__ import annotations

from typing import NamedTuple

from perpax._arrays.control import if_any
from perpax._arrays.kinds import Mask, Vector
from perpax._arrays.ops import (
    by_precision,
    cast,
    eps,
    isfinite,
    join,
    per_problem,
    some,
    sqrt,
    where,
    zeros_like,
)
from perpax._auto import native
from perpax._auto.certificates.proof import polished, without_noise
from perpax._auto.interior.central_path import Point, advance, duality_measure, start
from perpax._auto.interior.safeguards import is_gradient
from perpax._auto.interior.strategies import PLAIN
from perpax._core.accuracy import KktErrorTest
from perpax._core.bounds import Box
from perpax._core.loop import UNMEASURED, Answer, Iterate, iterate
from perpax._core.method import Stage
from perpax._core.problem import Problem
from perpax._core.scaling import Scaled
from perpax._core.status import Status

_MOST_STEPS = 150
# Pairs are for float64 and float32.
# An entry of v below this share of the largest may be one that tends to zero, but slowly.
_NOISE_SHARE = 1e-4, 1e-2
_CHECKED_BELOW = 1e-12, 1e-5  # the μ below which v is tested as a certificate


def applies(problem: Problem) -> bool:
    return problem.nonlinear is None or problem.primal < problem.n


def refute(problem: Problem, scaled: Scaled, is_first: Mask, answer: Answer) -> Answer:
    """Search for a certificate, for the live problems.

    If a convex QP is unbounded, it has a certificate with no multipliers, which is a ray in x. That
    search is far better conditioned. So the first search on a symmetric M looks only for such a
    ray.
    """
    rays_only = is_first & (is_gradient(problem) if problem.primal < problem.n else False)
    return iterate(_Search(scaled, rays_only), problem, answer, limit=_MOST_STEPS)


class _Phase(NamedTuple):
    with_F: Mask  # if false, the rows of F are left out, and the question is whether K is empty
    point: Point


class _Search(Stage):
    """With constraints, the first phase asks whether the feasible set K is empty.

    F takes part only in the second phase, after a point of K has been found, because `UNBOUNDED`
    also claims that there is such a point.
    """

    scaled: Scaled
    rays_only: Mask

    def init(self, problem: Problem) -> Iterate:
        with_F = problem.live & (problem.primal == problem.n)
        return Iterate(
            zeros_like(problem.q), problem.q, self._phase(problem, with_F), error=UNMEASURED
        )

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        (with_F, inner), n = point.memory, problem.n
        program = self._linear_program(problem, with_F)
        inner = advance(program, inner, PLAIN)
        mu, z = duality_measure(program, inner.gap, inner.s), program.bounds.project(inner.z)

        scaled_v = where(abs(z[:, n:]) > sqrt(mu), z[:, n:], 0.0)
        v = without_noise(
            problem, self.scaled.rows * scaled_v, abs(scaled_v), by_precision(z, *_NOISE_SHARE)
        )
        polish = native.polished if problem.execution.native else polished
        v, proved = polish(
            problem.but(live=problem.live & (mu < by_precision(mu, *_CHECKED_BELOW))), v
        )
        has_ray = some(problem.primal_part(v) != 0) & problem.variational

        memory, exhausted = _Phase(with_F, inner), ~(mu > eps(mu) ** 1.5)
        if problem.primal < n:
            in_first_phase = problem.live & ~with_F
            found = if_any(
                in_first_phase,
                lambda: is_feasible(problem, self.scaled.restore(problem, z[:, :n])),
                in_first_phase,
            )
            if problem.nonlinear is None:
                memory = if_any(found, lambda: self._phase(problem.but(live=found), found), memory)
            exhausted = where(found, problem.nonlinear is not None, exhausted)
        stop = {
            Status.UNBOUNDED: proved & has_ray,
            Status.INFEASIBLE: proved,
            Status.STALLED: exhausted,
        }
        return Iterate(
            point.x, point.s, memory, inner.alpha, stop, v, error=per_problem(v, UNMEASURED)
        )

    def _phase(self, problem: Problem, with_F: Mask) -> _Phase:
        return _Phase(
            with_F, start(self._linear_program(problem, with_F), PLAIN, per_problem(problem.q, 0))
        )

    def _linear_program(self, problem: Problem, with_F: Mask) -> Problem:
        """The optimality conditions of the linear program, as a box problem in (x, v)."""
        scaled = self.scaled.problem
        lower, upper = scaled.bounds.limits(scaled.q)
        primal = problem.is_primal()
        limit = cast((primal & with_F) | (~primal & ~(with_F & self.rays_only)), scaled.q)
        signs = Box(where(isfinite(lower), 0.0, -limit), where(isfinite(upper), 0.0, limit))
        return scaled.but(
            M=scaled.M.saddle(),
            q=join(zeros_like(scaled.q), scaled.q),
            bounds=Box(join(lower, signs.lower), join(upper, signs.upper)),
            w=None,
            nonlinear=None,
            x0=None,
            live=problem.live,
            primal=2 * problem.n,
            variational=False,
        )


def is_feasible(problem: Problem, z: Vector) -> Mask:
    """Whether the x of z meets the constraints, by the usual error test with F left out."""
    linear, x = problem.but(nonlinear=None, w=None), problem.primal_part(z)
    slacks = where(problem.is_primal(), 0.0, linear.value(x))
    return KktErrorTest().error(linear, x, slacks) <= problem.tol
