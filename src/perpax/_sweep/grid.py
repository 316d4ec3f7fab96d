"""The grid of a sweep: its values, their labels, and which of its axes are static."""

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
    # a number is its own label, and anything else is labelled by a text
    labels: dict[str, list[Any]]
    static: tuple[str, ...]

    @property
    def traced(self) -> dict[str, Array]:
        return {name: values for name, values in self.values.items() if name not in self.static}

    def variants(self) -> Iterator[dict[str, Any]]:
        """Each combination of the static values. Each is compiled separately."""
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
    """The caller's grid, checked. An axis is static if it is named so, or if it is not numeric."""
    named_static = {static} if isinstance(static, str) else set(static)
    _check_names(grid, named_static)
    values = {name: _axis(name, given) for name, given in grid.items()}
    _check_signature(run, values)
    labels = {name: _labels(grid[name], axis) for name, axis in values.items()}
    static = (name for name in values if name in named_static or values[name].dtype == object)
    return Grid(values, labels, tuple(static))


def _check_names(grid: Mapping[str, Any], static: set[str]) -> None:
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid must map parameter names to values, not {type(grid).__name__}")
    if not grid:
        raise ValueError("grid is empty: name at least one parameter, or use jax.vmap")
    if unknown := static - grid.keys():
        raise ValueError(f"static names {', '.join(sorted(unknown))}, which is not in the grid")


def _check_signature(run: Callable[..., Any], values: dict[str, Array]) -> None:
    signature = inspect.signature(run)
    try:
        # Report an unknown name before a missing one, as a misspelling causes both.
        signature.bind_partial(None, **values)
        signature.bind(None, **values)
    except TypeError as error:
        raise ValueError(f"grid does not fit run{signature}: {error}") from None


def _labels(given: Any, axis: Array) -> list[Any]:
    """An axis that was given as a dict is labelled by its keys."""
    return list(map(str, given)) if isinstance(given, Mapping) else labels_of(axis)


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
    """Labels that are distinct, and the same in every run."""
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
        return f"{type(value).__name__}({changed})" if changed else type(value).__name__
    if isinstance(value, partial):
        arguments = [
            *map(_text, value.args),
            *(f"{k}={_text(v)}" for k, v in value.keywords.items()),
        ]
        return f"{_text(value.func)}({', '.join(arguments)})"
    return re.sub(r" at 0x[0-9a-fA-F]+", "", str(getattr(value, "__name__", value)))
