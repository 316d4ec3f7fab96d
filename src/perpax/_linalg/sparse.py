"""Sparse matrices on NumPy or JAX: in native code, or else by SciPy on the host."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from jax.experimental.buffer_callback import buffer_callback

from perpax._arrays.kinds import Array
from perpax._arrays.ops import full, is_jax, namespace, pick, record, static, where
from perpax._cache import Recent, digest
from perpax._linalg import sparse_native, superlu
from perpax._linalg.matrix import Matrix, Solver


@record
class Sparse(Matrix):
    """A matrix in coordinate format. Its entries are in any order, and those at the same position
    add up.

    The positions are arrays, like the values, so JAX may trace them. Inside a solve they have shape
    (1, entries). Only native code can solve several problems at once that share the positions and
    differ in their values.
    """

    values: Array
    rows: Array
    columns: Array
    shape: tuple[int, int] = static()
    native: bool = static(default=False)

    @staticmethod
    def from_scipy(M: Any, dtype: Any) -> Sparse:
        """With no batch axis. The caller's matrix is left alone."""
        M = sp.csr_array(M, dtype=dtype, copy=True)  # SciPy sorts indices in place
        M.sum_duplicates()
        M = M.tocoo()
        return Sparse(M.data, M.row.astype(np.int32), M.col.astype(np.int32), M.shape)

    @staticmethod
    def assembled(shape: tuple[int, int], *blocks: tuple[Sparse, int, int]) -> Sparse:
        """The sum of blocks, each given with the row and the column at which it starts."""
        xp = namespace(blocks[0][0].values)

        def joined(*parts: Array) -> Array:
            batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
            return xp.concat([xp.broadcast_to(p, (*batch, p.shape[-1])) for p in parts], axis=-1)

        moved = [(B.values, B.rows + i, B.columns + j) for B, i, j in blocks]
        values, rows, columns = map(joined, *moved)
        return Sparse(values, rows, columns, shape, any(B.native for B, _, _ in blocks))

    @functools.cached_property
    def _scipy(self) -> Any:
        return sp.coo_array((self.values[0], (self.rows[0], self.columns[0])), self.shape)

    @functools.cached_property
    def _transposed(self) -> Sparse:
        return self.transposed()

    @functools.cached_property
    def _absolute(self) -> Sparse:
        return self.mapped(abs)

    def times(
        self, x: Array, live: Array, *, transposed: bool = False, absolute: bool = False
    ) -> Array:
        if self.native:
            return sparse_native.multiply(self, x, live, transposed, absolute)
        if not is_jax(x):
            M = self._absolute if absolute else self
            return ((M._transposed if transposed else M)._scipy @ x[0]).reshape(1, -1)
        M = self.transposed() if transposed else self
        terms = (abs(M.values) if absolute else M.values) * pick(x, M.columns)
        return jax.ops.segment_sum(terms[0], M.rows[0], M.shape[0])[None]

    def diagonal(self) -> Array:
        ones = full(self.values, (len(self.values), self.shape[0]), 1)
        on_diagonal = self.mapped(lambda values: where(self.rows == self.columns, values, 0.0))
        return on_diagonal.times(ones, ones[:, :1] > 0)

    def scaled(self, rows: Array, columns: Array) -> Sparse:
        return self.mapped(lambda v: _at(rows, self.rows) * v * _at(columns, self.columns))

    def mapped(self, function: Callable[[Array], Array]) -> Sparse:
        return replace(self, values=function(self.values))

    def without_rows(self, absent: Array) -> Sparse:
        """With zeros in the `absent` rows.

        On NumPy, rows that are absent in every problem also leave the pattern.
        """
        values = self.values * ~_at(absent, self.rows)
        if is_jax(values):
            return replace(self, values=values)
        kept = ~(absent.all(axis=0)[self.rows[0]] & (values == 0).all(axis=0))
        return replace(
            self, values=values[:, kept], rows=self.rows[:, kept], columns=self.columns[:, kept]
        )

    def transposed(self) -> Sparse:
        return Sparse(self.values, self.columns, self.rows, self.shape[::-1], self.native)

    def bordered(self, A: Sparse) -> Sparse:
        m, n = A.shape
        blocks = (self, 0, 0), (A.transposed(), 0, n), (A.mapped(operator.neg), n, 0)
        return Sparse.assembled((n + m, n + m), *blocks)

    def saddle(self) -> Sparse:
        n, negated = self.shape[0], self.mapped(operator.neg)
        return Sparse.assembled((2 * n, 2 * n), (negated.transposed(), 0, n), (self, n, 0))

    def plus(self, corner: Sparse) -> Sparse:
        return Sparse.assembled(self.shape, (self, 0, 0), (corner, 0, 0))

    def factor(self, d: Array, keep: Array, live: Array) -> Solver:
        if self.native:
            return functools.partial(sparse_native.solve, self, d, keep, live)
        system = (self.rows[0], self.columns[0], self.values[0], d[0], (keep & live)[0])
        if is_jax(d):
            return lambda rhs: _solve_on_host(*system, rhs[0])[None]
        solve = superlu.factor(*system)
        return lambda rhs: solve(rhs[0])[None]


def _at(vectors: Array, index: Array) -> Array:
    return pick(vectors, index) if is_jax(vectors) else vectors.take(index[0], axis=1)


def _solve_on_host(
    rows: Array, columns: Array, values: Array, d: Array, keep: Array, rhs: Array
) -> Array:
    system = (rows, columns, values, d, keep, rhs)
    result = jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)
    return jax.lax.platform_dependent(
        *system,
        # `pure_callback` copies its arguments on a thread pool that may be waiting for it.
        cpu=buffer_callback(_solve_in_place, result),
        default=_solve_from_device,
    )


def _solve_in_place(_: Any, out: Any, *arrays: Any) -> None:
    np.asarray(out)[...] = _host_solve(*arrays)


def _solve_from_device(
    rows: Array, columns: Array, values: Array, d: Array, keep: Array, rhs: Array
) -> Array:
    # Floats are passed as 32-bit words, because the callback's thread may be in JAX's 32-bit mode
    # and would round them.
    dtype = rhs.dtype

    def solve(rows: Array, columns: Array, keep: Array, *words: Array) -> Array:
        values, d, rhs = (np.array(a).ravel().view(dtype) for a in words)
        x = _host_solve(rows, columns, values, d, keep, rhs)
        return x.view(np.uint32).reshape(words[-1].shape)

    words = [jax.lax.bitcast_convert_type(a, np.uint32) for a in (values, d, rhs)]
    result = jax.ShapeDtypeStruct(words[-1].shape, np.uint32)
    x = jax.pure_callback(solve, result, rows, columns, keep, *words)
    return jax.lax.bitcast_convert_type(x, dtype)


# Factors cannot pass through a JAX program. The host keeps the latest for the next right side.
_latest: Recent[Solver] = Recent(1)


def _host_solve(*arrays: Array) -> Array:
    return _worker().submit(_solve_with_latest, *(np.asarray(a).copy() for a in arrays)).result()


@functools.cache
def _worker() -> ThreadPoolExecutor:
    """SuperLU leaks a factorisation that is dropped on another thread than the one that made it."""
    return ThreadPoolExecutor(1, "perpax")


def _solve_with_latest(*arrays: Array) -> Array:
    *system, rhs = arrays
    with np.errstate(all="ignore"):
        return _latest.get(tuple(map(digest, system)), lambda: superlu.factor(*system))(rhs)
