"""Cutting a batch into chunks that suit the hardware."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from perpax._arrays.control import is_unit, take_leaf
from perpax._arrays.ops import Array, arange, is_jax, minimum, namespace
from perpax._linalg.dense import Dense
from perpax._linalg.sparse import Sparse

D = TypeVar("D")
R = TypeVar("R")


def batch_shape(tree: Any, depth: int) -> tuple[int, ...]:
    """The broadcast of the `depth` leading axes of all arrays in `tree`."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if not isinstance(leaf, Sparse)]
    return np.broadcast_shapes(*(tuple(a.shape[:depth]) for a in arrays))


def map_chunks(
    work: Callable[[D, int], R], data: D, depth: int, size: int, dense: type[Dense]
) -> R:
    """Apply `work(chunk, its size)` over a batch with `depth` leading axes.

    Arrays are never broadcast to the whole batch: each chunk fetches the rows that it needs.
    """
    shape = batch_shape(data, depth)
    batch = math.prod(shape)
    count = -(-batch // size)
    size = -(-batch // count)  # even chunks, so that the last one repeats little
    like = next(a for a in jax.tree.leaves(data) if not isinstance(a, Sparse))
    xp = namespace(like)

    def fetch(leaf: Any, rows: Array) -> Any:
        if isinstance(leaf, Sparse):
            return leaf
        array = leaf.values if is_unit(leaf) else leaf
        own = tuple(array.shape[:depth])
        flat = xp.reshape(array, (math.prod(own), *array.shape[depth:]))
        flat = dense.of(flat) if is_unit(leaf) else flat
        if own == shape:
            return flat if count == 1 else take_leaf(flat, rows)
        return take_leaf(flat, _own_rows(rows, shape, own))

    def chunk(start: Array, size: int) -> R:
        rows = start + arange(like, size, None if is_jax(like) else xp.int64)
        return work(jax.tree.map(lambda a: fetch(a, rows), data, is_leaf=is_unit), size)

    if count == 1:
        results = chunk(0, size)
    elif is_jax(like):
        results = _fill(jax.jit(lambda start: chunk(start, size), inline=True), batch, size)
    else:
        parts = [chunk(start, min(size, batch - start)) for start in range(0, batch, size)]
        results = jax.tree.map(lambda *leaves: xp.concat(leaves), *parts)
    shaped: R = jax.tree.map(lambda a: xp.reshape(a, (*shape, *a.shape[1:])), results)
    return shaped


def _own_rows(rows: Array, shape: tuple[int, ...], own: tuple[int, ...]) -> Array:
    """Where flat positions in a batch of `shape` lie in one of `own`, which broadcasts to it."""
    found = rows * 0
    for axis, length in enumerate(own):
        if length > 1:
            position = rows // math.prod(shape[axis + 1 :]) % length
            found = found + position * math.prod(own[axis + 1 :])
    return found


def _fill(chunk: Callable[[Array], R], batch: int, size: int) -> R:
    """Write each chunk's results in place. The last chunk overlaps the one before it."""

    def write(i: Array, results: R) -> Any:
        start = minimum(i * size, batch - size)
        return jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            results,
            chunk(start),
        )

    zero = jnp.int32(0)
    blank = jax.tree.map(
        lambda a: jnp.zeros((batch, *a.shape[1:]), a.dtype), jax.eval_shape(chunk, zero)
    )
    results: R = jax.lax.fori_loop(zero, jnp.int32(-(-batch // size)), write, blank)
    return results
