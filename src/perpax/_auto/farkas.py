"""Looking for a proof that there is no solution.

A solution needs some x within its bounds where s = Mx + q has the signs that missing bounds demand:
s ≥ 0 where x has no upper bound, and s ≤ 0 where it has no lower one. By Farkas's lemma there is no
such x exactly if some v with those same signs has vᵀ(Mx + q) < 0 for every x within the bounds. For
a plain LCP that is v ≥ 0, Mᵀv ≤ 0, qᵀv < 0.

The search is the linear game min over |v| ≤ 1, max over x of vᵀ(Mx + q). It is a monotone problem
whatever M is, and takes the same interior-point steps or, if it is small, native pivots.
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
from perpax._auto import native
from perpax._auto.central_path import advance, excess, start
from perpax._auto.certificate import polished
from perpax._auto.strategies import PLAIN
from perpax._core.accuracy import default_tolerance
from perpax._core.bounds import Box
from perpax._core.loop import UNKNOWN, Answer, Iterate, iterate
from perpax._core.method import Stage
from perpax._core.problem import Problem
from perpax._core.scaling import Scaled
from perpax._core.status import Status

_PIVOTS_UP_TO = 60


def applies(problem: Problem) -> bool:
    return problem.nonlinear is None or problem.primal < problem.n


def refute(problem: Problem, scaled: Scaled, answer: Answer) -> Answer:
    """For a VI, first ask whether K is empty, and only then whether F rules a solution out."""
    first = 0 if problem.primal < problem.n else 1
    last = 1 if problem.nonlinear is None else 0
    pivots = problem.n <= _PIVOTS_UP_TO and native.runs(type(problem.M), answer.trace is not None)
    stage = _ByPivoting if pivots and problem.nonlinear is None else _ByInteriorPoint

    def waiting(state: tuple[Array, Answer]) -> Array:
        return state[1].undecided(problem) & (state[0] <= last)

    def search(state: tuple[Array, Answer]) -> tuple[Array, Answer]:
        with_F, answer = state
        left = problem.but(live=waiting(state))
        return with_F + 1, iterate(stage(scaled, with_F), left, answer, limit=150)

    return while_any(waiting, search, (per_problem(problem.q, first), answer))[1]


class _Search(Stage):
    scaled: Scaled
    with_F: Array  # zero leaves out the rows of F, and so asks only about K

    def _game(self, problem: Problem) -> Problem:
        scaled = self.scaled.problem
        lower, upper = scaled.bounds.limits(scaled.q)
        reach = cast((self.with_F > 0) | ~problem.is_primal(), scaled.q)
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

    def _verdict(
        self, problem: Problem, point: Iterate, z: Array, noise: Array, ripe: Array, over: Array
    ) -> Iterate:
        """What the game's point z proves, if it is `ripe`, without its entries below `noise`."""
        v = z[:, problem.n :]
        v = self.scaled.rows * where(abs(v) > noise, v, 0.0)
        v, proved = (native.polished if native.runs(type(problem.M), False) else polished)(
            problem.but(live=problem.live & ripe), v
        )
        stop = {
            Status.UNBOUNDED: proved & (self.with_F > 0) & problem.variational,
            Status.INFEASIBLE: proved,
            Status.STALLED: over,
        }
        return point._replace(stop=stop, certificate=v, error=per_problem(v, UNKNOWN))


class _ByInteriorPoint(_Search):
    def init(self, problem: Problem) -> Iterate:
        game, q = self._game(problem), problem.q
        return Iterate(0 * q, q, (game, start(game, PLAIN, per_problem(q, 0))), error=UNKNOWN)

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        game, inner = point.memory
        inner = advance(game.but(live=problem.live), inner, PLAIN)
        mu = excess(game, inner.gap, inner.s)
        point = Iterate(point.x, point.s, (game, inner), inner.alpha)
        ripe, over = mu < by_precision(mu, 1e-12, 1e-5), ~(mu > eps(mu) ** 1.5)
        return self._verdict(problem, point, game.bounds.project(inner.z), sqrt(mu), ripe, over)


class _ByPivoting(_Search):
    def init(self, problem: Problem) -> Iterate:
        return Iterate(0 * problem.q, problem.q, error=UNKNOWN)

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        game = self._game(problem).but(tol=per_problem(point.x, default_tolerance(point.x)))
        z = native.on_problem(game, native.Task.LAST_RESORT, 2000).x
        noise = by_precision(point.x, 1e-12, 1e-5)
        return self._verdict(problem, point, z, noise, problem.live, problem.live)
