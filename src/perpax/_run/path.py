"""From checked arguments to a `Solution`: options, batch axes, and the choice of backend."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import array_api_compat
import jax
import jax.numpy as jnp
import numpy as np

from perpax._arrays.kinds import Array
from perpax._arrays.ops import full, is_jax, is_traced, namespace, own_promotion, to_numpy
from perpax._auto.auto import Auto, FirstStage
from perpax._core.data import Data
from perpax._core.field import Field
from perpax._core.loop import Answer
from perpax._core.method import Method
from perpax._core.status import Status
from perpax._derivatives.jax_rule import solve_differentiably
from perpax._inputs.reader import Reader
from perpax._inputs.types import Options
from perpax._linalg.dense import Dense
from perpax._linalg.platform import Platform
from perpax._linalg.sparse import Sparse
from perpax._native import library
from perpax._results.solution import ORIGINS, Iterates, Origin, Solution, Trace
from perpax._run.devices import own_mesh, split_alike
from perpax._run.request import Request, solve_batch

LONGEST_TRACE = 100_000
_SLOW_WITHOUT_NATIVE_CODE = 32**2  # matrix entries; a smaller call is over in a few milliseconds


def solve(
    reader: Reader, data: Data, options: Options, x0: Array | None, s0: Array | None = None
) -> Solution:
    request, shape = request_of(reader, data, options, x0, s0)
    if math.prod(shape) * data.size**2 >= _SLOW_WITHOUT_NATIVE_CODE:
        library.mention_absence()
    if is_jax(data.q):
        solution = _solve_on_jax(request, len(shape))
    else:
        solution = _solution(_solve_elsewhere(request, shape), request)
    bounds = (0.0, math.inf) if data.lower is None else (data.lower, data.upper)
    by_auto = isinstance(options.method, Auto)
    ORIGINS[solution] = Origin(by_auto, None if is_traced(bounds) else bounds)
    return solution


def request_of(
    reader: Reader, data: Data, options: Options, x0: Array | None, s0: Array | None
) -> tuple[Request, tuple[int, ...]]:
    """The call with its options checked and its arrays aligned, and the shape of its batch."""
    method, tol, max_iter, smoothing, trace, stop = options
    _check_method(method, data)
    _check_options(tol, max_iter, smoothing, trace, stop)

    def number(name: str, value: Any) -> Any:
        if value is None or isinstance(value, Field):
            return value
        with np.errstate(over="ignore"):  # a limit too large for float32 is no limit
            return reader.array(name, value)[..., None]

    trace_shape = None
    if trace:
        known = max_iter is not None and not is_traced(max_iter)
        length = int(np.max(to_numpy(max_iter))) if known else method.trace_length
        width = 3 + len(method.recorded) + 2 * data.size * (trace == "iterates")
        trace_shape = min(max(length, 1), LONGEST_TRACE), width
    unsmoothed = not is_traced(smoothing) and not np.any(to_numpy(smoothing))
    request = Request(
        data=data,
        method=jax.tree.map(
            partial(number, "a parameter of method"), method._prepared(data.q), is_leaf=_is_field
        ),
        x0=x0,
        s0=s0,
        tol=number("tol", tol),
        max_iter=number("max_iter", max_iter),
        smoothing=None if unsmoothed else number("smoothing", smoothing),
        trace_shape=trace_shape,
        by_error=stop == "error",
    )
    return _align(request, reader)


def _solve_elsewhere(request: Request, shape: tuple[int, ...]) -> Answer:
    q = request.data.q
    if math.prod(shape) == 0:
        flat = Answer.blank(full(q, (0, request.data.size), 0), request.trace_shape)
        answer: Answer = jax.tree.map(lambda a: namespace(q).reshape(a, shape + a.shape[1:]), flat)
        return answer
    run: Callable[[Platform, Request, int], Answer] = solve_batch
    if array_api_compat.is_torch_array(q):
        from perpax._derivatives.torch_rule import solve_as_layer as run
    with np.errstate(all="ignore"):  # failures are statuses, not warnings
        platform = Platform.of(q)
        return run(platform, platform.own(request), len(shape))


def _solve_on_jax(request: Request, depth: int) -> Solution:
    """Outside a transformation, `Auto`'s later stages are compiled only if a problem needs them."""
    # A compiled program would keep the custom derivative rules of the F that it first met.
    field = request.data.field
    run = _over_axes if field and getattr(field.function, "has_rules", False) else _compiled
    if type(request.method) is Auto and request.data.w is None and runs_now(request):
        solution, begun = run(replace(request, method=FirstStage()), depth)
        if np.max(np.asarray(solution.status), initial=0) < Status.STALLED:
            return solution
        request = replace(request, begun=jax.lax.stop_gradient(begun))
    return run(request, depth)[0]


def runs_now(request: Request) -> bool:
    """Whether results will be at hand, as they are under a plain `grad` but not `jit` or `vmap`."""
    if not is_jax(request.data.q):
        return not is_traced(request)
    leaves = jax.tree.leaves(request)
    values = jax.lax.stop_gradient([leaves[0], *filter(is_traced, leaves)])
    return not is_traced(values) and all(getattr(a, "is_fully_addressable", True) for a in values)


