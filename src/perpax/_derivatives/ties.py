"""Which variables the derivative treats as free at a degenerate solution.

A tie is an index without strict complementarity: xᵢ is on its bound and sᵢ = 0. Pivoting ends at a
vertex of the solution set. If forces or multipliers are not unique, that vertex has ties that other
solutions do not have. Treating those as active would give a derivative that is wrong from both
sides. The directions from the vertex to the other solutions are the d that solve the LCP

    v = Jd,  with dᵢ, vᵢ ≥ 0 and dᵢvᵢ = 0 at the ties, vᵢ = 0 where xᵢ is free, and else dᵢ = 0.

An interior-point method converges to a maximally complementary solution of that LCP. A tie remains
there only if every solution has it. The solution map then has a true kink, and the variable is left
as it was.
"""

from __future__ import annotations

from typing import NamedTuple

from perpax._arrays.control import while_any
from perpax._arrays.kinds import Array
from perpax._arrays.ops import (
    broadcast,
    by_precision,
    finite_or,
    full,
    max_norm,
    maximum,
    minimum,
    per_problem,
    positive_or,
    pseudo_random_signed,
    select,
    some,
    where,
    zeros_like,
)
from perpax._core.data import Data
from perpax._core.newton import max_step
from perpax._core.rows import Rows
from perpax._linalg.matrix import Matrix

# Pairs are for float64 and float32.
_ZERO = 1e-8, 1e-4  # a relative size that counts as zero, as a solution is no more accurate
_FINAL_GAP = 1e-7, 1e-3  # small enough for the indicator to settle, and well above the shift
_SHIFT = 1e-12, 1e-6  # regularises the Newton matrix, as J itself is singular
_CENTRING, _FRACTION, _MOST_STEPS = 0.1, 0.9, 30


class Vertex(NamedTuple):
    """A solution, with what the derivative rule knows about it."""

    J: Matrix
    x: Array
    s: Array
    lower: Array
    upper: Array
    barrier: Array  # what weights add to the diagonal of J
    weighted: Array
    solved: Array


def active_set(vertex: Vertex, batch: int) -> tuple[Array, Array]:
    """The variables that appear to be free, and those that may be ties.

    This cheap test runs for every problem.
    """
    J, x, s, lower, upper, _, weighted, solved = vertex
    x, solved = x + full(x, (batch, 1), 0), solved | (full(x, (batch, 1), 0) > 0)
    below, above = x - lower, upper - x
    gap, dual = minimum(below, above), where(below <= above, s, -s)
    # x is compared with s, as neither is exactly zero. One product with a pseudo-random vector
    # estimates ‖J‖, whereas forming |J| would copy the matrix.
    image = J.times(where(gap > 0, pseudo_random_signed(x), 0.0), solved)
    gap_factor = positive_or(4 * max_norm(finite_or(image, 0.0)), 1.0)
    small = maximum(gap_factor * gap, abs(s)) <= by_precision(x, *_ZERO) * gap_factor * max_norm(x)
    movable = solved & (lower < upper)
    return movable & (weighted | (gap_factor * gap > dual)), movable & ~weighted & small


def untied(free: Array, possible_ties: Array, vertex: Vertex, batch: int) -> Array:
    """The variables that are free in the relative interior of the solution set."""
    J, x, s, lower, upper, barrier, *_ = vertex
    problem = Data(J, s, lower, upper).problem(batch)
    x, s = broadcast(x, problem.q), broadcast(s, problem.q)
    problem = problem.but(live=some(possible_ties))
    row_sums = problem.times(full(x, x.shape, 1), absolute=True)
    rows = Rows.at(problem, x, s, s - problem.times(x), row_sums).without_noise()
    unit, gap_factor = rows.units(rows.has_data(), 0.0)

    below, above = x - lower, upper - x
    ties = possible_ties & (
        maximum(gap_factor * minimum(below, above), abs(s) / unit) <= by_precision(x, *_ZERO)
    )
    side = where(ties, where(below <= above, 1.0, full(x, x.shape, -1)), 0.0)
    trend = _trends(J, barrier, side, free | ties, 1 / gap_factor, unit)
    return where(ties & (abs(trend) > 1 / 2), trend > 0, free)


class _Path(NamedTuple):
    going: Array
    d: Array
    v: Array  # |v| at the ties
    mu: Array
    trend: Array
    count: Array


def _trends(J: Matrix, barrier: Array, side: Array, keep: Array, d0: Array, v0: Array) -> Array:
    """Tapia's indicator: near 1 where d stays positive as the gap closes, near −1 where v does, and
    near 0 if neither does.
    """
    ties = side != 0
    shift = barrier + by_precision(d0, *_SHIFT) * v0 / d0

    def step(last: _Path) -> _Path:
        going, d, v, mu, _, count = last
        u = where(ties, side * d, 1.0)
        aim = where(ties, _CENTRING * mu * d0 * v0 - u * v, 0.0)
        residual = J.times(d, going) + barrier * d - side * v
        dd = J.solve(shift + where(ties, v / u, 0.0), keep, going, side * aim / u - residual)
        du = side * dd
        dv = (aim - v * du) / u
        alpha = minimum(_FRACTION * max_step(u, v, du, dv), 1)
        trend = finite_or((du / u - dv / v) / (1 - _CENTRING), 0.0)
        mu = (1 - alpha * (1 - _CENTRING)) * mu
        again = (mu > by_precision(mu, *_FINAL_GAP)) & (count < _MOST_STEPS)
        return select(
            going, _Path(again, d + alpha * dd, v + alpha * dv, mu, trend, count + 1), last
        )

    one = per_problem(d0, 1)
    start = _Path(some(ties), side * d0, v0, one, zeros_like(d0), one)
    return while_any(lambda path: path.going, step, start).trend
