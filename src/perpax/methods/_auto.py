"""`Auto`: the cheapest stage first, and each later one only for the problems that are left."""

from __future__ import annotations

from perpax._backend.arrays import Array
from perpax._backend.control import on_subset
from perpax._core.loop import MOST_ITERATIONS, Answer, iterate
from perpax._core.method import EVERYTHING, Method
from perpax._core.problem import Problem
from perpax.methods import _enumeration, _farkas, _lemke
from perpax.methods._active_set import ActiveSet
from perpax.methods._mehrotra import in_attempts, interior_point


class Auto(Method):
    """The default method, for every kind of problem.

    1. A few active-set Newton steps, from `x0` if there is one.
    2. `Mehrotra`'s interior-point method with an exact finish.
    3. A search for a certificate that there is no solution, then Lemke's pivoting and, for
       tiny problems, every active set in turn.

    Stages 2 and 3 are tried again from other starts if they fail.
    """

    handles = EVERYTHING

    def default_max_iter(self, problem: Problem) -> Array:
        return MOST_ITERATIONS  # each stage has its own limit

    def solve(self, problem: Problem, answer: Answer) -> Answer:
        if problem.w is None and problem.nonlinear is None:
            answer = iterate(ActiveSet(), problem, answer, limit=14, repack=True)
        return in_attempts(problem, answer, _attempt)


def _attempt(problem: Problem, answer: Answer, number: Array) -> Answer:
    answer = interior_point(problem, answer, number)

    def last_resort(data: tuple[Problem, Array], answer: Answer, live: Array) -> Answer:
        problem, number = data
        if _farkas.applies(problem):
            answer = _farkas.refute(problem.but(live=live & (number == 0)), answer)
        if _lemke.applies(problem):
            left = answer.undecided(problem.but(live=live))
            answer = _lemke.pivot(problem.but(live=left), answer, number)
        if _enumeration.applies(problem):
            left = answer.undecided(problem.but(live=live & (number == 0)))
            answer = _enumeration.enumerate_sets(problem.but(live=left), answer)
        return answer

    few = max(1, problem.narrow // 8) if problem.narrow < 2**13 else problem.narrow
    return on_subset(answer.undecided(problem), last_resort, (problem, number), answer, few)


AUTO = Auto()
