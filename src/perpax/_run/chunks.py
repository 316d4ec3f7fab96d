"""Cutting a batch into chunks that suit the hardware."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from perpax._arrays.control import selects_its_rows, take, take_leaf, unpacked, when_any
from perpax._arrays.kinds import Array
from perpax._arrays.ops import is_jax, minimum, namespace, positions, zeros_like
from perpax._core.status import Status
from perpax._interpreter.call import in_lanes
from perpax._linalg.dense import Dense

D = TypeVar("D")
R = TypeVar("R")

# Outside JAX a chunk is this many times wider, which spreads Python's overhead over more problems.
_PYTHON_WIDTH = 8


class Schedule(NamedTuple):
    """How to go through a batch. `route.py` chooses it."""

    dense: type[Dense]  # the linear algebra of a chunk
    interpret: bool  # whether to try the native interpreter first
    size: int  # of a chunk, if the interpreter is not used
    alone_up_to: int = 0  # up to this many problems are interpreted one at a time, without lanes


def batch_shape(tree: Any, depth: int) -> tuple[int, ...]:
    """The broadcast of the `depth` leading axes of all arrays in `tree`."""
    return np.broadcast_shapes(*(tuple(a.shape[:depth]) for a in jax.tree.leaves(tree)))


def map_chunks(
    work: Callable[[D, int], R], data: D, depth: int, size: int, dense: type[Dense]
) -> R:
    """Apply `work(chunk, its size)` over a batch with `depth` leading axes.

    Arrays are never broadcast to the whole batch: each chunk fetches the rows that it needs.
    """
    shape, like = batch_shape(data, depth), jax.tree.leaves(data)[0]
    batch, xp = math.prod(shape), namespace(like)
    count = -(-batch // size)
    size = -(-batch // count)  # equal chunks, so that the last one overlaps little

    def chunk(start: Array, size: int) -> R:
        rows = start + positions(like, size)
        return work(fetch(data, depth, rows, dense, whole=count == 1), size)

    if count == 1:
        results = chunk(0, size)
    elif is_jax(like):
        results = _fill(jax.jit(lambda start: chunk(start, size), inline=True), batch, size)
    else:
        parts = [chunk(start, min(size, batch - start)) for start in range(0, batch, size)]
        results = jax.tree.map(lambda *leaves: xp.concat(leaves), *parts)
    shaped: R = jax.tree.map(lambda a: xp.reshape(a, (*shape, *a.shape[1:])), results)
    return shaped


def over_batch(work: Callable[[D, int], R], data: D, depth: int, schedule: Schedule) -> R:
    """Apply `work(some problems, their number)` over a batch with `depth` leading axes."""
    shape = batch_shape(data, depth)
    if schedule.interpret:
        found = in_lanes(lambda one: work(one, 1), data, shape, schedule.alone_up_to)
        if found is not None:
            return found
    return map_chunks(work, data, depth, schedule.size, schedule.dense)


def solve_remaining(
    work: Callable[[R, D, int], R],
    results: R,
    left: Array,
    data: D,
    schedule: Schedule,
) -> R:
    """Improve the results of the problems that are `left`, by `work(results, chunk, its size)`.

    `left` is a mask, or an array of statuses in which `STALLED` and above count as true. On JAX a
    chunk may hold other problems too, which `work` must leave unchanged.
    """
    shape, depth = left.shape[:-1], left.ndim - 1
    if schedule.interpret:
        found = in_lanes(
            lambda one: work(*one, 1), (results, data), shape, schedule.alone_up_to, left
        )
        if found is not None:
            return found
    xp, batch = namespace(left), math.prod(shape)
    size = min(schedule.size, batch)
    left = xp.reshape(left if left.dtype == xp.bool else left >= int(Status.STALLED), (batch,))
    flat = jax.tree.map(lambda a: xp.reshape(a, (batch, *a.shape[depth:])), results)

    def improve(flat: R, rows: Array, whole: bool = False) -> R:
        chunk = fetch(data, depth, rows, schedule.dense, whole)
        return work(flat if whole else take(flat, rows), chunk, rows.shape[0])

    def all_chunks(flat: R) -> Any:
        if size == batch:
            return improve(flat, jnp.arange(batch, dtype=jnp.int32), whole=True)
        count = left.sum(dtype=jnp.int32)
        order = jnp.argsort(~left).astype(jnp.int32)

        def next_chunk(i: Array, flat: R) -> Any:
            rows = order[jnp.minimum(i * size + jnp.arange(size, dtype=i.dtype), count - 1)]
            return jax.tree.map(lambda a, b: a.at[rows].set(b), flat, improve(flat, rows))

        return jax.lax.fori_loop(jnp.int32(0), (count + (size - 1)) // size, next_chunk, flat)

    if is_jax(left):  # Without this `cond`, XLA would hoist work out of the loop and always run it.
        flat = when_any(left, all_chunks, flat)
    elif xp.any(left):
        (order,) = xp.nonzero(left)
        step = 1 if schedule.size == 1 else _PYTHON_WIDTH * schedule.size
        count = order.shape[0]
        parts = [improve(flat, order[i : min(i + step, count)]) for i in range(0, count, step)]
        improved = jax.tree.map(lambda *leaves: xp.concat(leaves), *parts)
        flat = unpacked(left[:, None], improved, flat)
    else:
        return results
    shaped: R = jax.tree.map(lambda a: xp.reshape(a, (*shape, *a.shape[1:])), flat)
    return shaped


def fetch(data: D, depth: int, rows: Array, dense: type[Dense], whole: bool) -> D:
    """The problems at the flat positions `rows`.

    `whole` says that those are the whole batch, in order.
    """
    shape = batch_shape(data, depth)

    def rows_of(leaf: Any) -> Any:
        array = leaf.values if selects_its_rows(leaf) else leaf
        leaf_shape = tuple(array.shape[:depth])
        flat = namespace(array).reshape(array, (math.prod(leaf_shape), *array.shape[depth:]))
        flat = dense.of(flat) if selects_its_rows(leaf) else flat
        if leaf_shape == shape:
            return flat if whole else take_leaf(flat, rows)
        return take_leaf(flat, _rows_before_broadcast(rows, shape, leaf_shape))

    chunk: D = jax.tree.map(rows_of, data, is_leaf=selects_its_rows)
    return chunk


def _rows_before_broadcast(
    rows: Array, shape: tuple[int, ...], leaf_shape: tuple[int, ...]
) -> Array:
    """For flat positions in a batch of `shape`, the positions in an array of `leaf_shape` that
    broadcasts to it.
    """
    found = zeros_like(rows)
    for axis, length in enumerate(leaf_shape):
        if length > 1:
            position = rows // math.prod(shape[axis + 1 :]) % length
            found = found + position * math.prod(leaf_shape[axis + 1 :])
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
