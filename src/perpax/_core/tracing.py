"""Separating a user's JAX function from the arrays that it closes over."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

from perpax._arrays.ops import Array, is_traced
from perpax._core.field import Field


@dataclass(frozen=True)
class _Program:
    """A traced function of x and of the slice `own` of the field's arrays."""

    jaxpr: Any = field(compare=False)
    own: tuple[int, int]
    key: object  # programs with equal keys compute the same, so they share a compilation

    def __call__(self, x: Array, *arrays: Array) -> Array:
        return jax.core.eval_jaxpr(self.jaxpr, arrays[slice(*self.own)], x)[0]


def trace_field(
    F: Callable[[Array], Any], jac: Callable[[Array], Any] | None, x: Any, origin: object
) -> tuple[Field, list[tuple[int, ...]]]:
    """The field of F, and the shapes that F and `jac` return. `origin` identifies F's source.

    F is traced on every call, so that it never sees stale values. It is compiled again only if
    the trace differs.
    """
    arrays: list[Array] = []
    programs, shapes = [], []
    for function in (F,) if jac is None else (F, jac):
        closed = _trace(function, x)
        own = (len(arrays), len(arrays) + len(closed.consts))
        arrays += map(jnp.asarray, closed.consts)
        key = object() if is_traced(arrays) else _key(closed, x, origin)
        programs.append(_Program(closed.jaxpr, own, key))
        shapes.append(tuple(closed.out_avals[0].shape))
    return Field(tuple(arrays), programs[0], None if jac is None else programs[1]), shapes


def _trace(function: Callable[[Array], Any], x: Any) -> Any:
    def as_array(x: Array) -> Array:
        value = jnp.asarray(function(x))
        if jnp.iscomplexobj(value):
            raise TypeError("F is complex; a variational inequality needs real numbers")
        return value.astype(x.dtype)

    try:
        with jax.default_matmul_precision("highest"):
            return jax.make_jaxpr(as_array)(x)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            "JAX cannot trace F: write it with jax.numpy, or pass `jac` and NumPy arrays"
        ) from error


def _key(closed: Any, x: Any, origin: object) -> object:
    def run(x: Array, arrays: Any) -> Any:
        return jax.core.eval_jaxpr(closed.jaxpr, arrays, x)

    # Lowered text spells out every constant, but not callbacks or custom derivative rules.
    text = jax.jit(run, keep_unused=True).lower(x, list(closed.consts)).as_text()
    return object() if "callback" in text else (origin, text)
