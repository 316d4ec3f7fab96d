"""Newton's method on Coulomb's law, then proximal steps for the problems that it leaves."""

from __future__ import annotations

from functools import partial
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
from perpax._contact.law import Projection, for_each_row
from perpax._contact.problem import ContactProblem
from perpax._core.loop import MOST_ITERATIONS, Answer, Iterate, iterate
from perpax._core.method import EVERYTHING, Method, Stage
from perpax._core.search import halve_until
from perpax._core.status import Status

_LEAST_SHIFT = 1e-12, 1e-6  # in float64 and float32; enough to make a singular W regular
_ENOUGH = 0.2  # a proximal problem counts as solved once its residual has fallen to this share
_INNER_STEPS, _HALVINGS = 8, 6


class Coulomb(Method):
    handles = EVERYTHING
    _ends_exactly = True

    def default_max_iter(self, problem: Any) -> Array:
        return MOST_ITERATIONS  # each stage has its own limit

    def solve(self, problem: Any, answer: Answer) -> Answer:
        def run(stage: Stage, limit: int, start: Array, answer: Answer) -> Answer:
            left = problem.but(live=answer.undecided(problem), x0=start)
            return iterate(stage, left, answer, limit=limit, margin=1e-1, regroup=limit < 100)

        problem, zero = problem.but(gauge=None), 0 * problem.q
        answer = run(_Newton(0.1), 30, zero if problem.x0 is None else problem.x0, answer)
        for stage, limit in _LATER:
            later = partial(run, stage, limit, zero)
            answer = when_any(answer.undecided(problem), later, answer)
        return answer.marked(answer.undecided(problem), Status.STALLED)


def _size(problem: ContactProblem, F: Array) -> Array:
    return norm(F / for_each_row(problem.unit))


def _newton_step(problem: ContactProblem, law: Projection, shift: Array, F: Array) -> Array:
    zero = full(F, F.shape, 0)
    return problem.jacobian(law, shift).solve(zero, zero == 0, problem.live, -F)


def _offer(
    problem: ContactProblem, r: Array, memory: Any, alpha: PerProblem | float = 1.0
) -> Iterate:
    """The caller gets forces within their cones, but the method goes on from r itself."""
    x = Projection(r, problem.mu).force()
    return Iterate(x, 0 * x, memory, alpha, factorizations=1)


class _Newton(Stage):
    """Whole steps. W is shifted in the matrix alone, and less so as the residual falls."""

    damping: float = static()

    def init(self, problem: Any) -> Iterate:
        return _offer(problem, problem.x0, problem.x0)

    def step(self, problem: Any, point: Iterate) -> Iterate:
        r = point.memory
        law = Projection(problem.trial(r), problem.mu)
        F = r - law.force()
        shift = clip(self.damping * _size(problem, F), by_precision(r, *_LEAST_SHIFT), self.damping)
        r = r + _newton_step(problem, law, shift, F)
        return _offer(problem, r, r)


class _Proximal(Stage):
    """Adds σ(r − centre) to ρu, which makes a problem that damped Newton steps can solve.

    After a success the centre moves there and σ falls. After a failure σ rises.
    """

    sigma: float = static()

    def init(self, problem: Any) -> Iterate:
        r = problem.x0
        return _offer(problem, r, (r, r, self.sigma, 0.0, 0.0))

    def step(self, problem: Any, point: Iterate) -> Iterate:
        r, centre, sigma, first, count = point.memory

        def at(r: Array) -> tuple[Projection, Array, Array]:
            law = Projection(problem.trial(r, sigma * (r - centre)), problem.mu)
            return law, (F := r - law.force()), _size(problem, F)

        law, F, size = at(r)
        dr = finite_or(_newton_step(problem, law, sigma, F), 0.0)
        one = per_problem(r, 1)
        alpha = halve_until(lambda a: at(r + a * dr)[2] < size, one, problem.live, _HALVINGS)
        alpha = maximum(alpha, 0.5**_HALVINGS)  # to get over a kink
        r, first, count = r + alpha * dr, where(count == 0, size, first), count + 1

        won, lost = at(r)[2] <= _ENOUGH * first, count >= _INNER_STEPS
        eased = sigma * where(count <= 2, 0.1 * one, where(count <= 5, 0.5, one))
        after_success = r, r, maximum(eased, by_precision(r, *_LEAST_SHIFT)), 0 * one, 0 * one
        after_failure = centre, centre, 5 * sigma, 0 * one, 0 * one
        memory = select(lost, after_failure, (r, centre, sigma, first, count))
        return _offer(problem, r, select(won, after_success, memory), alpha)


_LATER = (_Proximal(1.0), 400), (_Newton(10.0), 500)  # each with its limit; both start from zero
