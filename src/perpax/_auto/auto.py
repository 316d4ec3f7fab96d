"""`Auto`: the cheapest stage first, and each later one only for the problems that are left."""

from __future__ import annotations

from perpax._arrays.control import when_any
from perpax._arrays.ops import Array
from perpax._auto import enumeration, farkas, lemke
from perpax._auto.active_set import guess_and_solve
from perpax._auto.interior_point import in_attempts, interior_point, try_start
from perpax._core.loop import MOST_ITERATIONS, Answer
from perpax._core.method import EVERYTHING, Method
from perpax._core.problem import Problem
from perpax._core.scaling import Scaled


class Auto(Method):
    """The default method, for every kind of problem.

    1. Active-set Newton steps, plain and then damped, from `x0` if there is one.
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
            answer = guess_and_solve(problem, answer)
            return in_attempts(problem, answer, _attempt, problem.widths.rare)
        return in_attempts(problem, try_start(problem, answer), _attempt, problem.widths.many)


def _attempt(problem: Problem, scaled: Scaled, answer: Answer, number: Array) -> Answer:
    answer = interior_point(problem, scaled, answer, number)

    def left(answer: Answer, when: Array = True) -> Problem:
        return problem.but(live=answer.undecided(problem) & when)

    def last_resort(answer: Answer) -> Answer:
        if farkas.applies(problem) and not lemke.refutes(problem):
            answer = farkas.refute(left(answer, number == 0), scaled, answer)
        if lemke.applies(problem):
            answer = lemke.pivot(left(answer), scaled, answer, number)
        if enumeration.applies(problem):
            answer = enumeration.enumerate_sets(left(answer, number == 0), answer)
        return answer

    return when_any(answer.undecided(problem), last_resort, answer)


AUTO = Auto()
