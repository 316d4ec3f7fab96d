"""One call's data and options, and how a batch of them is solved on any backend."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import jax

from perpax._arrays.kinds import Array
from perpax._arrays.ops import (
    clip,
    finite_or,
    full,
    namespace,
    per_problem,
    record,
    some,
    sqrt,
    static,
    total,
    where,
)
from perpax._auto import native
from perpax._auto.auto import Auto, FirstStage, LaterStages
from perpax._core.accuracy import default_tolerance
from perpax._core.checks import checked
from perpax._core.data import Data
from perpax._core.loop import MOST_ITERATIONS, Answer
from perpax._core.method import Method
from perpax._core.problem import Problem
from perpax._core.status import Fault, Status
from perpax._linalg.dense import Dense
from perpax._linalg.native import IDLE_LANES_UP_TO
from perpax._linalg.platform import Platform, Widths
from perpax._linalg.sparse import Sparse
from perpax._run.chunks import batch_shape, over_batch, revisit


@record
class Request:
    """Numbers such as `tol` have a last axis of length 1, so that they batch as vectors do."""

    data: Data
    method: Method
    x0: Array | None = None
    s0: Array | None = None
    tol: Array | None = None
    max_iter: Array | None = None
    smoothing: Array | None = None
    begun: Answer | None = None  # what `Auto`'s first stage has found, if it has run
    trace_shape: tuple[int, int] | None = static(default=None)
    by_error: bool = static(default=False)


def solve_batch(platform: Platform, request: Request, depth: int) -> Answer:
    """Solve the problems along the `depth` leading axes of every array."""
    data, method, untraced = request.data, request.method, request.trace_shape is None
    batch = math.prod(batch_shape(request, depth))
    widths = platform.widths(data.M, data.size, batch)
    affine = data.w is None and data.field is None and isinstance(data.M, Dense) and data.size > 0
    natively = affine and native.runs(platform.dense, not untraced)
    usual, rare = (platform.hints(data.M, data.size, batch, rare) for rare in (False, True))
    if not untraced:  # the interpreter would copy the whole trace at each step
        usual, rare = usual._replace(interpret=False), rare._replace(interpret=False)

    def later_stages(answer: Answer) -> Answer:
        rest = replace(request, method=LaterStages(), begun=None)
        return revisit(partial(_solve, widths), answer, answer.status, rest, platform, rare)

    if request.begun is not None:
        return later_stages(request.begun)
    if type(method) is Auto and data.w is None and (natively or rare.interpret):
        return later_stages(solve_batch(platform, replace(request, method=FirstStage()), depth))
    if type(method) is FirstStage and natively:
        return _native_first_stage(request, depth)
    if method._takes_one_problem() or _patterns_differ(data):
        usual, rare = usual._replace(size=1), rare._replace(size=1)
    if not isinstance(method, Auto) and data.size <= IDLE_LANES_UP_TO:
        usual = usual._replace(alone_up_to=0)  # so that no count depends on the size of its batch
    return over_batch(partial(_solve, widths, None), request, depth, platform, usual)


def _patterns_differ(data: Data) -> bool:
    """Whether A or the Jacobian may have another pattern in each problem. `chunk` looks at M."""
    if not isinstance(data.M, Sparse):
        return False
    indices = [] if data.A is None else [data.A.rows, data.A.columns]
    return data.field is not None or any(math.prod(a.shape[:-1]) > 1 for a in indices)


def _native_first_stage(request: Request, depth: int) -> Answer:
    data, tol = request.data, request.tol
    assert isinstance(data.M, Dense)
    # The stage reads neither of these. If one is invalid, a NaN tolerance hands the problem on.
    for unread in (request.s0, None if request.smoothing is None else sqrt(request.smoothing)):
        if unread is not None:
            tol = (default_tolerance(data.q) if tol is None else tol) + total(0 * unread)
    arrays = (data.M.values, data.q, data.lower, data.upper, request.x0, data.A, data.b)
    return native.call(
        native.Inputs(*arrays, tol, request.max_iter),
        (*batch_shape(request, depth), data.size),
        inequalities=data.inequalities,
        variational=data.variational,
    )


def _solve(widths: Widths, answer: Answer | None, request: Request, batch: int) -> Answer:
    like = full(request.data.q, (batch, request.data.size), 0)
    answer = Answer.blank(like, request.trace_shape) if answer is None else answer
    if request.data.size == 0:
        solved = per_problem(like, 1) > 0
        return answer._replace(residual=per_problem(like, 0)).marked(solved, Status.SOLVED)
    problem, faults = posed(request, batch, widths)
    answer = request.method.solve(problem, answer.marked(~problem.live, Status.INVALID_INPUT))
    other = where(problem.live, per_problem(like, Fault.START), float(Fault.PARAMETER))
    faults = where(some(faults != 0), faults, other)
    certificate = where(answer.status == int(Status.INVALID_INPUT), faults, answer.certificate)
    return answer._replace(s=finite_or(answer.s, 0.0), certificate=certificate)


def posed(request: Request, batch: int, widths: Widths | None = None) -> tuple[Problem, Array]:
    """What a method is given, in which only valid problems are live; and each row's `Fault`."""
    method, problem = request.method, request.data.problem(batch, widths)
    watch = {"limited": request.max_iter is not None, "traced": request.trace_shape is not None}
    problem = problem.but(by_error=request.by_error, **watch)
    problem, faults = checked(problem, request.x0, request.s0)
    q = problem.q
    tol = full(q, (1, 1), _default_tol(request)) if request.tol is None else request.tol
    valid = problem.live & (tol > 0) & (tol < math.inf)
    for holds in method.requirements().values():
        valid = valid & holds
    if request.smoothing is not None:
        valid = valid & (request.smoothing >= 0) & (request.smoothing < math.inf)
    problem = problem.but(tol=tol, live=valid)
    limit = method.default_max_iter(problem) if request.max_iter is None else request.max_iter
    limit = limit + per_problem(q, 0)
    valid = valid & (limit >= 0)
    xp = namespace(q)
    limit = xp.astype(clip(where(valid, limit, 0.0), 0, MOST_ITERATIONS - 64), xp.int32)
    return problem.but(max_iter=limit, live=valid), faults


def _default_tol(request: Request) -> float:
    """A paper's tolerance is meant for double precision."""
    own, usual = request.method.default_tol(), default_tolerance(request.data.q)
    return usual if own is None or usual > 1e-5 or request.by_error else own


def blank_answer(request: Request) -> Answer:
    """The shapes and dtypes of the answer to a request for one problem."""
    like = jax.ShapeDtypeStruct((1, request.data.size), request.data.q.dtype)
    blank: Answer = jax.eval_shape(lambda like: Answer.blank(like, request.trace_shape), like)
    return blank
