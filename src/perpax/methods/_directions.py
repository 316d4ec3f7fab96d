"""Search directions that come from a function of one number."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from perpax._arrays.kinds import Array
from perpax._arrays.ops import device, full, is_jax, namespace, sqrt, to_numpy, where
from perpax._core.field import Field
from perpax._jaxprs.tracing import trace

#: p(v) for the usual φ. The last is increasing only for v > ½.
TRANSFORMS: dict[str, Callable[[Array], Array]] = {
    "t": lambda v: 1 / v - v,
    "sqrt": lambda v: 2 * (1 - v),
    "t-sqrt": lambda v: where(v > 1 / 2, 2 * (v - v * v) / (2 * v - 1), np.nan),
}


def transformed(phi: str | Callable[[Array], Array], products: Array, target: Array) -> Array:
    """The right side for sΔx + xΔs, from Newton's method on φ(xs/target) = φ(e).

    With v = √(xs/target), it is target · v · p(v), where p(v) = (φ(1) − φ(v²)) / (v φ′(v²)).

    Args:
        phi: "t", "sqrt", "t-sqrt", or an increasing function of one number.
        products: xs. The result is NaN where φ is not increasing, as t − √t is not for v ≤ ½.
        target: Such as σμ.
    """
    v = sqrt(products / target)
    if isinstance(phi, str):
        if phi not in TRANSFORMS:
            raise ValueError(
                f"phi must be one of {', '.join(TRANSFORMS)} or a function, not {phi!r}"
            )
        return target * v * TRANSFORMS[phi](v)
    (value, slope), (at_one, _) = (value_and_slope(phi, t) for t in (v * v, full(v, v.shape, 1)))
    return where(slope > 0, target * (at_one - value) / slope, np.nan)


def value_and_slope(function: Any, t: Array) -> tuple[Array, Array]:
    """Of a function of one number, or of its `Field`, at each entry of t and on any library."""
    if type(function) is Field:
        value, slope = function.value(t)
        return value, slope
    if is_jax(t):
        return _on_jax(function, t)
    x = to_numpy(t).astype(float)
    try:
        with jax.enable_x64(True):
            value, slope = _on_jax(function, jnp.asarray(x))
    except jax.errors.TracerArrayConversionError:  # it is written with NumPy
        step = function(x + 1e-100j)  # a complex step is exact to rounding too
        value, slope = step.real, step.imag * 1e100
    convert = partial(namespace(t).asarray, dtype=t.dtype, device=device(t))
    return convert(np.array(value)), convert(np.array(slope))


def as_field(function: Callable[[Array], Array], like: Array) -> Field:
    """For `value_and_slope`. What `function` closes over becomes data, and compiles nothing."""
    arrays: list[Array] = []
    x = jax.ShapeDtypeStruct(like.shape[-1:], like.dtype)
    program, _ = trace(partial(_on_jax, function), x, arrays)
    return Field(tuple(arrays), program, None)


def _on_jax(function: Callable[[Array], Array], t: Array) -> tuple[Array, Array]:
    flat = t.reshape(-1)
    value, slope = jax.jvp(jax.vmap(function), (flat,), (jnp.ones_like(flat),))
    return value.reshape(t.shape), slope.reshape(t.shape)
