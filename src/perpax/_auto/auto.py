"""`Auto`: the cheapest stage first, and each later one only for the problems that are left."""

from __future__ import annotations

from perpax._arrays.control import when_any
from perpax._arrays.kinds import Array
from perpax._arrays.ops import max_norm, where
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

_NEARLY = 1e-4  # a violation of the constraints, in scaled units


class Auto(Method):
    """The default method, for every kind of problem.

    1. For an affine problem: block steps from `x0` or on a large matrix, then Lemke's pivoting.
       For a nonlinear one: Newton's method, whose steps are such problems.
    2. `Mehrotra`'s interior-point method with an exact finish.
    3. A search for a certificate that there is no solution.
    4. Pivoting along other paths and, for a tiny problem, every active set in turn.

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
    """Stage 1 alone. What it leaves `STALLED` is for `LaterStages`."""

    def solve(self, problem: Problem, answer: Answer) -> Answer:
        problem = with_multipliers(problem)
        return final_status(problem, _first(problem, answer))


class LaterStages(Auto):
    """The rest, for a batch that holds little else than what the first stage has left."""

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
    def left(answer: Answer, attempts: int) -> Problem:
        return problem.but(live=answer.undecided(problem) & (attempt.number < attempts))

    def after_failure(answer: Answer) -> Answer:
        # Pivoting refutes a plain LCP by itself, which saves compiling the search.
        if farkas.applies(problem) and not (
            pivots(problem) and isinstance(problem.bounds, Orthant)
        ):
            answer = farkas.refute(
                _to_refute(left(answer, 3), attempt, answer),
                attempt.scaled,
                attempt.number == 0,
                answer,
            )
        if pivots(problem):
            resort = native.last_resort if problem.runs_natively else last_resort
            answer = resort(left(answer, 1), answer)
        return answer

    answer = interior_point(problem, attempt, answer)
    return when_any(left(answer, 3).live, after_failure, answer)


def _to_refute(problem: Problem, attempt: Attempt, answer: Answer) -> Problem:
    """Each problem is searched after two attempts. A large one that is nearly feasible is more
    often slow than infeasible, so it first gets another start."""
    slow = problem.live & False
    if problem.n > LARGE:
        violation = problem.bounds.residual(answer.x, problem.value(answer.x), 1.0)
        slow = max_norm(where(problem.is_primal(), 0.0, attempt.scaled.rows * violation)) < _NEARLY
    return problem.but(live=problem.live & where(slow, attempt.number > 0, attempt.number < 2))


AUTO = Auto()
