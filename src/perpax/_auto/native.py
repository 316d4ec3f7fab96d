"""Calling the C++ version of `first_stage.py`, from JAX or from NumPy."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from perpax._arrays.kinds import Array, Mask, PerProblem, Vector
from perpax._arrays.ops import cast, expanded, full, record, select, where
from perpax._core.bounds import Orthant
from perpax._core.loop import Answer
from perpax._core.problem import Problem
from perpax._core.status import Status
from perpax._linalg.dense import Dense
from perpax._native.call import Routine, call_routine


class Inputs(NamedTuple):
    """The arrays of a batch, in the order of `Stage::Input`. Their leading axes broadcast."""

    M: Array
    q: Array
    lower: Array | None = None
    upper: Array | None = None
    x0: Array | None = None
    A: Array | None = None
    b: Array | None = None
    tol: Array | None = None
    max_iter: Array | None = None


class Task(IntEnum):
    FIRST_STAGE = 0
    LAST_RESORT = 1
    MEASURE = 2  # the error of x0
    PROVE = 3  # whether x0 is a certificate


def call(
    inputs: Inputs,
    shape: tuple[int, ...],
    *,
    inequalities: int = 0,
    multipliers: int = 0,
    variational: bool,
    task: Task = Task.FIRST_STAGE,
) -> Answer:
    """The answers, for an x of `shape`."""
    dtype, one = inputs.q.dtype, (*shape[:-1], 1)
    kinds = [(shape, dtype)] * 3 + [(one, dtype)] + [(one, np.int32)] * 2
    settings = (inequalities, multipliers, variational, task)
    outputs = call_routine(Routine.STAGE, settings, inputs, kinds)
    x, s, certificate, residual, status, iterations = outputs
    kappa = full(residual, one, 0)
    return Answer(x, s, residual, status, iterations, certificate, kappa, iterations, None)


def on_problem(problem: Problem, task: Task, budget: Array = 1, x0: Array | None = None) -> Answer:
    """A task for the live problems, with `budget` iterations for each."""
    assert isinstance(problem.M, Dense)
    plain = isinstance(problem.bounds, Orthant)
    lower, upper = (None, None) if plain else problem.bounds.limits(problem.q)
    # Native code skips a problem whose budget is negative.
    budget = cast(where(problem.live, expanded(budget, problem.max_iter), -1), problem.q)
    inputs = Inputs(problem.M.array, problem.q, lower, upper, x0, tol=problem.tol, max_iter=budget)
    multipliers, variational = problem.n - problem.primal, problem.variational
    return call(
        inputs, problem.q.shape, multipliers=multipliers, variational=variational, task=task
    )


@record
class NativeErrorTest:
    """The usual error test as one native call.

    In JAX it would be dozens of operations to compile.
    """

    def error(self, problem: Problem, x: Vector, s: Vector) -> PerProblem:
        return on_problem(problem, Task.MEASURE, x0=x).residual


def polished(problem: Problem, v: Vector) -> tuple[Vector, Mask]:
    found = on_problem(problem, Task.PROVE, x0=v)
    return found.certificate, found.status < int(Status.MAX_ITER)


def last_resort(problem: Problem, answer: Answer) -> Answer:
    found = on_problem(problem, Task.LAST_RESORT, problem.max_iter - answer.iterations)
    x, residual = select(
        found.residual < answer.residual, (found.x, found.residual), (answer.x, answer.residual)
    )
    counts = {k: getattr(answer, k) + found.iterations for k in ("iterations", "factorizations")}
    found = found._replace(x=x, residual=residual, **counts)
    return select(problem.live, found, answer)
