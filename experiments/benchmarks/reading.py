"""Time the reader of tables against numpy.loadtxt."""

from __future__ import annotations

import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

import perpax as px
from experiments.benchmarks.timing import race
from experiments.common import show


def main() -> None:
    rng, rows = np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as folder:
        table, diagonal = Path(folder) / "table.csv", Path(folder) / "M.mtx"
        for shape in ((632, 633), (2000, 2001), (100_000, 1), (1_000_000, 1)):
            values, n = rng.standard_normal(shape), shape[0]
            np.savetxt(table, values, "%.17g", ",")
            diagonal.write_text(
                f"%%MatrixMarket matrix coordinate real general\n{n} {n} 1\n1 1 1\n"
            )
            read = partial(px.io.read, *[diagonal] * (shape[1] == 1), table)
            tracemalloc.start()
            assert (read()["q"] == values[:, -1]).all()
            peak = tracemalloc.get_traced_memory()[1] / values.nbytes
            tracemalloc.stop()
            ours, theirs = race({0: read, 1: partial(np.loadtxt, table, delimiter=",")}, 3).values()
            rows.append(
                (f"{n:,} × {shape[1]:,}", f"{ours:.2f}", f"{ours / theirs:.2f}", f"{peak:.1f}")
            )
    show("Clean CSV files", ("table", "seconds", "÷ loadtxt", "memory ÷ array"), rows)


if __name__ == "__main__":
    main()
