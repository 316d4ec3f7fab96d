"""Trying every active set, which decides a tiny problem whatever its matrix.

If there are too many, only the set with no active bound is tried.
`_native/first_stage/block_steps.h` does the same in C++.
"""

from __future__ import annotations

from perpax._arrays.ops import full, isfinite, namespace, where, zeros_like
from perpax._core.loop import UNMEASURED, Answer, Iterate, iterate
from perpax._core.method import Stage
from perpax._core.problem import Problem
from perpax._core.status import Status

_ENUMERATES_UP_TO = 16  # unknowns
_MOST_SETS = 1024


def enumerate_sets(problem: Problem, answer: Answer) -> Answer:
    if problem.n > _ENUMERATES_UP_TO:
        return answer
    return iterate(_Enumeration(), problem, answer, limit=_MOST_SETS + 1)


class _Enumeration(Stage):
    """Each set is a number in a mixed radix.

    Digit i says whether variable i is free, on its lower bound or on its upper one.
    """

    def init(self, problem: Problem) -> Iterate:
        q, xp = problem.q, namespace(problem.q)
        radix = 1 + problem.bounds.sum_of_sides(problem.bounds.to_sides(full(q, q.shape, 1)))
        place = xp.cumulative_prod(radix, axis=-1)
        are_few = place[:, -1:] <= _MOST_SETS
        memory = radix, place / radix, where(are_few, place[:, -1:], 1.0)
        return Iterate(zeros_like(q), q, memory, error=UNMEASURED)

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        radix, place, left = point.memory
        digit = namespace(left).floor((left - 0.5) / place) % radix
        lower, upper = problem.bounds.limits(digit)
        inside = (digit == 0) & (lower < upper)
        x = where(inside, 0.0, where((digit < 2) & isfinite(lower), lower, upper))
        x = x - problem.M.solve(zeros_like(x), inside, problem.live, problem.value(x))
        error = problem.error(x)
        return Iterate(
            x,
            point.s,
            (radix, place, left - 1),
            stop={Status.STALLED: left <= 1},
            error=where(error < UNMEASURED, error, UNMEASURED),
            factorizations=1,
        )
