"""The loop that every method runs in.

It counts iterations, decides when to stop, sets the status, and keeps the best point and the trace.
"""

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
    expanded,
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

UNMEASURED = 1e30  # the error that a step reports for a point that it has not measured
# A method's stop rule gives `SOLVED` only if the usual error is no larger than this.
LOOSEST = 1e-2
TRACE_COLUMNS = 3  # the gap, the residual and the step length
MOST_ITERATIONS = 2**30  # so that the sum of two counts fits in 32 bits
# The records of the built-in methods. A subclass or a wrapper may leave them out.
OPTIONAL_RECORDS = frozenset({"delta", "fast"})
_LEAST_AIM_ROUNDINGS = 50  # No stage aims at an error below this many units of rounding.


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
        """The answer with this status for the problems in `mask`."""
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
    """Run `method` on the live problems, and improve `answer` with what it finds.

    The result has the best x but not its s, which `finalised` or `verified` adds.

    Args:
        limit: The most iterations of this call, for one stage of a larger method.
        margin: The loop goes on until the error is this share of `tol`. If it stops for another
            reason with an error within `tol`, the problem is still `SOLVED`.
        regroup: Whether problems that have ended make room for waiting ones. That is worthwhile
            where problems need very different numbers of cheap iterations.
    """
    last = problem.max_iter
    last = last if limit is None else minimum(answer.iterations + limit, last)
    point, answer = method.init(problem), answer.marked(problem.live, RUNNING)
    if point.error is UNMEASURED:  # the start is not a candidate for the answer
        run = Run(Iterate(point.x, point.s, point.memory, None), answer, last)
    else:
        verdict = _verdict(method, problem, point, margin)
        answer = _updated(problem, answer, point, verdict, last, margin)
        run = Run(carried_over(problem, point), answer, last)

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
    verdict = _verdict(method, problem, point, margin)
    answer = _updated(problem, answer, point, verdict, run.last, margin)
    if answer.trace is not None:
        answer = _with_trace_row(method, problem, answer, point, verdict.error)
    return Run(carried_over(problem, point), answer, run.last)


class _Verdict(NamedTuple):
    error: PerProblem  # by the method's stop rule if it has one, and otherwise the usual error
    solved: Mask
    usable: Mask  # whether the point may become the answer


def _verdict(method: Steps, problem: Problem, point: Iterate, margin: float) -> _Verdict:
    """Measure a new point."""
    if method.stop_rule is None or problem.ignores_stop_rule:
        error: Array = problem.error(point.x) if point.error is None else point.error
        aim = maximum(margin * problem.tol, _LEAST_AIM_ROUNDINGS * eps(error))
        return _Verdict(error, error <= minimum(aim, problem.tol), problem.live)

    error = method.stop_rule(problem, point)
    meets_rule = problem.live & (error <= problem.tol)
    loose = problem.but(live=meets_rule, tol=maximum(problem.tol, LOOSEST))
    solved = if_any(meets_rule, lambda: loose.error(point.x) <= loose.tol, meets_rule)
    # A stop rule assumes a valid iterate. It means nothing at a point for which the step has set a
    # stop status, such as one outside the orthant.
    usable = problem.live
    for mask in (point.stop or {}).values():
        usable = usable & ~mask
    return _Verdict(error, solved, usable)


def _status(answer: Answer, point: Iterate, verdict: _Verdict, last: PerProblem) -> PerProblem:
    """The status at a new point. Each line here takes precedence over those before it."""
    status = where(answer.iterations >= last, int(Status.MAX_ITER), answer.status)
    status = where(isfinite(verdict.error), status, int(Status.STALLED))
    for code, mask in reversed((point.stop or {}).items()):
        status = where(mask, int(code), status)
    return where(verdict.usable & verdict.solved, int(Status.SOLVED), status)


