"""From checked arguments to a `Solution`: options, batch axes, and the choice of backend."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from perpax._arrays.ops import Array, is_jax, is_traced, namespace, to_numpy
from perpax._core.data import Data
from perpax._core.loop import Answer
from perpax._core.method import Method
from perpax._core.solution import Solution, Trace
from perpax._linalg.dense import Dense
from perpax._linalg.platform import Platform
from perpax._linalg.sparse import Sparse
from perpax._solve.derivative import solve_differentiably
from perpax._solve.inputs import Reader
from perpax._solve.request import Request, solve_batch

LONGEST_TRACE = 100_000


def solve(
    reader: Reader,
    data: Data,
    *,
    x0: Array | None,
    s0: Array | None = None,
    method: Method,
    tol: Any,
    max_iter: Any,
    smoothing: Any,
    trace: bool,
) -> Solution:
    _check_method(method, data)
    _check_options(tol, max_iter, smoothing, trace)

    def number(name: str, value: Any) -> Array | None:
        with np.errstate(over="ignore"):  # a limit too large for float32 is no limit
            return None if value is None else reader.array(name, value)[..., None]

    length = None
    if trace:
        known = max_iter is not None and not is_traced(max_iter)
        length = int(np.max(to_numpy(max_iter))) if known else method.trace_length
        length = min(max(length, 1), LONGEST_TRACE)
    unsmoothed = not is_traced(smoothing) and not np.any(to_numpy(smoothing))
    request = Request(
        data=data,
        method=jax.tree.map(partial(number, "a parameter of method"), method),
        x0=x0,
        s0=s0,
        tol=number("tol", tol),
        max_iter=number("max_iter", max_iter),
        smoothing=None if unsmoothed else number("smoothing", smoothing),
        trace_length=length,
    )
    request, shape = _align(request)
    if is_jax(data.q):
        solution: Solution = _solve_on_jax(request, len(shape))
        return solution
    with np.errstate(all="ignore"):  # failures are statuses, not warnings
        if math.prod(shape) == 0:
            flat = Answer.blank(reader.array("q", np.zeros((0, data.size))), length)
            answer = jax.tree.map(lambda a: reader.xp.reshape(a, shape + a.shape[1:]), flat)
        else:
            answer = solve_batch(Platform.of(data.q), request, len(shape))
    return _solution(answer, data)


@partial(jax.jit, static_argnums=1)
def _solve_on_jax(request: Request, depth: int) -> Solution:
    """Leading batch axes are `vmap`s, which all end up in one batch."""
    leaves, structure = jax.tree.flatten(request)

    def solve_axes(depth: int, *leaves: Array) -> Any:
        if depth == 0:
            one = jax.tree.unflatten(structure, [a[None] for a in leaves])
            return jax.tree.map(lambda a: a[0], solve_differentiably(one))
        (size,) = np.broadcast_shapes(*(a.shape[:1] for a in leaves))
        axes = tuple(0 if len(a) == size else None for a in leaves)
        leaves = tuple(a if len(a) == size else a[0] for a in leaves)
        return jax.vmap(partial(solve_axes, depth - 1), axes)(*leaves)

    return _solution(solve_axes(depth, *leaves), request.data)


def _solution(answer: Answer, data: Data) -> Solution:
    n = data.q.shape[-1]
    split, trace = n + data.inequalities, answer.trace
    return Solution(
        x=answer.x[..., :n],
        s=answer.s[..., :n],
        y=answer.x[..., n:split],
        y_eq=answer.x[..., split:],
        status=answer.status[..., 0],
        iterations=answer.iterations[..., 0],
        residual=answer.residual[..., 0],
        certificate=answer.certificate,
        kappa=answer.kappa[..., 0],
        trace=None if trace is None else Trace(*(trace[..., i] for i in range(3))),
    )


def _align(request: Request) -> tuple[Request, tuple[int, ...]]:
    """Give every array the same number of batch axes, and return the batch shape."""
    data = request.data
    own_axes = {"M": 2 if isinstance(data.M, Dense) else 1, "A": 2}
    parts = {name: getattr(data, name) for name in ("M", "q", "lower", "upper", "w", "A", "b")}
    options = {
        name: getattr(request, name)
        for name in ("method", "x0", "s0", "tol", "max_iter", "smoothing")
    }
    shapes = [
        (name, tuple(a.shape[: a.ndim - own_axes.get(name, 1)]))
        for name, value in (parts | options).items()
        for a in jax.tree.leaves(value)
        if not isinstance(a, Sparse)
    ]
    try:
        shape = np.broadcast_shapes(*(batch for _, batch in shapes))
    except ValueError:
        listed = ", ".join(f"{name} {batch}" for name, batch in shapes if batch)
        raise ValueError(f"the batch axes do not broadcast: {listed}") from None
    if not shape:
        return request, shape

    def padded(value: Any, own: int | None) -> Any:
        def pad(a: Any) -> Any:
            if isinstance(a, Sparse):
                return a
            missing = len(shape) if own is None else len(shape) + own - a.ndim
            return namespace(a).reshape(a, (1,) * missing + tuple(a.shape)) if missing else a

        return jax.tree.map(pad, value)

    parts = {name: padded(value, own_axes.get(name, 1)) for name, value in parts.items()}
    data = replace(data, field=padded(data.field, None), **parts)
    return replace(request, data=data, **padded(options, 1)), shape


def _check_method(method: Method, data: Data) -> None:
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as px.Auto(), not {method!r}")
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


def _check_options(tol: Any, max_iter: Any, smoothing: Any, trace: Any) -> None:
    if not isinstance(trace, bool | np.bool_):
        raise TypeError(f"trace must be True or False, not {trace!r}")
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
