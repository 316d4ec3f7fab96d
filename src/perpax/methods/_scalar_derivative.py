"""Differentiating a user's function of one number, on any backend."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from perpax._arrays.ops import Array, device, is_jax, namespace, to_numpy


@functools.lru_cache(maxsize=16)
def derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The derivative, applied entry by entry."""
    by_jax = jax.jit(jnp.vectorize(jax.grad(function)))

    def slope(v: Array) -> Array:
        if is_jax(v):
            return by_jax(v)
        try:
            with jax.enable_x64(True):
                values = np.array(by_jax(to_numpy(v)))
        except jax.errors.TracerArrayConversionError:
            # It is written with NumPy. A complex step is exact to rounding too.
            values = function(to_numpy(v).astype(complex) + 1e-100j).imag * 1e100
        return namespace(v).asarray(values, dtype=v.dtype, device=device(v))

    return slope
