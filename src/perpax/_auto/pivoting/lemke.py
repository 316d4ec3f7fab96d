"""Lemke's method, for a dense affine problem with any bounds. It needs no monotonicity.

A round follows the solutions of s = Mx + q + t·cover from a large t down to zero. Then it computes
the basis's values again from the data. If those miss the tolerance, another round starts from that
basis, at the scale of what is left. The twin is `_native/first_stage/pivoting.h`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from perpax._arrays.control import if_any, when_any, while_any
from perpax._arrays.kinds import Mask, PerProblem, Vector
from perpax._arrays.ops import (
    arange,
    arg_greatest,
    by_precision,
    cast,
    isfinite,
    max_norm,
    maximum,
    minimum,
    namespace,
    per_problem,
    pick,
    select,
    where,
)
from perpax._auto.certificates.proof import polished
from perpax._auto.pivoting import rays
from perpax._auto.pivoting.covering import Covering
from perpax._auto.pivoting.first_basis import first_tableau, is_game, with_first_strategies
from perpax._auto.pivoting.tableau import Tableau, label_weights
from perpax._core.bounds import Box, Orthant
from perpax._core.loop import Answer, Iterate, iterate
from perpax._core.method import Stage
from perpax._core.problem import Problem
from perpax._core.status import Status

_ROUNDS = 4
_ITERATIONS_PER_COVER = 64  # for one cover
_ITERATIONS_IN_N = 8  # an iteration is n/8 pivots, which cost about as much as one factorisation
_GOLDEN = 0.618  # its multiples spread evenly, so each attempt at a game drops another strategy
# Pairs are for float64 and float32.
_LEAST_PIVOT = 1e-11, 1e-5  # relative to its column's largest entry, in balanced units
_PIVOTING_MARGIN = 0.99, 1e-2  # the share of the tolerance to aim for; in float32 that is loose


def pivot(problem: Problem, answer: Answer, covers: range) -> Answer:
    """Try these rows of `COVERS` in turn, on the problems that are still undecided."""
    weights, margin = label_weights(problem), by_precision(problem.q, *_PIVOTING_MARGIN)

    def waiting(state: tuple[PerProblem, Answer]) -> Mask:
        return state[1].undecided(problem) & (state[0] < covers.stop)

    def attempt(state: tuple[PerProblem, Answer]) -> tuple[PerProblem, Answer]:
        (number, answer), left = state, problem.but(live=waiting(state))
        stage = _Lemke(weights, number)
        return number + 1, iterate(stage, left, answer, limit=_ITERATIONS_PER_COVER, margin=margin)

    return while_any(waiting, attempt, (per_problem(weights, covers.start), answer))[1]


class _Path(NamedTuple):
    tableau: Tableau
    entering: PerProblem
    driver: PerProblem  # the label whose exit, or its partner's, ends a round: t, or a strategy
    top: PerProblem  # where t starts
    rounds: PerProblem
    simplex: Mask  # whether the path has met a ray; see `rays.py`
    ended: Mask
    left: PerProblem  # iterations


class _Lemke(Stage):
    """A step follows a round to its end or, if the caller is watching, for one iteration."""

    weights: Vector
    number: PerProblem

    def init(self, problem: Problem) -> Iterate:
        x, zero = problem.bounds.project(0 * problem.q), per_problem(problem.q, 0)
        tableau = first_tableau(problem, x, self.weights, self.number)
        t = tableau.t + 0 * tableau.basic[:, :1]
        path = _Path(tableau, t, t, zero, zero, zero > 0, zero == 0, zero + _ITERATIONS_PER_COVER)
        return Iterate(x, problem.q, path)

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        between_rounds = problem.live & point.memory.ended
        path = when_any(
            between_rounds, lambda path: self._set_out(problem, path, between_rounds), point.memory
        )
        path, count = self._follow(problem, path)

        arrived, x = path.ended & ~path.simplex, path.tableau.point()
        exact = path.tableau.refined(problem, x)
        tableau = exact._replace(values=where(arrived, exact.values, path.tableau.values))
        x = problem.bounds.project(where(arrived, exact.point(), x))
        s = problem.value(x)

        # A degenerate path may pass through a solution. It goes on, as it does when not watched,
        # and settles for that point only if it is stopped.
        error = problem.error(x, s)
        error = where(path.ended, error, maximum(error, problem.tol))

        proof, proved = self._certificate(problem, path, problem.live & path.ended & path.simplex)
        is_ray = problem.variational and problem.primal == problem.n
        stop = {
            Status.UNBOUNDED if is_ray else Status.INFEASIBLE: proved,
            Status.STALLED: path.ended & (path.simplex | (path.rounds >= _ROUNDS)),
        }
        return Iterate(
            x,
            s,
            path._replace(tableau=tableau),
            stop=stop,
            certificate=proof,
            error=error,
            iterations=count,
            factorizations=count,
        )

    def _set_out(self, problem: Problem, path: _Path, on: Mask) -> _Path:
        """Where `on`, begin a round: t enters from above, or a game's first strategy does."""
        first, t = path.rounds == 0, path.tableau.t
        plain = isinstance(problem.bounds, Orthant)
        game = on & first & (is_game(problem) if plain else False)
        covering = Covering(problem, self.weights, self.number, first)
        tableau, top = covering.raised(path.tableau, on, rises=~game)
        path = path._replace(
            tableau=tableau,
            entering=where(on, t, path.entering),
            driver=where(on, t, path.driver),
            top=where(on, top, path.top),
            rounds=path.rounds + cast(on, top),
            ended=path.ended & ~on,
        )
        return when_any(game, lambda path: self._as_game(path, game), path) if plain else path

    def _as_game(self, path: _Path, on: Mask) -> _Path:
        dropped = cast(self.number * _GOLDEN % 1 * path.tableau.n, path.driver)
        tableau, entering = with_first_strategies(path.tableau, dropped, on)
        entering, driver = select(on, (entering, dropped), (path.entering, path.driver))
        return path._replace(tableau=tableau, entering=entering, driver=driver)

    def _follow(self, problem: Problem, path: _Path) -> tuple[_Path, PerProblem]:
        """The path some pivots on, and how many iterations those count as."""
        each = math.ceil(problem.n / _ITERATIONS_IN_N)
        most = each * (1 if problem.reports_each_iterate else path.left)

        def going(state: tuple[_Path, PerProblem]) -> Mask:
            return problem.live & ~state[0].ended & (state[1] < most)

        def advance(state: tuple[_Path, PerProblem]) -> tuple[_Path, PerProblem]:
            on = going(state)
            return self._pivot(problem, state[0], on), state[1] + cast(on, state[1])

        free = cast(path.entering == path.tableau.t, path.top)  # t enters for free
        path, pivots = while_any(going, advance, (path, -free))
        count = maximum(namespace(pivots).ceil(pivots / each), 1)
        return path._replace(left=path.left - count), count

    def _pivot(self, problem: Problem, path: _Path, on: Mask) -> _Path:
        """Move the entering variable until it or a basic one reaches a bound.

        That one leaves, and its partner enters next.
        """
        tableau, entering, n = path.tableau, path.entering, problem.n
        origin, sign, reach = _range_of_entering(problem, path)
        column = tableau.column(entering)
        r, room = self._ratio_test(problem, tableau, sign * column)
        flips, length = reach <= room, minimum(reach, room)
        leaving = where(flips, entering, pick(tableau.basic, r))
        moves = on & isfinite(length)  # the others have met a ray

        change = where(moves, sign * length, 0.0)
        tableau = tableau._replace(values=tableau.values + change * column)
        if isinstance(problem.bounds, Box):
            falls = sign * where(flips, 1.0, pick(column, r)) < 0
            bound = where(falls, *problem.bounds.limits(problem.q))
            nonbasic_x = where(moves & (arange(r, n) == leaving), bound, tableau.nonbasic_x)
            tableau = tableau._replace(nonbasic_x=nonbasic_x)
        tableau = tableau.exchanged(entering, column, r, origin + change, moves & ~flips)

        done = (leaving == path.driver) | (leaving == path.driver + n)
        after = path._replace(
            tableau=tableau,
            entering=where(moves, tableau.partner(leaving), entering),
            simplex=path.simplex | (on & ~moves),
            ended=where(on, ~moves | done, path.ended),
        )
        if isinstance(problem.bounds, Orthant):
            # Only the first ray of a round that t drives, on the data as given, is worth following.
            goes_on = where(moves, ~done, ~path.simplex) & (path.driver > n) & (path.rounds == 1)
            return self._as_simplex(after, on & after.simplex & goes_on)
        return after

    def _ratio_test(
        self, problem: Problem, tableau: Tableau, rates: Vector
    ) -> tuple[PerProblem, PerProblem]:
        """The row that reaches the end of its range first, and after how long a move."""
        low, high = tableau.limits(problem.bounds)
        room = maximum(where(rates < 0, tableau.values - low, high - tableau.values), 0)
        size = abs(rates) * pick(self.weights, tableau.basic)
        more_than_rounding = size > by_precision(size, *_LEAST_PIVOT) * max_norm(size)
        ratios = where(more_than_rounding, room / abs(rates), math.inf)
        r = arg_greatest(-ratios)
        return r, pick(ratios, r)

    def _as_simplex(self, path: _Path, on: Mask) -> _Path:
        entering, ended = if_any(
            on, lambda: rays.steepest(path.tableau, self.weights), (path.entering, path.ended)
        )
        return path._replace(entering=entering, ended=ended)

    def _certificate(self, problem: Problem, path: _Path, on: Mask) -> tuple[Vector, Mask]:
        def checked() -> tuple[Vector, Mask]:
            v = rays.candidate(problem, path.tableau, self.weights, path.entering)
            return polished(problem.but(live=on), v)

        return if_any(on, checked, (0 * problem.q, on))


def _range_of_entering(problem: Problem, path: _Path) -> tuple[PerProblem, PerProblem, PerProblem]:
    """Where the entering variable is, which way it goes, and how far it can."""
    (lower, upper), nonbasic_x = problem.bounds.limits(problem.q), path.tableau.nonbasic_x
    pair = path.entering % problem.n
    is_t, is_x = path.entering == path.tableau.t, path.entering < problem.n
    origin = where(is_t, path.top, where(is_x, pick(nonbasic_x, pair), 0.0))
    sign = where(is_t | pick(nonbasic_x == upper, pair), -1.0, per_problem(path.top, 1))
    reach = where(is_t, path.top, where(is_x, pick(upper - lower, pair), math.inf))
    return origin, sign, reach
