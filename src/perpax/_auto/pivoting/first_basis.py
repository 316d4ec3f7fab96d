"""The pivots that come before Lemke's path: for variables that start between their bounds, and for
bimatrix games.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from perpax._arrays.control import repeat, while_any
from perpax._arrays.kinds import Array, Mask, PerProblem, Vector
from perpax._arrays.ops import (
    arange,
    arg_greatest,
    by_precision,
    every,
    greatest,
    isfinite,
    join,
    max_norm,
    maximum,
    nowhere,
    pick,
    some,
    where,
    zeros_like,
)
from perpax._auto.pivoting.tableau import Tableau
from perpax._core.bounds import Orthant
from perpax._core.problem import Problem
from perpax._linalg.dense import Dense

# Pairs are for float64 and float32, and sizes are in scaled units.
# Threshold pivoting, as in a sparse LU: a diagonal entry is taken if it is at least this share of
# the largest entry in its column.
_DIAGONAL_SHARE = 1e-2, 1e-1
_EQUATION_SHARE = 1e-8, 1e-3  # below this share, an equation's entry is a rounding error
_ZERO_COLUMN = 1e-10, 1e-5  # a variable whose column has no larger entry is redundant
_FAR_BOUND = 1e3, 1e2  # a bound is far if it is this many times the size of x that q suggests


def first_tableau(problem: Problem, x: Vector, weights: Vector, number: PerProblem) -> Tableau:
    """The first tableau for covering vector `number`. x is the point within the bounds that is
    nearest to zero.
    """
    assert isinstance(problem.M, Dense)
    tableau = Tableau.of(problem.M.array, problem.q, x)
    if isinstance(problem.bounds, Orthant):
        return tableau
    tableau = _with_inner_variables(problem, tableau, weights)
    tableau = _with_redundant_on_bounds(problem, tableau, weights, number)
    return tableau.refined(problem, tableau.nonbasic_x)


class _Crash(NamedTuple):
    """The state of `_with_inner_variables`."""

    tableau: Tableau
    waiting: Mask  # the variables that have yet to become basic
    entering: PerProblem
    is_chained: Mask  # whether `entering` must come next, to restore complementarity


def _with_inner_variables(problem: Problem, tableau: Tableau, weights: Vector) -> Tableau:
    """Make basic each x that starts strictly between its bounds, as a free variable does.

    For an affine VI with a definite M, what remains is an LCP in the multipliers.

    An x normally replaces its own s. If that pivot is too small, it replaces another s, whose x
    must then enter next. An x whose column is zero is redundant, and stays nonbasic.
    """
    n, index = problem.n, arange(tableau.basic, problem.n)

    def pivot(last: _Crash) -> _Crash:
        tableau, first = last.tableau, arg_greatest(last.waiting)
        entering = where(last.is_chained, last.entering, first)
        column = tableau.column(entering)
        sizes = _pivot_sizes(problem, tableau, weights, entering, column, last.waiting)
        usable = some(last.waiting) & (max_norm(sizes) > by_precision(sizes, *_ZERO_COLUMN))

        # The basis is complementary again once the s of the first waiting variable has left it.
        closing_row = arg_greatest(tableau.basic == n + first)
        closes = pick(sizes, closing_row) >= by_precision(sizes, *_DIAGONAL_SHARE) * max_norm(sizes)
        row = where(closes, closing_row, arg_greatest(sizes))
        partner, is_chained = pick(tableau.basic, row) - n, usable & ~closes
        waiting = last.waiting & (index != where(is_chained, partner, first))
        tableau = tableau.exchanged(entering, column, row, 0.0, usable)
        return _Crash(tableau, waiting, partner % n, is_chained)

    waiting = problem.live & ~problem.bounds.at_bound(tableau.nonbasic_x)
    start = _Crash(tableau, waiting, zeros_like(tableau.basic[:, :1]), nowhere(problem.live))
    return while_any(lambda crash: some(crash.waiting), pivot, start).tableau


def _pivot_sizes(
    problem: Problem,
    tableau: Tableau,
    weights: Vector,
    entering: PerProblem,
    column: Vector,
    waiting: Mask,
) -> Vector:
    """The scaled magnitudes of the entering column, with zeros in the rows that may not leave."""

    def is_s_of(variables: Mask) -> Mask:
        return pick(join(nowhere(variables), variables), tableau.basic)

    sizes = abs(column) * pick(weights, tableau.basic) / pick(weights, entering)
    sizes = where(is_s_of(problem.bounds.movable(tableau.nonbasic_x)), sizes, 0.0)
    return _equations_first(sizes, is_s_of(waiting))


def _with_redundant_on_bounds(
    problem: Problem, tableau: Tableau, weights: Vector, number: PerProblem
) -> Tableau:
    """Move each redundant variable to its nearer bound, as Lemke's method can move it only from
    there.

    At a far bound, rounding errors would swamp all other data. So such a variable stays where it
    is, as a free one does. Every second covering vector does move it, in case the solution really
    is that far out.
    """
    n, x, (lower, upper) = problem.n, tableau.nonbasic_x, problem.bounds.limits(tableau.nonbasic_x)
    is_redundant = problem.live & ~problem.bounds.at_bound(x) & ~tableau.is_basic()
    nearer = where(-lower <= upper, lower, upper)
    is_violated = where(problem.q < 0, upper > 0, lower < 0)
    typical_x = max_norm(
        maximum(where(is_violated, abs(problem.q), 0.0) * weights[:, n:-1], abs(x) * weights[:, :n])
    )
    is_near = abs(nearer) * weights[:, :n] <= by_precision(x, *_FAR_BOUND) * typical_x
    moves = is_redundant & isfinite(nearer) & (is_near | (number % 2 == 1))
    return tableau._replace(nonbasic_x=where(moves, nearer, x))


def _equations_first(size: Vector, is_equation: Mask) -> Vector:
    """Prefer the rows of equations as pivots, so that Lemke's method sees the inequalities as they
    were posed.
    """
    equations = where(is_equation, size, 0.0)
    usable = max_norm(equations) > by_precision(size, *_EQUATION_SHARE) * max_norm(size)
    return where(usable, equations, size)


def is_game(problem: Problem) -> Mask:
    """Whether M has a zero diagonal and no negative entry, and q < 0, as for a bimatrix game."""
    assert isinstance(problem.M, Dense)
    M = problem.M.array
    has_payoff = (every(M >= 0) & some(M > 0))[..., 0]
    return every((problem.M.diagonal() == 0) & (problem.q < 0) & has_payoff)


def with_first_strategies(
    tableau: Tableau, label: PerProblem, on: Mask
) -> tuple[Tableau, PerProblem]:
    """The start of Lemke and Howson's method, and the variable that enters next.

    The strategy `label` rises until the other player's rows are feasible. Then the best reply to it
    does the same for the first player's.
    """

    def lift(state: tuple[Tableau, Array]) -> tuple[Tableau, Array]:
        tableau, entering = state
        column = tableau.column(entering)
        needed = where(column > 0, -tableau.values / column, -math.inf)
        r, rise = arg_greatest(needed), where(on, greatest(needed), 0.0)
        moved = tableau._replace(values=tableau.values + rise * column)
        return moved.exchanged(entering, column, r, rise, on), tableau.partner(
            pick(tableau.basic, r)
        )

    return repeat(2, lift, (tableau, label))
