"""Finding where the Jacobian of F may be nonzero, for every x and any values of the floats that F
reads.

asdex tracks which inputs reach which outputs. We show it only the part of F's JVP that is linear in
the direction, with constants folded and calls inlined. That way it meets few kinds of operation,
knows every fixed index, and sees what custom derivative rules really compute.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from perpax._arrays.kinds import Array
from perpax._arrays.ops import is_traced
from perpax._jaxprs.tracing import apply, detached
from perpax._jaxprs.walk import CALLS, called, evaluate
from perpax._machine import require

_INDEXING = ("gather", "scatter", "dynamic_slice", "dynamic_update_slice")
_VARIES = object()  # a value that is unknown here, but does not depend on the direction


def is_known(a: Array) -> bool:
    """Whether a pattern may rely on the values of an array that F reads: indices and masks."""
    return not is_traced(a) and (jnp.issubdtype(a.dtype, jnp.integer) or a.dtype == bool)


def nonzero_entries(
    F: Callable[..., Array], x: Any, arrays: list[Array]
) -> tuple[Array, Array, bool]:
    """The rows and columns for F(x, *arrays), and whether unknown indices may have widened them."""

    def derivative(v: Array, x: Array, *arrays: Array) -> Array:
        return jax.jvp(lambda x: F(x, *arrays), (x,), (v,))[1]

    closed = jax.make_jaxpr(derivative)(x, x, *arrays)
    given, imprecise = [np.asarray(a) if is_known(a) else _VARIES for a in arrays], list[str]()

    def linear_part(v: Array, anything: Array) -> Array:
        walk = _Walk(anything, imprecise)
        with jax.ensure_compile_time_eval():
            return walk.array(walk.through(closed, [v, _VARIES, *given])[0], x)

    try:
        zero = np.zeros(x.shape, x.dtype)
        found = asdex().jacobian_sparsity(linear_part, zero, zero.sum())
    except NotImplementedError as error:
        raise ValueError(f"cannot find the pattern of F; give it as `sparsity`. {error}") from None
    return found.rows, found.cols, bool(imprecise)


class _Walk:
    """A partial evaluation of the JVP. Each value is a constant, `_VARIES`, or a tracer if it
    depends on the direction.

    The names of operations whose pattern can only be overestimated are appended to `imprecise`.
    """

    def __init__(self, anything: Array, imprecise: list[str]) -> None:
        self._anything, self._imprecise = anything, imprecise

    def through(self, program: Any, inputs: Sequence[Any]) -> list[Any]:
        return evaluate(program, inputs, lambda array, _: array, self._results)

    def array(self, value: Any, like: Any) -> Array:
        return jnp.full(like.shape, self._anything, like.dtype) if value is _VARIES else value

    def _results(self, equation: Any, operands: list[Any]) -> list[Any]:
        name, parameters = equation.primitive.name, equation.params
        if name in CALLS:
            return self.through(called(equation), operands)
        varies = [a is _VARIES for a in operands]
        if any(varies) and not is_traced([a for a in operands if a is not _VARIES]):
            return [_VARIES] * len(equation.outvars)
        kinds = [atom.aval for atom in equation.invars]
        if plain := _in_plain_operations(name):
            return self.through(jax.make_jaxpr(partial(plain, **parameters))(*kinds), operands)
        if name in ("scan", "while", "sort"):
            self._imprecise.append(name)
        if name.startswith(_INDEXING):
            unknown = (kind for kind, v in zip(kinds, varies, strict=True) if v)
            self._imprecise += [name for kind in unknown if jnp.issubdtype(kind.dtype, jnp.integer)]
        # asdex remembers constants by variable, and so confuses two uses of one inner program.
        return apply(detached(equation), list(map(self.array, operands, kinds)))


def _in_plain_operations(name: str) -> Any:
    """JAX's own definition of an operation on BCOO or BCSR matrices, which asdex does not know."""
    if not name.startswith(("bcoo_", "bcsr_")):
        return None
    module = importlib.import_module(f"jax.experimental.sparse.{name[:4]}")
    return getattr(module, f"_{name}_impl", None)


def asdex() -> Any:
    """Import asdex.

    Its release 0.5 needs a private name that JAX 0.12 has removed, which is defined during the
    import.
    """
    core = vars(importlib.import_module("jax._src.core"))
    lent = "ClosedJaxpr" not in core
    core.setdefault("ClosedJaxpr", core["Jaxpr"])
    try:
        return require("asdex", "sparse", "`sparsity=True`")
    finally:
        if lent:
            core.pop("ClosedJaxpr", None)
