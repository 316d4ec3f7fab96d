"""What the reductions share: continuing from an earlier answer, and verifying the result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import jax

from perpax._arrays.control import if_any
from perpax._arrays.kinds import Array, Mask, PerProblem
from perpax._arrays.ops import (
    by_precision,
    cast,
    finite_or,
    full,
    isfinite,
    maximum,
    namespace,
    positions,
    select,
    take_along,
    where,
)
from perpax._auto.auto import Auto
from perpax._auto.certificates.farkas import is_feasible
from perpax._auto.certificates.proof import polished, without_noise
from perpax._core.loop import LOOSEST, Answer
from perpax._core.problem import Execution, Problem
from perpax._core.status import Status
from perpax._linalg.dense import Dense
from perpax._linalg.sparse import Sparse
from perpax._run.posing import posed, tolerance, with_faults
from perpax._run.request import Request
from perpax._run.route import is_tall

#: `solve(request, depth)`, for a batch with `depth` leading axes.
Solve: TypeAlias = Callable[[Request, int], Answer]

# A published method stops as soon as the reduced problem meets `tol`. The caller's problem may then
# exceed it by this factor, in float64 and float32. `Auto` can go on, and has no such allowance.
_REDUCTION_LOSS = 100, 5
# An entry of a certificate below this share of the largest is a zero that the reduction has
# rounded.
_NOISE_SHARE = 1e-10, 1e-4


def continued(solve: Solve, request: Request, earlier: Answer) -> Answer:
    """Solve a chunk with the iterations that are left, and add to the counts and the trace."""
    if request.max_iter is not None:
        left = request.max_iter - cast(earlier.iterations, request.max_iter)
        request = replace(request, max_iter=left)
    found = solve(request, 1)
    return found._replace(
        iterations=earlier.iterations + found.iterations,
        factorizations=earlier.factorizations + found.factorizations,
        trace=None if found.trace is None else _appended(earlier, found.trace),
    )


def _appended(earlier: Answer, trace: Array) -> Array:
    assert earlier.trace is not None
    xp, (_, length, width) = namespace(trace), earlier.trace.shape
    position = (positions(trace, length) - earlier.iterations)[..., None]
    trace = xp.broadcast_to(trace[..., :width], earlier.trace.shape)
    return where(position < 0, earlier.trace, take_along(trace, maximum(position, 0), 1))


def as_sparse(request: Request) -> Request:
    """For dense NumPy matrices that the whole batch shares."""

    def converted(A: Array) -> Sparse:
        matrix = Sparse.from_scipy(A.reshape(A.shape[-2:]), A.dtype)
        return jax.tree.map(lambda a: a.reshape(*A.shape[:-2], len(a)), matrix)

    data = request.data
    assert isinstance(data.M, Dense)
    A = None if data.A is None else converted(data.A)
    return replace(request, data=replace(data, M=converted(data.M.values), A=A))


def verified(execution: Execution, chunk: tuple[Request, Answer], batch: int) -> Answer:
    """The answer with its error on the caller's problem.

    A status that does not hold there becomes `STALLED`.
    """
    request, claimed = chunk
    data = request.data.in_blocks() if is_tall(request.data) else request.data
    # `Auto()` stands in for the method, whose requirements applied to the reduced problem.
    judged = replace(request, data=data, method=Auto(), tol=tolerance(request))
    problem, faults = posed(judged, batch, execution)

    x = problem.bounds.project(finite_or(claimed.x, 0.0))
    s = problem.value(x)
    error, passes = _error(request, problem, x, s, claimed.residual)
    certificate, proves = _certificate(problem, claimed, x)
    answer = claimed._replace(x=x, s=s, residual=error, certificate=certificate)
    answer = answer.marked((claimed.status == int(Status.SOLVED)) & ~passes, Status.STALLED)
    answer = answer.marked(_claims_no_solution(claimed) & ~proves, Status.STALLED)

    blank = Answer.blank(x, request.trace_shape).marked(~problem.live, Status.INVALID_INPUT)
    return select(problem.live, answer, with_faults(problem, faults, blank))


def _error(
    request: Request, problem: Problem, x: Array, s: Array, claimed: PerProblem
) -> tuple[PerProblem, Mask]:
    """The residual to report, and whether x passes."""
    method = request.method
    if type(method) is Auto:
        error = problem.error(x, s)
        return error, error <= problem.tol
    has_stop_rule = method.stop_rule is not None and not request.ignores_stop_rule
    loss = by_precision(x, *_REDUCTION_LOSS)
    limit = maximum(problem.tol, LOOSEST) if has_stop_rule else loss * problem.tol
    error = problem.but(tol=limit).error(x, s)
    return where(error <= limit, claimed, maximum(error, claimed)), error <= limit


def _claims_no_solution(answer: Answer) -> Mask:
    return (answer.status == int(Status.INFEASIBLE)) | (answer.status == int(Status.UNBOUNDED))


def _certificate(problem: Problem, claimed: Answer, x: Array) -> tuple[Array, Mask]:
    """The certificate, corrected for rounding, and whether it proves the claimed status."""
    asked = problem.but(live=problem.live & _claims_no_solution(claimed))

    def checked() -> tuple[Array, Mask]:
        lower, upper = problem.bounds.limits(x)
        v = claimed.certificate
        v = where(isfinite(where(v > 0, upper, lower)), 0.0, v)
        sizes = abs(v) * asked.times(full(v, v.shape, 1), absolute=True)
        v, proves = polished(asked, without_noise(asked, v, sizes, by_precision(v, *_NOISE_SHARE)))
        if problem.primal < problem.n:  # `UNBOUNDED` also says that the constraints can be met
            proves = proves & ((claimed.status != int(Status.UNBOUNDED)) | is_feasible(asked, x))
        return v, proves

    return if_any(asked.live, checked, (claimed.certificate, asked.live))
