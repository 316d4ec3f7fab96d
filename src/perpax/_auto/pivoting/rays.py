"""Certificates from a path of Lemke's method that ends in a ray.

For a plain LCP the path goes on as phase one of the simplex method, which minimises t. A positive
minimum shows that the problem is infeasible, and the reduced costs of s are then a Farkas
certificate. With other bounds the ray itself is tested, which is a certificate if M is monotone.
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
    zeros_like,
)
from perpax._auto.pivoting.tableau import Tableau, by_label
from perpax._core.bounds import Orthant
from perpax._core.problem import Problem

# For float64 and float32. An entry below this share of the largest, in scaled units, counts as
# zero.
_LEAST_COST = 1e-12, 1e-5
_RAY_NOISE = 1e-10, 1e-4


def steepest(tableau: Tableau, weights: Vector) -> tuple[PerProblem, Mask]:
    """Dantzig's rule: the variable that lowers t the fastest, and whether none lowers it."""
    costs = _reduced_costs(tableau, weights)
    lowest = every(costs >= -by_precision(costs, *_LEAST_COST) * max_norm(costs))
    return pick(tableau.nonbasic, arg_greatest(-costs)), lowest


def candidate(problem: Problem, tableau: Tableau, weights: Vector, entering: PerProblem) -> Vector:
    """The vector to test as a certificate, at the end of a path."""
    if isinstance(problem.bounds, Orthant):
        return _reduced_costs_of_s(tableau, weights)
    ray = _ray(problem, tableau, weights, entering)
    # With constraints, only the ray's multipliers are tried: they show that K is empty.
    return ray if problem.primal == problem.n else where(problem.is_primal(), 0.0, ray)


def _reduced_costs(tableau: Tableau, weights: Vector) -> Vector:
    """How t changes with each nonbasic variable, in scaled units."""
    costs = tableau.row(arg_greatest(tableau.basic == tableau.t))
    return costs / pick(weights, tableau.nonbasic)


def _reduced_costs_of_s(tableau: Tableau, weights: Vector) -> Vector:
    y = by_label(
        _reduced_costs(tableau, weights), tableau.nonbasic - tableau.n, zeros_like(tableau.values)
    )
    y = where(y > by_precision(y, *_LEAST_COST) * max_norm(y), y, 0.0)
    return y * weights[:, tableau.n : -1]


def _ray(problem: Problem, tableau: Tableau, weights: Vector, entering: PerProblem) -> Vector:
    """How x changes with the entering variable, with zeros where a bound would stop it."""
    n, (lower, upper) = problem.n, problem.bounds.limits(problem.q)
    unit_vector = cast(arange(entering, n) == entering, problem.q)
    y = by_label(tableau.column(entering), tableau.basic, unit_vector)
    y = where(pick(tableau.nonbasic_x == upper, entering % n), -y, y)
    size = abs(y) * weights[:, :n]
    endless = ~isfinite(where(y > 0, upper, lower))
    return where(endless & (size > by_precision(y, *_RAY_NOISE) * max_norm(size)), y, 0.0)
