"""The one path that every public solver takes once it has read its arguments.

    check the options → choose a route → reduce → solve → expand → verify → report

All of it runs under `protections.py`. On JAX the steps from the route to the verification run in
one primitive, which sees the whole batch and the platform (`primitive.py`, `batch.py`).
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import array_api_compat
import jax
import jax.numpy as jnp
import numpy as np

from perpax._arrays.kinds import Array
from perpax._arrays.ops import full, is_jax, is_traced, namespace, varying_as
from perpax._auto.auto import Auto
from perpax._contact.problem import Contacts
from perpax._core.data import Data
from perpax._core.loop import TRACE_COLUMNS, Answer
from perpax._core.status import Status
from perpax._derivatives.jax_rule import solve_differentiably
from perpax._inputs.options import request_of
from perpax._inputs.reader import Reader
from perpax._inputs.types import Options
from perpax._native import library
from perpax._results.solution import ORIGINS, Iterates, Origin, Solution, Trace
from perpax._run import route
from perpax._run.batch import solve_batch
from perpax._run.devices import mesh_of_arrays, split_alike
from perpax._run.platform import Platform
from perpax._run.protections import protected
from perpax._run.request import Request

R = TypeVar("R")

# In matrix entries. A smaller call takes a few milliseconds even without native code.
_SLOW_WITHOUT_NATIVE_CODE = 32**2


def solve(
    reader: Reader, data: Data, options: Options, x0: Array | None, s0: Array | None = None
) -> Solution:
    request, shape = request_of(reader, data, options, x0, s0)
    if math.prod(shape) * data.size**2 >= _SLOW_WITHOUT_NATIVE_CODE:
        library.mention_absence()
    solution = (_solve_on_jax if is_jax(data.q) else _solve_elsewhere)(request, shape)
    bounds = (0.0, math.inf) if data.lower is None else (data.lower, data.upper)
    contacts = isinstance(data, Contacts)
    by_auto = contacts or isinstance(options.method, Auto)
    ORIGINS[solution] = Origin(by_auto, None if is_traced(bounds) else bounds, contacts)
    return solution


def _solve_elsewhere(request: Request, shape: tuple[int, ...]) -> Solution:
    q = request.data.q
    run: Callable[[Platform, Request, int], Answer] = solve_batch
    if array_api_compat.is_torch_array(q):
        from perpax._derivatives.torch_rule import solve_as_layer as run
    with protected(q):
        if math.prod(shape):
            platform = Platform.of(q)
            answer = run(platform, platform.with_sparse_algebra(request), len(shape))
        else:
            empty = Answer.blank(full(q, (0, request.data.size), 0), request.trace_shape)
            answer = jax.tree.map(lambda a: namespace(q).reshape(a, shape + a.shape[1:]), empty)
        return _solution(answer, request)


def _solve_on_jax(request: Request, shape: tuple[int, ...]) -> Solution:
    """Outside `jit`, the second pass is a separate call, which is compiled only if a problem needs
    it.
    """
    run = _solve_each if route.has_custom_rules(request.data) else _compiled
    in_two_calls = route.runs_in_two_calls(request)
    request = replace(request, first_pass_only=in_two_calls)
    if route.log.isEnabledFor(logging.INFO) and not is_traced(request):
        # The primitive logs its route only when it is compiled, so a repeated call would log
        # nothing.
        platform = Platform.of_jax(jax.default_backend() == "cpu")
        facts = route.facts_of(platform, request, len(shape))
        route.report(facts, route.choose(facts))
    solution, begun = run(request, len(shape))
    if not in_two_calls or np.max(np.asarray(solution.status), initial=0) < Status.STALLED:
        return solution
    rest = replace(request, first_pass_only=False, begun=jax.lax.stop_gradient(begun))
    return run(rest, len(shape))[0]


def _solve_each(request: Request, depth: int) -> tuple[Solution, Answer | None]:
    def solve_one(one: Request) -> tuple[Solution, Answer | None]:
        answer = solve_differentiably(one)
        return _solution(answer, one), answer if one.first_pass_only else None

    return for_each_problem(solve_one, request, depth)


_compiled = jax.jit(_solve_each, static_argnums=1)


def for_each_problem(function: Callable[[Request], R], request: Request, depth: int) -> R:
    """Map over the batch a JAX function of one problem, whose arrays have a leading axis of length
    1.

    Each of the `depth` batch axes becomes a `vmap`, so it may be sharded in any way.
    """
    leaves, structure = jax.tree.flatten(request)

    def over_axes(depth: int, *leaves: Array) -> Any:
        if depth == 0:
            one = jax.tree.unflatten(structure, [a[None] for a in leaves])
            return jax.tree.map(lambda a: a[0], function(one))
        (size,) = np.broadcast_shapes(*(a.shape[:1] for a in leaves))
        axes = tuple(0 if len(a) == size else None for a in leaves)
        leaves = tuple(a if len(a) == size else a[0] for a in split_alike(leaves, size))
        return jax.vmap(partial(over_axes, depth - 1), axes)(*leaves)

    with protected(request.data.q), mesh_of_arrays(request):
        leaves = list(map(jnp.asarray, leaves))
        results: R = over_axes(depth, *(varying_as(a, *leaves) for a in leaves))
    return results


def _solution(answer: Answer, request: Request) -> Solution:
    data, names = request.data, request.method.recorded
    answer, n = data.reported(answer), data.q.shape[-1]
    trace, iterates, records = answer.trace, None, None
    if trace is not None and names:
        records = {name: trace[..., TRACE_COLUMNS + i] for i, name in enumerate(names)}
    if trace is not None and request.trace_iterates:
        first = TRACE_COLUMNS + len(names)
        iterates = Iterates(trace[..., first : first + n], trace[..., first + n :])
    return Solution(
        x=answer.x[..., :n],
        s=answer.s[..., :n],
        y=answer.x[..., n : n + data.inequalities],
        y_eq=answer.x[..., n + data.inequalities :],
        status=answer.status[..., 0],
        iterations=answer.iterations[..., 0],
        residual=answer.residual[..., 0],
        certificate=answer.certificate,
        kappa=answer.kappa[..., 0],
        trace=None if trace is None else Trace(*(trace[..., i] for i in range(TRACE_COLUMNS))),
        iterates=iterates,
        factorizations=answer.factorizations[..., 0],
        records=records,
    )
