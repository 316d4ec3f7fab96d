"""How far a point is from a solution, on the caller's own data. This is what `SOLVED` promises."""

from __future__ import annotations

from perpax._arrays.control import if_any
from perpax._arrays.ops import (
    Array,
    by_precision,
    clip,
    eps,
    every,
    finite_or,
    full,
    isfinite,
    max_norm,
    maximum,
    minimum,
    positive_or,
    record,
    sqrt,
    where,
)
from perpax._core.bounds import Box
from perpax._core.problem import Problem


def default_tolerance(like: Array) -> float:
    return by_precision(like, 1e-8, 4e-4)


@record
class Gauge:
    """The error max |min(stiffness · x, s)| / scale: for a plain LCP these are ‖M‖ and ‖q‖."""

    stiffness: Array
    scale: Array

    def units(self, problem: Problem, x: Array) -> tuple[Array, Array]:
        return self.stiffness, self.scale

    def error(self, problem: Problem, x: Array, s: Array) -> Array:
        stiffness, scale = self.units(problem, x)
        return _error(problem, x, s, stiffness, scale)

    def rounded_error(self, problem: Problem, x: Array, s: Array) -> Array:
        """The error if rounding has moved s the wrong way, which matters only where x is huge."""
        stiffness, scale = self.units(problem, x)
        unit = eps(x) / 2

        def worst() -> Array:
            noise = unit * problem.times(abs(x), absolute=True)
            up, down = (
                max_norm(problem.bounds.residual(x, moved, stiffness) / scale)
                for moved in (s + noise, s - noise)
            )
            return maximum(up, down) if problem.w is None else max_norm(noise / scale)

        bound = unit * max_norm(stiffness * x / scale)
        return if_any(problem.live & (bound > default_tolerance(x)), worst, bound)


def _error(problem: Problem, x: Array, s: Array, stiffness: Array, scale: Array) -> Array:
    bounds, w = problem.bounds, problem.w
    residual = bounds.residual(x, s, stiffness)
    if w is not None:
        gap, dual = bounds.nearest(x, s, w)
        a, shift = stiffness * gap, sqrt(stiffness) * sqrt(w)
        # The smoothed minimum of a and dual, which vanishes where gap · dual = w.
        root = scale * sqrt(((a - dual) / scale) ** 2 + 4 * (shift / scale) ** 2)
        smooth = (a + dual - root) / 2
        bounded = isfinite(gap) & bounds.movable(x)
        residual = where(bounded & (w > 0), smooth, residual)
        # Hold the products themselves to the tolerance too, as far as rounding allows.
        demand = maximum(gap, dual / stiffness) * scale / positive_or(max_norm(w), float("inf"))
        residual = residual * where(bounded, clip(demand, 1, by_precision(x, 1e3, 1)), 1.0)
    # Reductions need not carry NaN through, so name it as the worst value first.
    size = finite_or(abs(residual), float("inf"))
    return max_norm(size) / scale if scale.shape[-1] == 1 else max_norm(size / scale)


def lcp_gauge(problem: Problem, row_sums: Array) -> Gauge:
    """Norms that scale with the data, with stand-ins where M or q is zero."""
    norm_M, scale = max_norm(row_sums), max_norm(problem.q)
    bounds = problem.bounds
    if isinstance(bounds, Box):
        origin = bounds.project(full(row_sums, row_sums.shape, 0))
        scale = maximum(scale, max_norm(problem.times(origin)))
    if problem.w is not None:
        scale = maximum(
            scale, by_precision(scale, 0.01, 1) * sqrt(norm_M) * sqrt(max_norm(problem.w))
        )
    scale = positive_or(scale, positive_or(norm_M, 1.0))
    stiffness = positive_or(norm_M, scale)
    if isinstance(bounds, Box):  # however small M is, the far end of a box is not the near end
        stiffness = maximum(stiffness, finite_or(scale / (bounds.upper - bounds.lower), 0.0))
    return Gauge(stiffness, scale)


@record
class KktGauge(Gauge):
    """Each equation of a VI has its own scale, which grows with x only as rounding does."""

    ceiling: Array

    def units(self, problem: Problem, x: Array) -> tuple[Array, Array]:
        size = problem.linearised(x).times(abs(x), absolute=True)
        size = finite_or(size, 0.0) + abs(problem.q)
        rounding = by_precision(x, 1e-5, 1e-2) * size
        scale = maximum(self.scale, minimum(rounding, self.ceiling))
        return self.stiffness * (scale / self.scale), scale


def kkt_gauge(problem: Problem, start: Array, value: Array) -> Gauge:
    """Constraints hold absolutely, or better if the data are small; stationarity relative to q."""
    linear, q = problem.linearised(start), problem.q
    primal = problem.is_primal()
    rows = linear.times(where(primal, full(q, q.shape, 1), 0.0), absolute=True)
    norm_M = max_norm(where(primal, rows, 0.0))
    lower, upper = problem.bounds.limits(q)
    reach = where(primal, maximum(abs(finite_or(lower, 0.0)), abs(finite_or(upper, 0.0))), 0.0)
    reach = maximum(reach, where(primal, 0.0, finite_or(abs(q) / rows, 0.0)))
    force = max_norm(where(primal, q if problem.nonlinear is None else value, 0.0))
    reach = positive_or(max_norm(reach), positive_or(finite_or(force / norm_M, 0.0), 1.0))
    length = minimum(reach, 1)
    if problem.nonlinear is None:
        dual = positive_or(force, positive_or(norm_M * length, 1.0))
    else:
        # A start far from the solution says nothing about F near it, so it only tightens the test.
        force = maximum(force, norm_M * maximum(max_norm(start), length))
        dual = minimum(positive_or(force, 1.0), 1)
    rows = positive_or(rows, 1.0)
    scale = where(primal, dual, minimum(rows * length, 1))
    stiffness = where(primal, maximum(dual / length, norm_M), scale * rows / dual)
    ceiling = 100 * where(primal, maximum(force, norm_M * reach), rows * reach)
    return KktGauge(stiffness, scale, ceiling)


def is_accurate(problem: Problem, x: Array, s: Array) -> tuple[Array, Array]:
    """Whether x meets the tolerance, and its error, with no credit for what rounding hides."""
    error = problem.error(x, s)
    rounded = problem.gauge.rounded_error(problem, x, s)
    trusted = rounded <= maximum(2 * problem.tol, by_precision(x, 9e-7, 9e-4))
    error = where(trusted, error, maximum(error, finite_or(rounded, float("inf"))))
    return trusted & (error <= problem.tol) & every(isfinite(x) & isfinite(s)), error
