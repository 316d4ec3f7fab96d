"""What a sweep returns."""

from __future__ import annotations

import csv
import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from perpax._arrays.ops import Array
from perpax._core.status import Status
from perpax._files import atomic


class Summary(NamedTuple):
    """Arrays shaped like the grid. Iterations count solved problems only, and are NaN if none."""

    solved: Array  # the share of problems
    median: Array
    mean: Array
    worst: Array


@dataclass(frozen=True, repr=False, eq=False)
class SweepResult:
    """`values` is what `run` returned, as NumPy arrays with leading axes (problem, *grid)."""

    values: Any
    grid: dict[str, Array]

    @property
    def axes(self) -> tuple[str, ...]:
        return ("problem", *self.grid)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(jax.tree.leaves(self.values)[0].shape[: len(self.axes)])

    def _field(self, name: str) -> Array | None:
        values = self.values
        found = values.get(name) if isinstance(values, Mapping) else getattr(values, name, None)
        return found if getattr(found, "shape", None) == self.shape else None

    def _solved(self) -> Array | None:
        status = self._field("status")
        return self._field("success") if status is None else status == Status.SOLVED

    def summary(self) -> Summary:
        """Statistics over the problems, for each point of the grid."""
        solved, iterations = self._solved(), self._field("iterations")
        if solved is None or iterations is None:
            raise ValueError(
                "a summary needs run to return a Solution, or a dict with `iterations` and "
                "either `status` or `success`"
            )
        counts = np.where(solved, iterations, np.nan)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # a point where nothing was solved
            statistics = [f(counts, axis=0) for f in (np.nanmedian, np.nanmean, np.nanmax)]
        return Summary(solved.mean(axis=0), *statistics)

    def best(self) -> dict[str, Any]:
        """The point that solves the most problems and, among those, has the least median."""
        summary = self.summary()
        if not summary.solved.any():
            raise ValueError("no problem was solved at any point of the grid")
        keys = (summary.mean, summary.median, -summary.solved)
        return self._point(int(np.lexsort([key.ravel() for key in keys])[0]))

    def _point(self, flat: int) -> dict[str, Any]:
        position = np.unravel_index(flat, self.shape[1:])
        return {name: v[i].item() for (name, v), i in zip(self.grid.items(), position, strict=True)}

    def table(self, most: int | None = None) -> str:
        """The summary as text, a line for each of the first `most` points."""
        summary, points = self.summary(), math.prod(self.shape[1:])
        rows = [[*self.grid, "solved", "median", "worst"]]
        for i in range(min(points, most or points)):
            share = math.floor(summary.solved.flat[i] * 1000 + 1e-9) / 10  # never up to 100%
            cells = [f"{value:.4g}" for value in self._point(i).values()] + [f"{share:.1f}%"]
            rows.append(cells + [f"{a.flat[i]:g}" for a in (summary.median, summary.worst)])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        if points >= len(rows):
            lines.append(f"... and {points - len(rows) + 1} more points")
        return "\n".join(lines)

    def __repr__(self) -> str:
        sizes = zip(self.axes, self.shape, strict=True)
        lines = ["sweep over " + " x ".join(f"{name} ({size})" for name, size in sizes)]
        if (solved := self._solved()) is not None and self._field("iterations") is not None:
            lines.append(f"{solved.sum():,} of {solved.size:,} solved; iterations count only those")
            lines.append(self.table(most=12))
            if solved.any():
                lines.append("best: " + ", ".join(f"{k}={v:.4g}" for k, v in self.best().items()))
        return "\n".join(lines)

    def to_csv(self, path: str | os.PathLike[str], *, vectors: bool = False) -> None:
        """Write a row for each call of `run`. Arrays such as x get columns only with `vectors`."""
        count, columns = math.prod(self.shape), {}
        for keys, a in jax.tree.leaves_with_path(self.values):
            name = jax.tree_util.keystr(keys, simple=True, separator=".") or "value"
            name = f"value.{name}" if name in self.axes else name
            if a.ndim == len(self.shape):
                columns[name] = a.reshape(count)
            elif vectors:
                entries = a.reshape(count, a.size // count).T
                columns |= {f"{name}[{i}]": column for i, column in enumerate(entries)}
        names = {int(status): status.name for status in Status}
        with atomic(path, "w") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow([*self.axes, *columns])
            for start in range(0, count, 2**16):
                rows = np.arange(start, min(start + 2**16, count))
                problem, *position = np.unravel_index(rows, self.shape)
                cells = [problem.tolist()]
                cells += [v[i].tolist() for v, i in zip(self.grid.values(), position, strict=True)]
                for name, column in columns.items():
                    values = column[rows].tolist()
                    cells.append([names.get(v, v) for v in values] if name == "status" else values)
                writer.writerows(zip(*cells, strict=True))
