"""Selecting and placing entries, for which the array API has no operations."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from perpax._arrays.kinds import Array, Vector
from perpax._arrays.ops import arange, full, is_jax, namespace, total, where


def largest(scores: Array, count: int) -> Array:
    """The positions of each problem's `count` largest scores, in any order."""
    if is_jax(scores):
        return jax.lax.top_k(scores, count)[1]
    if isinstance(scores, np.ndarray):
        return np.argpartition(-scores, count - 1, axis=-1)[:, :count]
    return namespace(scores).argsort(-scores, axis=-1)[:, :count]


def scattered(values: Array, positions: Array, length: int) -> Vector:
    """Vectors of zeros with `values` at `positions`, which must be distinct."""
    zeros = full(values, (values.shape[0], length), 0)
    if is_jax(values):
        return jnp.put_along_axis(zeros, positions, values, axis=1, inplace=False)
    if isinstance(values, np.ndarray):
        np.put_along_axis(zeros, positions, values, axis=1)
        return zeros
    if hasattr(zeros, "scatter"):  # PyTorch
        return zeros.scatter(1, positions, values)
    here = positions[:, None, :] == arange(positions, length, positions.dtype)[:, None]
    return total(where(here, values[:, None, :], 0.0))[..., 0]
