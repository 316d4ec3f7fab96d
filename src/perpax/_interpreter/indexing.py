"""JAX's operations that move entries about, for the interpreter.

Where the places are fixed, NumPy moves the addresses and no instruction is needed. Where they are
data, each entry gets an offset into the flattened operand.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from perpax._interpreter.assembly import Addresses, Unsupported, Value

Shape = tuple[int, ...]


def _broadcast(out: Shape, a: Addresses, broadcast_dimensions: Shape, **_: Any) -> Addresses:
    added = [axis for axis in range(len(out)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(a, added), out)


def _slice(_: Shape, a: Addresses, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def _pad(out: Shape, a: Addresses, value: Addresses, padding_config: Any) -> Addresses:
    places = [low + (gap + 1) * np.arange(k) for (low, _, gap), k in zip(padding_config, a.shape)]  # noqa: B905
    inside = [(at >= 0) & (at < k) for at, k in zip(places, out, strict=True)]
    padded = np.full(out, value)
    padded[np.ix_(*map(np.compress, inside, places))] = a[np.ix_(*inside)]
    return padded


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "pad": _pad,
    "reshape": lambda out, a, dimensions, **_: a.transpose(dimensions or range(a.ndim)).reshape(
        out
    ),
    "transpose": lambda _, a, permutation: a.transpose(permutation),
    "rev": lambda _, a, dimensions: np.flip(a, dimensions),
    "tile": lambda _, a, reps: np.tile(a, reps),
    "concatenate": lambda _, *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda _, *parts, axis: np.stack(parts, axis),
    "split": lambda _, a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "unstack": lambda _, a, axis: list(np.moveaxis(a, axis, 0)),
    **dict.fromkeys(("squeeze", "copy", "stop_gradient"), lambda out, a, **_: a.reshape(out)),
}


def _offsets(
    to: Any, operand: Shape, indices: Value, numbers: Any, sizes: Shape, shape: Shape
) -> tuple[Value, Value]:
    """For a gather with a result of `shape`: where each entry lies, and whether it is in bounds."""
    strides = [math.prod(operand[axis + 1 :]) for axis in range(len(operand))]
    grid, window = np.indices(shape, sparse=True), list(numbers.offset_dims)
    batch = [axis for axis in range(len(shape)) if axis not in window]
    single = {*numbers.collapsed_slice_dims, *numbers.operand_batching_dims}
    follows = dict(zip((a for a in range(len(operand)) if a not in single), window, strict=True))
    for axis, own in zip(
        numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True
    ):
        follows[axis] = batch[own]
    fixed = sum((strides[axis] * grid[out] for axis, out in follows.items()), np.zeros(shape, int))
    offsets, inside = to.out.constant(fixed, "i"), to.out.constant(True, "b")
    for k, axis in enumerate(numbers.start_index_map):
        index = indices._replace(at=np.expand_dims(indices.at[..., k], window))
        last = to.like(index, operand[axis] - sizes[axis])
        start = to.apply("min", to.apply("max", index, to.like(index, 0)), last)
        offsets = to.apply("add", offsets, to.apply("mul", start, to.like(index, strides[axis])))
        inside = to.apply("and", inside, to.apply("eq", start, index))
    return offsets, inside


def _drops(mode: Any) -> bool:
    return bool(mode == jax.lax.GatherScatterMode.FILL_OR_DROP)


def _gather(
    to: Any,
    out: Any,
    a: Value,
    indices: Value,
    dimension_numbers: Any,
    slice_sizes: Shape,
    mode: Any = None,
    fill_value: Any = None,
    **_: Any,
) -> Any:
    if not a.at.size:
        raise Unsupported("indexing an empty array")
    offsets, inside = _offsets(to, a.at.shape, indices, dimension_numbers, slice_sizes, out.shape)
    operands = list(map(to.out.contiguous, (a, offsets)))
    taken = to.out.emit("take", out.shape, a.kind, (1, offsets.at.size), operands, a.at.size)
    return to.select(inside, taken, to.like(a, fill_value)) if _drops(mode) else taken


def _scatter(name: str) -> Callable[..., Any]:
    def scatter(
        to: Any,
        out: Any,
        a: Value,
        indices: Value,
        values: Value,
        dimension_numbers: Any,
        mode: Any = None,
        **_: Any,
    ) -> Any:
        if name == "put_add" and a.kind != "f":
            raise Unsupported("adding integers by index")
        numbers, shape = jax.lax.GatherDimensionNumbers(*dimension_numbers), values.at.shape
        single = {*numbers.collapsed_slice_dims, *numbers.operand_batching_dims}
        window = (shape[axis] for axis in numbers.offset_dims)
        sizes = tuple(1 if axis in single else next(window) for axis in range(a.at.ndim))
        offsets, inside = _offsets(to, a.at.shape, indices, numbers, sizes, shape)
        offsets = to.select(inside, offsets, to.like(offsets, -1)) if _drops(mode) else offsets
        operands = list(map(to.out.contiguous, (a, offsets, values)))
        return to.out.emit(name, out.shape, a.kind, (1, a.at.size), operands, values.at.size)

    return scatter


def _window(starts: Sequence[Value]) -> tuple[Value, Any]:
    """One slice, as the indices and the dimension numbers of a gather."""
    axes, level = tuple(range(len(starts))), max(start.level for start in starts)
    indices = Value(np.stack([start.at for start in starts]), "i", level)
    return indices, jax.lax.GatherDimensionNumbers(axes, (), axes)


def _dynamic_slice(to: Any, out: Any, a: Value, *starts: Value, slice_sizes: Shape) -> Any:
    return _gather(to, out, a, *_window(starts), slice_sizes)


def _dynamic_update_slice(to: Any, out: Any, a: Value, values: Value, *starts: Value) -> Any:
    indices, numbers = _window(starts)
    return _scatter("put")(to, out, a, indices, values, numbers)


LOOK_UPS: dict[str, Callable[..., Any]] = {
    "gather": _gather,
    "scatter": _scatter("put"),
    "scatter-add": _scatter("put_add"),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
}
