"""FCLIB's HDF5 files of frictional contact, local and global. Their equations become joints."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import scipy.sparse as sp

from perpax._arrays.kinds import Array
from perpax._machine import require
from perpax.io._binary import as_read_error, stored_values
from perpax.io._contact import condensed, contact_problem
from perpax.io._contents import Contents, Unused
from perpax.io._errors import ReadError, check_size
from perpax.io._source import Source

_BY_COLUMNS, _BY_ROWS = -1, -2  # FCLIB's codes; any other number counts a list's entries
_NO_DATA = ("info", "solution", "guesses")


class _Group:
    """One problem of a file. It remembers what has been read."""

    def __init__(self, path: Source, group: Any) -> None:
        self.path, self.group, self.used = path, group, {"vectors"}

    def values(self, name: str) -> Array:
        if name not in self.group:
            raise ReadError(self.path, f"is an FCLIB problem that lacks {name}")
        self.used |= {name, name.partition("/")[0]}
        return np.ravel(stored_values(self.path, self.group[name]))

    def vector(self, name: str) -> Array:
        return self.values(f"vectors/{name}").astype(float)

    def matrix(self, name: str) -> Any:
        m, n, layout = (int(self.values(f"{name}/{part}")[0]) for part in ("m", "n", "nz"))
        check_size(self.path, (m, n), 0)
        p, i, x = (self.values(f"{name}/{part}") for part in "pix")
        if layout not in (_BY_COLUMNS, _BY_ROWS):
            # Files follow CSparse, with the rows in i, although fclib.h says the opposite.
            return sp.coo_array((x[:layout], (i[:layout], p[:layout])), (m, n))
        kind = sp.csc_array if layout == _BY_COLUMNS else sp.csr_array
        matrix = kind((x[: p[-1]], i[: p[-1]], p), (m, n))
        matrix.check_format()
        return matrix

    def unused(self) -> list[str]:
        names = [*self.group, *(f"vectors/{name}" for name in self.group["vectors"])]
        return [name for name in names if name not in self.used]


def read_fclib(path: Source, wanted: str) -> Contents:
    h5py = require("h5py", "files", "reading HDF5 files")
    with as_read_error(path, "FCLIB"), h5py.File(os.fspath(path)) as file:
        if any("rolling" in name or f"{name}/vectors/mu_r" in file for name in file):
            raise ReadError(path, "is a rolling-friction problem, which perpax does not solve")
        kind = next((name for name in ("fclib_local", "fclib_global") if name in file), None)
        if kind is None or wanted != "Mq":
            raise path.foreign("an HDF5 file that is not a whole problem of FCLIB")
        problem = _Group(path, file[kind])
        W, q, joints = (_local if kind == "fclib_local" else _global)(problem)
        contents = contact_problem(
            path, W, q, problem.vector("mu"), joints, problem.values("spacedim")
        )
        others = [*problem.unused(), *(name for name in file if name != kind)]
        contents.unused = [Unused(name, has_numbers=name not in _NO_DATA) for name in others]
        return contents


def _local(problem: _Group) -> tuple[Any, Array, int]:
    """u = Wr + Vλ + q, and the equations Vᵀr + Rλ + s = 0."""
    W, q = problem.matrix("W"), problem.vector("q")
    if "V" not in problem.group:
        return W, q, 0
    V, R, s = problem.matrix("V"), problem.matrix("R"), problem.vector("s")
    return sp.block_array([[W, V], [V.T, R]]), np.concatenate([q, s]), len(s)


def _global(problem: _Group) -> tuple[Any, Array, int]:
    """Mv = Hr + Gλ + f and u = Hᵀv + w, and the equations Gᵀv + b = 0."""
    M, H, f, w = problem.matrix("M"), problem.matrix("H"), problem.vector("f"), problem.vector("w")
    b = problem.vector("b") if "G" in problem.group else np.zeros(0)
    if "G" in problem.group:
        H = sp.hstack([H, problem.matrix("G")])
    return *condensed(problem.path, M, H, f, np.concatenate([w, b])), len(b)
