"""Looking for a proof that there is no solution.

A solution needs some x within its bounds where s = Mx + q has the signs that missing bounds demand:
s ≥ 0 where x has no upper bound, and s ≤ 0 where it has no lower one. By Farkas's lemma there is no
such x exactly if some v with those same signs has vᵀ(Mx + q) < 0 for every x within the bounds. For
a plain LCP that is v ≥ 0, Mᵀv ≤ 0, qᵀv < 0.

The search is the linear game min over |v| ≤ 1, max over x of vᵀ(Mx + q). It is a monotone problem
whatever M is, and takes the same interior-point steps.
"""

from __future__ import annotations

from perpax._arrays.control import while_any
from perpax._arrays.ops import (
    Array,
    by_precision,
    cast,
    eps,
    isfinite,
    join,
    per_problem,
    sqrt,
    where,
)
from perpax._auto.central_path import advance, excess, start
from perpax._auto.certificate import polished
from perpax._auto.strategies import PLAIN
from perpax._core.bounds import Box
from perpax._core.loop import UNKNOWN, Answer, Iterate, iterate
from perpax._core.method import Stage
from perpax._core.problem import Problem
from perpax._core.scaling import Scaled
from perpax._core.status import Status


def applies(problem: Problem) -> bool:
    return problem.nonlinear is None or problem.primal < problem.n


def refute(problem: Problem, scaled: Scaled, answer: Answer) -> Answer:
    """For a VI, first ask whether K is empty, and only then whether F rules a solution out."""
    first = 0 if problem.primal < problem.n else 1
    last = 1 if problem.nonlinear is None else 0

    def waiting(state: tuple[Array, Answer]) -> Array:
        return state[1].undecided(problem) & (state[0] <= last)

    def search(state: tuple[Array, Answer]) -> tuple[Array, Answer]:
        with_F, answer = state
        left = problem.but(live=waiting(state))
        return with_F + 1, iterate(_Farkas(scaled, with_F), left, answer, limit=150)

    return while_any(waiting, search, (per_problem(problem.q, first), answer))[1]


class _Farkas(Stage):
    scaled: Scaled
    with_F: Array  # zero leaves out the rows of F, and so asks only about K

    def init(self, problem: Problem) -> Iterate:
        scaled = self.scaled
        q, zero = scaled.problem.q, 0 * problem.q
        lower, upper = scaled.problem.bounds.limits(q)
        reach = cast((self.with_F > 0) | ~problem.is_primal(), q)
        signs = Box(where(isfinite(lower), 0.0, -reach), where(isfinite(upper), 0.0, reach))
        game = scaled.problem.but(
            M=scaled.problem.M.saddle(),
            q=join(zero, q),
            bounds=Box(join(lower, signs.lower), join(upper, signs.upper)),
            w=None,
            nonlinear=None,
            live=problem.live,
            variational=False,
            x0=None,
        )
        return Iterate(zero, zero, (game, start(game, PLAIN, per_problem(q, 0))), error=UNKNOWN)

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        (game, inner), rows = point.memory, self.scaled.rows
        inner = advance(game.but(live=problem.live), inner, PLAIN)
        mu = excess(game, inner.gap, inner.s)
        v = game.bounds.project(inner.z)[:, problem.n :]
        v = rows * where(abs(v) > sqrt(mu), v, 0.0)  # what is smaller is on its way to zero
        v, proved = polished(
            problem.but(live=problem.live & (mu < by_precision(v, 1e-12, 1e-5))), v
        )
        stop = {
            Status.UNBOUNDED: proved & (self.with_F > 0) & problem.variational,
            Status.INFEASIBLE: proved,
            Status.STALLED: ~(mu > eps(v) ** 1.5),
        }
        unknown = per_problem(v, UNKNOWN)
        return Iterate(point.x, point.s, (game, inner), inner.alpha, stop, v, error=unknown)
