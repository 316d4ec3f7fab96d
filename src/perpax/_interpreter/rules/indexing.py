"""Reading and writing at indices that are computed.

Each entry gets an offset into the flattened operand.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from perpax._interpreter.assembly import Unsupported, Value
from perpax._interpreter.numbers import hull
from perpax._interpreter.table import (
    ANY_TYPE,
    LAYOUT,
    NUMBERS,
    rule,
)
from perpax._interpreter.translation import Translation

Shape = tuple[int, ...]
Mode = jax.lax.GatherScatterMode
_HINTS = ("indices_are_sorted", "unique_indices", *LAYOUT)  # they only let XLA be quicker


def _offsets(
    to: Translation, operand: Shape, indices: Value, numbers: Any, sizes: Shape, shape: Shape
) -> tuple[Value, Value]:
    """For a gather with a result of `shape`: where each entry lies once its window is moved within
    the operand, and whether it was within it already."""
    strides = [math.prod(operand[axis + 1 :]) for axis in range(len(operand))]
    grid, window = np.indices(shape, sparse=True), list(numbers.offset_dims)
    batch = [axis for axis in range(len(shape)) if axis not in window]
    single = {*numbers.collapsed_slice_dims, *numbers.operand_batching_dims}
    follows = dict(zip((a for a in range(len(operand)) if a not in single), window, strict=True))
    pairs = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    follows |= {axis: batch[of_indices] for axis, of_indices in pairs}
    fixed = sum((strides[axis] * grid[out] for axis, out in follows.items()), np.zeros(shape, int))
    offsets, inside = to.integer(fixed), to.out.constant(True, "b")
    for k, axis in enumerate(numbers.start_index_map):
        index = indices._replace(at=np.expand_dims(indices.at[..., k], window))
        last = to.like(index, operand[axis] - sizes[axis])
        start = to.apply("min", to.apply("max", index, to.like(index, 0)), last)
        offsets = to.apply("add", offsets, to.apply("mul", start, to.like(index, strides[axis])))
        inside = to.apply("and", inside, to.apply("eq", start, index))
    return offsets, inside


def taken(to: Translation, a: Value, offsets: Value) -> Value:
    operands = list(map(to.out.contiguous, (a, offsets)))
    loops = (1, offsets.at.size)
    return to.out.emit("take", offsets.at.shape, a.kind, loops, operands, a.at.size)._replace(
        span=a.span
    )


def placed(to: Translation, name: str, a: Value, offsets: Value, values: Value) -> Value:
    """A copy of `a`, with the values put or added at those offsets that are not negative."""
    operands = list(map(to.out.contiguous, (a, offsets, values)))
    result = to.out.emit(name, a.at.shape, a.kind, (1, a.at.size), operands, values.at.size)
    return result._replace(span=hull((a, values)))


@rule("gather", ANY_TYPE, ignores=_HINTS)
def _gather(
    to: Translation,
    equation: Any,
    a: Value,
    indices: Value,
    *,
    dimension_numbers: Any,
    slice_sizes: Shape,
    mode: Any,
    fill_value: Any,
) -> Value:
    """Even if the indices are promised to be in range, XLA moves the window into the operand."""
    if not a.at.size or mode not in (Mode.CLIP, Mode.FILL_OR_DROP, Mode.PROMISE_IN_BOUNDS):
        raise Unsupported("this way of indexing")
    result = equation.outvars[0].aval
    offsets, inside = _offsets(
        to, a.at.shape, indices, dimension_numbers, slice_sizes, result.shape
    )
    if mode != Mode.FILL_OR_DROP:
        return taken(to, a, offsets)
    return to.select(inside, taken(to, a, offsets), to.constant(fill_value, result))


def _scattered(
    to: Translation, name: str, a: Value, indices: Value, values: Value, numbers: Any, mode: Any
) -> Value:
    """Where the indices are promised to be in range, XLA drops the windows that are not."""
    if mode not in (Mode.CLIP, Mode.FILL_OR_DROP, Mode.PROMISE_IN_BOUNDS):
        raise Unsupported("this way of indexing")
    if not values.at.size:
        return a
    numbers, shape = jax.lax.GatherDimensionNumbers(*numbers), values.at.shape
    single = {*numbers.collapsed_slice_dims, *numbers.operand_batching_dims}
    window = (shape[axis] for axis in numbers.offset_dims)
    sizes = tuple(1 if axis in single else next(window) for axis in range(a.at.ndim))
    offsets, inside = _offsets(to, a.at.shape, indices, numbers, sizes, shape)
    offsets = offsets if mode == Mode.CLIP else to.select(inside, offsets, to.integer(-1))
    return placed(to, name, a, offsets, values)


# A `scatter` with an update function is `.at[].apply`, which is declined.
@rule("scatter", ANY_TYPE, {"update_jaxpr": None, "update_consts": ()}, _HINTS)
def _scatter(to: Translation, _: Any, *operands: Value, dimension_numbers: Any, mode: Any) -> Value:
    a, indices, values = operands
    return _scattered(to, "put", a, indices, values, dimension_numbers, mode)


@rule("scatter-add", NUMBERS, {"update_consts": ()}, ("update_jaxpr", *_HINTS))
def _scatter_add(
    to: Translation, _: Any, *operands: Value, dimension_numbers: Any, mode: Any
) -> Value:
    a, indices, values = operands
    if a.kind != "f":
        raise Unsupported("adding integers by index")
    return _scattered(to, "put_add", a, indices, values, dimension_numbers, mode)


def _window(to: Translation, starts: Sequence[Value]) -> tuple[Value, Any]:
    """One slice, as the indices and the dimension numbers of a gather."""
    axes = tuple(range(len(starts)))
    return to.stacked(starts), jax.lax.GatherDimensionNumbers(axes, (), axes)


@rule("dynamic_slice", ANY_TYPE)
def _dynamic_slice(to: Translation, _: Any, a: Value, *starts: Value, slice_sizes: Shape) -> Value:
    if not starts:
        return a
    return taken(to, a, _offsets(to, a.at.shape, *_window(to, starts), slice_sizes, slice_sizes)[0])


@rule("dynamic_update_slice", ANY_TYPE)
def _dynamic_update_slice(
    to: Translation, _: Any, a: Value, values: Value, *starts: Value
) -> Value:
    if not starts:
        return values
    indices, numbers = _window(to, starts)
    return _scattered(to, "put", a, indices, values, numbers, Mode.CLIP)
