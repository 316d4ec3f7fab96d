"""How a sweep is cut into chunks."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from perpax._arrays.kinds import Array
from perpax._jaxprs.walk import all_equations
from perpax._machine import memory

# The memory for one chunk and the most solves in it, on a CPU and on an accelerator.
_CPU_LIMITS, _ACCELERATOR_LIMITS = (2**28, 2**13), (2**31, 2**18)
_LIVE_ARRAYS = 8  # a solve is assumed to hold this many of its largest arrays at once
_MEMORY_SHARE = 0.8  # of the machine's memory, which the results may fill


@dataclass(frozen=True)
class Plan:
    """A chunk is a block of `rows` problems by `columns` points of the flattened grid."""

    problems: int
    points: int
    rows: int
    columns: int

    @staticmethod
    def even(problems: int, points: int, size: int, workers: int) -> Plan:
        """Chunks of at most `size` solves, enough for every worker, with little padding."""
        size = max(1, min(size, problems * points // workers))
        columns = _even(points, min(size, points))
        return Plan(problems, points, _even(problems, max(size // points, 1)), columns)

    @property
    def chunks(self) -> int:
        return -(-self.problems // self.rows) * -(-self.points // self.columns)

    def block(self, chunk: int) -> tuple[slice, slice]:
        i, j = divmod(chunk, -(-self.points // self.columns))
        return (
            slice(i * self.rows, min((i + 1) * self.rows, self.problems)),
            slice(j * self.columns, min((j + 1) * self.columns, self.points)),
        )

    def shape(self, chunk: int) -> tuple[int, int]:
        rows, columns = self.block(chunk)
        return rows.stop - rows.start, columns.stop - columns.start

    def tiles(self, chunk: int, tile: Plan) -> Iterator[tuple[slice, slice]]:
        """A chunk in blocks no larger than those of `tile`."""
        rows, columns = self.block(chunk)
        for i, j in itertools.product(
            range(rows.start, rows.stop, tile.rows),
            range(columns.start, columns.stop, tile.columns),
        ):
            yield (
                slice(i, min(i + tile.rows, rows.stop)),
                slice(j, min(j + tile.columns, columns.stop)),
            )


def _even(length: int, most: int) -> int:
    return -(-length // -(-length // most))


def default_chunk_size(jaxpr: Any, accelerator: bool) -> int:
    """As many solves as fit the working memory, judged by the arrays that one of them makes."""
    arrays = [v.aval for e in all_equations(jaxpr) for v in e.outvars]
    arrays += [v.aval for v in jaxpr.jaxpr.invars]
    sizes = sorted(8 * math.prod(getattr(a, "shape", ())) for a in arrays)
    budget, most = _ACCELERATOR_LIMITS if accelerator else _CPU_LIMITS
    return int(np.clip(budget // max(sum(sizes[-_LIVE_ARRAYS:]), 1), 1, most))


def allocate(shapes: list[Any], variants: int, problems: int, points: int) -> list[Array]:
    """Allocate the results of every variant. If they do not fit in memory, raise an error before
    any work is done.

    An array whose shape differs among the programs is padded, with NaN if it holds floats.
    """
    if len({jax.tree.structure(variant) for variant in shapes}) > 1:
        raise ValueError(
            "run must return the same structure for every problem and point of the grid"
        )
    kinds = []
    for versions in zip(*map(jax.tree.leaves, shapes), strict=True):
        if len({a.ndim for a in versions}) > 1:
            raise ValueError(
                "each array from run must have as many axes at every point of the grid"
            )
        shape = tuple(map(max, zip(*(a.shape for a in versions), strict=True)))
        kinds.append((shape, np.result_type(*(a.dtype for a in versions))))
    calls = variants * problems * points
    needed = calls * sum(math.prod(shape) * dtype.itemsize for shape, dtype in kinds)
    if needed > _MEMORY_SHARE * memory():
        raise ValueError(
            f"the results of {problems:,} problems on a grid of {calls // problems:,} points need "
            f"{needed / 1e9:,.1f} GB, too much for {memory() / 1e9:,.1f} GB of memory; "
            "use a smaller grid or return less from run"
        )
    return [
        np.full((variants, problems, points, *shape), np.nan if dtype.kind == "f" else 0, dtype)
        for shape, dtype in kinds
    ]
