"""Reading a folder of public problems, laid out as docs/benchmarks.md describes."""

from __future__ import annotations

import csv
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp


class QP(NamedTuple):
    """Minimise ½xᵀPx + qᵀx + r over low ≤ Ax ≤ high, where the last rows of A are the identity."""

    P: Any
    q: Any
    r: float
    A: Any
    low: Any
    high: Any
    optimum: float

    @staticmethod
    def load(path: Path) -> QP:
        d = np.load(path)
        P, A = (
            sp.csc_array((d[f"{k}_data"], d[f"{k}_indices"], d[f"{k}_indptr"]), d[f"{k}_shape"])
            for k in "PA"
        )
        return QP(P, d["q"], float(d["r"]), A.tocsr(), d["l"], d["u"], float(d["objective"]))

    def arguments(self, dense: bool = False) -> dict[str, Any]:
        """What `solve_avi` takes."""
        n = len(self.q)
        rows, low, high = self.A[:-n], self.low[:-n], self.high[:-n]
        equal = low == high
        above, below = ~equal & np.isfinite(high), ~equal & np.isfinite(low)
        matrices = {"M": self.P, "A": sp.vstack([rows[above], -rows[below]]), "A_eq": rows[equal]}
        return {name: a.toarray() if dense else a for name, a in matrices.items()} | {
            "q": self.q,
            "b": np.r_[high[above], -low[below]],
            "b_eq": high[equal],
            "lower": self.low[-n:],
            "upper": self.high[-n:],
        }

    def is_optimal(self, x: Any) -> bool:
        """The objective within 1e-5, relative, and the constraints within 1e-6."""
        objective, rows = x @ (self.P @ x) / 2 + self.q @ x + self.r, self.A @ x
        close = abs(objective - self.optimum) <= 1e-5 * max(1, abs(self.optimum))
        feasible = np.maximum(rows - self.high, self.low - rows).max() <= 1e-6
        return bool(np.isfinite(self.optimum) and close and feasible)


def proves_empty(certificate: Any, A: Any, b: Any, A_eq: Any, b_eq: Any, **box: Any) -> bool:
    """Whether the multipliers combine the constraints into one that no x within bounds meets."""
    n = A.shape[1]
    y, y_eq = np.split(np.asarray(certificate)[n:], [len(b)])
    row = A.T @ y + A_eq.T @ y_eq
    row[abs(row) <= 1e-9 * (abs(A).T @ y + abs(A_eq).T @ abs(y_eq))] = 0
    least = row @ np.where(row > 0, box["lower"], np.where(row < 0, box["upper"], 0))
    return bool((y >= 0).all() and least > b[y > 0] @ y[y > 0] + b_eq @ y_eq + 1e-9)


def qp_files(folder: Path, large: bool) -> list[Path]:
    with open(folder / "qp" / "index.csv") as index:
        rows = [row for row in csv.DictReader(index) if ("large" in row["set"]) == large]
    return [folder / "qp" / f"{row['name']}.npz" for row in rows]


def lcp_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("lcp/*.npz")) + sorted(folder.glob("mlcp/*.npz"))
