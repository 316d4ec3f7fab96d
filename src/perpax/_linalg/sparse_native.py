"""Products and solves with sparse matrices in native code, from NumPy or from JAX."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from perpax._arrays.kinds import Array, Mask, Vector
from perpax._arrays.ops import is_jax
from perpax._native.call import Routine, call_routine

_SOLVE, _MULTIPLY = 0, 1


def multiply(M: Any, x: Vector, live: Mask, transposed: bool, absolute: bool) -> Array:
    return _call(_MULTIPLY, M, live, [x], transposed, absolute)


def solve(M: Any, d: Array, keep: Mask, live: Mask, rhs: Vector) -> Array:
    """Native code keeps the factors, and uses them again while the matrices stay the same."""
    return _call(_SOLVE, M, live, [rhs, d, keep], False, False)


def _call(
    task: int, M: Any, live: Mask, vectors: list[Array], transposed: bool, absolute: bool
) -> Array:
    dtype, shape = M.values.dtype, (max(len(a) for a in (live, *vectors)), M.shape[0])
    xp: Any = jax.numpy if is_jax(vectors[0]) else np
    live = live if len(live) == shape[0] else xp.broadcast_to(live, (shape[0], 1))
    vectors = [a if a.dtype in (dtype, bool) else a.astype(dtype) for a in vectors]
    arrays = [M.values, M.rows, M.columns, live, *vectors]
    return call_routine(Routine.SPARSE, (task, transposed, absolute), arrays, [(shape, dtype)])[0]
