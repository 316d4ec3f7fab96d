"""Lemke's method, for a dense affine problem with any bounds. M need not be monotone.

A round follows the solutions of s = Mx + q + t·cover from a large t down to zero. Then it
recomputes the basic variables from the data. If they fail the error test, another round starts from
that basis, with a t of the size of the remaining error. This is a form of iterative refinement.

The same pivots serve two related methods. On a bimatrix game they are Lemke and Howson's method.
After a ray they continue as the simplex method, to prove infeasibility (see `rays.py`).
`_native/first_stage/pivoting.h` does the same in C++.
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
    expanded,
    isfinite,
    max_norm,
    maximum,
    minimum,
    namespace,
    per_problem,
    pick,
    select,
    where,
    zeros_like,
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

_ROUNDS = 4  # at most, for one covering vector
_ITERATIONS_PER_COVER = 64  # at most
_ITERATIONS_IN_N = 8  # an iteration is n/8 pivots, which cost about as much as one factorisation
# Multiples of the golden ratio spread evenly, so each attempt at a game drops another label.
_GOLDEN = 0.618
# Pairs are for float64 and float32.
_LEAST_PIVOT = 1e-11, 1e-5  # relative to the largest entry of its column, in scaled units
_PIVOTING_MARGIN = 0.99, 1e-2  # the share of the tolerance to aim for; float32's tolerance is loose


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
    artificial: PerProblem  # a round ends when it or its partner leaves; t, or a dropped label
    first_t: PerProblem
    rounds: PerProblem
    is_simplex: Mask  # whether the path has met a ray; see `rays.py`
    ended: Mask
    iterations_left: PerProblem


class _Lemke(Stage):
    """A step follows a round to its end.

    If the caller may see each iterate, it takes only one iteration's pivots.
    """

    weights: Vector
    number: PerProblem

    def init(self, problem: Problem) -> Iterate:
        x, zero = problem.bounds.project(zeros_like(problem.q)), per_problem(problem.q, 0)
        tableau = first_tableau(problem, x, self.weights, self.number)
        t = expanded(tableau.t, tableau.basic[:, :1])
        path = _Path(tableau, t, t, zero, zero, zero > 0, zero == 0, zero + _ITERATIONS_PER_COVER)
        return Iterate(x, problem.q, path)

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        between_rounds = problem.live & point.memory.ended
        path = when_any(
            between_rounds,
            lambda path: self._begin_round(problem, path, between_rounds),
            point.memory,
        )
        path, count = self._follow(problem, path)

        arrived, x = path.ended & ~path.is_simplex, path.tableau.point()
        exact = path.tableau.refined(problem, x)
        tableau = exact._replace(values=where(arrived, exact.values, path.tableau.values))
        x = problem.bounds.project(where(arrived, exact.point(), x))
        s = problem.value(x)

        # A degenerate path may pass through a solution. A trace must not change the answer, so the
        # path goes on. That point is the answer only if `max_iter` stops the path.
        error = problem.error(x, s)
        error = where(path.ended, error, maximum(error, problem.tol))

        proof, proved = self._certificate(
            problem, path, problem.live & path.ended & path.is_simplex
        )
        is_ray = problem.variational and problem.primal == problem.n
        stop = {
            Status.UNBOUNDED if is_ray else Status.INFEASIBLE: proved,
            Status.STALLED: path.ended & (path.is_simplex | (path.rounds >= _ROUNDS)),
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

    def _begin_round(self, problem: Problem, path: _Path, on: Mask) -> _Path:
        """Begin a round for the problems in `on`.

        The artificial variable t enters first, or a strategy does in a game.
        """
        first, t = path.rounds == 0, path.tableau.t
        plain = isinstance(problem.bounds, Orthant)
        game = on & first & (is_game(problem) if plain else False)
        covering = Covering(problem, self.weights, self.number, first)
        tableau, first_t = covering.raised(path.tableau, on, rises=~game)
        path = path._replace(
            tableau=tableau,
            entering=where(on, t, path.entering),
            artificial=where(on, t, path.artificial),
            first_t=where(on, first_t, path.first_t),
            rounds=path.rounds + cast(on, first_t),
            ended=path.ended & ~on,
        )
        return when_any(game, lambda path: self._as_game(path, game), path) if plain else path

    def _as_game(self, path: _Path, on: Mask) -> _Path:
        dropped = cast(self.number * _GOLDEN % 1 * path.tableau.n, path.artificial)
        tableau, entering = with_first_strategies(path.tableau, dropped, on)
        entering, artificial = select(on, (entering, dropped), (path.entering, path.artificial))
        return path._replace(tableau=tableau, entering=entering, artificial=artificial)

    def _follow(self, problem: Problem, path: _Path) -> tuple[_Path, PerProblem]:
        """Take pivots until the round ends or their limit is reached.

        Also returns how many iterations they count as.
        """
        each = math.ceil(problem.n / _ITERATIONS_IN_N)
        most = each * (1 if problem.reports_each_iterate else path.iterations_left)

        def going(state: tuple[_Path, PerProblem]) -> Mask:
            return problem.live & ~state[0].ended & (state[1] < most)

        def advance(state: tuple[_Path, PerProblem]) -> tuple[_Path, PerProblem]:
            on = going(state)
            return self._pivot(problem, state[0], on), state[1] + cast(on, state[1])

        uncounted = cast(path.entering == path.tableau.t, path.first_t)  # t's entry is not counted
        path, pivots = while_any(going, advance, (path, -uncounted))
        count = maximum(namespace(pivots).ceil(pivots / each), 1)
        return path._replace(iterations_left=path.iterations_left - count), count

    def _pivot(self, problem: Problem, path: _Path, on: Mask) -> _Path:
        """One complementary pivot: the partner of the variable that leaves enters next."""
        tableau, leaving, moves = self._move(problem, path, on)
        meets_ray = on & ~moves
        done = (leaving == path.artificial) | (leaving == path.artificial + problem.n)
        after = path._replace(
            tableau=tableau,
            entering=where(moves, tableau.partner(leaving), path.entering),
            is_simplex=path.is_simplex | meets_ray,
            ended=where(on, meets_ray | done, path.ended),
        )
        if not isinstance(problem.bounds, Orthant):
            return after
        # The simplex method minimises t, so it needs t in the basis, and not a game's label. It
        # proves infeasibility only in the first round, and it stops at a second ray.
        can_prove = (path.artificial > problem.n) & (path.rounds == 1)
        goes_on = where(moves, ~done, ~path.is_simplex)
        return self._by_dantzigs_rule(after, on & after.is_simplex & can_prove & goes_on)

    def _move(self, problem: Problem, path: _Path, on: Mask) -> tuple[Tableau, PerProblem, Mask]:
        """Move the entering variable until it or a basic variable reaches a bound.

        In the first case, which is a bound flip, the basis stays the same. Returns the tableau, the
        variable that has reached a bound, and whether there is one. If not, the move is a ray.
        """
        tableau, entering = path.tableau, path.entering
        origin, sign, reach = _range_of_entering(problem, path)
        column = tableau.column(entering)
        row, room = self._ratio_test(problem, tableau, sign * column)
        flips, length = reach <= room, minimum(reach, room)
        leaving = where(flips, entering, pick(tableau.basic, row))
        moves = on & isfinite(length)

        change = where(moves, sign * length, 0.0)
        tableau = tableau._replace(values=tableau.values + change * column)
        if isinstance(problem.bounds, Box):
            falls = sign * where(flips, 1.0, pick(column, row)) < 0
            bound = where(falls, *problem.bounds.limits(problem.q))
            here = moves & (arange(row, problem.n) == leaving)
            tableau = tableau._replace(nonbasic_x=where(here, bound, tableau.nonbasic_x))
        tableau = tableau.exchanged(entering, column, row, origin + change, moves & ~flips)
        return tableau, leaving, moves

    def _ratio_test(
        self, problem: Problem, tableau: Tableau, rates: Vector
    ) -> tuple[PerProblem, PerProblem]:
        """The row whose variable first reaches the end of its range, and the length of the move
        until it does.
        """
        low, high = tableau.limits(problem.bounds)
        room = maximum(where(rates < 0, tableau.values - low, high - tableau.values), 0)
        size = abs(rates) * pick(self.weights, tableau.basic)
        more_than_rounding = size > by_precision(size, *_LEAST_PIVOT) * max_norm(size)
        ratios = where(more_than_rounding, room / abs(rates), math.inf)
        r = arg_greatest(-ratios)
        return r, pick(ratios, r)

    def _by_dantzigs_rule(self, path: _Path, on: Mask) -> _Path:
        """For the problems in `on`, let the simplex method choose the entering variable."""
        entering, ended = if_any(
            on, lambda: rays.steepest(path.tableau, self.weights), (path.entering, path.ended)
        )
        return path._replace(entering=entering, ended=ended)

    def _certificate(self, problem: Problem, path: _Path, on: Mask) -> tuple[Vector, Mask]:
        def checked() -> tuple[Vector, Mask]:
            v = rays.candidate(problem, path.tableau, self.weights, path.entering)
            return polished(problem.but(live=on), v)

        return if_any(on, checked, (zeros_like(problem.q), on))


def _range_of_entering(problem: Problem, path: _Path) -> tuple[PerProblem, PerProblem, PerProblem]:
    """Where the entering variable is, which way it goes, and how far it can."""
    (lower, upper), nonbasic_x = problem.bounds.limits(problem.q), path.tableau.nonbasic_x
    pair = path.entering % problem.n
    is_t, is_x = path.entering == path.tableau.t, path.entering < problem.n
    origin = where(is_t, path.first_t, where(is_x, pick(nonbasic_x, pair), 0.0))
    sign = where(is_t | pick(nonbasic_x == upper, pair), -1.0, per_problem(path.first_t, 1))
    reach = where(is_t, path.first_t, where(is_x, pick(upper - lower, pair), math.inf))
    return origin, sign, reach
