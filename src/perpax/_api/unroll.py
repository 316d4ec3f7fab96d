"""`unroll` and `unroll_vi`: a fixed number of a method's steps, to differentiate through."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

from perpax._core.data import Data
from perpax._core.method import Method
from perpax._inputs.model import Model, read_model
from perpax._inputs.options import request_of
from perpax._inputs.reader import Reader
from perpax._inputs.types import ArrayLike, Options
from perpax._inputs.unknowns import is_named
from perpax._linalg.dense import Dense
from perpax._results.solution import Iterates
from perpax._run.unrolling import unrolled


def unroll(
    method: Method,
    M: ArrayLike,
    q: ArrayLike,
    steps: int,
    *,
    w: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    s0: ArrayLike | None = None,
) -> Iterates:
    """Take `steps` steps of `method` on an LCP, with no stop rule, on JAX.

    The result is differentiable in the method's fields, the start and the data, so an optimiser can
    tune θ or ρ. A choice such as the number of halvings counts as fixed. A problem that the method
    gives up keeps its last point, and one with invalid data is NaN. An interior-point method also
    stays where it is once xᵀs is below 1e-60 (1e-12 in float32), as its derivatives would overflow.

    Returns:
        x and s after each step, of shape (..., steps, n), as `trace="iterates"` records them.

    Examples:
        >>> import jax, perpax as px
        >>> def gap(theta):
        ...     method = px.KernelWeighted(theta=theta)
        ...     x, s = px.unroll(method, *px.problems.lcp01(), 5, x0=9, s0=9)
        ...     return x[-1] @ s[-1]
        >>> bool(jax.grad(gap)(0.3) < 0)
        True
    """
    options = _options(method, steps)
    reader = Reader({"M": M, "q": q, "w": w, "x0": x0, "s0": s0}, options.arrays(), use_jax=True)
    matrix, n = reader.matrix(M)
    if not isinstance(matrix, Dense) or not n:
        raise TypeError("unroll needs a dense M that is not empty")
    data = Data(matrix, reader.vector("q", q, n, scalar=False), w=reader.optional("w", w, n))
    start = reader.optional("x0", x0, n), reader.optional("s0", s0, n)
    request, shape = request_of(reader, data, options, *start)
    return unrolled(request, len(shape), int(steps))


def unroll_vi(
    method: Method,
    F: Callable[..., Any],
    x0: ArrayLike,
    steps: int,
    *,
    args: Any = (),
    A: ArrayLike | None = None,
    b: ArrayLike | None = None,
    A_eq: ArrayLike | None = None,
    b_eq: ArrayLike | None = None,
    lower: ArrayLike = 0,
    upper: ArrayLike = math.inf,
) -> Iterates:
    """As `unroll`, for the problem of `solve_vi`. JAX must be able to trace F.

    The result is differentiable in the method's fields, the start, `args`, what F closes over, and
    the constraints. It holds x and s without the multipliers.

    Examples:
        >>> import jax.numpy as jnp, perpax as px
        >>> x, _ = px.unroll_vi(px.CompositeNewton(), lambda x: x**3 - 8, jnp.ones(1), 20)
        >>> round(float(x[-1, 0]), 3)
        2.0
    """
    options = _options(method, steps)
    if not callable(F):
        raise TypeError("F must be a function")
    if is_named(x0) and not isinstance(x0, tuple):
        raise TypeError("unroll_vi needs x0 as an array; flatten named unknowns with ravel_pytree")
    args = args if isinstance(args, tuple) else (args,)
    sets = {"A": A, "b": b, "A_eq": A_eq, "b_eq": b_eq, "lower": lower, "upper": upper}
    reader = Reader({"x0": x0, **sets, "args": args}, (args, options.arrays()), use_jax=True)
    data, start = read_model(reader, Model(F, None, False, None, args), x0, sets)
    if not isinstance(data.M, Dense) or not start.shape[-1]:
        raise TypeError("unroll_vi needs dense constraints, and an x0 that is not empty")
    request, shape = request_of(reader, data, options, start, None)
    return unrolled(request, len(shape), int(steps))


def _options(method: Method, steps: int) -> Options:
    if isinstance(method, Method) and type(method).step is Method.step:
        raise ValueError(
            f"{type(method).__name__} has stages and no one step; unroll another method"
        )
    if isinstance(steps, bool) or operator.index(steps) < 0:
        raise ValueError(f"steps must be a whole number, 0 or more, not {steps!r}")
    return Options(method, None, None, 0.0, False, "method")
