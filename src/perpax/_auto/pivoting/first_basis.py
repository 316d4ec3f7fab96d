"""Two kinds of problem need some pivots before the path of `pivoting` can begin."""

from __future__ import annotations

import math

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
    pick,
    some,
    where,
)
from perpax._auto.pivoting.tableau import Tableau
from perpax._core.bounds import Orthant
from perpax._core.problem import Problem
from perpax._linalg.dense import Dense

# Sizes of pivots in balanced units, for float64 and float32.
_DIAGONAL_SHARE = 1e-2, 1e-1  # of its column's largest entry: threshold pivoting, as in sparse LU
_EQUATION_SHARE = 1e-8, 1e-3  # the same, below which an equation's entry is only rounding
_ZERO_COLUMN = 1e-10, 1e-5  # a column with nothing larger belongs to a redundant variable
_FAR_BOUND = 1e3, 1e2  # times the x that the data suggest


def first_tableau(problem: Problem, x: Vector, weights: Vector, number: PerProblem) -> Tableau:
    """The tableau at x, the allowed point that is nearest to zero, for cover `number`."""
    assert isinstance(problem.M, Dense)
    tableau = Tableau.of(problem.M.array, problem.q, x)
    if isinstance(problem.bounds, Orthant):
        return tableau
    tableau = _with_inner_variables(problem, tableau, weights)
    tableau = _with_redundant_on_bounds(problem, tableau, weights, number)
    return tableau.refined(problem, tableau.nonbasic_x)


def _with_inner_variables(problem: Problem, tableau: Tableau, weights: Vector) -> Tableau:
    """Make basic each x that starts between its bounds, as free variables do.

    For an affine VI with a definite M, what remains is an LCP in the multipliers. An x whose
    diagonal entry is too small enters together with another. One whose column has vanished is
    redundant, and stays nonbasic.
    """
    n, bounds = problem.n, problem.bounds
    index, movable = arange(tableau.basic, n), bounds.movable(tableau.nonbasic_x)
    eligible = join(movable & False, movable)

    def pivot(state: tuple[Tableau, Array, Array, Array]) -> tuple[Tableau, Array, Array, Array]:
        tableau, waiting, entering, chained = state
        first = arg_greatest(waiting)
        entering = where(chained, entering, first)
        column, own_row = tableau.column(entering), arg_greatest(tableau.basic == n + first)
        size = abs(column) * pick(weights, tableau.basic) / pick(weights, entering)
        size = where(pick(eligible, tableau.basic), size, 0.0)
        size = _equations_first(size, pick(join(waiting & False, waiting), tableau.basic))
        direct = pick(size, own_row) >= by_precision(size, *_DIAGONAL_SHARE) * max_norm(size)
        usable = some(waiting) & (max_norm(size) > by_precision(size, *_ZERO_COLUMN))
        r = where(direct, own_row, arg_greatest(size))
        other, chained = pick(tableau.basic, r) - n, usable & ~direct
        waiting = waiting & (index != where(chained, other, first))
        return tableau.exchanged(entering, column, r, 0.0, usable), waiting, other % n, chained

    waiting = problem.live & ~bounds.at_bound(tableau.nonbasic_x)
    start = (tableau, waiting, 0 * tableau.basic[:, :1], problem.live & False)
    return while_any(lambda state: some(state[1]), pivot, start)[0]


def _with_redundant_on_bounds(
    problem: Problem, tableau: Tableau, weights: Vector, number: PerProblem
) -> Tableau:
    """The path can move a redundant variable only from a bound, so it goes to its nearer one.

    At a far bound, rounding would swamp all other data. There it stays where it is, as a free
    variable does, except with every second cover, in case the solution does lie so far out.
    """
    n, x, (lower, upper) = problem.n, tableau.nonbasic_x, problem.bounds.limits(tableau.nonbasic_x)
    is_redundant = problem.live & ~problem.bounds.at_bound(x) & ~tableau.is_basic()
    nearer = where(-lower <= upper, lower, upper)
    pushes = where(problem.q < 0, upper > 0, lower < 0)
    force = max_norm(
        maximum(where(pushes, abs(problem.q), 0.0) * weights[:, n:-1], abs(x) * weights[:, :n])
    )
    is_near = abs(nearer) * weights[:, :n] <= by_precision(x, *_FAR_BOUND) * force
    moves = is_redundant & isfinite(nearer) & (is_near | (number % 2 == 1))
    return tableau._replace(nonbasic_x=where(moves, nearer, x))


def _equations_first(size: Vector, is_equation: Mask) -> Vector:
    """The path should find the inequalities as they were posed, so they are the last pivots."""
    equations = where(is_equation, size, 0.0)
    usable = max_norm(equations) > by_precision(size, *_EQUATION_SHARE) * max_norm(size)
    return where(usable, equations, size)


def is_game(problem: Problem) -> Mask:
    """Whether M has a zero diagonal and no negative entry, and q < 0, as for a bimatrix game."""
    assert isinstance(problem.M, Dense)
    M = problem.M.array
    pays = (every(M >= 0) & some(M > 0))[..., 0]
    return every((problem.M.diagonal() == 0) & (problem.q < 0) & pays)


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
