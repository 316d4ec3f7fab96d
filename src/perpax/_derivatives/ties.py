"""Which variables to treat as free where a solution has ties: xᵢ on its bound and sᵢ = 0.

Pivoting ends at a vertex. Where forces or multipliers are not unique, the vertex has ties that
other solutions lack, and a derivative that believed them would be wrong from both sides. Seen from
the vertex, those other solutions are the d that solve the LCP

    v = Jd,  with dᵢ, vᵢ ≥ 0 and dᵢvᵢ = 0 at the ties, vᵢ = 0 where xᵢ is free, and else dᵢ = 0.

An interior-point method ends in the middle of that set, where a tie remains only if every solution
has it. Such a tie is a true kink, and is left as it was.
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
)
from perpax._core.data import Data
from perpax._core.newton import max_step
from perpax._core.rows import Rows
from perpax._linalg.matrix import Matrix

# Pairs are for float64 and float32.
_ZERO = 1e-8, 1e-4  # relative; a solution is no more accurate than this
_FINAL_GAP = 1e-7, 1e-3  # far enough for the trends to show, and well above the shift
_SHIFT = 1e-12, 1e-6  # keeps the Newton matrix regular, which J itself is not
_CENTRING, _FRACTION, _MOST_STEPS = 0.1, 0.9, 30


class Vertex(NamedTuple):
    """A solution."""

    J: Matrix
    x: Array
    s: Array
    lower: Array
    upper: Array
    pull: Array  # what weights add to the diagonal of J
    weighted: Array
    solved: Array


def active_set(vertex: Vertex, batch: int) -> tuple[Array, Array]:
    """The variables that look free, and those that may be ties. This test is the cheap one."""
    J, x, s, lower, upper, _, weighted, solved = vertex
    x, solved = x + full(x, (batch, 1), 0), solved | (full(x, (batch, 1), 0) > 0)
    below, above = x - lower, upper - x
    gap, pressure = minimum(below, above), where(below <= above, s, -s)
    # Which side a variable is on is told by comparing x with s: neither is exactly zero.
    # One product with a generic vector estimates ‖J‖, where taking |J| would copy the matrix.
    image = J.times(where(gap > 0, pseudo_random_signed(x), 0.0), solved)
    gap_factor = positive_or(4 * max_norm(finite_or(image, 0.0)), 1.0)
    small = maximum(gap_factor * gap, abs(s)) <= by_precision(x, *_ZERO) * gap_factor * max_norm(x)
    movable = solved & (lower < upper)
    return movable & (weighted | (gap_factor * gap > pressure)), movable & ~weighted & small


def untied(free: Array, suspects: Array, vertex: Vertex, batch: int) -> Array:
    """The variables that are free in the middle of the solution set."""
    J, x, s, lower, upper, pull, *_ = vertex
    problem = Data(J, s, lower, upper).problem(batch)
    x, s = broadcast(x, problem.q), broadcast(s, problem.q)
    problem = problem.but(live=some(suspects))
    row_sums = problem.times(full(x, x.shape, 1), absolute=True)
    rows = Rows.at(problem, x, s, s - problem.times(x), row_sums).without_noise()
    unit, weight = rows.units(rows.has_data(), 0.0)

    below, above = x - lower, upper - x
    ties = suspects & (
        maximum(weight * minimum(below, above), abs(s) / unit) <= by_precision(x, *_ZERO)
    )
    side = where(ties, where(below <= above, 1.0, full(x, x.shape, -1)), 0.0)
    trend = _trends(J, pull, side, free | ties, 1 / weight, unit)
    return where(ties & (abs(trend) > 1 / 2), trend > 0, free)


class _Path(NamedTuple):
    going: Array
    d: Array
    v: Array  # its size at the ties
    mu: Array
    trend: Array
    count: Array


def _trends(J: Matrix, pull: Array, side: Array, keep: Array, d0: Array, v0: Array) -> Array:
    """Tapia's indicator: 1 where d stays as the gap closes, −1 where v does, and 0 if neither."""
    ties = side != 0
    shift = pull + by_precision(d0, *_SHIFT) * v0 / d0

    def step(last: _Path) -> _Path:
        going, d, v, mu, _, count = last
        u = where(ties, side * d, 1.0)
        aim = where(ties, _CENTRING * mu * d0 * v0 - u * v, 0.0)
        miss = J.times(d, going) + pull * d - side * v
        dd = J.solve(shift + where(ties, v / u, 0.0), keep, going, side * aim / u - miss)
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
    start = _Path(some(ties), side * d0, v0, one, 0 * d0, one)
    return while_any(lambda path: path.going, step, start).trend
