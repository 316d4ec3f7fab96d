"""Lemke's method, for a dense affine problem with any bounds. It needs no monotonicity.

A round follows the solutions of s = Mx + q + t·cover from a large t down to zero. Then it computes
the basis's values again from the data. If those miss the tolerance, another round starts from that
basis, at the scale of what is left. The twin is `_native/pivoting.h`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from perpax._arrays.control import if_any, look_up, when_any, while_any
from perpax._arrays.ops import (
    Array,
    Mask,
    Vector,
    arange,
    arg_greatest,
    by_precision,
    cast,
    eps,
    every,
    irregular,
    isfinite,
    max_norm,
    maximum,
    minimum,
    namespace,
    per_problem,
    pick,
    positive_or,
    select,
    where,
)
from perpax._auto.certificates.proof import polished
from perpax._auto.pivoting.first_basis import is_game, with_first_strategies, with_inner_variables
from perpax._auto.pivoting.tableau import Tableau, by_label, label_weights
from perpax._core.bounds import Box, Orthant
from perpax._core.loop import Answer, Iterate, iterate
from perpax._core.method import Stage
from perpax._core.problem import Problem
from perpax._core.status import Status
from perpax._linalg.dense import Dense


class Cover(NamedTuple):
    """One way to set out."""

    nudge: float  # what breaks ties, in units of rounding
    uneven: bool = False  # whether its entries vary at random
    raw: bool = False  # whether it is in the caller's units instead of balanced ones
    reduced: bool = False  # whether it is balanced for the first basis instead of for M


COVERS = (
    Cover(1e5),
    Cover(1e8, uneven=True),
    Cover(1e3, raw=True),
    Cover(1e4, reduced=True),
    Cover(1e6, uneven=True, raw=True),
    Cover(1e10, uneven=True),
)
_ROUNDS = 4
_ITERATIONS = 64  # for one cover
_GOLDEN = 0.618  # its multiples spread evenly, so each attempt at a game drops another strategy
_SINGLE = 0.35  # float32 has few digits to spare, so its nudges are this power of float64's
_EMPTY_ROW = 1e-6  # a row of the tableau that sums to less, in balanced units, is only rounding
# Pairs are for float64 and float32, and relative to the largest entry in balanced units.
_LEAST_PIVOT = 1e-11, 1e-6
_NO_PRICE = 1e-12, 1e-5
_RAY_NOISE = 1e-10, 1e-4


def pivot(problem: Problem, answer: Answer, covers: range) -> Answer:
    """Try these rows of `COVERS` in turn, on the problems that are still undecided."""
    weights = label_weights(problem)

    def waiting(state: tuple[Array, Answer]) -> Array:
        return state[1].undecided(problem) & (state[0] < covers.stop)

    def attempt(state: tuple[Array, Answer]) -> tuple[Array, Answer]:
        (number, answer), left = state, problem.but(live=waiting(state))
        stage, margin = _Lemke(weights, number), _margin(weights)
        return number + 1, iterate(stage, left, answer, limit=_ITERATIONS, margin=margin)

    return while_any(waiting, attempt, (per_problem(weights, covers.start), answer))[1]


def _margin(like: Array) -> float:
    """The share of the tolerance to aim for. In float32 the tolerance itself is loose."""
    return by_precision(like, 1.0, 1e-2)


class _Path(NamedTuple):
    tableau: Tableau
    entering: Array
    driver: Array  # the label whose exit, or its partner's, ends the round: t, or a strategy
    top: Array  # where t starts
    rounds: Array
    simplex: Array  # whether the path has met a ray
    ended: Array
    left: Array  # iterations


class _Lemke(Stage):
    """An iteration is n/8 pivots, which cost about as much as one factorisation.

    If the path of a plain LCP ends in a ray, it goes on as the simplex method and minimises t. A
    positive minimum shows that the problem is infeasible, and the prices of s are the certificate.
    With other bounds the ray itself is tried, which is a certificate if M is monotone.
    """

    weights: Array
    number: Array

    def init(self, problem: Problem) -> Iterate:
        assert isinstance(problem.M, Dense)
        x, M = problem.bounds.project(0 * problem.q), problem.M.array
        tableau, plain = Tableau.of(M, x), isinstance(problem.bounds, Orthant)
        if not plain:
            tableau = with_inner_variables(problem, tableau, self.weights)
        game = problem.live & is_game(problem, M) & plain
        tableau = tableau.refined(problem, tableau.corner)
        path = self._set_out(problem, tableau, per_problem(x, 0), ~game)

        def as_game(path: _Path) -> _Path:
            label = cast(self.number * _GOLDEN % 1 * problem.n, path.driver)
            tableau, entering = with_first_strategies(path.tableau, label, game)
            entering, driver = select(game, (entering, label), (path.entering, path.driver))
            return path._replace(tableau=tableau, entering=entering, driver=driver)

        return Iterate(x, problem.q, when_any(game, as_game, path) if plain else path)

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        each = math.ceil(problem.n / 8)
        most = each * (1 if problem.watched else point.memory.left)

        def going(state: tuple[_Path, Array]) -> Array:
            return problem.live & ~state[0].ended & (state[1] < most)

        def advance(state: tuple[_Path, Array]) -> tuple[_Path, Array]:
            on = going(state)
            return self._pivot(problem, state[0], on), state[1] + cast(on, state[1])

        free = cast(point.memory.entering == 2 * problem.n, point.x)  # t enters for free
        path, pivots = while_any(going, advance, (point.memory, -free))
        count = maximum(namespace(pivots).ceil(pivots / each), 1)
        path = path._replace(left=path.left - count)
        arrived = problem.live & path.ended & ~path.simplex
        failed = path.ended & (path.simplex | (path.rounds >= _ROUNDS))
        tableau, x = path.tableau, path.tableau.point()
        exact = tableau.refined(problem, x)
        x = problem.bounds.project(where(arrived, exact.point(), x))
        s = problem.value(x)
        error = problem.error(x, s)
        proof, proved = self._certificate(problem, path, problem.live & failed & path.simplex)
        is_ray = problem.variational and problem.primal == problem.n
        stop = {Status.UNBOUNDED if is_ray else Status.INFEASIBLE: proved, Status.STALLED: failed}
        again = arrived & ~(error <= problem.tol * _margin(x))
        path = when_any(
            again, lambda old: self._set_out(problem, exact, old.rounds, again, old), path
        )
        return Iterate(
            x, s, path, 1.0, stop, proof, error=error, iterations=count, factorizations=count
        )

    def _set_out(
        self, problem: Problem, tableau: Tableau, rounds: Array, on: Mask, old: _Path | None = None
    ) -> _Path:
        """Where `on`, raise t until every basic variable is strictly within its range."""
        values, cover = tableau.values, look_up(COVERS, self.number)
        low, high = tableau.limits(problem.bounds)
        side = where(values - low <= high - values, 1.0, -1 + 0 * values)
        side = where(isfinite(low) | isfinite(high), side, 0.0)
        unit = self._covering_vector(problem, tableau, cover, rounds, first=old is None)
        miss = maximum(maximum(low - values, values - high), 0)
        top = 2 * max_norm(miss / unit)
        # In a narrow range, t must not push a variable out at the other end.
        column = side * minimum(unit, (miss + (high - low) / 4) / positive_or(top, 1.0))
        # A generic nudge removes ties, as the lexicographic rule does, but survives rounding.
        nudge = eps(values) * by_precision(values, cover.nudge, cover.nudge**_SINGLE) * top * unit
        if old is not None:
            nudge = nudge + if_any(on, lambda: self._rounding(problem, tableau), 0 * values)
        nudge = side * minimum(nudge * irregular(values, self.number + 0.5), (high - low) / 8)
        t, no = 2 * problem.n + 0 * tableau.basic[:, :1], on & False
        values = values + nudge + where(on, top, 0.0) * column
        in_t = (on & (tableau.nonbasic == t))[:, None, :]
        entries = where(in_t, column[:, :, None], tableau.entries)
        tableau = tableau._replace(entries=entries, values=values)
        left = per_problem(top, _ITERATIONS) if old is None else old.left
        path = _Path(tableau, t, t, top, rounds + 1, no, no, left)
        if old is None:
            return path
        return select(on, path, old._replace(tableau=old.tableau._replace(entries=entries)))

    def _covering_vector(
        self, problem: Problem, tableau: Tableau, cover: Cover, rounds: Array, first: bool
    ) -> Vector:
        """How fast each basic variable grows with t: by Lemke's ones, in balanced units."""
        unit = where(cover.raw & (rounds == 0), 1.0, 1 / pick(self.weights, tableau.basic))
        if first and isinstance(problem.bounds, Box):
            of_x = where(
                tableau.nonbasic < problem.n, 1 / pick(self.weights, tableau.nonbasic), 0.0
            )
            sums = (abs(tableau.entries) @ of_x[:, :, None])[..., 0]
            unit = where(cover.reduced & (sums > _EMPTY_ROW * unit), sums, unit)
        return unit * where(cover.uneven, irregular(unit, self.number) ** 3, 1.0)

    def _rounding(self, problem: Problem, tableau: Tableau) -> Vector:
        """In each basic variable. A later round must nudge by more than this."""
        n, weights = problem.n, pick(self.weights, tableau.basic)
        terms = problem.times(abs(tableau.point()), absolute=True) * self.weights[:, n:-1]
        return 8 * eps(terms) * pick(terms, tableau.basic % n) / weights

    def _pivot(self, problem: Problem, path: _Path, on: Mask) -> _Path:
        """Move the entering variable until it or a basic one reaches a bound."""
        n, tableau, entering, bounds = problem.n, path.tableau, path.entering, problem.bounds
        (lower, upper), (low, high) = bounds.limits(problem.q), tableau.limits(bounds)
        pair, is_t, is_x = entering % n, entering == 2 * n, entering < n
        origin, at_upper = pick(tableau.corner, pair), pick(tableau.corner == upper, pair)
        sign = where(is_t | at_upper, -1.0, per_problem(low, 1))
        reach = where(is_t, path.top, where(is_x, pick(upper - lower, pair), math.inf))
        origin = where(is_t, path.top, where(is_x, origin, 0.0))

        column = tableau.column(entering)
        size = abs(column) * pick(self.weights, tableau.basic)
        falls = sign * column < 0
        room = maximum(where(falls, tableau.values - low, high - tableau.values), 0)
        blocks = size > by_precision(size, *_LEAST_PIVOT) * max_norm(size)
        ratio = where(blocks, room / abs(column), math.inf)
        r = arg_greatest(-ratio)
        flips, length = reach <= pick(ratio, r), minimum(reach, pick(ratio, r))
        moves = on & isfinite(length)
        change = where(moves, sign * length, 0.0)
        leaving = where(flips, entering, pick(tableau.basic, r))

        values, corner = tableau.values + change * column, tableau.corner
        if isinstance(bounds, Box):
            down = where(flips, at_upper, pick(falls, r))
            corner = where(moves & (arange(r, n) == leaving), where(down, lower, upper), corner)
        tableau = tableau._replace(values=values, corner=corner)
        tableau = tableau.exchanged(entering, column, r, origin + change, moves & ~flips)

        simplex = path.simplex | (on & ~moves)
        done = (leaving == path.driver) | ((leaving == path.driver + n) & (path.driver < n))
        ended, entering = where(moves, done, on), where(moves, tableau.partner(leaving), entering)

        def by_prices() -> tuple[Array, Array]:
            prices = self._prices(tableau)
            lowest = every(prices >= -by_precision(size, *_NO_PRICE) * max_norm(prices))
            stuck = lowest | (path.simplex & ~moves) | (path.driver < n) | (path.rounds > 1)
            return (moves & done) | stuck, pick(tableau.nonbasic, arg_greatest(-prices))

        if isinstance(bounds, Orthant):
            ended, entering = if_any(on & simplex, by_prices, (ended, entering))
        ended = where(on, ended, path.ended)
        return path._replace(tableau=tableau, entering=entering, simplex=simplex, ended=ended)

    def _prices(self, tableau: Tableau) -> Array:
        """How t changes with each nonbasic variable, in balanced units."""
        prices = tableau.row(arg_greatest(tableau.basic == 2 * tableau.n))
        return prices / pick(self.weights, tableau.nonbasic)

    def _certificate(self, problem: Problem, path: _Path, on: Mask) -> tuple[Array, Array]:
        read = self._from_prices if isinstance(problem.bounds, Orthant) else self._from_ray
        return if_any(
            on, lambda: polished(problem.but(live=on), read(problem, path)), (0 * problem.q, on)
        )

    def _from_prices(self, problem: Problem, path: _Path) -> Array:
        y = by_label(self._prices(path.tableau), path.tableau.nonbasic - problem.n, 0 * problem.q)
        y = where(y > by_precision(y, *_NO_PRICE) * max_norm(y), y, 0.0)
        return y * self.weights[:, problem.n : -1]

    def _from_ray(self, problem: Problem, path: _Path) -> Array:
        """With constraints, only the ray's multipliers are tried: they show that K is empty."""
        n, tableau, (lower, upper) = problem.n, path.tableau, problem.bounds.limits(problem.q)
        own = cast(arange(path.entering, n) == path.entering, problem.q)
        y = by_label(tableau.column(path.entering), tableau.basic, own)
        y = where(pick(tableau.corner == upper, path.entering % n), -y, y)
        size = abs(y) * self.weights[:, :n]
        endless = ~isfinite(where(y > 0, upper, lower))
        y = where(endless & (size > by_precision(y, *_RAY_NOISE) * max_norm(size)), y, 0.0)
        return y if problem.primal == n else where(problem.is_primal(), 0.0, y)
