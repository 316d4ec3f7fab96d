"""Dense matrices on JAX whose products and factorisations run in native code."""

from __future__ import annotations

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from perpax._arrays.control import take_leaf
from perpax._arrays.kinds import Array
from perpax._arrays.ops import broadcast, cast, record
from perpax._linalg.dense import Dense
from perpax._linalg.matrix import Solver

_VECTOR_BYTES = 32
# Measured crossovers with LAPACK: for a batch that fills the lanes, and for one that does not.
LANES_UP_TO = 384
IDLE_LANES_UP_TO = 64


def _call(name: str, result: Any, *arrays: Array, **flags: Any) -> Any:
    call: Any = jax.ffi.ffi_call(f"perpax_{name}", result)
    return call(*arrays, **flags)


def _like(a: Array) -> Any:
    return jax.ShapeDtypeStruct(a.shape, a.dtype)


def lanes_for(batch: int, n: int, dtype: Any) -> int:
    """How many problems share a vector register. One means LAPACK."""
    lanes = _VECTOR_BYTES // np.dtype(dtype).itemsize
    return int(lanes) if n <= (LANES_UP_TO if 2 * batch > lanes else IDLE_LANES_UP_TO) else 1


@record
class NativeDense(Dense):
    """Problem b uses `values[index[b]]`, so selecting problems copies no matrix."""

    index: Array

    @classmethod
    def of(cls, values: Array) -> Self:
        return cls(values, jnp.arange(len(values), dtype=jnp.int32))

    @property
    def array(self) -> Array:
        return take_leaf(self.values, self.index)

    def take(self, rows: Array) -> Self:
        return type(self)(self.values, take_leaf(self.index, rows))

    def diagonal(self) -> Array:
        n = self.values.shape[-1]
        flat = self.values.reshape(-1, n * n)
        return take_leaf(jax.lax.slice_in_dim(flat, 0, None, n + 1, axis=1), self.index)

    def times(
        self, x: Array, live: Array, *, transposed: bool = False, absolute: bool = False
    ) -> Array:
        return self._multiply(x, jnp.zeros(0, x.dtype), live, transposed, absolute)

    def affine(self, x: Array, q: Array, live: Array) -> Array:
        return self._multiply(x, q, live, False, False)

    def _multiply(self, x: Array, q: Array, live: Array, transposed: bool, absolute: bool) -> Array:
        flags = {"transposed": np.bool_(transposed), "absolute": np.bool_(absolute)}
        x, q = x.astype(self.values.dtype), q.astype(self.values.dtype)
        q = jnp.broadcast_to(q, x.shape) if q.size else q
        return _call("multiply", _like(x), self.values, self.index, live, x, q, **flags)

    def factor(self, d: Array, keep: Array, live: Array) -> Solver:
        d, keep = d.astype(self.values.dtype), jnp.broadcast_to(keep, d.shape)
        batch, n = d.shape
        lanes = lanes_for(batch, n, d.dtype)
        groups = -(-batch // lanes)
        shapes = (
            jax.ShapeDtypeStruct((groups, n * (n + 1), lanes), d.dtype),
            jax.ShapeDtypeStruct((groups, lanes, 2 * n + 2), jnp.int32),
        )
        lu, order = _call("factor", shapes, self.values, self.index, live, d, keep)
        return lambda rhs: _call(
            "substitute", _like(d), lu, order, live, broadcast(cast(rhs, d), d)
        )
