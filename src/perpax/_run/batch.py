"""Solving a batch along its route, on any platform.

On JAX, the primitive of `primitive.py` runs this.
"""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import partial

from perpax._arrays.kinds import Array
from perpax._arrays.ops import full, per_problem, select, sqrt, total
from perpax._auto import native
from perpax._auto.auto import FirstStage, LaterStages
from perpax._core.accuracy import default_tolerance
from perpax._core.horizontal import Horizontal
from perpax._core.loop import Answer
from perpax._core.problem import Execution
from perpax._core.status import Status
from perpax._linalg.dense import Dense
from perpax._run.chunks import batch_shape, over_batch, solve_remaining
from perpax._run.platform import Platform
from perpax._run.posing import posed, with_faults
from perpax._run.reductions import horizontal, working_set
from perpax._run.reductions.common import Solve, as_sparse, continued, verified
from perpax._run.request import Request
from perpax._run.route import (
    Engine,
    Form,
    Route,
    after_failed_trace,
    choose,
    facts_of,
    log,
    report,
    retries_as_sparse,
)


def solve_batch(platform: Platform, request: Request, depth: int) -> Answer:
    """Solve the problems along the `depth` leading axes of every array."""
    try:
        return _along_route(platform, request, depth)
    except (NotImplementedError, ValueError) as error:
        if (plain := after_failed_trace(platform, request)) is None:
            raise
        log.info("Solving in plain JAX, because native algebra raised %r", error)
    return _along_route(plain, plain.with_sparse_algebra(request), depth)


def _along_route(platform: Platform, request: Request, depth: int) -> Answer:
    facts = facts_of(platform, request, depth)
    route = choose(facts)
    if log.isEnabledFor(logging.INFO):
        report(facts, route)
    answer = request.begun or _first_pass(platform, route, request, depth)
    if request.first_pass_only or not route.has_second_pass:
        return answer
    rest = replace(request, begun=None)
    if route.form is Form.AS_GIVEN:
        work, rest = partial(_run_method, route.execution), replace(rest, method=LaterStages())
    else:
        work = partial(_retry_as_given, platform)
    return solve_remaining(work, answer, answer.status, rest, route.second)


def _first_pass(platform: Platform, route: Route, request: Request, depth: int) -> Answer:
    if route.form is not Form.AS_GIVEN:
        request = replace(request, first_pass_only=False)
        return _solve_reduced(platform, route, request, depth)
    if route.engine is Engine.NATIVE_STAGE:
        return _native_first_stage(request, depth)
    if route.has_second_pass:
        request = replace(request, method=FirstStage())
    return over_batch(partial(_run_method, route.execution, None), request, depth, route.first)


def _run_method(
    execution: Execution, answer: Answer | None, request: Request, batch: int
) -> Answer:
    like = full(request.data.q, (batch, request.data.size), 0)
    answer = Answer.blank(like, request.trace_shape) if answer is None else answer
    if request.data.size == 0:
        everywhere = per_problem(like, 1) > 0
        return answer._replace(residual=per_problem(like, 0)).marked(everywhere, Status.SOLVED)
    problem, faults = posed(request, batch, execution)
    answer = request.method.solve(problem, answer.marked(~problem.live, Status.INVALID_INPUT))
    return with_faults(problem, faults, answer)


def _native_first_stage(request: Request, depth: int) -> Answer:
    data, tol = request.data, request.tol
    assert isinstance(data.M, Dense)
    # The native stage reads neither of these, so it cannot check them. If one is invalid, a NaN
    # tolerance makes it leave the problem to the second pass, which names the fault.
    for unread in (request.s0, None if request.smoothing is None else sqrt(request.smoothing)):
        if unread is not None:
            tol = (default_tolerance(data.q) if tol is None else tol) + _nan_unless_finite(unread)
    arrays = (data.M.values, data.q, data.lower, data.upper, request.x0, data.A, data.b)
    return native.call(
        native.Inputs(*arrays, tol, request.max_iter),
        (*batch_shape(request, depth), data.size),
        inequalities=data.inequalities,
        variational=data.variational,
    )


def _nan_unless_finite(v: Array) -> Array:
    """Zero for each problem, or NaN if its v has an entry that is infinite or NaN."""
    return total(v - v)


def _solve_reduced(platform: Platform, route: Route, request: Request, depth: int) -> Answer:
    """Reduce, solve, expand, and verify on the caller's data."""
    solve = _solver(platform)
    # The data are the same, so the answer needs no second verification.
    if route.form is Form.SPARSE:
        return solve(as_sparse(request), depth)
    if route.form is Form.STANDARD:
        candidate = horizontal.solve_as_standard(solve, platform, request, depth, route.first)
    else:
        rounds = partial(working_set.solve_in_rounds, solve)
        candidate = over_batch(rounds, request, depth, route.first)
    chunks = route.first._replace(dense=platform.dense)
    return over_batch(partial(verified, route.execution), (request, candidate), depth, chunks)


def _retry_as_given(platform: Platform, answer: Answer, request: Request, batch: int) -> Answer:
    """Solve without the reduction the problems that it left undecided.

    The chunk may also hold problems that are decided. They keep their answers.
    """
    data, request = request.data, replace(request, reducible=False)
    if isinstance(data, Horizontal):
        request = replace(request, data=data.as_box())
    elif retries_as_sparse(data):
        request = as_sparse(request)
    found = continued(_solver(platform), request, answer)
    stalled = answer.status == int(Status.STALLED)
    better = (found.status < int(Status.MAX_ITER)) | (found.residual < answer.residual)
    only_counts = found._replace(x=answer.x, s=answer.s, residual=answer.residual)
    # A horizontal LCP that cannot be reduced to a standard one may still have a solution.
    rescued = (answer.status == int(Status.INVALID_INPUT)) & (found.status == int(Status.SOLVED))
    return select(stalled | rescued, select(better, found, only_counts), answer)


def _solver(platform: Platform) -> Solve:
    def solve(request: Request, depth: int) -> Answer:
        return solve_batch(platform, platform.with_sparse_algebra(request), depth)

    return solve
