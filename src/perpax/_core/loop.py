"""The one loop. It owns counting, stopping, the status, the best point and the trace."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax

from perpax._arrays.control import if_any, while_live, write_row
from perpax._arrays.ops import (
    Array,
    cast,
    eps,
    finite_or,
    full,
    isfinite,
    join,
    maximum,
    minimum,
    namespace,
    per_problem,
    select,
    total,
    where,
)
from perpax._core.problem import Problem
from perpax._core.status import RUNNING, Status

UNKNOWN = 1e30  # the error of a point that has not been measured
LOOSEST = 1e-2  # no stop rule makes a point with a larger error `SOLVED`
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
        iterations: How many the step counts as, if not one.
    """

    x: Array
    s: Array
    memory: Any = None
    step_length: Array = 1.0
    stop: dict[Any, Array] | None = None
    certificate: Array | None = None
    kappa: Array | None = None
    error: Array | None = None
    iterations: Array | None = None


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
    trace: Array | None  # (batch, length, 3), or with x and s after those three

    @staticmethod
    def blank(like: Array, trace_shape: tuple[int, int] | None) -> Answer:
        zero, integer = full(like, like.shape, 0), namespace(like).int32
        return Answer(
            x=zero,
            s=zero,
            residual=per_problem(like, math.inf),
            status=per_problem(like, int(Status.MAX_ITER), integer),
            iterations=per_problem(like, 0, integer),
            certificate=zero,
            kappa=per_problem(like, 0),
            trace=None
            if trace_shape is None
            else full(like, (like.shape[0], *trace_shape), math.nan),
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
    margin: float = 1.0,
    regroup: bool = False,
) -> Answer:
    """Run `method` on the live problems, and improve `answer` with what it finds. Then `settle`.

    A stage of a larger method passes its own `limit`. With a `margin`, it goes on until the error
    is that share of `tol`, but settles for `tol`. With `regroup`, problems that have ended make
    room for others, which pays off where iterations are cheap enough for the masks to matter.
    """
    last = problem.max_iter
    last = last if limit is None else minimum(answer.iterations + limit, last)
    point, answer = method.init(problem), answer.marked(problem.live, RUNNING)
    if point.error is UNKNOWN:  # a start that is no candidate
        run = Run(Iterate(point.x, point.s, point.memory, None), answer, last)
    else:
        run = _judge(method, problem, point, answer, last, margin)

    batch = problem.q.shape[0]
    divisible = all(
        getattr(leaf, "shape", ())[:1] == (batch,) for leaf in jax.tree.leaves(run.point.memory)
    )
    width = problem.widths.few if regroup and divisible else batch
    return while_live(
        _running, lambda data, run: _step(*data, run, margin), (method, problem), run, width
    ).answer


def _running(run: Run) -> Array:
    return run.answer.status == RUNNING


def _step(method: Steps, problem: Problem, run: Run, margin: float) -> Run:
    # Only the answer is masked. The points of finished problems go on changing, and are ignored.
    live = _running(run)
    problem = problem.but(live=live)
    point = method.step(problem, run.point)
    count = live if point.iterations is None else where(live, point.iterations, 0)
    answer = run.answer._replace(iterations=run.answer.iterations + cast(count, run.last))
    return _judge(method, problem, point, answer, run.last, margin, traced=True)


def _judge(
    method: Steps,
    problem: Problem,
    point: Iterate,
    answer: Answer,
    last: Array,
    margin: float,
    traced: bool = False,
) -> Run:
    """Record a new point, and decide which problems stop at it."""
    live = problem.live
    rule = None if problem.by_error else method.stop_rule
    if rule is None:
        error = problem.error(point.x) if point.error is None else point.error
        solved = error <= minimum(maximum(margin * problem.tol, 50 * eps(error)), problem.tol)
    else:
        error = rule(problem, point)
        met = live & (error <= problem.tol)
        loose = problem.but(live=met, tol=maximum(problem.tol, LOOSEST))
        solved = if_any(met, lambda: loose.error(point.x) <= loose.tol, met)

    status = where(answer.iterations >= last, int(Status.MAX_ITER), answer.status)
    status = where(isfinite(error), status, int(Status.STALLED))
    usable = live
    for code, mask in reversed((point.stop or {}).items()):
        status = where(mask, int(code), status)
        usable = usable & ~mask
    # A point that a method disowns may still be a solution, but only by the usual error.
    usable = live if rule is None else usable
    status = where(live, where(usable & solved, int(Status.SOLVED), status), answer.status)

    better = usable & (solved | (error < answer.residual))
    answer = answer._replace(
        x=where(better, problem.vector(point.x), answer.x),
        residual=where(better, cast(error, problem.q), answer.residual),
        status=status,
    )
    if margin < 1:
        ended = live & (status >= int(Status.MAX_ITER))
        answer = answer.marked(ended & (answer.residual <= problem.tol), Status.SOLVED)
    if point.certificate is not None:
        proved = live & (status > int(Status.SOLVED)) & (status < int(Status.MAX_ITER))
        answer = answer._replace(certificate=where(proved, point.certificate, answer.certificate))
    if point.kappa is not None:
        answer = answer._replace(
            kappa=where(live & (point.kappa > answer.kappa), point.kappa, answer.kappa)
        )
    if traced and answer.trace is not None:
        row = join(_gap(problem, point), error, point.step_length + per_problem(error, 0))
        if answer.trace.shape[-1] > 3:
            row = join(row, point.x, point.s)
        answer = answer._replace(trace=write_row(answer.trace, answer.iterations - 1, row, live))
    return Run(
        Iterate(problem.vector(point.x), problem.vector(point.s), point.memory, None), answer, last
    )


def _gap(problem: Problem, point: Iterate) -> Array:
    """Σ |xᵢsᵢ − wᵢ|, with x measured from the bound that s pushes against."""
    bounds = problem.bounds
    duals = bounds.spread(point.s)
    duals = duals if duals.shape == point.s.shape else maximum(duals, 0)
    products = bounds.gaps(point.x) * duals
    products = products if problem.w is None else products - bounds.both(problem.w)
    return total(abs(products))


def settle(problem: Problem, answer: Answer) -> Answer:
    """Put x within its bounds, where its error was measured, and fill in s."""
    x = problem.bounds.project(finite_or(answer.x, 0.0))
    x, s = select(problem.live, (x, problem.value(x)), (answer.x, answer.s))
    return answer._replace(x=x, s=s)


def verified(problem: Problem, answer: Answer) -> Answer:
    """`settle`, for a method that may have reported its own error. That is not taken on trust."""
    answer = settle(problem, answer)
    error = problem.error(answer.x, answer.s)
    answer = answer._replace(residual=where(problem.live, error, answer.residual))
    claimed = problem.live & (answer.status == int(Status.SOLVED))
    return answer.marked(claimed & ~(error <= problem.tol), Status.STALLED)
