"""Looking for a proof that there is no solution.

A solution needs some x within its bounds where s = Mx + q has the signs that missing bounds demand:
s ≥ 0 where x has no upper bound, and s ≤ 0 where it has no lower one. By Farkas's lemma there is no
such x exactly if some v with those same signs has vᵀ(Mx + q) < 0 for every x within the bounds. For
a plain LCP that is v ≥ 0, Mᵀv ≤ 0, qᵀv < 0.

The search is the linear game min over |v| ≤ 1, max over x of vᵀ(Mx + q). It is a monotone problem
whatever M is, and takes the same interior-point steps.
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
)
from perpax._auto import native
from perpax._auto.certificates.proof import polished, without_noise
from perpax._auto.interior.central_path import Point, advance, excess, start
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
_NOISE_SHARE = 1e-4, 1e-2  # along a direction of small curvature, entries tend to zero slowly
_CHECKED_BELOW = 1e-12, 1e-5  # the μ from which the game's point is tried as a certificate


def applies(problem: Problem) -> bool:
    return problem.nonlinear is None or problem.primal < problem.n


def refute(problem: Problem, scaled: Scaled, is_first: Mask, answer: Answer) -> Answer:
    """For a convex QP, a proof that involves F is a ray in x alone. That is a far better
    conditioned search, so the first one for a symmetric M looks for nothing else.
    """
    rays_only = is_first & (is_gradient(problem) if problem.primal < problem.n else False)
    return iterate(_Search(scaled, rays_only), problem, answer, limit=_MOST_STEPS)


class _Round(NamedTuple):
    with_F: Mask  # False leaves out the rows of F, and so asks only whether K is empty
    point: Point


class _Search(Stage):
    """F is asked about only once a point of K has been seen, as `UNBOUNDED` says there is one."""

    scaled: Scaled
    rays_only: Mask

    def init(self, problem: Problem) -> Iterate:
        with_F = problem.live & (problem.primal == problem.n)
        return Iterate(0 * problem.q, problem.q, self._round(problem, with_F), error=UNMEASURED)

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        (with_F, inner), n = point.memory, problem.n
        game = self._game(problem, with_F)
        inner = advance(game, inner, PLAIN)
        mu, z = excess(game, inner.gap, inner.s), game.bounds.project(inner.z)

        balanced = where(abs(z[:, n:]) > sqrt(mu), z[:, n:], 0.0)
        v = without_noise(
            problem, self.scaled.rows * balanced, abs(balanced), by_precision(z, *_NOISE_SHARE)
        )
        polish = native.polished if problem.execution.native else polished
        v, proved = polish(
            problem.but(live=problem.live & (mu < by_precision(mu, *_CHECKED_BELOW))), v
        )
        has_ray = some(problem.primal_part(v) != 0) & problem.variational

        memory, over = _Round(with_F, inner), ~(mu > eps(mu) ** 1.5)
        if problem.primal < n:
            asking = problem.live & ~with_F
            found = if_any(
                asking, lambda: is_feasible(problem, self.scaled.restore(problem, z[:, :n])), asking
            )
            if problem.nonlinear is None:
                memory = if_any(found, lambda: self._round(problem.but(live=found), found), memory)
            over = where(found, problem.nonlinear is not None, over)
        stop = {Status.UNBOUNDED: proved & has_ray, Status.INFEASIBLE: proved, Status.STALLED: over}
        return Iterate(
            point.x, point.s, memory, inner.alpha, stop, v, error=per_problem(v, UNMEASURED)
        )

    def _round(self, problem: Problem, with_F: Mask) -> _Round:
        return _Round(with_F, start(self._game(problem, with_F), PLAIN, per_problem(problem.q, 0)))

    def _game(self, problem: Problem, with_F: Mask) -> Problem:
        scaled = self.scaled.problem
        lower, upper = scaled.bounds.limits(scaled.q)
        primal = problem.is_primal()
        reach = cast((primal & with_F) | (~primal & ~(with_F & self.rays_only)), scaled.q)
        signs = Box(where(isfinite(lower), 0.0, -reach), where(isfinite(upper), 0.0, reach))
        return scaled.but(
            M=scaled.M.saddle(),
            q=join(0 * scaled.q, scaled.q),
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
