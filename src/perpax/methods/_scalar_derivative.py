"""Differentiating a user's function of one number, on any backend."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import jax
import numpy as np

from perpax._arrays.ops import Array, device, namespace, to_numpy
from perpax._core.field import Field
from perpax._core.tracing import trace


def slope_on_jax(function: Callable[[Array], Array], like: Array) -> Field:
    """The derivative of each entry of a vector, with what `function` closes over as its arrays."""
    arrays: list[Array] = []
    x = jax.ShapeDtypeStruct(like.shape[-1:], like.dtype)
    program, _ = trace(jax.vmap(jax.grad(function)), x, arrays)
    return Field(tuple(arrays), program, None)


class SlopeOnHost:
    """The derivative of each entry of an array that is not JAX's."""

    def __init__(self, function: Callable[[Array], Array], like: Array) -> None:
        self._function, self._field = function, None
        with jax.enable_x64(True), contextlib.suppress(jax.errors.TracerArrayConversionError):
            self._field = slope_on_jax(function, np.zeros(like.shape[-1]))

    def __call__(self, v: Array) -> Array:
        x = to_numpy(v).astype(float)
        if self._field is None:  # it is written with NumPy; a complex step is exact to rounding too
            values = self._function(x + 1e-100j).imag * 1e100
        else:
            with jax.enable_x64(True):
                values = np.array(_evaluate(self._field, x))
        return namespace(v).asarray(values, dtype=v.dtype, device=device(v))


@jax.jit
def _evaluate(field: Field, x: Array) -> Array:
    return jax.vmap(lambda x: field.function(x, *field.arrays))(x)
