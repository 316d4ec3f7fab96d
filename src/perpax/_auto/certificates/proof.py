"""Checking a proof that there is no solution. The twin is `_native/certificate.h`.

A proof is a v with vᵀ(Mx + q) < 0 for every x within the bounds. Where x is unbounded, that needs
entries of Mᵀv to be zero or of one sign. They may miss that by a few units of rounding, no more.
"""

from __future__ import annotations

from perpax._arrays.control import while_any
from perpax._arrays.ops import (
    Array,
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

_LEEWAY = 8  # units of rounding, relative to |M|ᵀ|v|
_STEPS = 1000  # rounding makes conjugate gradients take many times n steps


def is_certificate(problem: Problem, v: Array, slope: Array, size: Array, leeway: float) -> Array:
    """Whether v is a proof, if `slope` = Mᵀv may be off by `leeway` times `size` = |M|ᵀ|v|."""
    lower, upper = problem.bounds.limits(v)
    corner = where(slope > 0, upper, lower)
    bounded = every(isfinite(corner) | (abs(slope) <= leeway * size))
    corner = finite_or(corner, problem.bounds.project(0 * v))
    margin = by_precision(v, 1e-8, 1e-3) * (
        dot(abs(v), abs(problem.q)) + dot(abs(slope), abs(corner))
    )
    margin = margin + 10 * eps(v) * dot(size, abs(corner))
    if problem.primal < problem.n:  # a right side of 1e-16 beside others of 1 proves nothing
        sides = abs(problem.q - problem.primal_part(problem.q))
        margin = margin + 1e-15 * total(abs(v)) * minimum(max_norm(sides), 1)
    return bounded & (dot(v, problem.q) + dot(slope, corner) < -margin)


def polished(problem: Problem, v: Array) -> tuple[Array, Array]:
    """v, corrected if it is nearly a proof, and whether it now is one.

    Conjugate gradients find the relative changes to v that cancel the entries of Mᵀv near zero.
    """
    v = v / positive_or(max_norm(v), 1.0)
    size = problem.times(abs(v), transposed=True, absolute=True)
    nearly = by_precision(v, 1e-9, 1e-3)
    slope = problem.times(v, transposed=True)
    rows = where(abs(slope) <= nearly * size, reciprocal(size), 0.0)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        going, proved, y, miss, direction, last, count = state
        slope = problem.times(y, transposed=True)
        proved = proved | (going & is_certificate(problem, y, slope, size, _LEEWAY * eps(v)))
        going = going & ~proved & (count < _STEPS)
        gradient = v * problem.times(rows * miss)
        steepness = dot(gradient, gradient)
        direction = steepness / last * direction - gradient
        image = rows * problem.times(v * direction, transposed=True)
        length = steepness / dot(image, image)
        keeps_signs = every(abs(eps(v) * length * direction) < 1 / _STEPS)
        going = going & keeps_signs
        y = where(going, y + eps(v) * length * v * direction, y)
        return going, proved, y, miss + length * image, direction, steepness, count + 1

    hopeful = problem.live & is_certificate(problem, v, slope, size, nearly)
    start = (
        hopeful,
        hopeful & False,
        v,
        rows * slope / eps(v),
        0 * v,
        per_problem(v, 1),
        per_problem(v, 0),
    )
    _, proved, v, *_ = while_any(lambda state: state[0], step, start)
    return v, proved
