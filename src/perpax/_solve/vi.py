"""`solve_avi` and `solve_vi`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from perpax._arrays.ops import Array, full, is_jax, is_traced
from perpax._auto.auto import AUTO
from perpax._core.data import Data
from perpax._core.field import Field
from perpax._core.method import Method
from perpax._core.solution import Solution
from perpax._core.tracing import trace_field
from perpax._linalg.dense import Dense
from perpax._linalg.matrix import Matrix
from perpax._linalg.sparse import Sparse
from perpax._linalg.tridiagonal import Tridiagonal
from perpax._solve.dispatch import solve
from perpax._solve.inputs import Reader


def solve_avi(
    M: Any,
    q: Any,
    *,
    A: Any = None,
    b: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    lower: Any = 0,
    upper: Any = math.inf,
    x0: Any = None,
    method: Method = AUTO,
    tol: Any = None,
    max_iter: Any = None,
    smoothing: Any = 0.0,
    trace: bool = False,
) -> Solution:
    """Find x in K = {Ax ≤ b, A_eq x = b_eq, lower ≤ x ≤ upper} with (Mx + q)ᵀ(x′ − x) ≥ 0 on K.

    M need not be symmetric. If it is, this minimises ½xᵀMx + qᵀx over K. The matrices may be SciPy
    sparse, and b may hold +inf. Note that `lower` is 0 unless given. The options are those of
    `solve_lcp`.

    >>> import perpax as px
    >>> px.solve_avi([[1, 0], [0, 1]], [-2, -1], A=[[1, 1]], b=[2]).x.round(6)
    array([1.5, 0.5])
    """
    sets = {"A": A, "b": b, "A_eq": A_eq, "b_eq": b_eq, "lower": lower, "upper": upper}
    if isinstance(M, Tridiagonal) and (A is not None or A_eq is not None):
        raise TypeError("a Tridiagonal M takes bounds only; with A or A_eq, use a sparse matrix")
    reader = Reader({"M": M, "q": q, "x0": x0, **sets}, (method, tol, max_iter, smoothing))
    matrix, n = reader.matrix(M)
    return solve(
        reader,
        _data(reader, matrix, reader.vector("q", q, n, scalar=False), sets),
        x0=reader.optional("x0", x0, n),
        method=method,
        tol=tol,
        max_iter=max_iter,
        smoothing=smoothing,
        trace=trace,
    )


def solve_vi(
    F: Callable[..., Any],
    x0: Any,
    *,
    args: Any = (),
    jac: Callable[..., Any] | None = None,
    A: Any = None,
    b: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    lower: Any = 0,
    upper: Any = math.inf,
    method: Method = AUTO,
    tol: Any = None,
    max_iter: Any = None,
    smoothing: Any = 0.0,
    trace: bool = False,
) -> Solution:
    """Find x in K with F(x, *args)ᵀ(x′ − x) ≥ 0 for all x′ in K, where K is as in `solve_avi`.

    Args:
        F: Maps shape (n,) to (n,). It may return NaN where it is undefined.
        x0: A start, which need not be feasible.
        args: A tuple of further arguments. Anything else is passed as the only one. The solution
            is differentiable in them and in what F closes over.
        jac: `jac(x, *args)` is the n × n Jacobian of F, possibly SciPy sparse. With it, F may be
            plain NumPy; without it, JAX differentiates F.
    """
    if not callable(F) or not (jac is None or callable(jac)):
        raise TypeError("F, and jac if it is given, must be functions")
    args = args if isinstance(args, tuple) else (args,)
    sets = {"A": A, "b": b, "A_eq": A_eq, "b_eq": b_eq, "lower": lower, "upper": upper}
    given, others = {"x0": x0, **sets}, (args, method, tol, max_iter, smoothing)
    options = {"tol": tol, "max_iter": max_iter, "smoothing": smoothing, "trace": trace}
    functions = (lambda x: F(x, *args), None if jac is None else lambda x: jac(x, *args))

    def prepare(use_jax: bool) -> tuple[Reader, Data, Array]:
        reader = Reader({**given, "args": args}, others, use_jax)
        return _nonlinear_data(reader, functions, getattr(F, "__code__", type(F)), x0, sets)

    def run(reader: Reader, data: Data, x0: Array) -> Solution:
        return solve(reader, data, x0=x0, method=method, **options)

    if any(map(is_jax, jax.tree.leaves((given, others)))):
        return run(*prepare(use_jax=True))
    if jac is not None and not _closes_over_tracer(functions[0], Reader(given).array("x0", x0)):
        return run(*prepare(use_jax=False))
    if not jax.config.read("jax_enable_x64"):
        # NumPy input keeps its 64 bits, and so must come back as NumPy.
        with jax.enable_x64(True):
            reader, data, start = prepare(use_jax=True)
            if not is_traced((data, start)):
                solution: Solution = jax.tree.map(np.asarray, run(reader, data, start))
                return solution
    return run(*prepare(use_jax=True))


def _closes_over_tracer(F: Callable[[Array], Any], x0: Array) -> bool:
    if not isinstance(x0, np.ndarray) or x0.ndim == 0 or x0.size == 0:
        return False
    with np.errstate(all="ignore"):
        return is_traced(F(x0.reshape(-1, x0.shape[-1])[0]))


def _nonlinear_data(
    reader: Reader, functions: Any, origin: object, x0: Any, sets: dict[str, Any]
) -> tuple[Reader, Data, Array]:
    x0 = reader.array("x0", x0)
    if x0.ndim == 0:
        raise ValueError("x0 must have shape (..., n), not ()")
    n = x0.shape[-1]
    if is_jax(x0):
        F, jac = functions
        field, shapes = trace_field(F, jac, jax.ShapeDtypeStruct((n,), x0.dtype), origin)
    else:
        with np.errstate(all="ignore"):
            values = [function(x0[(0,) * (x0.ndim - 1) + (...,)]) for function in functions]
        reader.sparse |= sp.issparse(values[1])
        reader.array("F(x0)", values[0])
        field = Field((), *functions)
        shapes = [tuple(v.shape) if hasattr(v, "shape") else np.shape(v) for v in values]
    for name, shape, expected in zip(("F", "jac"), shapes, ((n,), (n, n)), strict=False):
        if shape != expected:
            raise ValueError(
                f"{name} must return shape {expected} for x of shape ({n},), not {shape}"
            )
    zero = (
        Sparse(sp.csr_array((n, n), dtype=x0.dtype))
        if reader.sparse
        else Dense(full(x0, (n, n), 0))
    )
    return reader, replace(_data(reader, zero, full(x0, (n,), 0), sets), field=field), x0


def _data(reader: Reader, M: Matrix, q: Array, sets: dict[str, Any]) -> Data:
    n = q.shape[-1]
    data = Data(M, q, *reader.bounds(sets["lower"], sets["upper"], n), variational=True)
    blocks = [_rows(reader, sets, *names, n) for names in (("A", "b"), ("A_eq", "b_eq"))]
    present = [block for block in blocks if block is not None]
    if not present:
        return data
    matrices, sides = zip(*present, strict=True)
    return replace(
        data,
        A=Sparse(sp.vstack(matrices)) if reader.sparse else _stack(reader, matrices, 2),
        b=_stack(reader, sides, 1),
        inequalities=0 if blocks[0] is None else blocks[0][1].shape[-1],
    )


def _rows(
    reader: Reader, sets: dict[str, Any], left: str, right: str, n: int
) -> tuple[Any, Array] | None:
    """One kind of constraint, or None if there are none."""
    if (sets[left] is None) != (sets[right] is None):
        raise ValueError(f"{left} and {right} must be given together")
    if sets[left] is None:
        return None
    A = reader.rectangular(left, sets[left])
    if A.shape[-1] != n:
        raise ValueError(f"{left} must have {n} columns, not shape {tuple(A.shape)}")
    b = reader.vector(right, sets[right], A.shape[-2])
    return (A, b) if A.shape[-2] else None


def _stack(reader: Reader, parts: Any, own_axes: int) -> Array:
    """Concatenate the rows of arrays whose batch axes broadcast."""
    try:
        batch = np.broadcast_shapes(*(tuple(a.shape[:-own_axes]) for a in parts))
    except ValueError:
        raise ValueError("the batch axes of A, b and A_eq, b_eq do not broadcast") from None
    parts = [reader.xp.broadcast_to(a, batch + tuple(a.shape[-own_axes:])) for a in parts]
    return reader.xp.concat(parts, axis=-own_axes)
