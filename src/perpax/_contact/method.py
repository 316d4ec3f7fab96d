"""The method for Coulomb's law. Each stage takes only the problems that those before it leave.

1. Newton's method on the law, which solves most problems in a few steps.
2. Proximal steps, which end most of its cycles.
3. An interior-point method, for bodies of very different masses. Newton's method finishes it.
4. More proximal steps from the best point, for a problem with no interior, such as a wedged body.
"""

from __future__ import annotations

from typing import Any

from perpax._arrays.control import when_any
from perpax._arrays.kinds import Array, PerProblem
from perpax._arrays.ops import (
    by_precision,
    clip,
    finite_or,
    full,
    maximum,
    norm,
    per_problem,
    select,
    static,
    where,
)
from perpax._contact.central_path import CentralPath
from perpax._contact.law import Projection
from perpax._contact.problem import ContactProblem
from perpax._core.loop import MOST_ITERATIONS, Answer, Iterate, iterate
from perpax._core.method import EVERYTHING, Method, Stage
from perpax._core.search import halve_until
from perpax._core.status import Status

# The most steps of each stage.
_NEWTON_STEPS, _FIRST_PROXIMAL_STEPS = 30, 40
_PATH_STEPS, _FINISHING_STEPS, _PROXIMAL_STEPS = 800, 10, 400
# With this many contacts the central path usually turns back somewhere. So the proximal stage gets
# more steps, and the interior-point stage fewer.
_LARGE_FROM, _LARGE_PATH_STEPS = 100, 200
_MARGIN = 0.1  # the share of the tolerance to aim for
# The most regularisation of Newton's matrix. Near a solution it falls with the residual.
_DAMPING, _FINISHING_DAMPING = 0.1, 1e-3
_LEAST_SHIFT = 1e-12, 1e-6  # in float64 and float32; enough to make a singular W regular

# Of the proximal stage.
_FIRST_SIGMA = 1.0
_ENOUGH = 0.2  # a proximal problem counts as solved once its residual has fallen to this share
_INNER_STEPS, _HALVINGS = 8, 6  # at most
_EASY_STEPS, _USUAL_STEPS = 2, 5  # σ falls by these factors after a success within so many steps:
_AFTER_EASY, _AFTER_USUAL, _AFTER_FAILURE = 0.1, 0.5, 5


class Coulomb(Method):
    handles = EVERYTHING
    _ends_exactly = True

    def default_max_iter(self, problem: Any) -> Array:
        return MOST_ITERATIONS  # each stage has its own limit

    def solve(self, problem: Any, answer: Answer) -> Answer:
        def run(stage: Stage, limit: int, start: Array, answer: Answer, **options: bool) -> Answer:
            left = problem.but(live=answer.undecided(problem), x0=start)
            return iterate(stage, left, answer, limit=limit, margin=_MARGIN, **options)

        def later_stages(answer: Answer) -> Answer:
            is_large = problem.layout.contacts >= _LARGE_FROM
            proximal_steps = _PROXIMAL_STEPS if is_large else _FIRST_PROXIMAL_STEPS
            answer = run(_Proximal(), proximal_steps, zero, answer)
            answer = run(
                CentralPath(), _LARGE_PATH_STEPS if is_large else _PATH_STEPS, zero, answer
            )
            answer = run(_Newton(_FINISHING_DAMPING), _FINISHING_STEPS, answer.x, answer)
            return run(_Proximal(), _PROXIMAL_STEPS, answer.x, answer)

        problem, zero = problem.but(error_test=None), full(problem.q, problem.q.shape, 0)
        start = zero if problem.x0 is None else problem.x0
        answer = run(_Newton(_DAMPING), _NEWTON_STEPS, start, answer, regroup=True)
        answer = when_any(answer.undecided(problem), later_stages, answer)
        return answer.marked(answer.undecided(problem), Status.STALLED)


def _size(problem: ContactProblem, F: Array) -> Array:
    return norm(F / problem.layout.for_each_row(problem.force_scale))


def _newton_step(problem: ContactProblem, law: Projection, shift: Array, F: Array) -> Array:
    """The rows of a contact that opens are those of the identity, and are not factored."""
    J, touches = problem.jacobian(law, shift), problem.layout.for_each_row(law.touches)
    opening = where(touches, 0.0, -F)
    rhs = -F - J.times(opening, problem.live)
    return opening + J.solve(full(F, F.shape, 0), touches, problem.live, rhs)


def _iterate_at(
    problem: ContactProblem, r: Array, memory: Any, alpha: PerProblem | float = 1.0
) -> Iterate:
    """The point that is measured is r projected onto the friction cones.

    The method goes on from r itself.
    """
    x = Projection(problem.layout, r, problem.mu).force()
    return Iterate(x, x, memory, alpha, factorizations=1)


class _Newton(Stage):
    """The semismooth Newton method with full steps.

    Only its matrix is regularised, and less so as the residual falls.
    """

    damping: float = static()

    def init(self, problem: Any) -> Iterate:
        return _iterate_at(problem, problem.x0, problem.x0)

    def step(self, problem: Any, point: Iterate) -> Iterate:
        r = point.memory
        law = problem.law_at(r)
        F = r - law.force()
        shift = clip(self.damping * _size(problem, F), by_precision(r, *_LEAST_SHIFT), self.damping)
        r = r + _newton_step(problem, law, shift, F)
        return _iterate_at(problem, r, r)


class _Proximal(Stage):
    """The proximal point method. It adds σ(r − centre) to ρu, which gives a problem that damped
    Newton steps can solve.

    After a success the centre moves to that solution and σ falls. After a failure σ rises.
    """

    def init(self, problem: Any) -> Iterate:
        r = problem.x0
        return _iterate_at(problem, r, (r, r, _FIRST_SIGMA, 0.0, 0.0))

    def step(self, problem: Any, point: Iterate) -> Iterate:
        r, centre, sigma, first_size, count = point.memory

        def at(r: Array) -> tuple[Projection, Array, Array]:
            law = problem.law_at(r, sigma * (r - centre))
            return law, (F := r - law.force()), _size(problem, F)

        law, F, size = at(r)
        dr = finite_or(_newton_step(problem, law, sigma, F), 0.0)
        one, zero = per_problem(r, 1), per_problem(r, 0)
        alpha = halve_until(lambda a: at(r + a * dr)[2] < size, one, problem.live, _HALVINGS)
        alpha = maximum(alpha, 0.5**_HALVINGS)  # always move a little, to get past a kink
        r, first_size, count = r + alpha * dr, where(count == 0, size, first_size), count + 1

        succeeded, failed = at(r)[2] <= _ENOUGH * first_size, count >= _INNER_STEPS
        factor = where(count <= _USUAL_STEPS, _AFTER_USUAL, one)
        eased = sigma * where(count <= _EASY_STEPS, _AFTER_EASY, factor)
        after_success = r, r, maximum(eased, by_precision(r, *_LEAST_SHIFT)), zero, zero
        after_failure = centre, centre, _AFTER_FAILURE * sigma, zero, zero
        memory = select(failed, after_failure, (r, centre, sigma, first_size, count))
        return _iterate_at(problem, r, select(succeeded, after_success, memory), alpha)
