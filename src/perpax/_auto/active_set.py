"""Stage 1 of `Auto`: Newton steps on a guess of which variables lie on a bound."""

from __future__ import annotations

from perpax._arrays.control import repeat
from perpax._arrays.ops import (
    Array,
    by_precision,
    clip,
    every,
    full,
    max_norm,
    minimum,
    per_problem,
    positive_or,
    sqrt,
    where,
)
from perpax._core.bounds import Box
from perpax._core.loop import UNKNOWN, Answer, Iterate, iterate, run_loop, settle
from perpax._core.method import Stage
from perpax._core.problem import Problem
from perpax._core.status import Status

# Damping is a share of the diagonal. Its sizes and rates were tuned on the five random families.
_LIGHT, _HEAVY, _HEAVIEST = 0.015, 0.16, 0.35
_SINGULAR_JUMP = 2000  # a step that multiplies the error by this has met a singular block


def guess_and_solve(problem: Problem, answer: Answer) -> Answer:
    """A few plain steps for the whole batch, then careful ones for the problems that are left."""
    diagonal, n = problem.M.diagonal() + 0 * problem.q, problem.n
    # Guesses weigh x by M's diagonal, so that they do not depend on how M is scaled.
    stiffness = positive_or(diagonal, problem.gauge.stiffness * (2 / n**0.5))
    positive = every(diagonal > 0)
    last, answer, _ = run_loop(_Plain(stiffness, positive), problem, answer, limit=4)

    # Without a positive diagonal it takes many damped steps, which must be cheap to beat stage 2.
    # With constraints, whose multipliers have units of their own, damping seldom succeeds.
    patient = problem.M.cheap_blocks and problem.primal == n
    left = problem.but(live=answer.undecided(problem) & (positive | patient))
    singular = answer.status == int(Status.STALLED)
    damped = _Damped(stiffness, positive, where(singular, answer.x, last.x), singular)
    limit = min(28 + n // 16, 60) if patient else 10
    answer = iterate(damped, left, answer, limit=limit, repack=True)
    return settle(problem, answer)


def _newton_step(problem: Problem, point: Iterate, stiffness: Array, d: Array | None) -> Iterate:
    """Put the variables that look active on their bounds, and solve for the others.

    With a damping d, the step is proximal: it solves s + d(x − the current x) = 0.
    """
    bounds, boxed = problem.bounds, isinstance(problem.bounds, Box)
    inside, corner = bounds.guess(point.x, point.s, stiffness)
    s = problem.value(corner) if boxed else problem.q
    rhs = -s if d is None else d * bounds.project(point.x) - s
    d = 0 * s if d is None else d  # XLA would fill a constant again in every iteration
    x, s = problem.M.solve_affine(d, inside, problem.live, rhs, s)
    x = corner + x if boxed else x
    return Iterate(x, s, error=problem.error(x, s))


class _Plain(Stage):
    """Undamped steps, of which a handful solves most problems with a definite M."""

    stiffness: Array
    positive: Array

    def init(self, problem: Problem) -> Iterate:
        bounds, warm = problem.bounds, problem.x0 is not None

        def projected_step(point: tuple[Array, Array]) -> tuple[Array, Array]:
            x = bounds.project(point[0] - point[1] / (2 * self.stiffness))
            return x, problem.value(x)

        x = bounds.project(problem.x0 if warm else full(problem.q, problem.q.shape, 0))
        if warm or isinstance(bounds, Box):
            s, stop = problem.value(x), None
        else:  # a first guess seldom gives a regular block of an LP's matrix
            s, stop = problem.q, {Status.STALLED: ~self.positive}
        if not warm:  # the larger the problem, the more of these one factorisation is worth
            x, s = repeat(min(1 + problem.n // 12, 8), projected_step, (x, s))
        error = problem.error(x, s)
        return Iterate(x, s, error, stop=stop, error=error)

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        # Contact matrices are singular. A touch of damping keeps a warm start near its solution.
        d = None if problem.x0 is None else _touch(point.x) * self.stiffness
        new = _newton_step(problem, point, self.stiffness, d)
        singular = ~(new.error < _SINGULAR_JUMP * point.memory)
        return new._replace(memory=new.error, stop={Status.STALLED: singular})


class _Damped(Stage):
    """Steps whose damping falls with the residual, as in Levenberg and Marquardt's method.

    They get past singular blocks and most cycles. Nothing guarantees it, so they give up early.
    """

    stiffness: Array
    positive: Array
    start: Array
    singular: Array  # whether a plain step has met a singular block

    def init(self, problem: Problem) -> Iterate:
        x, s = self.start, problem.value(self.start)
        residual = self._residual(problem, x, s)
        damping = where(self.singular, self._first_damping(residual), 0.0)
        return Iterate(x, s, (damping, residual), error=UNKNOWN)

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        damping, last = point.memory
        new = _newton_step(problem, point, self.stiffness, damping * self.stiffness)
        residual = self._residual(problem, new.x, new.s)
        ratio = residual / last
        # A short step breaks most cycles. A step through a singular block is not taken at all.
        taken = (ratio < _SINGULAR_JUMP) | (damping > 0)
        alpha = where(taken, where(ratio > 1.2, 1 / 3, per_problem(ratio, 1)), 0.0)
        x, s = (
            where(taken, v + (1 - alpha) * (old - v), old)
            for old, v in ((point.x, new.x), (point.s, new.s))
        )
        residual = where(taken, residual, last)
        # Without a positive diagonal, as in an LP, damping alone stops cycles. It must fade slowly.
        slow = damping * sqrt(ratio) * where(ratio > 1, 1.2, per_problem(ratio, 0.8))
        faded = where(self.positive, _light_damping(residual), minimum(slow, _HEAVIEST))
        begun = where(ratio < 2, 0.0, self._first_damping(residual))
        # A damped step is not exact, so it must be well within the tolerance.
        error = where(taken, new.error, UNKNOWN)
        error = where(damping > 0, by_precision(x, 100, 2) * error, error)
        return Iterate(x, s, (where(damping > 0, faded, begun), residual), alpha, error=error)

    def _first_damping(self, residual: Array) -> Array:
        return where(self.positive, _light_damping(residual), _HEAVY)

    def _residual(self, problem: Problem, x: Array, s: Array) -> Array:
        return max_norm(problem.bounds.residual(x, s, self.stiffness) / problem.gauge.scale)


def _light_damping(residual: Array) -> Array:
    return clip(0.3 * residual * sqrt(residual), _touch(residual), _LIGHT)


def _touch(like: Array) -> float:
    """The least damping that keeps rounding from sending x along a null space."""
    return by_precision(like, 1e-11, 1e-6)
