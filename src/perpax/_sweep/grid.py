"""The grid of a sweep: its values, their labels, and which of its axes shape the program."""

from __future__ import annotations

import dataclasses
import inspect
import itertools
import numbers
import re
from collections.abc import Callable, Iterable, Iterator, KeysView, Mapping, ValuesView
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from perpax._arrays.kinds import Array
from perpax._arrays.ops import to_numpy
from perpax._core.method import Method
from perpax._inputs.reader import unlabelled


@dataclass(frozen=True)
class Grid:
    values: dict[str, Array]
    labels: dict[str, list[Any]]  # numbers stand for themselves, and anything else has a text
    static: tuple[str, ...]

    @property
    def traced(self) -> dict[str, Array]:
        return {name: values for name, values in self.values.items() if name not in self.static}

    def variants(self) -> Iterator[dict[str, Any]]:
        """Each combination of the static values. It needs a program of its own."""
        for values in itertools.product(*(self.values[name].tolist() for name in self.static)):
            yield dict(zip(self.static, values, strict=True))

    def arranged(self, whole: Array) -> Array:
        """From leading axes (variant, problem, traced point) to (problem, *grid)."""
        order = [*self.static, "", *self.traced]
        sizes = [len(self.values[name]) if name else whole.shape[1] for name in order]
        axes = [order.index(name) for name in ("", *self.values)]
        return np.moveaxis(whole.reshape(*sizes, *whole.shape[3:]), axes, range(len(axes)))


def read_grid(
    grid: Mapping[str, Any], static: Iterable[str] | str, run: Callable[..., Any]
) -> Grid:
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid must map parameter names to values, not {type(grid).__name__}")
    if not grid:
        raise ValueError("grid is empty: name at least one parameter, or use jax.vmap")
    static = {static} if isinstance(static, str) else set(static)
    if unknown := static - grid.keys():
        raise ValueError(f"static names {', '.join(sorted(unknown))}, which is not in the grid")
    values = {name: _axis(name, given) for name, given in grid.items()}
    labels = {
        name: list(map(str, grid[name])) if isinstance(grid[name], Mapping) else labels_of(axis)
        for name, axis in values.items()
    }
    signature = inspect.signature(run)
    try:
        signature.bind_partial(None, **values)  # an unknown name says more than a missing one
        signature.bind(None, **values)
    except TypeError as error:
        raise ValueError(f"grid does not fit run{signature}: {error}") from None
    return Grid(
        values, labels, tuple(k for k, v in values.items() if k in static or v.dtype == object)
    )


def _axis(name: str, given: Any) -> Array:
    """An array of numbers, or of objects."""
    given = given.values() if isinstance(given, Mapping) else unlabelled(given)
    given = list(given) if isinstance(given, KeysView | ValuesView) else given
    if isinstance(given, np.ndarray) and given.dtype.kind in "OU":
        given = given.tolist()
    numeric = (numbers.Number, list, tuple)
    if isinstance(given, list | tuple) and not all(
        isinstance(v, numeric) or (hasattr(v, "dtype") and not isinstance(v, str | type))
        for v in given
    ):
        return np.fromiter(given, object, len(given))
    values = to_numpy(given)
    if values.ndim != 1 or not values.size or values.dtype.kind not in "biuf":
        raise ValueError(
            f"grid[{name!r}] must be a 1-D array of real numbers, or a list of methods, functions "
            f"or strings, and not empty; it has shape {values.shape} and dtype {values.dtype}"
        )
    return values


def labels_of(axis: Array) -> list[Any]:
    """Texts that are the same in every run, and differ from each other."""
    if axis.dtype != object:
        return list(axis.tolist())
    texts = list(map(_text, axis))
    return [
        t if texts.count(t) == 1 else f"{t} #{texts[: i + 1].count(t)}" for i, t in enumerate(texts)
    ]


def _text(value: Any) -> str:
    if isinstance(value, Method):
        given: Any = (
            (f.name, getattr(value, f.name), f.default)
            for f in dataclasses.fields(value)  # type: ignore[arg-type]
        )
        changed = ", ".join(
            f"{name}={_text(v)}" for name, v, usual in given if not np.array_equal(v, usual)
        )
        return type(value).__name__ + f"({changed})" * bool(changed)
    if isinstance(value, partial):
        arguments = [
            *map(_text, value.args),
            *(f"{k}={_text(v)}" for k, v in value.keywords.items()),
        ]
        return f"{_text(value.func)}({', '.join(arguments)})"
    return re.sub(r" at 0x[0-9a-fA-F]+", "", str(getattr(value, "__name__", value)))
