"""What a sweep returns."""

from __future__ import annotations

import csv
import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from perpax._arrays.kinds import Array
from perpax._core.status import Status
from perpax._files import as_text, atomic
from perpax._machine import require
from perpax._sweep.grid import labels_of

_ROWS_AT_ONCE = 2**16  # of a CSV file, which bounds the memory that writing it takes


class _Iterations(NamedTuple):
    solved: Array
    median: Array
    mean: Array
    worst: Array


class Summary(_Iterations):
    """Arrays shaped like the grid. Counts are of solved problems only, and are NaN if none.

    It unpacks as the share `solved`, and the `median`, `mean` and `worst` iterations.
    """

    factorizations: Array  # the median, or NaN if `run` does not return them
    seconds: Array  # as in `SweepResult`


@dataclass(frozen=True, repr=False, eq=False)
class SweepResult:
    """`values` is what `run` returned, as NumPy arrays with leading axes (problem, *grid).

    Attributes:
        values: An array whose shape varies over the grid is padded, with NaN if it holds floats.
        grid: The values of each axis.
        labels: The same as they are shown: numbers, and texts for anything else.
        resumed: How many calls came from a checkpoint.
        seconds: For each point, the mean time of a call of `run` on the thread that had it, without
            compiling. It is NaN for points that share a program, which cannot be timed apart; name
            their axes in `static`. It is NaN too if all came from a checkpoint.
        names: A name for each problem, or none. They are a column of the table of calls.
        remark: Why a point of the grid made every problem `INVALID_INPUT`, if that is known.
    """

    values: Any
    grid: dict[str, Array]
    labels: dict[str, list[Any]] = field(default_factory=dict)
    resumed: int = 0
    seconds: Array = math.nan
    names: tuple[str, ...] = ()
    remark: str = ""

    def __post_init__(self) -> None:
        labels = {
            name: self.labels.get(name) or labels_of(np.asarray(v)) for name, v in self.grid.items()
        }
        object.__setattr__(self, "labels", labels)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The pickles of earlier releases lack the later fields."""
        vars(self).update({"labels": {}} | state)
        self.__post_init__()

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the leading axes of `values`."""
        return ("problem", *self.grid)

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of those axes."""
        return tuple(jax.tree.leaves(self.values)[0].shape[: len(self.axes)])

    def _field(self, name: str) -> Array | None:
        values = self.values
        found = values.get(name) if isinstance(values, Mapping) else getattr(values, name, None)
        return found if getattr(found, "shape", None) == self.shape else None

    def _solved(self) -> Array | None:
        status = self._field("status")
        return self._field("success") if status is None else status == Status.SOLVED

    def _invalid(self) -> Array:
        """For each point, the share of problems that are `INVALID_INPUT`."""
        status = self._field("status")
        is_invalid = np.zeros(1) if status is None else status == Status.INVALID_INPUT
        return np.atleast_1d(is_invalid.mean(axis=0))

    def _counts(self) -> Array:
        """The iterations of each call, or NaN where it failed."""
        solved, iterations = self._solved(), self._field("iterations")
        if solved is None or iterations is None:
            raise ValueError(
                "a summary needs run to return a Solution, or a dict with `iterations` and "
                "either `status` or `success`"
            )
        return np.where(solved, iterations, np.nan)

    def summary(self) -> Summary:
        """Statistics over the problems, for each point of the grid."""
        counts, factored = self._counts(), self._field("factorizations")
        factored = np.nan if factored is None else np.where(factored < 0, np.nan, factored)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # a point where nothing was solved
            statistics = [f(counts, axis=0) for f in (np.nanmedian, np.nanmean, np.nanmax)]
            summary = Summary(np.isfinite(counts).mean(axis=0), *statistics)
            summary.factorizations = np.nanmedian(np.where(np.isnan(counts), np.nan, factored), 0)
        summary.seconds = self.seconds + np.zeros(counts.shape[1:])
        return summary

    def best(self) -> dict[str, Any]:
        """The point that solves the most problems and, among those, has the least median."""
        return {name: self.grid[name].item(i) for name, i in self._best_position().items()}

    def _best_position(self, held: Mapping[str, int] | None = None) -> dict[str, int]:
        """Among the points that have the positions `held`."""
        summary, excluded = self.summary(), np.ones(self.shape[1:], bool)
        excluded[tuple((held or {}).get(name, slice(None)) for name in self.grid)] = False
        if not summary.solved.any():
            raise ValueError("no problem was solved at any point of the grid")
        keys = (summary.mean, summary.median, -summary.solved, excluded)
        return self._position(int(np.lexsort([key.ravel() for key in keys])[0]))

    def _position(self, flat: int) -> dict[str, int]:
        return dict(zip(self.grid, map(int, np.unravel_index(flat, self.shape[1:])), strict=True))

    def _shown(self, name: str, i: int, digits: int = 4) -> str:
        label = self.labels[name][i]
        return f"{label:.{digits}g}" if isinstance(label, float) else str(label)

    def table(self, most: int | None = None) -> str:
        """The summary as text, a line for each of the first `most` points."""
        summary, points = self.summary(), math.prod(self.shape[1:])
        columns = {"median": summary.median, "worst": summary.worst}
        if (abs(summary.factorizations - summary.median) > 0).any():
            columns["factorizations"] = summary.factorizations
        if points > 1 and np.isfinite(summary.seconds).any():
            columns["µs"] = (1e6 * summary.seconds).round(1)
        if (invalid := self._invalid()).any():
            columns["invalid"] = (invalid * self.shape[0]).round()
        rows = [[*self.grid, "solved", *columns]]
        for i in range(min(points, most or points)):
            share = math.floor(summary.solved.flat[i] * 1000 + 1e-9) / 10  # never up to 100%
            cells = [self._shown(*pair) for pair in self._position(i).items()] + [f"{share:.1f}%"]
            rows.append(cells + [f"{a.flat[i]:g}" for a in columns.values()])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        if points >= len(rows):
            lines.append(f"... and {points - len(rows) + 1} more points")
        if invalid.any():
            lines.append(f"invalid: {self.remark or 'bad data, or a parameter out of range'}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        sizes = zip(self.axes, self.shape, strict=True)
        lines = ["sweep over " + " x ".join(f"{name} ({size})" for name, size in sizes)]
        if (solved := self._solved()) is not None and self._field("iterations") is not None:
            lines.append(f"{solved.sum():,} of {solved.size:,} solved; iterations count only those")
            lines.append(self.table(most=12))
            if solved.any():
                lines.append(
                    "best: "
                    + ", ".join(
                        f"{k}={self._shown(k, i)}" for k, i in self._best_position().items()
                    )
                )
        return "\n".join(lines)

    def _columns(self, vectors: bool, rows: Array) -> dict[str, Array]:
        """A table of these calls of `run`, counted in the order of `values`."""
        position = np.unravel_index(rows, self.shape)
        columns = {"problem": position[0]}
        columns |= {"name": np.array(self.names)[position[0]]} if self.names else {}
        columns |= {
            name: np.array(v)[i]
            for (name, v), i in zip(self.labels.items(), position[1:], strict=True)
        }
        for keys, a in jax.tree.leaves_with_path(self.values):
            name = jax.tree_util.keystr(keys, simple=True, separator=".") or "value"
            name = f"value.{name}" if name in self.axes else name
            if a.ndim == len(self.shape):
                columns[name] = a[position]
            elif vectors:
                entries = a[position].reshape(len(rows), math.prod(a.shape[len(self.shape) :]))
                columns |= {f"{name}[{i}]": column for i, column in enumerate(entries.T)}
        if (
            "status" in columns
            and "status" not in self.grid
            and np.isin(columns["status"], list(Status)).all()
        ):
            names: Any = np.array([status.name for status in Status])
            columns["status"] = names[columns["status"].astype(int)]
        return columns

    def to_csv(self, path: str | os.PathLike[str], *, vectors: bool = False) -> None:
        """Write a row for each call of `run`. Arrays such as x get columns only with `vectors`."""
        count = math.prod(self.shape)
        with atomic(path, "w") as file:
            writer = csv.writer(file, lineterminator="\n")
            for start in range(0, count, _ROWS_AT_ONCE):
                columns = self._columns(
                    vectors, np.arange(start, min(start + _ROWS_AT_ONCE, count))
                )
                if start == 0:
                    writer.writerow(map(as_text, columns))
                cells = (
                    map(as_text, a.tolist()) if a.dtype.kind == "U" else a.tolist()
                    for a in columns.values()
                )
                writer.writerows(zip(*cells, strict=True))

    def to_pandas(self, *, summary: bool = False, vectors: bool = False) -> Any:
        """A DataFrame with the rows of `to_csv` or, with `summary`, one for each point of the grid.

        Its `to_latex()` gives LaTeX. It needs the extra `tables`.
        """
        pandas = require("pandas", "tables", "to_pandas")
        from perpax._sweep.frame import Frame

        if not summary:
            return Frame(self._columns(vectors, np.arange(math.prod(self.shape))))
        index = pandas.MultiIndex.from_product(list(self.labels.values()), names=list(self.grid))
        found = self.summary()
        return Frame({k: a.ravel() for k, a in (found._asdict() | vars(found)).items()}, index)
