"""Checking the options of a call, and aligning its batch axes."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from perpax._arrays.kinds import Array
from perpax._arrays.ops import is_traced, to_numpy
from perpax._core.data import Data
from perpax._core.field import Field
from perpax._core.method import Method
from perpax._inputs.reader import Reader
from perpax._inputs.types import Options
from perpax._linalg.dense import Dense
from perpax._linalg.sparse import Sparse
from perpax._run.request import Request
from perpax._run.route import as_auto

LONGEST_TRACE = 100_000


def request_of(
    reader: Reader, data: Data, options: Options, x0: Array | None, s0: Array | None
) -> tuple[Request, tuple[int, ...]]:
    """The call with its options checked and its arrays aligned, and the shape of its batch."""
    method, tol, max_iter, smoothing, trace, stop = options
    _check_method(method := as_auto(method), data)
    _check_options(tol, max_iter, smoothing, trace, stop)

    def number(name: str, value: Any) -> Any:
        if value is None or isinstance(value, Field):
            return value
        with np.errstate(over="ignore"):  # a limit too large for float32 is no limit
            return reader.array(name, value)[..., None]

    trace_length = None
    if trace:
        known = max_iter is not None and not is_traced(max_iter)
        length = int(np.max(to_numpy(max_iter))) if known else method.trace_length
        trace_length = min(max(length, 1), LONGEST_TRACE)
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
        trace_length=trace_length,
        trace_iterates=trace == "iterates",
        ignores_stop_rule=stop == "error",
    )
    return _align(request, reader)


def _is_field(node: Any) -> bool:
    return isinstance(node, Field)


def _align(request: Request, reader: Reader) -> tuple[Request, tuple[int, ...]]:
    """Give every array the same number of batch axes, and return the batch shape."""
    data = request.data
    problem_axes = {
        "M": 2 if isinstance(data.M, Dense) else 1,
        "R": 2,
        "A": 1 if isinstance(data.A, Sparse) else 2,
    }
    parts = {f.name: getattr(data, f.name) for f in fields(data) if not f.metadata.get("static")}
    options = {
        name: getattr(request, name)
        for name in ("method", "x0", "s0", "tol", "max_iter", "smoothing")
    }
    shapes = [
        (reader.called(name), tuple(a.shape[: a.ndim - problem_axes.get(name, 1)]))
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

    def pad(axes: int, a: Any) -> Any:
        if _is_field(a):
            return jax.tree.map(lambda a: pad(a.ndim, a), a)
        missing = len(shape) + axes - a.ndim
        return a[(None,) * missing + (...,)] if missing else a

    parts, options = (
        {
            k: jax.tree.map(partial(pad, problem_axes.get(k, 1)), v, is_leaf=_is_field)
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
