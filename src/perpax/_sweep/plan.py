"""How a sweep is cut into chunks."""

from __future__ import annotations

import inspect
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from perpax._arrays.ops import Array, to_numpy

_WORKING_BYTES = 2**28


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

    def padded(self, chunk: int) -> tuple[Array, Array]:
        """The indices of a chunk, repeating the last ones so that all chunks have one shape."""
        rows, columns = self.block(chunk)
        return (
            np.minimum(rows.start + np.arange(self.rows), rows.stop - 1),
            np.minimum(columns.start + np.arange(self.columns), columns.stop - 1),
        )


def _even(length: int, most: int) -> int:
    return -(-length // -(-length // most))


def read_grid(grid: Mapping[str, Any], run: Callable[..., Any]) -> dict[str, Array]:
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid must map parameter names to values, not {type(grid).__name__}")
    if not grid:
        raise ValueError("grid is empty: name at least one parameter, or use jax.vmap")
    axes = {name: to_numpy(values) for name, values in grid.items()}
    for name, values in axes.items():
        if values.ndim != 1 or not values.size or values.dtype.kind not in "biuf":
            raise ValueError(
                f"grid[{name!r}] must be a 1-D array of real numbers and not empty; "
                f"it has shape {values.shape} and dtype {values.dtype}"
            )
    signature = inspect.signature(run)
    try:
        signature.bind_partial(None, **axes)  # an unknown name says more than a missing one
        signature.bind(None, **axes)
    except TypeError as error:
        raise ValueError(f"grid does not fit run{signature}: {error}") from None
    return axes


def count_problems(leaves: list[Array]) -> int:
    lengths = {a.shape[0] if a.ndim else None for a in leaves}
    if len(lengths) != 1 or not (count := lengths.pop()):
        shapes = [tuple(a.shape) for a in leaves][:8]
        raise ValueError(
            f"problems needs arrays with one common, nonempty first axis; got {shapes}"
        )
    return int(count)


def default_chunk_size(jaxpr: Any, accelerator: bool) -> int:
    """As many solves as fit the working memory, judged by the arrays that one of them makes."""
    arrays = [v.aval for e in jaxpr.eqns for v in e.outvars] + [v.aval for v in jaxpr.invars]
    sizes = sorted(8 * math.prod(getattr(a, "shape", ())) for a in arrays)
    budget, most = (8 * _WORKING_BYTES, 2**18) if accelerator else (_WORKING_BYTES, 2**13)
    return int(np.clip(budget // max(sum(sizes[-8:]), 1), 1, most))


def allocate(shapes: Any, plan: Plan) -> list[Array]:
    """Room for all results, or an error before any work if there cannot be."""
    leaves = jax.tree.leaves(shapes)
    solves = plan.problems * plan.points
    needed = solves * sum(math.prod(a.shape) * a.dtype.itemsize for a in leaves)
    memory = (
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if os.name == "posix" else 2**40
    )
    if needed > 0.8 * memory:
        raise ValueError(
            f"the results of {plan.problems:,} problems on a grid of {plan.points:,} points need "
            f"{needed / 1e9:,.1f} GB, too much for {memory / 1e9:,.1f} GB of memory; "
            "use a smaller grid or return less from run"
        )
    return [np.empty((plan.problems, plan.points, *a.shape), a.dtype) for a in leaves]
