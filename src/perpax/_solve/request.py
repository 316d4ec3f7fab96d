"""One call's data and options, and how a batch of them is solved on any backend."""

from __future__ import annotations

import math

import jax

from perpax._arrays.ops import (
    Array,
    clip,
    finite_or,
    full,
    namespace,
    per_problem,
    record,
    static,
    where,
)
from perpax._core.accuracy import default_tolerance
from perpax._core.data import Data, checked
from perpax._core.loop import MOST_ITERATIONS, Answer
from perpax._core.method import Method
from perpax._core.status import Status
from perpax._linalg.dense import Dense
from perpax._linalg.platform import Platform, Widths
from perpax._linalg.sparse import Sparse
from perpax._solve.chunks import map_chunks


@record
class Request:
    """Numbers such as `tol` have a last axis of length 1, so that they batch as vectors do."""

    data: Data
    method: Method
    x0: Array | None
    s0: Array | None
    tol: Array | None
    max_iter: Array | None
    smoothing: Array | None
    trace_length: int | None = static()


def solve_batch(platform: Platform, request: Request, depth: int) -> Answer:
    """Solve the problems along the `depth` leading axes of every array, a chunk at a time."""
    M, n = request.data.M, max(request.data.size, 1)
    size = 1 if isinstance(M, Sparse) else platform.chunk(n * n if isinstance(M, Dense) else 32 * n)

    def solve_chunk(chunk: Request, batch: int) -> Answer:
        return _solve(chunk, batch, platform.widths(size))

    return map_chunks(solve_chunk, request, depth, size, platform.dense)


def _solve(request: Request, batch: int, widths: Widths) -> Answer:
    method = request.method
    problem = request.data.problem(batch, widths)
    q = problem.q
    answer = Answer.blank(q, request.trace_length)
    if problem.n == 0:
        return answer._replace(residual=per_problem(q, 0)).marked(problem.live, Status.SOLVED)

    problem = checked(problem, request.x0, request.s0)
    tol = request.tol
    if tol is None:
        tol = full(q, (1, 1), _default_tol(method, q))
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
    problem = problem.but(max_iter=limit, live=valid)

    answer = method.solve(problem, answer.marked(~valid, Status.INVALID_INPUT))
    return answer._replace(s=finite_or(answer.s, 0.0))


def _default_tol(method: Method, like: Array) -> float:
    """A paper's tolerance is meant for double precision."""
    own, usual = method.default_tol(), default_tolerance(like)
    return usual if own is None or usual > 1e-5 else own


def blank_answer(request: Request) -> Answer:
    """The shapes and dtypes of the answer to a request for one problem."""
    like = jax.ShapeDtypeStruct((1, request.data.size), request.data.q.dtype)
    blank: Answer = jax.eval_shape(lambda like: Answer.blank(like, request.trace_length), like)
    return blank
