"""Operations that put entries at fixed places. NumPy moves the addresses, so they cost nothing."""

from __future__ import annotations

from typing import Any

import numpy as np

from perpax._interpreter.assembly import Value
from perpax._interpreter.numbers import hull
from perpax._interpreter.table import (
    ANY_TYPE,
    LAYOUT,
    rule,
)
from perpax._interpreter.translation import Translation

Shape = tuple[int, ...]


def _moved(at: Any, *operands: Value) -> Value:
    level = max(a.level for a in operands)
    return Value(np.asarray(at), operands[0].kind, level, hull(operands))


def _shape(equation: Any) -> Shape:
    return equation.outvars[0].aval.shape


@rule("copy stop_gradient", ANY_TYPE)
@rule("squeeze", ANY_TYPE, ignores=["dimensions"])
def _unmoved(_: Translation, equation: Any, a: Value) -> Value:
    return _moved(a.at.reshape(_shape(equation)), a)


@rule("reshape", ANY_TYPE, ignores=["new_sizes", *LAYOUT])
def _reshape(_: Translation, equation: Any, a: Value, *, dimensions: Shape | None) -> Value:
    return _moved(a.at.transpose(dimensions or range(a.at.ndim)).reshape(_shape(equation)), a)


@rule("broadcast_in_dim", ANY_TYPE, ignores=LAYOUT)
def _broadcast(
    _: Translation, __: Any, a: Value, *, shape: Shape, broadcast_dimensions: Shape
) -> Value:
    added = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    in_order = a.at.transpose(np.argsort(broadcast_dimensions))
    return _moved(np.broadcast_to(np.expand_dims(in_order, added), shape), a)


@rule("slice", ANY_TYPE)
def _slice(
    _: Translation, __: Any, a: Value, *, start_indices: Shape, limit_indices: Shape, strides: Any
) -> Value:
    steps = strides or [1] * a.at.ndim
    return _moved(a.at[tuple(map(slice, start_indices, limit_indices, steps))], a)


@rule("pad", ANY_TYPE)
def _pad(_: Translation, equation: Any, a: Value, value: Value, *, padding_config: Any) -> Value:
    shape, padded = _shape(equation), np.full(_shape(equation), value.at)
    axes = zip(padding_config, a.at.shape, strict=True)
    places = [low + (gap + 1) * np.arange(length) for (low, _, gap), length in axes]
    inside = [(at >= 0) & (at < length) for at, length in zip(places, shape, strict=True)]
    padded[np.ix_(*map(np.compress, inside, places))] = a.at[np.ix_(*inside)]
    return _moved(padded, a, value)


@rule("transpose", ANY_TYPE)
def _transpose(_: Translation, __: Any, a: Value, *, permutation: Shape) -> Value:
    return _moved(a.at.transpose(permutation), a)


@rule("rev", ANY_TYPE)
def _rev(_: Translation, __: Any, a: Value, *, dimensions: Shape) -> Value:
    return _moved(np.flip(a.at, dimensions), a)


@rule("tile", ANY_TYPE)
def _tile(_: Translation, __: Any, a: Value, *, reps: Shape) -> Value:
    return _moved(np.tile(a.at, reps), a)


@rule("concatenate", ANY_TYPE)
def _concatenate(_: Translation, __: Any, *parts: Value, dimension: int) -> Value:
    return _moved(np.concatenate([a.at for a in parts], dimension), *parts)


@rule("stack", ANY_TYPE)
def _stack(to: Translation, _: Any, *parts: Value, axis: int) -> Value:
    return to.stacked(parts, axis)


@rule("split", ANY_TYPE)
def _split(_: Translation, __: Any, a: Value, *, sizes: Shape, axis: int) -> list[Value]:
    return [_moved(at, a) for at in np.split(a.at, np.cumsum(sizes)[:-1], axis)]


@rule("unstack", ANY_TYPE)
def unstacked(_: Translation, __: Any, a: Value, *, axis: int) -> list[Value]:
    return [_moved(at, a) for at in np.moveaxis(a.at, axis, 0)]


@rule("iota", ANY_TYPE, ignores=["dtype", *LAYOUT])
def _iota(to: Translation, equation: Any, *, shape: Shape, dimension: int) -> Value:
    aval = equation.outvars[0].aval
    counts = to.constant(np.arange(shape[dimension]).astype(aval.dtype), aval)
    lined_up = np.expand_dims(counts.at, [axis for axis in range(len(shape)) if axis != dimension])
    return _moved(np.broadcast_to(lined_up, shape), counts)


@rule("empty", ANY_TYPE, ignores=["dtype", *LAYOUT])
def _empty(to: Translation, equation: Any, *, shape: Shape) -> Value:
    return to.broadcast(to.constant(0, equation.outvars[0].aval), shape)
