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
LARGEST_PYRAMID = 300  # rows of W
OPTIMA = Path(__file__).with_name("optima.csv")  # as published; inf for an infeasible LP


def dense(M: Any) -> Any:
    return M.toarray() if sp.issparse(M) else M


def pyramid(W: Any, q: Any, mu: Any, dimension: int = 3) -> dict[str, Any]:
    """Stewart and Trinkle's LCP. Each contact has a normal force, a friction force along each
    tangent and against it, and a sliding speed."""
    each, axes = np.eye(len(mu)), np.eye(dimension)
    directions = np.kron(axes[:, 1:], [1, -1])
    J = np.c_[np.kron(each, axes[:, :1]), np.kron(each, directions)]
    E, zero = np.kron(each, np.ones((directions.shape[1], 1))), np.zeros_like(each)
    M = np.block([[J.T @ W @ J, np.r_[zero, E]], [np.diag(mu), -E.T, zero]])
    return {"M": M, "q": np.r_[q @ J, np.zeros_like(mu)]}


def converted(path: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    found, name = px.io.read(path), path.name.partition(".")[0]
    if "joints" in found:
        print(f"left out {path}: it has joints")
    elif "mu" in found:
        W, q, rows = dense(found["W"]), found["q"], found.get("dimension", 3)
        if rows == 3:
            yield f"contact/{name}", found | {"W": W}
        yield f"lcp/{name}_normal", {"M": W[::rows, ::rows], "q": q[::rows]}
        if len(q) <= LARGEST_PYRAMID:
            yield f"lcp/{name}_coulomb", pyramid(W, q, found["mu"], rows)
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
    parser.add_argument("--optima", type=Path, default=OPTIMA, help="QPs' names and optimal values")
    arguments = parser.parse_args()
    lines = arguments.optima.read_text().splitlines()
    build(arguments.clones, arguments.out, dict(csv.reader(lines)))
