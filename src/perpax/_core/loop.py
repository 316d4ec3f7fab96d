"""The one loop. It owns counting, stopping, the status, the best point and the trace."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax

from perpax._arrays.control import if_any, while_live, write_row
from perpax._arrays.kinds import Array, Mask, PerProblem, Vector
from perpax._arrays.ops import (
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
from perpax._core.newton import counting_newtons
from perpax._core.problem import Problem
from perpax._core.status import RUNNING, Status

UNMEASURED = 1e30  # the error of a point that has not been measured
LOOSEST = 1e-2  # no stop rule makes a point with a larger error `SOLVED`
TRACE_COLUMNS = 3  # the gap, the residual and the step length
MOST_ITERATIONS = 2**30  # two such counts still add up in 32 bits
# What the built-in methods record. A method that extends or wraps one need not pass these on.
OPTIONAL_RECORDS = frozenset({"delta", "fast"})
_LEAST_AIM_ROUNDINGS = 50  # a stage aims no lower than this many units of rounding


class Iterate(NamedTuple):
    """A point, what the method remembers about it, and its report on the step that led there.

    Only `x`, `s` and `memory` reach the next step. Every array starts with the batch axis.

    Attributes:
        memory: Any pytree, of the same structure after `init` and after every step. A Python
            number stands for one in each problem.
        step_length: For the trace.
        stop: `Status` codes, each with a mask of the problems that end with it. Earlier ones win.
        certificate: The vector behind such a status.
        kappa: A local κ. The solution keeps the largest.
        error: `problem.error(x)`, if the step has already computed it.
        iterations: How many the step counts as, if not one.
        factorizations: How many Newton matrices it factored. By default, how many times it wrote
            `Newton(...)`, so a step that does that in a loop or a branch must say.
        records: A number for each name in the method's `recorded`, for the trace.
    """

    x: Vector
    s: Vector
    memory: Any = None
    step_length: PerProblem | float | None = 1.0
    stop: dict[Any, Mask] | None = None
    certificate: Vector | None = None
    kappa: PerProblem | None = None
    error: PerProblem | float | None = None
    iterations: PerProblem | int | None = None
    factorizations: PerProblem | int | None = None
    records: dict[str, Array] | None = None


class Steps(Protocol):
    """What the loop needs of a method."""

    stop_rule: ClassVar[Callable[..., Array] | None]
    recorded: ClassVar[tuple[str, ...]]

    def init(self, problem: Problem) -> Iterate: ...

    def step(self, problem: Problem, point: Iterate) -> Iterate: ...


class Answer(NamedTuple):
    """What is known so far about each problem of a batch."""

    x: Vector
    s: Vector
    residual: PerProblem
    status: PerProblem
    iterations: PerProblem
    certificate: Vector
    kappa: PerProblem
    factorizations: PerProblem
    trace: Array | None  # (batch, length, 3), then the method's records, then perhaps x and s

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
            factorizations=per_problem(like, 0, integer),
            trace=None
            if trace_shape is None
            else full(like, (like.shape[0], *trace_shape), math.nan),
        )

    def undecided(self, problem: Problem) -> Mask:
        """The problems that a further stage may work on."""
        failed = (self.status == int(Status.MAX_ITER)) | (self.status == int(Status.STALLED))
        return problem.live & failed & (self.iterations < problem.max_iter)

    def marked(self, mask: Mask, status: int) -> Answer:
        return self._replace(status=where(mask, int(status), self.status))


class Run(NamedTuple):
    point: Iterate
    answer: Answer
    last: PerProblem  # the iteration at which to give up


def iterate(
    method: Steps,
    problem: Problem,
    answer: Answer,
    *,
    limit: int | None = None,
    margin: float = 1.0,
    regroup: bool = False,
) -> Answer:
    """Run `method` on the live problems, and improve `answer` with what it finds. Then `finalised`.

    A stage of a larger method passes its own `limit`. With a `margin`, it goes on until the error
    is that share of `tol`, but settles for `tol`. With `regroup`, problems that have ended make
    room for others, which pays off where iterations are cheap enough for the masks to matter.
    """
    last = problem.max_iter
    last = last if limit is None else minimum(answer.iterations + limit, last)
    point, answer = method.init(problem), answer.marked(problem.live, RUNNING)
    if point.error is UNMEASURED:  # a start that is no candidate
        run = Run(Iterate(point.x, point.s, point.memory, None), answer, last)
    else:
        run = _judge(method, problem, point, answer, last, margin)

    batch = problem.q.shape[0]
    divisible = all(
        getattr(leaf, "shape", ())[:1] == (batch,) for leaf in jax.tree.leaves(run.point.memory)
    )
    width = problem.execution.regroup_width if regroup and divisible else batch
    return while_live(
        _running, lambda data, run: _step(*data, run, margin), (method, problem), run, width
    ).answer


def _running(run: Run) -> Mask:
    return run.answer.status == RUNNING


def _step(method: Steps, problem: Problem, run: Run, margin: float) -> Run:
    # Only the answer is masked. The points of finished problems go on changing, and are ignored.
    live = _running(run)
    problem = problem.but(live=live)
    with counting_newtons() as made:
        point = method.step(problem, run.point)
    factored = len(made) if point.factorizations is None else point.factorizations

    def plus(sum_so_far: PerProblem, more: PerProblem | int) -> PerProblem:
        if not isinstance(more, int):
            more = cast(where(live, more + per_problem(problem.q, 0), 0.0), sum_so_far)
        return where(live, sum_so_far + more, sum_so_far)

    answer = run.answer._replace(
        iterations=plus(run.answer.iterations, 1 if point.iterations is None else point.iterations),
        factorizations=plus(run.answer.factorizations, factored),
    )
    return _judge(method, problem, point, answer, run.last, margin, traced=True)


def _judge(
    method: Steps,
    problem: Problem,
    point: Iterate,
    answer: Answer,
    last: PerProblem,
    margin: float,
    traced: bool = False,
) -> Run:
    """Record a new point, and decide which problems stop at it."""
    live = problem.live
    rule = None if problem.ignores_stop_rule else method.stop_rule
    if rule is None:
        error = problem.error(point.x) if point.error is None else point.error
        solved = error <= minimum(
            maximum(margin * problem.tol, _LEAST_AIM_ROUNDINGS * eps(error)), problem.tol
        )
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
        row = join(
            complementarity_gap(problem, point), error, point.step_length + per_problem(error, 0)
        )
        row = join(row, *(value + per_problem(error, 0) for value in _records(method, point)))
        if answer.trace.shape[-1] > row.shape[-1]:
            row = join(row, point.x[:, : problem.primal], point.s[:, : problem.primal])
        answer = answer._replace(trace=write_row(answer.trace, answer.iterations - 1, row, live))
    return Run(carried_over(problem, point), answer, last)


def carried_over(problem: Problem, point: Iterate) -> Iterate:
    """What reaches the next step, with the shapes that a loop needs: a row for each problem."""

    def for_each(a: Any) -> Array:
        if isinstance(a, int | float):
            return per_problem(problem.q, float(a)) > 0 if a is True or a is False else zero + a
        shared = getattr(a, "ndim", None) in (0, 2) and a.shape[:1] in ((), (1,))
        return (
            namespace(a).broadcast_to(a, (zero.shape[0], *(a.shape[1:] or (1,)))) if shared else a
        )

    zero = per_problem(problem.q, 0)
    memory = jax.tree.map(for_each, point.memory)
    return Iterate(problem.vector(point.x), problem.vector(point.s), memory, None)


def _records(method: Steps, point: Iterate) -> list[Array]:
    records = point.records or {}
    if (records.keys() ^ set(method.recorded)) - OPTIONAL_RECORDS:
        raise ValueError(
            f"the step records {sorted(records)}, but the class says recorded = {method.recorded}"
        )
    return [records.get(name, math.nan) for name in method.recorded]


def complementarity_gap(problem: Problem, point: Iterate) -> PerProblem:
    """Σ |xᵢsᵢ − wᵢ|, with x measured from the bound that s pushes against."""
    bounds = problem.bounds
    duals = bounds.gap_change(point.s)
    duals = duals if duals.shape == point.s.shape else maximum(duals, 0)
    products = bounds.gaps(point.x) * duals
    products = products if problem.w is None else products - bounds.to_sides(problem.w)
    return total(abs(products))


def finalised(problem: Problem, answer: Answer) -> Answer:
    """Put x within its bounds, where its error was measured, and fill in s."""
    x = problem.bounds.project(finite_or(answer.x, 0.0))
    x, s = select(problem.live, (x, problem.value(x)), (answer.x, answer.s))
    return answer._replace(x=x, s=s)


def verified(problem: Problem, answer: Answer) -> Answer:
    """`finalised`, for a method that may have reported its own error. That is not taken on trust."""
    answer = finalised(problem, answer)
    error = problem.error(answer.x, answer.s)
    answer = answer._replace(residual=where(problem.live, error, answer.residual))
    claimed = problem.live & (answer.status == int(Status.SOLVED))
    return answer.marked(claimed & ~(error <= problem.tol), Status.STALLED)
