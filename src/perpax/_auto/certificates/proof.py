"""Checking a Farkas certificate. `_native/first_stage/certificate.h` does the same in C++.

A certificate is a v with vᵀ(Mx + q) < 0 for every x within the bounds. Where x is unbounded, the
matching entry of Mᵀv must be zero or have the right sign. It may violate that by a few units of
rounding, and no more.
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
    zeros_like,
)
from perpax._core.problem import Problem
from perpax._core.rows import NEGLIGIBLE_Q

_PROOF_ROUNDINGS = 8  # the violation that is allowed, in units of rounding of |M|ᵀ|v|
_MOST_CORRECTIONS = 1000  # in floating point, conjugate gradients can take many times n steps
# Pairs are for float64 and float32, and are relative to the terms of the sum.
# vᵀ(Mx + q) must be this far below zero. Otherwise some x may solve the problem within tolerance.
_PROOF_MARGIN = 1e-8, 1e-3
_NEARLY_ZERO = 1e-9, 1e-3  # an entry of Mᵀv this small is one that should be zero


def is_certificate(problem: Problem, v: Vector, slope: Vector, size: Vector, leeway: float) -> Mask:
    """Whether v is a certificate, if `slope` = Mᵀv may be off by `leeway` times `size` =
    |M|ᵀ|v|.
    """
    lower, upper = problem.bounds.limits(v)
    # A slope within rounding of zero counts as zero, whether its bound is far or infinite.
    is_flat = abs(slope) <= leeway * size
    maximiser = where(
        is_flat, problem.bounds.project(zeros_like(v)), where(slope > 0, upper, lower)
    )
    bounded = every(isfinite(maximiser))
    maximiser = finite_or(maximiser, 0.0)
    terms = dot(abs(v), abs(problem.q)) + dot(abs(slope), abs(maximiser))
    rounding = 10 * eps(v) * dot(size, abs(maximiser))
    margin = by_precision(v, *_PROOF_MARGIN) * terms + rounding + _rounding_of_sides(problem, v)
    return bounded & (dot(v, problem.q) + dot(slope, maximiser) < -margin)


def without_noise(problem: Problem, v: Vector, sizes: Vector, share: float) -> Vector:
    """v with zeros where `sizes` is below a `share` of its largest entry, if that is nearly a
    certificate. Otherwise v.

    `polished` makes relative changes, so it cannot remove an entry that should be zero.
    """
    cut = where(sizes > share * max_norm(sizes), v, 0.0)
    slope = problem.times(cut, transposed=True)
    size = problem.times(abs(cut), transposed=True, absolute=True)
    return where(is_certificate(problem, cut, slope, size, by_precision(v, *_NEARLY_ZERO)), cut, v)


def _rounding_of_sides(problem: Problem, v: Vector) -> PerProblem | float:
    """A right side of 1e-16 beside others of 1 is a rounding error, and must not prove
    infeasibility.
    """
    if problem.primal == problem.n:
        return 0.0
    sides = abs(problem.q - problem.primal_part(problem.q))
    return NEGLIGIBLE_Q * total(abs(v)) * minimum(max_norm(sides), 1)


class _Search(NamedTuple):
    going: Mask
    proved: Mask
    v: Vector
    residual: Vector  # the entries of Mᵀv that are to be cancelled, in units of rounding
    direction: Vector
    squared_gradient: PerProblem
    steps: PerProblem


def polished(problem: Problem, v: Vector) -> tuple[Vector, Mask]:
    """v, corrected if it is nearly a certificate, and whether it is one now.

    The correction is a least-squares problem, solved by conjugate gradients. It finds the relative
    changes to v that cancel the entries of Mᵀv that are nearly zero.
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
        gradient = v * problem.times(rows * last.residual)
        squared_gradient = dot(gradient, gradient)
        direction = squared_gradient / last.squared_gradient * last.direction - gradient
        image = rows * problem.times(v * direction, transposed=True)
        length = squared_gradient / dot(image, image)
        keeps_signs = every(abs(eps(v) * length * direction) < 1 / _MOST_CORRECTIONS)
        going = last.going & ~proved & (last.steps < _MOST_CORRECTIONS) & keeps_signs
        moved = where(going, last.v + eps(v) * length * v * direction, last.v)
        residual = last.residual + length * image
        return _Search(going, proved, moved, residual, direction, squared_gradient, last.steps + 1)

    is_near = problem.live & is_certificate(problem, v, slope, size, nearly)
    zero = per_problem(v, 0)
    start = _Search(is_near, zero > 0, v, rows * slope / eps(v), zeros_like(v), zero + 1, zero)
    end = while_any(lambda search: search.going, step, start)
    return end.v, end.proved
