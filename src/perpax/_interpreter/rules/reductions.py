"""Operations along an axis: reductions, running sums and sorting."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from perpax._interpreter.assembly import Unsupported, Value
from perpax._interpreter.numbers import span_of
from perpax._interpreter.rules.entrywise import in_total_order
from perpax._interpreter.rules.indexing import placed
from perpax._interpreter.rules.moves import unstacked
from perpax._interpreter.table import (
    LAYOUT,
    NUMBERS,
    ORDERED,
    TRUTHS,
    rule,
)
from perpax._interpreter.translation import Translation

_LONGEST_RUN = 256  # of a running sum, which takes an instruction for each entry
_LONGEST_SORT = 64  # each entry is compared with every other
_OF_TRUTHS = {"max": "or", "min": "and"}


def as_rows(to: Translation, a: Value, across: Sequence[int]) -> tuple[Value, tuple[int, ...]]:
    """`a` as a matrix whose columns are the axes `across`, and the shape of the others."""
    moved = np.moveaxis(a.at, across, range(-len(across), 0))
    others = moved.shape[: moved.ndim - len(across)]
    shape = math.prod(others), math.prod(moved.shape[len(others) :])
    return to.out.strided(a._replace(at=moved), shape), others


def _reduced(to: Translation, name: str, a: Value, axes: Sequence[int]) -> Value:
    """Reduce at least one entry by "sum", "prod", "max", "min", "and" or "or"."""
    matrix, shape = as_rows(to, a, axes)
    rows, columns = matrix.at.shape
    if columns == 1:
        return matrix._replace(at=matrix.at.reshape(shape))
    if a.kind in "fb":
        operation = _OF_TRUTHS.get(name, name) if a.kind == "b" else name
        return to.out.emit(f"reduce_{operation}", shape, a.kind, (rows, columns), [matrix])
    if name in ("max", "min"):
        ordered = to.out.strided(to.in_signed_order(matrix), (rows, columns))
        extreme = to.out.emit(f"reduce_int_{name}", shape, a.kind, (rows, columns), [ordered])
        return to.in_signed_order(extreme)._replace(span=a.span)
    (low, high), most = a.span, max(-a.span[0], a.span[1]) ** min(columns, 64)
    span = (low * columns, high * columns) if name == "sum" else (-most, most)
    return to.out.emit(f"reduce_int_{name}", shape, a.kind, (rows, columns), [matrix])._replace(
        span=span
    )


def _identity_of(name: str, dtype: Any) -> Any:
    if dtype == np.bool_:
        return name in ("min", "and")
    if name in ("sum", "prod"):
        return name == "prod"
    least, greatest = (-math.inf, math.inf) if dtype.kind == "f" else span_of(dtype)
    return least if name == "max" else greatest


@rule("reduce_sum reduce_prod", NUMBERS, ignores=LAYOUT)
@rule("reduce_max reduce_min", ORDERED, ignores=LAYOUT)
@rule("reduce_and reduce_or", TRUTHS, ignores=LAYOUT)
def _reduce(to: Translation, equation: Any, a: Value, *, axes: Sequence[int]) -> Value:
    name, result = equation.primitive.name.removeprefix("reduce_"), equation.outvars[0].aval
    if not a.at.size:
        return to.broadcast(to.constant(_identity_of(name, result.dtype), result), result.shape)
    return _reduced(to, name, a, axes)


@rule("argmax argmin", ORDERED, ignores=["index_dtype"])
def _position(to: Translation, equation: Any, a: Value, *, axes: Sequence[int]) -> Value:
    name = equation.primitive.name.removeprefix("arg")
    if a.kind != "f":  # a float may not hold the integer exactly, so search a mask of the extremes
        extreme = _reduced(to, name, a, axes)
        extreme = extreme._replace(at=np.expand_dims(extreme.at, tuple(axes)))
        a = to.as_number(to.apply("eq", a, extreme), "f")
    elif name == "min":
        a = to.negated(a)
    matrix, shape = as_rows(to, a, axes)
    rows, columns = matrix.at.shape
    return to.out.emit("argmax", shape, "i", (rows, columns), [matrix])._replace(
        span=(0, columns - 1)
    )


@rule("cumsum cumprod cummax cummin", NUMBERS)
def _running(to: Translation, equation: Any, a: Value, *, axis: int, reverse: bool) -> Value:
    if a.at.shape[axis] > _LONGEST_RUN:
        raise Unsupported(f"{equation.primitive.name} of more than {_LONGEST_RUN} entries")
    name = equation.primitive.name.removeprefix("cum")
    combine = functools.partial(to.apply, {"sum": "add", "prod": "mul"}.get(name, name))
    order = slice(None, None, -1 if reverse else 1)
    parts = unstacked(to, None, a, axis=axis)[order]
    return to.stacked(list(itertools.accumulate(parts, combine))[order], axis)


@rule("sort", ORDERED, {"num_keys": 1, "is_stable": True})
def _sort(to: Translation, _: Any, *operands: Value, dimension: int) -> list[Value]:
    """A rank sort: the place of an entry is the number of entries that are less, or equal and
    earlier.
    """
    key, length = operands[0], operands[0].at.shape[dimension]
    if length > _LONGEST_SORT:
        raise Unsupported(f"sorting more than {_LONGEST_SORT} entries")
    if key.kind == "f":  # all zeros are equal, and all NaNs come last
        key = to.select(to.apply("eq", key, to.like(key, 0)), to.like(key, 0), key)
        key = in_total_order(to, to.select(to.apply("ne", key, key), to.like(key, np.nan), key))
    this = key._replace(at=key.at[..., None])
    others = key._replace(at=np.expand_dims(np.moveaxis(key.at, dimension, -1), dimension))
    grid = np.indices((*key.at.shape, length), sparse=True)
    is_earlier = to.out.constant(grid[-1] < grid[dimension], "b")
    precedes = to.select(is_earlier, to.apply("le", others, this), to.apply("lt", others, this))
    places = _reduced(to, "sum", to.as_number(precedes, "i"), [key.at.ndim])
    flat = np.arange(key.at.size).reshape(key.at.shape)
    starts, stride = flat.take([0], dimension), math.prod(key.at.shape[dimension + 1 :])
    offsets = to.apply("add", to.apply("mul", places, to.integer(stride)), to.integer(starts))
    return [placed(to, "put", a, offsets, a) for a in operands]
