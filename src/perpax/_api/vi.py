"""`solve_vi`."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import is_dataclass, replace
from typing import Any, Literal

import jax
import numpy as np

from perpax._arrays.kinds import Array
from perpax._arrays.ops import is_jax, is_traced
from perpax._auto.auto import AUTO
from perpax._core.data import Data
from perpax._core.method import Method
from perpax._inputs.model import Model, read_model
from perpax._inputs.reader import Reader, as_array
from perpax._inputs.types import ArrayLike, MatrixLike, Number, Options, StopOption, TraceOption
from perpax._inputs.unknowns import Layout, is_named
from perpax._results.solution import ORIGINS, Iterates, Origin, Solution
from perpax._run.path import solve
from perpax._run.protections import not_compiled_by_torch
from perpax._run.route import runs_on_host


@not_compiled_by_torch
def solve_vi(
    F: Callable[..., Any],
    x0: ArrayLike | Mapping[str, Any] | object,
    *,
    args: Any = (),
    jac: Callable[..., Any] | Literal["differences"] | None = None,
    sparsity: bool | MatrixLike | None = None,
    A: MatrixLike | Mapping[str, Any] | None = None,
    b: ArrayLike | None = None,
    A_eq: MatrixLike | Mapping[str, Any] | None = None,
    b_eq: ArrayLike | None = None,
    lower: ArrayLike | Mapping[str, Any] | object = 0,
    upper: ArrayLike | Mapping[str, Any] | object = math.inf,
    method: Method = AUTO,
    tol: Number | None = None,
    max_iter: Number | None = None,
    smoothing: Number = 0.0,
    trace: TraceOption = False,
    stop: StopOption = "method",
) -> Solution:
    """Find x in K with F(x, *args)ᵀ(x′ − x) ≥ 0 for all x′ in K, where K is as in `solve_avi`.

    Args:
        F: Maps x to something of the same shape. It may return NaN where it is undefined.
        x0: A start, which need not be feasible. Either shape (..., n), whose leading axes are a
            batch; or named unknowns: a dict, a named tuple or a registered pytree class, of arrays
            of any shapes.
        args: A tuple of further arguments. Anything else is passed as the only one. The solution
            is differentiable in them and in what F closes over.
        jac: `jac(x, *args)` is the n × n Jacobian of F, dense or sparse. With it, or with
            "differences", F may be plain NumPy. Without it, JAX differentiates F.
        sparsity: True to find where the Jacobian is nonzero, or a matrix with that pattern. Then
            nothing is made dense. It needs the extra `sparse`.
        A: For named unknowns, a block of shape (rows, *shape) for each name, or one matrix whose
            columns follow `jax.tree.leaves(x0)`. The same holds for `A_eq`.
        lower: For named unknowns, a number, or the structure of `x0` with numbers or arrays in it.
            A name that it leaves out keeps the default. The same holds for `upper`.

    The other options are those of `solve_lcp`.

    Examples:
        >>> import perpax as px
        >>> market = lambda x: {"price": x["sales"] - (10 - x["price"]), "sales": 4 - x["price"]}
        >>> float(px.solve_vi(market, {"price": 1.0, "sales": 1.0}).x["sales"].round(4))
        6.0
    """
    differences = isinstance(jac, str) and jac == "differences"
    if not callable(F) or not (jac is None or callable(jac) or differences):
        raise TypeError('F must be a function, and jac a function, "differences" or None')
    sparsity = None if sparsity is False else sparsity
    if sparsity is not None and callable(jac):
        raise ValueError("give jac or sparsity, not both: jac may return a sparse matrix itself")
    args = args if isinstance(args, tuple) else (args,)
    sets = {"A": A, "b": b, "A_eq": A_eq, "b_eq": b_eq, "lower": lower, "upper": upper}
    options = Options(method, tol, max_iter, smoothing, trace, stop)

    def as_vector() -> Solution:
        model = Model(F, jac if callable(jac) else None, differences, sparsity, args)
        return _solve(model, x0, sets, args, options)

    def by_name() -> Solution:
        layout = Layout(x0)

        def value(x: Array, *args: Any) -> Array:
            return layout.flat("F(x)", F(layout.tree(x), *args))

        slope = (lambda x, *args: jac(layout.tree(x), *args)) if callable(jac) else None
        model = Model(value, slope, differences, sparsity, args)
        flat = {k: layout.flat(k, sets[k], 1) for k in ("A", "A_eq") if is_named(sets[k])}
        flat["lower"] = layout.bound("lower", lower, -math.inf, default=0.0)
        flat["upper"] = layout.bound("upper", upper, math.inf, default=math.inf)
        found = _solve(model, layout.flat("x0", x0), sets | flat, args, options, (x0, lower, upper))
        iterates = found.iterates and Iterates(*map(layout.tree, found.iterates))
        named = replace(found, x=layout.tree(found.x), s=layout.tree(found.s), iterates=iterates)
        ORIGINS[named] = ORIGINS.get(found, Origin())
        return named

    if not is_named(x0):
        if is_dataclass(x0) and as_array("x0", x0).dtype == object:
            raise TypeError("x0 is a dataclass; decorate it with jax.tree_util.register_dataclass")
        return as_vector()
    return _either(x0, as_vector, by_name) if isinstance(x0, tuple) else by_name()


def _either(
    x0: tuple[Any, ...], as_vector: Callable[[], Solution], by_name: Callable[[], Solution]
) -> Solution:
    """Solve from a named tuple, which may name the unknowns or may be a plain vector or batch.

    Only F can tell which is meant, so the likelier reading is tried first, and the other if F
    raises an error.
    """
    misfits = (AttributeError, TypeError, ValueError)
    if not any(map(_has_axes, x0)):
        with contextlib.suppress(*misfits):
            return as_vector()
        return by_name()
    try:
        return by_name()
    except misfits:
        with contextlib.suppress(*misfits):
            return as_vector()
        raise


def _has_axes(field: object) -> bool:
    return isinstance(field, list | tuple | dict) or bool(getattr(field, "ndim", 0))


def _solve(
    model: Model, x0: Any, sets: dict[str, Any], args: Any, options: Options, named: Any = None
) -> Solution:
    """Choose the array library: JAX if anything is JAX's, or if F has no Jacobian without it."""
    given, others = {"x0": x0, **sets}, (args, options.arrays())
    # Flattening has turned Python numbers into arrays. The dtype is chosen from the original
    # values.
    typed = (
        given if named is None else given | dict(zip(("x0", "lower", "upper"), named, strict=True))
    )

    def prepare(use_jax: bool) -> tuple[Reader, Data, Options, Array]:
        reader = Reader({**typed, "args": args}, others, use_jax)
        data, start = read_model(reader, model, x0, sets)
        return reader, data, options, start

    if any(map(is_jax, jax.tree.leaves((given, others)))):
        return solve(*prepare(use_jax=True))
    if runs_on_host(
        model.has_jacobian, lambda x: model.F(x, *args), Reader({"x0": x0}).array("x0", x0)
    ):
        return solve(*prepare(use_jax=False))
    if not model.has_jacobian and Reader(given).xp is not np:
        raise TypeError(
            'only JAX can differentiate F; on other libraries give jac or "differences"'
        )
    if not jax.config.read("jax_enable_x64"):
        # NumPy input is solved in float64 even in JAX's 32-bit mode, so the result must be NumPy's
        # too.
        with jax.enable_x64(True):
            reader, data, _, start = prepare(use_jax=True)
            if not is_traced((data, start)):
                found = solve(reader, data, options, start)
                solution: Solution = jax.tree.map(np.asarray, found)
                ORIGINS[solution] = ORIGINS[found]
                return solution
    return solve(*prepare(use_jax=True))
