"""Dense matrices whose products and factorisations run in native code, from JAX or from NumPy."""

from __future__ import annotations

from typing import Any, Self

import jax
import numpy as np

from perpax._arrays.control import take_leaf
from perpax._arrays.kinds import Array
from perpax._arrays.ops import arange, broadcast, cast, full, record
from perpax._linalg.dense import Dense
from perpax._linalg.matrix import Solver
from perpax._linalg.xla import XlaCpuDense
from perpax._native.call import Routine, call_routine

_VECTOR_BYTES = 32
# The measured sizes up to which lanes are faster than LAPACK: for a batch that fills the lanes, and
# for one that leaves most of them empty.
LANES_UP_TO = 384
EMPTY_LANES_UP_TO = 64
_MULTIPLY, _FACTOR, _SUBSTITUTE = range(3)  # as in `_native/dense/operation.h`


def lanes_for(batch: int, n: int, dtype: Any) -> int:
    """How many problems share a vector register. One means LAPACK."""
    lanes = _VECTOR_BYTES // np.dtype(dtype).itemsize
    return int(lanes) if n <= (LANES_UP_TO if 2 * batch > lanes else EMPTY_LANES_UP_TO) else 1


@record
class NativeDense(Dense):
    """Problem b uses `values[index[b]]`, so selecting problems copies no matrix."""

    index: Array

    inverted = staticmethod(XlaCpuDense.inverted)

    @classmethod
    def of(cls, values: Array) -> Self:
        return cls(values, arange(values, len(values)))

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
        return self._multiply(x, full(x, (0,), 0), live, transposed, absolute)

    def affine(self, x: Array, q: Array, live: Array) -> Array:
        return self._multiply(x, broadcast(q, x), live, False, False)

    def _multiply(self, x: Array, q: Array, live: Array, transposed: bool, absolute: bool) -> Array:
        x, q = (a.astype(self.values.dtype) for a in (x, q))
        arrays, result = (self.values, self.index, live, x, q), (x.shape, x.dtype)
        return call_routine(Routine.DENSE, (_MULTIPLY, transposed, absolute), arrays, [result])[0]

    def factor(self, d: Array, keep: Array, live: Array) -> Solver:
        d, keep = d.astype(self.values.dtype), broadcast(keep, d)
        batch, n = d.shape
        lanes = lanes_for(batch, n, d.dtype)
        groups = -(-batch // lanes)
        kinds = [((groups, n * (n + 1), lanes), d.dtype), ((groups, lanes, 2 * n + 2), np.int32)]
        arrays = (self.values, self.index, live, d, keep)
        lu, order = call_routine(Routine.DENSE, (_FACTOR,), arrays, kinds)

        def solve(rhs: Array) -> Array:
            rhs = broadcast(cast(rhs, d), d)
            arrays = (lu, order, live, rhs)
            return call_routine(Routine.DENSE, (_SUBSTITUTE,), arrays, [(d.shape, d.dtype)])[0]

        return solve