def _updated(
    problem: Problem,
    answer: Answer,
    point: Iterate,
    verdict: _Verdict,
    last: PerProblem,
    margin: float,
) -> Answer:
    """The answer with the new status, and with the new point if that is the best so far."""
    live = problem.live
    status = where(live, _status(answer, point, verdict, last), answer.status)
    better = verdict.usable & (verdict.solved | (verdict.error < answer.residual))
    answer = answer._replace(
        x=where(better, problem.vector(point.x), answer.x),
        residual=where(better, cast(verdict.error, problem.q), answer.residual),
        status=status,
    )
    if margin < 1:
        gave_up = live & (status >= int(Status.MAX_ITER))
        answer = answer.marked(gave_up & (answer.residual <= problem.tol), Status.SOLVED)
    if point.certificate is not None:
        proved = live & (status > int(Status.SOLVED)) & (status < int(Status.MAX_ITER))
        answer = answer._replace(certificate=where(proved, point.certificate, answer.certificate))
    if point.kappa is not None:
        larger = live & (point.kappa > answer.kappa)
        answer = answer._replace(kappa=where(larger, point.kappa, answer.kappa))
    return answer


def _with_trace_row(
    method: Steps, problem: Problem, answer: Answer, point: Iterate, error: PerProblem
) -> Answer:
    assert answer.trace is not None
    numbers = (point.step_length, *_records(method, point))
    row = join(complementarity_gap(problem, point), error, *(expanded(a, error) for a in numbers))
    if answer.trace.shape[-1] > row.shape[-1]:  # the caller has asked for the iterates
        row = join(row, point.x[:, : problem.primal], point.s[:, : problem.primal])
    return answer._replace(trace=write_row(answer.trace, answer.iterations - 1, row, problem.live))


def carried_over(problem: Problem, point: Iterate) -> Iterate:
    """The parts of a point that reach the next step, each with a row for every problem.

    The state of a loop must keep its shape, but `init` may return values that the batch shares.
    """
    zero = per_problem(problem.q, 0)

    def for_each_problem(a: Any) -> Array:
        if isinstance(a, bool):
            return per_problem(problem.q, float(a)) > 0
        if isinstance(a, int | float):
            return zero + a
        is_shared = getattr(a, "ndim", None) in (0, 2) and a.shape[:1] in ((), (1,))
        if not is_shared:
            return a
        return namespace(a).broadcast_to(a, (zero.shape[0], *(a.shape[1:] or (1,))))

    memory = jax.tree.map(for_each_problem, point.memory)
    return Iterate(problem.vector(point.x), problem.vector(point.s), memory, None)


def _records(method: Steps, point: Iterate) -> list[Array]:
    records = point.records or {}
    if (records.keys() ^ set(method.recorded)) - OPTIONAL_RECORDS:
        raise ValueError(
            f"the step records {sorted(records)}, but the class says recorded = {method.recorded}"
        )
    return [records.get(name, math.nan) for name in method.recorded]


def complementarity_gap(problem: Problem, point: Iterate) -> PerProblem:
    """Σ |xᵢsᵢ − wᵢ|. In a box, xᵢ is the distance to the lower bound if sᵢ > 0, and to the upper
    one otherwise.
    """
    bounds = problem.bounds
    duals = bounds.gap_change(point.s)
    duals = duals if duals.shape == point.s.shape else maximum(duals, 0)
    products = bounds.gaps(point.x) * duals
    products = products if problem.w is None else products - bounds.to_sides(problem.w)
    return total(abs(products))


def finalised(problem: Problem, answer: Answer) -> Answer:
    """Project x onto its bounds, where its error was measured, and compute its s."""
    x = problem.bounds.project(finite_or(answer.x, 0.0))
    x, s = select(problem.live, (x, problem.value(x)), (answer.x, answer.s))
    return answer._replace(x=x, s=s)


def verified(problem: Problem, answer: Answer) -> Answer:
    """`finalised`, and then measure the error again.

    An error that a step has reported is not trusted.
    """
    answer = finalised(problem, answer)
    error = problem.error(answer.x, answer.s)
    answer = answer._replace(residual=where(problem.live, error, answer.residual))
    claimed = problem.live & (answer.status == int(Status.SOLVED))
    return answer.marked(claimed & ~(error <= problem.tol), Status.STALLED)
