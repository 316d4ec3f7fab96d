"""Build the folder of public problems from clones of their repositories.

It searches the clones for the files of Siconos and FCLIB, Maros and Mészáros's QPs as .mat files,
Netlib's LPs as .mps files, and traffic networks. A file that cannot be read is named and left out.
"""

from __future__ import annotations

import argparse
import csv
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import highspy
import numpy as np
import scipy.io
import scipy.sparse as sp

import perpax as px

LARGE = 2000  # variables; larger QPs are solved only as sparse
NO_BOUND = 9e19


def dense(M: Any) -> Any:
    return M.toarray() if sp.issparse(M) else M


def pyramid(W: Any, q: Any, mu: Any) -> dict[str, Any]:
    """Stewart and Trinkle's LCP, in normal forces, four frictions and a speed for each contact."""
    each = np.eye(len(mu))
    N, D = np.kron(each, [[1], [0], [0]]), np.kron(each, [[0] * 4, [1, -1, 0, 0], [0, 0, 1, -1]])
    J, E = np.c_[N, D], np.kron(each, np.ones((4, 1)))
    M = np.block([[J.T @ W @ J, np.r_[0 * each, E]], [np.diag(mu), -E.T, 0 * each]])
    return {"M": M, "q": np.r_[q @ J, 0 * mu]}


def converted(path: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    found, name = px.io.read(path), path.name.partition(".")[0]
    if "mu" in found:
        W, q = dense(found["W"]), found["q"]
        yield f"contact/{name}", found | {"W": W}
        yield f"lcp/{name}_normal", {"M": W[::3, ::3], "q": q[::3]}
        if len(q) <= 300:
            yield f"lcp/{name}_coulomb", pyramid(W, q, found["mu"])
    elif "lower" in found:
        yield (
            f"mlcp/{name}",
            {"M": found["M"], "q": found["q"], "lb": found["lower"], "ub": found["upper"]},
        )
    else:
        yield f"lcp/{name}", found


def from_mat(path: Path) -> dict[str, Any]:
    found = scipy.io.loadmat(path)
    q, r, low, high = (found[name].astype(float).ravel() for name in "qrlu")
    low, high = np.where(low < -NO_BOUND, -np.inf, low), np.where(high > NO_BOUND, np.inf, high)
    return {"P": found["P"], "q": q, "r": r[0], "A": found["A"], "l": low, "u": high}


def from_mps(path: Path) -> dict[str, Any]:
    reader = highspy.Highs()
    reader.silent()
    if reader.readModel(str(path)) == highspy.HighsStatus.kError:
        raise px.io.ReadError(path, "HiGHS cannot read it")
    lp = reader.getLp()
    entries, n = lp.a_matrix_, lp.num_col_
    A = sp.csc_array((entries.value_, entries.index_, entries.start_), (lp.num_row_, n))
    return {
        "P": sp.csc_array((n, n)),
        "q": np.array(lp.col_cost_),
        "r": lp.offset_,
        "A": sp.vstack([A, sp.eye_array(n)]),
        "l": np.r_[lp.row_lower_, lp.col_lower_],
        "u": np.r_[lp.row_upper_, lp.col_upper_],
    }


def save_qp(path: Path, optimum: str, P: Any, A: Any, **vectors: Any) -> None:
    parts = {
        f"{name}_{part}": getattr(sp.csc_array(matrix, dtype=float), part)
        for name, matrix in (("P", P), ("A", A))
        for part in ("data", "indices", "indptr", "shape")
    }
    np.savez_compressed(path, objective=float(optimum), **parts, **vectors)


def build(clones: list[Path], out: Path, optima: dict[str, str]) -> None:
    for folder in ("lcp", "mlcp", "contact", "qp", "maros", "traffic"):
        (out / folder).mkdir(parents=True, exist_ok=True)
    indices = {"maros": [("name", "objective_published")], "qp": [("name", "set")]}
    for path in sorted(path for clone in clones for path in clone.rglob("*")):
        name, _, kind = path.name.partition(".")
        try:
            if kind == "tntp" and name.startswith(("SiouxFalls", "Braess")):
                shutil.copy(path, out / "traffic")
            elif kind in ("mat", "mps", "mps.gz") and name in optima:
                qp = from_mat(path) if kind == "mat" else from_mps(path)
                large = len(qp["q"]) > LARGE
                save_qp(out / "qp" / f"{name}.npz", optima[name], **qp)
                indices["qp"].append((name, "large" if large else "small"))
                if large and kind == "mat":
                    shutil.copy(path, out / "maros")
                    indices["maros"].append((name, optima[name]))
            elif kind in ("dat", "hdf5"):
                for target, arrays in converted(path):
                    np.savez_compressed(out / f"{target}.npz", **arrays)
        except px.io.ReadError as error:
            print(f"left out {error}")
    for folder, rows in indices.items():
        with open(out / folder / "index.csv", "w", newline="") as index:
            csv.writer(index).writerows(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clones", nargs="+", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--optima", type=Path, help="a CSV file of QPs' names and optimal values")
    arguments = parser.parse_args()
    lines = arguments.optima.read_text().splitlines() if arguments.optima else []
    build(arguments.clones, arguments.out, dict(csv.reader(lines)))
