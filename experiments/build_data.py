"""Build the folder of public problems from clones of their repositories.

It searches the clones for the files of Siconos and FCLIB, Maros and Mészáros's QPs as .mat files,
and traffic networks. A file that cannot be read is named and left out.
"""

from __future__ import annotations

import argparse
import csv
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

import perpax as px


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


def build(clones: list[Path], out: Path, optima: dict[str, str]) -> None:
    for folder in ("lcp", "mlcp", "contact", "maros", "traffic"):
        (out / folder).mkdir(parents=True, exist_ok=True)
    listed = [("name", "objective_published")]
    for path in sorted(path for clone in clones for path in clone.rglob("*")):
        if path.suffix == ".tntp" and path.name.startswith(("SiouxFalls", "Braess")):
            shutil.copy(path, out / "traffic")
        elif path.suffix == ".mat" and path.stem in optima:
            assert {*"PqrAlu"} <= {name for name, *_ in scipy.io.whosmat(path)}, path
            shutil.copy(path, out / "maros")
            listed.append((path.stem, optima[path.stem]))
        elif path.suffix in (".dat", ".hdf5"):
            try:
                for name, arrays in converted(path):
                    np.savez_compressed(out / f"{name}.npz", **arrays)
            except px.io.ReadError as error:
                print(f"left out {error}")
    with open(out / "maros" / "index.csv", "w", newline="") as index:
        csv.writer(index).writerows(listed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clones", nargs="+", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--optima", type=Path, help="a CSV file of QPs' names and optimal values")
    arguments = parser.parse_args()
    lines = arguments.optima.read_text().splitlines() if arguments.optima else []
    build(arguments.clones, arguments.out, dict(csv.reader(lines)))
