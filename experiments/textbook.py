"""Two methods as textbooks give them, written as methods of one's own."""

from __future__ import annotations

from typing import Any

from perpax.methods import (
    Iterate,
    Method,
    Newton,
    Problem,
    max_step,
    maximum,
    mean,
    minimum,
    namespace,
)


class Textbook(Method):
    """The second-order term is weighted by the predictor's step to the `power`, or `weight`."""

    power: Any = 0.0
    weight: Any = 1.0

    def stop_rule(self, problem: Problem, point: Iterate) -> Any:
        def largest(v: Any) -> Any:
            return namespace(v).max(abs(v), axis=-1, keepdims=True)

        r = problem.value(point.x) - point.s
        return maximum(mean(point.x * point.s), largest(r) / (1 + largest(problem.q)))

    def init(self, problem: Problem) -> Iterate:
        e = 1 + 0 * problem.q
        return Iterate(*(e if v is None else v for v in (problem.x0, problem.s0)))

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        x, s = point.x, point.s
        newton, r, mu = Newton(problem, x, s), problem.value(x) - s, mean(x * s)
        dx, ds = newton(r, -x * s)
        alpha = minimum(max_step(x, s, dx, ds), 1)
        sigma = minimum(mean((x + alpha * dx) * (s + alpha * ds)) / mu, 1) ** 3
        dx, ds = newton(r, sigma * mu - x * s - self.weight * alpha**self.power * dx * ds)
        alpha = minimum(0.99 * max_step(x, s, dx, ds), 1)
        return Iterate(x + alpha * dx, s + alpha * ds, step_length=alpha)


class Extragradient(Method):
    """Korpelevich's method: a projected step, with F taken at the end of a trial step."""

    size: float = 0.1

    handles = frozenset({"a nonlinear F", "bounds"})

    def init(self, problem: Problem) -> Iterate:
        x = problem.project(problem.x0)
        return Iterate(x, problem.value(x))

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        trial = problem.project(point.x - self.size * point.s)
        x = problem.project(point.x - self.size * problem.value(trial))
        return Iterate(x, problem.value(x))
