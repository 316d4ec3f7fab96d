"""`Auto`: the cheapest stage first, and each later one only for the problems that are left."""

from __future__ import annotations

from perpax._arrays.control import when_any
from perpax._arrays.kinds import Array
from perpax._arrays.ops import max_norm, nowhere, where
from perpax._auto import native
from perpax._auto.certificates import farkas
from perpax._auto.first_stage import first_stage, last_resort, pivots
from perpax._auto.interior.stage import Attempt, final_status, in_attempts, interior_point
from perpax._auto.interior.strategies import LARGE
from perpax._auto.josephy import josephy
from perpax._auto.start import try_start, with_multipliers
from perpax._core.bounds import Orthant
from perpax._core.loop import MOST_ITERATIONS, Answer
from perpax._core.method import EVERYTHING, Method
from perpax._core.problem import Problem

_ATTEMPTS_WITH_SEARCH = 3  # a certificate is searched for after some of the first attempts
_NEARLY_FEASIBLE = 1e-4  # the largest violation of a constraint, in scaled units


class Auto(Method):
    """The default method, for every kind of problem.

    1. For an affine problem: block pivoting from `x0` or on a large matrix, then Lemke's method.
       For a nonlinear one: Josephy's Newton method, each of whose steps is an affine problem.
    2. `Mehrotra`'s interior-point method with a crossover to an exact solution.
    3. A search for a Farkas certificate, which proves that there is no solution.
    4. Lemke's method with other covering vectors and, for a tiny problem, every active set in turn.

    If all that fails, stage 2 is tried again from other starts.
    """

    handles = EVERYTHING
    _ends_exactly = True

    def default_max_iter(self, problem: Problem) -> Array:
        return MOST_ITERATIONS  # each stage has its own limit

    def solve(self, problem: Problem, answer: Answer) -> Answer:
        problem = with_multipliers(problem)
        width = (
            problem.execution.rare_width if problem.w is None else problem.execution.common_width
        )
        return in_attempts(problem, _first(problem, answer), _attempt, width)


class FirstStage(Auto):
    """Stage 1 alone. The problems that it leaves `STALLED` go to `LaterStages`."""

    def solve(self, problem: Problem, answer: Answer) -> Answer:
        problem = with_multipliers(problem)
        return final_status(problem, _first(problem, answer))


class LaterStages(Auto):
    """Stages 2 to 4, for a batch that consists mostly of problems that the first stage has left."""

    def solve(self, problem: Problem, answer: Answer) -> Answer:
        if problem.nonlinear is None and problem.runs_natively:
            problem = problem.but(error_test=native.NativeErrorTest(), x0_has_multipliers=True)
        width = problem.execution.second_pass_width or problem.q.shape[0]
        return in_attempts(with_multipliers(problem), answer, _attempt, width)


def _first(problem: Problem, answer: Answer) -> Answer:
    if problem.nonlinear is not None:
        answer = try_start(problem, answer)
        return josephy(problem.but(live=answer.undecided(problem)), answer)
    return first_stage(problem, answer) if problem.w is None else try_start(problem, answer)


def _attempt(problem: Problem, attempt: Attempt, answer: Answer) -> Answer:
    """Stages 2 to 4, with one strategy.

    Stage 4 does not depend on it, and runs only in the first attempt.
    """

    def left(answer: Answer, attempts: int) -> Problem:
        return problem.but(live=answer.undecided(problem) & (attempt.number < attempts))

    def after_failure(answer: Answer) -> Answer:
        # Pivoting finds the certificate of a plain LCP, so the search is not compiled for one.
        if farkas.applies(problem) and not (
            pivots(problem) and isinstance(problem.bounds, Orthant)
        ):
            answer = farkas.refute(
                _to_refute(left(answer, _ATTEMPTS_WITH_SEARCH), attempt, answer),
                attempt.scaled,
                attempt.number == 0,
                answer,
            )
        if pivots(problem):
            resort = native.last_resort if problem.runs_natively else last_resort
            answer = resort(left(answer, 1), answer)
        return answer

    answer = interior_point(problem, attempt, answer)
    return when_any(left(answer, _ATTEMPTS_WITH_SEARCH).live, after_failure, answer)


def _to_refute(problem: Problem, attempt: Attempt, answer: Answer) -> Problem:
    """The problems for which to search for a certificate after this attempt.

    That is done after each of the first two attempts. A large problem that is nearly feasible is
    more often slow than infeasible, so its searches come one attempt later.
    """
    slow = nowhere(problem.live)
    if problem.n > LARGE:
        violation = problem.bounds.residual(answer.x, problem.value(answer.x), 1.0)
        slow = (
            max_norm(where(problem.is_primal(), 0.0, attempt.scaled.rows * violation))
            < _NEARLY_FEASIBLE
        )
    return problem.but(live=problem.live & where(slow, attempt.number > 0, attempt.number < 2))


AUTO = Auto()