def _over_axes(request: Request, depth: int) -> tuple[Solution, Answer | None]:
    """Leading batch axes are `vmap`s, which all end up in one batch."""
    leaves, structure = jax.tree.flatten(request)

    def solve_axes(depth: int, *leaves: Array) -> Any:
        if depth == 0:
            one = jax.tree.unflatten(structure, [a[None] for a in leaves])
            return jax.tree.map(lambda a: a[0], solve_differentiably(one))
        (size,) = np.broadcast_shapes(*(a.shape[:1] for a in leaves))
        axes = tuple(0 if len(a) == size else None for a in leaves)
        leaves = tuple(a if len(a) == size else a[0] for a in split_alike(leaves, size))
        return jax.vmap(partial(solve_axes, depth - 1), axes)(*leaves)

    with own_promotion(), own_mesh(request):
        answer = solve_axes(depth, *map(jnp.asarray, leaves))
        return _solution(answer, request), answer if type(request.method) is FirstStage else None


_compiled = jax.jit(_over_axes, static_argnums=1)


def _solution(answer: Answer, request: Request) -> Solution:
    data, names, trace = request.data, request.method.recorded, answer.trace
    n, first, iterates, records = data.q.shape[-1], 3 + len(names), None, None
    if trace is not None and names:
        records = {name: trace[..., 3 + i] for i, name in enumerate(names)}
    if trace is not None and trace.shape[-1] > first:
        iterates = Iterates(
            *(trace[..., start : start + n] for start in (first, first + data.size))
        )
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
        trace=None if trace is None else Trace(*(trace[..., i] for i in range(3))),
        iterates=iterates,
        factorizations=answer.factorizations[..., 0],
        records=records,
    )


def _is_field(node: Any) -> bool:
    return isinstance(node, Field)


def _align(request: Request, reader: Reader) -> tuple[Request, tuple[int, ...]]:
    """Give every array the same number of batch axes, and return the batch shape."""
    data = request.data
    own_axes = {
        "M": 2 if isinstance(data.M, Dense) else 1,
        "A": 1 if isinstance(data.A, Sparse) else 2,
    }
    parts = {name: a for name, a in vars(data).items() if not isinstance(a, int)}
    options = {
        name: getattr(request, name)
        for name in ("method", "x0", "s0", "tol", "max_iter", "smoothing")
    }
    shapes = [
        (reader.called(name), tuple(a.shape[: a.ndim - own_axes.get(name, 1)]))
        for name, value in (parts | options).items()
        for a in jax.tree.leaves(value, is_leaf=_is_field)
        if not _is_field(a)  # what a function closes over has no batch axes
    ]
    try:
        shape = np.broadcast_shapes(*(batch for _, batch in shapes))
    except ValueError:
        listed = ", ".join(dict.fromkeys(f"{name} {batch}" for name, batch in shapes if batch))
        raise ValueError(f"the batch axes do not broadcast: {listed}") from None
    if not shape:
        return request, shape

    def pad(own: int, a: Any) -> Any:
        if _is_field(a):
            return jax.tree.map(lambda a: pad(a.ndim, a), a)
        missing = len(shape) + own - a.ndim
        return a[(None,) * missing + (...,)] if missing else a

    parts, options = (
        {
            k: jax.tree.map(partial(pad, own_axes.get(k, 1)), v, is_leaf=_is_field)
            for k, v in group.items()
        }
        for group in (parts, options)
    )
    return replace(request, data=replace(data, **parts), **options), shape


def _check_method(method: Method, data: Data) -> None:
    features = {
        "weights": data.w,
        "bounds": data.lower,
        "constraints": data.b,
        "a nonlinear F": data.field,
    }
    for feature, value in features.items():
        if value is not None and feature not in method.handles:
            other = "KernelWeighted()" if feature == "weights" else "CompositeNewton()"
            raise ValueError(
                f"method {type(method).__name__} cannot take {feature}; "
                f"use Auto(), Mehrotra() or {other}"
            )


def _check_options(tol: Any, max_iter: Any, smoothing: Any, trace: Any, stop: Any) -> None:
    if not (isinstance(trace, bool | np.bool_) or (isinstance(trace, str) and trace == "iterates")):
        raise TypeError(f'trace must be True, False or "iterates", not {trace!r}')
    if stop not in ("method", "error"):
        raise ValueError(f'stop must be "method" or "error", not {stop!r}')
    rules: tuple[tuple[str, Any, str, Callable[[Array], Array]], ...] = (
        ("tol", tol, "positive and finite", lambda v: (v > 0) & (v < math.inf)),
        ("max_iter", max_iter, "a whole number, 0 or more", lambda v: (v >= 0) & (v % 1 == 0)),
        ("smoothing", smoothing, "finite, 0 or more", lambda v: (v >= 0) & (v < math.inf)),
    )
    for name, value, text, holds in rules:
        if (value is None and name != "smoothing") or is_traced(value):
            continue
        if not (isinstance(value, numbers.Real) or hasattr(value, "dtype")):
            raise TypeError(f"{name} must be a number, not {value!r}")
        with np.errstate(invalid="ignore"):
            if not np.all(holds(to_numpy(value))):
                raise ValueError(f"{name} must be {text}, not {value!r}")
