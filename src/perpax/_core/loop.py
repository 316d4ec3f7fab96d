"""The one loop. It owns counting, stopping, the status, the best point and the trace."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax

from perpax._arrays.control import on_subset, while_any, write_row
from perpax._arrays.ops import (
    Array,
    broadcast,
    cast,
    every,
    finite_or,
    full,
    isfinite,
    join,
    maximum,
    minimum,
    namespace,
    per_problem,
    total,
    where,
)
from perpax._core.accuracy import is_accurate
from perpax._core.problem import Problem
from perpax._core.status import RUNNING, Status

UNKNOWN = 1e30  # the error of a point that has not been measured
MOST_ITERATIONS = 2**30  # two such counts still add up in 32 bits


class Iterate(NamedTuple):
    """A point, what the method remembers about it, and its report on the step that led there.

    Only `x`, `s` and `memory` reach the next step. Every array starts with the batch axis.

    Attributes:
        memory: Any pytree, of the same structure after `init` and after every step.
        step_length: For the trace.
        stop: `Status` codes, each with a mask of the problems that end with it. Earlier ones win.
        certificate: The vector behind such a status.
        kappa: A local κ. The solution keeps the largest.
        error: `problem.error(x)`, if the step has already computed it.
    """

    x: Array
    s: Array
    memory: Any = None
    step_length: Array = 1.0
    stop: dict[Any, Array] | None = None
    certificate: Array | None = None
    kappa: Array | None = None
    error: Array | None = None


class Steps(Protocol):
    """What the loop needs of a method."""

    stop_rule: ClassVar[Callable[..., Array] | None]

    def init(self, problem: Problem) -> Iterate: ...

    def step(self, problem: Problem, point: Iterate) -> Iterate: ...


class Answer(NamedTuple):
    """What is known so far about each problem of a batch."""

    x: Array
    s: Array
    residual: Array
    status: Array
    iterations: Array
    certificate: Array
    kappa: Array
    trace: Array | None  # (batch, length, 3)

    @staticmethod
    def blank(like: Array, trace_length: int | None) -> Answer:
        zero, integer = full(like, like.shape, 0), namespace(like).int32
        shape = (like.shape[0], trace_length or 0, 3)
        return Answer(
            x=zero,
            s=zero,
            residual=per_problem(like, math.inf),
            status=per_problem(like, int(Status.MAX_ITER), integer),
            iterations=per_problem(like, 0, integer),
            certificate=zero,
            kappa=per_problem(like, 0),
            trace=None if trace_length is None else full(like, shape, math.nan),
        )

    def undecided(self, problem: Problem) -> Array:
        """The problems that a further stage may work on."""
        failed = (self.status == int(Status.MAX_ITER)) | (self.status == int(Status.STALLED))
        return problem.live & failed & (self.iterations < problem.max_iter)

    def marked(self, mask: Array, status: int) -> Answer:
        return self._replace(status=where(mask, int(status), self.status))


class Run(NamedTuple):
    point: Iterate
    answer: Answer
    last: Array  # the iteration at which to give up


def iterate(
    method: Steps,
    problem: Problem,
    answer: Answer,
    *,
    limit: int | None = None,
    repack: bool = False,
) -> Answer:
    """Run `method` on the live problems, and improve `answer` with what it finds. Then `settle`.

    A stage of a larger method passes its own `limit`. With `repack`, the last few problems go on
    in a narrow batch, which pays off where iterations are cheap enough for the masks to matter.
    """
    return run_loop(method, problem, answer, limit, repack).answer


def run_loop(
    method: Steps, problem: Problem, answer: Answer, limit: int | None, repack: bool = False
) -> Run:
    """`iterate`, with the last point too. That means something only where the limit was reached."""
    last = problem.max_iter
    last = last if limit is None else minimum(answer.iterations + limit, last)
    point, answer = method.init(problem), answer.marked(problem.live, RUNNING)
    if point.error is UNKNOWN:  # a start that is no candidate
        run = Run(Iterate(point.x, point.s, point.memory, None), answer, last)
    else:
        run = _judge(method, problem, point, answer, last)

    def advance(data: tuple[Steps, Problem], run: Run, _: Any = None, until: int = 0) -> Run:
        def go_on(run: Run) -> Array:
            live = _running(run)
            return total(cast(live, run.last).mT) > until if until else live

        return while_any(go_on, lambda run: _step(*data, run), run)

    few, batch = problem.widths.few, problem.q.shape[0]
    divisible = all(
        getattr(leaf, "shape", ())[:1] == (batch,) for leaf in jax.tree.leaves(run.point.memory)
    )
    if not (repack and divisible and few < batch):
        return advance((method, problem), run)
    run = advance((method, problem), run, until=few)
    return on_subset(_running(run), advance, (method, problem), run, few)


def _running(run: Run) -> Array:
    return run.answer.status == RUNNING


def _step(method: Steps, problem: Problem, run: Run) -> Run:
    # Finished problems are not frozen: they drift, unseen, because only the answer is masked.
    live = _running(run)
    problem = problem.but(live=live)
    point = method.step(problem, run.point)
    answer = run.answer._replace(iterations=run.answer.iterations + cast(live, run.last))
    return _judge(method, problem, point, answer, run.last, traced=True)


def _judge(
    method: Steps,
    problem: Problem,
    point: Iterate,
    answer: Answer,
    last: Array,
    traced: bool = False,
) -> Run:
    """Record a new point, and decide which problems stop at it."""
    live = problem.live
    if method.stop_rule is not None:
        error = method.stop_rule(problem, point)
    else:
        error = problem.error(point.x) if point.error is None else point.error
    solved = error <= problem.tol

    status = where(answer.iterations >= last, int(Status.MAX_ITER), answer.status)
    status = where(isfinite(error), status, int(Status.STALLED))
    usable = live
    for code, mask in reversed((point.stop or {}).items()):
        status = where(mask, int(code), status)
        usable = usable & ~mask
    # A point that a method disowns may still be a solution, but only by the usual error.
    usable = live if method.stop_rule is None else usable
    status = where(live, where(usable & solved, int(Status.SOLVED), status), answer.status)

    better = usable & (solved | (error < answer.residual))
    answer = answer._replace(
        x=where(better, point.x, answer.x),
        residual=where(better, error, answer.residual),
        status=status,
    )
    if point.certificate is not None:
        proved = live & (status > int(Status.SOLVED)) & (status < int(Status.MAX_ITER))
        answer = answer._replace(certificate=where(proved, point.certificate, answer.certificate))
    if point.kappa is not None:
        answer = answer._replace(
            kappa=where(live & (point.kappa > answer.kappa), point.kappa, answer.kappa)
        )
    if traced and answer.trace is not None:
        row = join(_gap(problem, point), error, point.step_length + per_problem(error, 0))
        answer = answer._replace(trace=write_row(answer.trace, answer.iterations - 1, row, live))
    x, s = broadcast(point.x, problem.q), broadcast(point.s, problem.q)
    return Run(Iterate(x, s, point.memory, None), answer, last)


def _gap(problem: Problem, point: Iterate) -> Array:
    """Σ |xᵢsᵢ − wᵢ|, with x measured from the bound that s pushes against."""
    bounds = problem.bounds
    duals = bounds.spread(point.s)
    duals = duals if duals.shape == point.s.shape else maximum(duals, 0)
    products = bounds.gaps(point.x) * duals
    products = products if problem.w is None else products - bounds.both(problem.w)
    return total(abs(products))


def settle(problem: Problem, answer: Answer, own_stop_rule: bool = False) -> Answer:
    """Put x within its bounds, and keep `SOLVED` only if that very x deserves it."""
    live = problem.live
    x = problem.bounds.project(finite_or(answer.x, 0.0))
    s = problem.value(x)
    if own_stop_rule:
        accurate = every(isfinite(answer.x) & isfinite(s))
    else:
        accurate, error = is_accurate(problem, x, s)
        answer = answer._replace(residual=where(live, error, answer.residual))
    answer = answer._replace(x=where(live, x, answer.x), s=where(live, s, answer.s))
    return answer.marked(live & (answer.status == int(Status.SOLVED)) & ~accurate, Status.STALLED)
