"""What a path of Lemke's method that ends in a ray says about feasibility.

For a plain LCP the path goes on as the simplex method, and minimises t. A positive minimum shows
that the problem is infeasible, and the prices of s are the certificate. With other bounds the ray
itself is tried, which is a certificate if M is monotone.
"""

from __future__ import annotations

from perpax._arrays.kinds import Mask, PerProblem, Vector
from perpax._arrays.ops import (
    arange,
    arg_greatest,
    by_precision,
    cast,
    every,
    isfinite,
    max_norm,
    pick,
    where,
)
from perpax._auto.pivoting.tableau import Tableau, by_label
from perpax._core.bounds import Orthant
from perpax._core.problem import Problem

# For float64 and float32, and relative to the largest entry in balanced units.
_LEAST_PRICE = 1e-12, 1e-5
_RAY_NOISE = 1e-10, 1e-4


def steepest(tableau: Tableau, weights: Vector) -> tuple[PerProblem, Mask]:
    """Dantzig's rule: the variable that lowers t the fastest, and whether none lowers it."""
    prices = _prices(tableau, weights)
    lowest = every(prices >= -by_precision(prices, *_LEAST_PRICE) * max_norm(prices))
    return pick(tableau.nonbasic, arg_greatest(-prices)), lowest


def candidate(problem: Problem, tableau: Tableau, weights: Vector, entering: PerProblem) -> Vector:
    """What may be a certificate, at the end of a path."""
    if isinstance(problem.bounds, Orthant):
        return _prices_of_s(tableau, weights)
    ray = _ray(problem, tableau, weights, entering)
    # With constraints, only the ray's multipliers are tried: they show that K is empty.
    return ray if problem.primal == problem.n else where(problem.is_primal(), 0.0, ray)


def _prices(tableau: Tableau, weights: Vector) -> Vector:
    """How t changes with each nonbasic variable, in balanced units."""
    prices = tableau.row(arg_greatest(tableau.basic == tableau.t))
    return prices / pick(weights, tableau.nonbasic)


def _prices_of_s(tableau: Tableau, weights: Vector) -> Vector:
    y = by_label(_prices(tableau, weights), tableau.nonbasic - tableau.n, 0 * tableau.values)
    y = where(y > by_precision(y, *_LEAST_PRICE) * max_norm(y), y, 0.0)
    return y * weights[:, tableau.n : -1]


def _ray(problem: Problem, tableau: Tableau, weights: Vector, entering: PerProblem) -> Vector:
    """How x moves with the entering variable, where no bound stands in its way."""
    n, (lower, upper) = problem.n, problem.bounds.limits(problem.q)
    own = cast(arange(entering, n) == entering, problem.q)
    y = by_label(tableau.column(entering), tableau.basic, own)
    y = where(pick(tableau.nonbasic_x == upper, entering % n), -y, y)
    size = abs(y) * weights[:, :n]
    endless = ~isfinite(where(y > 0, upper, lower))
    return where(endless & (size > by_precision(y, *_RAY_NOISE) * max_norm(size)), y, 0.0)
