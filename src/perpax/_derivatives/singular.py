"""Solving the derivative's linear system when its matrix A is singular.

That happens wherever the solution is not unique, as with redundant contacts or constraints. If the
differentiated output is unique, the right side is in the range of A, and any solution of the system
gives its true derivative.

We use regularisation with iterative refinement. With R = (A + δI)⁻¹, the product RAR is nearly A⁻¹
on the range of A, and zero on its null space. With a large δ this filter accepts any right side,
but it also removes the true eigenvalues below δ. A small δ keeps those, but needs a right side in
the range. So the large δ is tried first, and a smaller one replaces it if its residual is clearly
smaller. The last attempt refines with R alone. That reaches the smallest eigenvalues, but lets more
of the null space through.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from perpax._arrays.control import repeat, while_any
from perpax._arrays.kinds import Mask, PerProblem, Vector
from perpax._arrays.ops import (
    by_precision,
    cast,
    eps,
    expanded,
    finite_or,
    full,
    max_norm,
    minimum,
    per_problem,
    select,
    where,
)
from perpax._core.scaling import equilibrate
from perpax._linalg.matrix import Matrix, Solver

# Pairs are for float64 and float32, and shifts are in scaled units.
_FILTER_SHIFT = 1e-5, 1e-2  # the null space contributes an error of about ε / δ²
_FILTER_STEPS = 12  # each multiplies the error along an eigenvalue λ by about 2δ/λ
# Each shift is this share of the one before. The last is about 100 units of rounding, just above
# what rounding makes of a zero eigenvalue. If the factorisation loses digits, an earlier one is
# better.
_SHIFT_RATIO = 1.3e-3, 1e-1
_SHIFTS = 3
_MOST_REFINEMENTS = 40
_ROUNDINGS = 100, 4  # a relative residual of this many units of rounding counts as zero
_PROGRESS = 0.99  # refinement stops at a step that leaves more than this share of the residual
_CLEARLY_LESS = 1 / 2
_ACCURATE = 5e-3  # with a larger relative residual, the derivative is reported as NaN


class _Search(NamedTuple):
    x: Vector
    residual: PerProblem  # its norm
    falls: Mask  # whether the last step of refinement lowered that
    tries: PerProblem


class _System:
    """The rows and columns `keep` of J + diag(d), for the problems that are `live`."""

    def __init__(self, J: Matrix, d: Vector, keep: Mask, live: Mask) -> None:
        self.J, self.d, self.keep, self.live = J, d, keep, live
        kept = cast(keep, d) + full(d, d.shape, 0)
        scale, _ = equilibrate(
            J, abs(d), live, symmetric=True, start=(kept, kept), target=J.balanced_sums(kept)
        )
        self.scale = where(keep, scale, 1.0)

    def shifted(self, shift: PerProblem | float, live: Mask) -> Solver:
        return self.J.factor(self.d + shift / self.scale**2, self.keep, live)

    def times(self, x: Vector) -> Vector:
        return where(self.keep, self.J.times(x, self.live) + self.d * x, 0.0)

    def size(self, v: Vector) -> PerProblem:
        return max_norm(finite_or(where(self.keep, self.scale * v, 0.0), math.inf))


def singular_solver(J: Matrix, d: Vector, keep: Mask, live: Mask) -> Solver:
    A, first_shift = _System(J, d, keep, live), by_precision(d, *_FILTER_SHIFT)
    R, zero = A.shifted(first_shift, live), full(d, d.shape, 0)

    def solve(b: Vector) -> Vector:
        def is_inexact(best: _Search) -> Mask:
            return (
                live
                & (best.residual > by_precision(d, *_ROUNDINGS) * eps(d) * A.size(b))
                & (best.tries <= _SHIFTS)
            )

        def with_next_shift(best: _Search) -> _Search:
            on, count = is_inexact(best), best.tries + 1
            shift = first_shift * by_precision(d, *_SHIFT_RATIO) ** minimum(count, _SHIFTS)
            found = _refined(A, b, shift, count <= _SHIFTS, on)
            better = on & (found.residual < _CLEARLY_LESS * best.residual)
            x, residual = select(better, (found.x, found.residual), (best.x, best.residual))
            return _Search(x, residual, where(on, found.falls, best.falls), count)

        x = finite_or(repeat(_FILTER_STEPS, lambda x: x + R(A.times(R(b - A.times(x)))), zero), 0.0)
        none = per_problem(d, 0)
        best = while_any(
            is_inexact, with_next_shift, _Search(x, A.size(b - A.times(x)), none > 0, none)
        )
        # An eigenvalue just above the rounding level cannot be resolved. It shows as a large
        # residual that is still falling, or as a solution so large that its rounding errors matter.
        rounding = eps(d) * A.size(best.x / A.scale**2)
        is_unknown = where(best.falls, best.residual, rounding) > _ACCURATE * A.size(b)
        return where(keep, where(is_unknown, math.nan, best.x), 0.0)

    return solve


def _refined(A: _System, b: Vector, shift: PerProblem, filters: Mask, live: Mask) -> _Search:
    R = A.shifted(shift, live)

    def refine(last: _Search) -> _Search:
        step = R(b - A.times(last.x))
        x = last.x + where(filters, R(A.times(step)), step)
        residual = A.size(b - A.times(x))
        falls = last.falls & (residual < _PROGRESS * last.residual)
        return _Search(
            *select(falls, (x, residual), (last.x, last.residual)), falls, last.tries + 1
        )

    start = _Search(
        full(A.d, A.d.shape, 0), expanded(A.size(b), shift), live, per_problem(shift, 0)
    )
    return while_any(lambda last: last.falls & (last.tries < _MOST_REFINEMENTS), refine, start)
