"""Output and checks that the experiments and the tests share."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

RESULTS = Path("results")


def lcp_error(M: Any, q: Any, x: Any, lower: Any = 0.0, upper: Any = np.inf) -> Any:
    """max |min(‖M‖x, Mx + q)| / ‖q‖ and its box form, from the definition. Batches broadcast."""
    q, x = np.asarray(q, float), np.asarray(x, float)
    if hasattr(M, "tocsr"):
        size, s = abs(M).sum(axis=1).max(), M @ x + q
    else:
        M = np.asarray(M, float)
        size, s = abs(M).sum(axis=-1).max(axis=-1, keepdims=True), (M @ x[..., None])[..., 0] + q
    size, scale = np.where(size > 0, size, 1), abs(q).max(axis=-1)
    with np.errstate(invalid="ignore"):
        residual = np.clip(s, size * (x - upper), size * (x - lower))
    return abs(residual).max(axis=-1) / np.where(scale > 0, scale, 1)


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table."""

    def cell(value: Any) -> str:
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    table = [[cell(value) for value in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["-" * width for width in widths])
    print(f"\n### {title}\n")
    for row in table:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |", flush=True)


def figure(columns: int = 1, height: float = 3.8) -> Any:
    """The axes of a new figure, which needs no screen."""
    from matplotlib.figure import Figure

    size = (max(4.8 * columns, 6.2), height)
    return Figure(figsize=size, dpi=110, layout="constrained").subplots(1, columns)


def save(ax: Any, name: str, folder: Path = RESULTS) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(folder / f"{name}.png")
    print(f"\nwrote {folder / name}.png")
