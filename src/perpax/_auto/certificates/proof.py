"""Checking a proof that there is no solution. The twin is `_native/first_stage/certificate.h`.

A proof is a v with vᵀ(Mx + q) < 0 for every x within the bounds. Where x is unbounded, that needs
entries of Mᵀv to be zero or of one sign. They may miss that by a few units of rounding, no more.
"""

from __future__ import annotations

from typing import NamedTuple

from perpax._arrays.control import while_any
from perpax._arrays.kinds import Mask, PerProblem, Vector
from perpax._arrays.ops import (
    by_precision,
    dot,
    eps,
    every,
    finite_or,
    isfinite,
    max_norm,
    minimum,
    per_problem,
    positive_or,
    reciprocal,
    total,
    where,
)
from perpax._core.problem import Problem
from perpax._core.rows import NEGLIGIBLE_Q

_PROOF_ROUNDINGS = 8  # units of rounding, relative to |M|ᵀ|v|
_MOST_CORRECTIONS = 1000  # rounding makes conjugate gradients take many times n steps
# Pairs are for float64 and float32, and relative to the terms of the sum.
_PROOF_MARGIN = 1e-8, 1e-3  # how negative vᵀ(Mx + q) must be; less is within a solution's tolerance
_NEARLY_ZERO = 1e-9, 1e-3  # an entry of Mᵀv this small is meant to be zero


def is_certificate(problem: Problem, v: Vector, slope: Vector, size: Vector, leeway: float) -> Mask:
    """Whether v is a proof, if `slope` = Mᵀv may be off by `leeway` times `size` = |M|ᵀ|v|."""
    lower, upper = problem.bounds.limits(v)
    # A slope within rounding of zero counts as zero, whether its bound is far or infinite.
    is_flat = abs(slope) <= leeway * size
    corner = where(is_flat, problem.bounds.project(0 * v), where(slope > 0, upper, lower))
    bounded = every(isfinite(corner))
    corner = finite_or(corner, 0.0)
    terms = dot(abs(v), abs(problem.q)) + dot(abs(slope), abs(corner))
    rounding = 10 * eps(v) * dot(size, abs(corner))
    margin = by_precision(v, *_PROOF_MARGIN) * terms + rounding + _leftovers(problem, v)
    return bounded & (dot(v, problem.q) + dot(slope, corner) < -margin)


def without_noise(problem: Problem, v: Vector, sizes: Vector, share: float) -> Vector:
    """v without the entries whose `sizes` are below a `share` of the largest, if that is nearly a
    proof, and otherwise v.

    `polished` makes relative changes, so it cannot remove an entry that should be zero.
    """
    cut = where(sizes > share * max_norm(sizes), v, 0.0)
    slope = problem.times(cut, transposed=True)
    size = problem.times(abs(cut), transposed=True, absolute=True)
    return where(is_certificate(problem, cut, slope, size, by_precision(v, *_NEARLY_ZERO)), cut, v)


def _leftovers(problem: Problem, v: Vector) -> PerProblem | float:
    """A right side of 1e-16 beside others of 1 proves nothing."""
    if problem.primal == problem.n:
        return 0.0
    sides = abs(problem.q - problem.primal_part(problem.q))
    return NEGLIGIBLE_Q * total(abs(v)) * minimum(max_norm(sides), 1)


class _Search(NamedTuple):
    going: Mask
    proved: Mask
    v: Vector
    miss: Vector  # what is left of the entries to cancel, in units of rounding
    direction: Vector
    steepness: PerProblem
    steps: PerProblem


def polished(problem: Problem, v: Vector) -> tuple[Vector, Mask]:
    """v, corrected if it is nearly a proof, and whether it now is one.

    Conjugate gradients find the relative changes to v that cancel the entries of Mᵀv near zero.
    """
    v = v / positive_or(max_norm(v), 1.0)
    size = problem.times(abs(v), transposed=True, absolute=True)
    nearly = by_precision(v, *_NEARLY_ZERO)
    slope = problem.times(v, transposed=True)
    rows = where(abs(slope) <= nearly * size, reciprocal(size), 0.0)

    def step(last: _Search) -> _Search:
        slope = problem.times(last.v, transposed=True)
        passes = is_certificate(problem, last.v, slope, size, _PROOF_ROUNDINGS * eps(v))
        proved = last.proved | (last.going & passes)
        gradient = v * problem.times(rows * last.miss)
        steepness = dot(gradient, gradient)
        direction = steepness / last.steepness * last.direction - gradient
        image = rows * problem.times(v * direction, transposed=True)
        length = steepness / dot(image, image)
        keeps_signs = every(abs(eps(v) * length * direction) < 1 / _MOST_CORRECTIONS)
        going = last.going & ~proved & (last.steps < _MOST_CORRECTIONS) & keeps_signs
        moved = where(going, last.v + eps(v) * length * v * direction, last.v)
        miss = last.miss + length * image
        return _Search(going, proved, moved, miss, direction, steepness, last.steps + 1)

    hopeful, zero = (
        problem.live & is_certificate(problem, v, slope, size, nearly),
        per_problem(v, 0),
    )
    start = _Search(hopeful, zero > 0, v, rows * slope / eps(v), 0 * v, zero + 1, zero)
    end = while_any(lambda search: search.going, step, start)
    return end.v, end.proved
