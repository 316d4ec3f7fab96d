"""Making the `Problem` that a method sees from a chunk of a request, and reporting invalid
input.
"""

from __future__ import annotations

import math

from perpax._arrays.kinds import Array, Vector
from perpax._arrays.ops import clip, finite_or, full, namespace, per_problem, some, where
from perpax._core.accuracy import default_tolerance
from perpax._core.checks import checked
from perpax._core.loop import MOST_ITERATIONS, Answer
from perpax._core.problem import Execution, Problem
from perpax._core.status import Fault, Status
from perpax._run.request import Request

_SINGLE_TOL = 1e-5  # a default tolerance above this is that of float32
_ROUNDING_OF_LIMIT = 64  # the spacing of float32 near `MOST_ITERATIONS`


def posed(
    request: Request, batch: int, execution: Execution | None = None
) -> tuple[Problem, Vector]:
    """The problem, and the `Fault` of each row.

    A problem with invalid data or options is not live.
    """
    method, problem = request.method, request.data.problem(batch, execution)
    problem = problem.but(
        ignores_stop_rule=request.ignores_stop_rule,
        has_max_iter=request.max_iter is not None,
        has_trace=request.trace_length is not None,
    )
    problem, faults = checked(problem, request.x0, request.s0, request.data.faults())
    q, tol = problem.q, tolerance(request)
    valid = problem.live & (tol > 0) & (tol < math.inf)
    for holds in method.requirements().values():
        valid = valid & holds
    if request.smoothing is not None:
        valid = valid & (request.smoothing >= 0) & (request.smoothing < math.inf)
    problem = problem.but(tol=tol, live=valid)
    limit = method.default_max_iter(problem) if request.max_iter is None else request.max_iter
    limit = limit + per_problem(q, 0)
    valid = valid & (limit >= 0)
    limit = clip(where(valid, limit, 0.0), 0, MOST_ITERATIONS - _ROUNDING_OF_LIMIT)
    xp = namespace(q)
    return problem.but(max_iter=xp.astype(limit, xp.int32), live=valid), faults


def tolerance(request: Request) -> Array:
    """The caller's tolerance, or else a default. A paper's tolerance is used only in float64."""
    if request.tol is not None:
        return request.tol
    papers, usual = request.method.default_tol(), default_tolerance(request.data.q)
    tol = usual if papers is None or usual > _SINGLE_TOL or request.ignores_stop_rule else papers
    return full(request.data.q, (1, 1), tol)


def with_faults(problem: Problem, faults: Vector, answer: Answer) -> Answer:
    """Where the input is invalid, the certificate says why."""
    other = where(problem.live, per_problem(faults, Fault.START), float(Fault.PARAMETER))
    faults = where(some(faults != 0), faults, other)
    certificate = where(answer.status == int(Status.INVALID_INPUT), faults, answer.certificate)
    return answer._replace(s=finite_or(answer.s, 0.0), certificate=certificate)
