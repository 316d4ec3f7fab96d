"""Frictional contact problems: FCLIB's local form in HDF5, and variables named W, q and mu."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import scipy.sparse as sp

from perpax._arrays.kinds import Array
from perpax._machine import require
from perpax.io._binary import as_read_error, stored_values
from perpax.io._contents import Contents, Variables
from perpax.io._errors import ReadError, check_size
from perpax.io._source import Source

_NAMES = ("W", "q", "mu")
_BY_COLUMNS, _BY_ROWS = -1, -2  # FCLIB's codes; any other number counts a list's entries
_DENSE_UP_TO = 200  # rows; a dense solve is the quicker one up to about here


def contact_problem(path: Source, W: Any, q: Array, mu: Array) -> Contents:
    q, mu = np.ravel(q), np.ravel(mu)
    if W.shape != (len(q),) * 2 or len(q) % 3 or len(mu) not in (1, len(q) // 3):
        sizes = f"W has shape {W.shape}, q has {len(q)} entries and mu has {len(mu)}"
        raise ReadError(path, f"{sizes}; each contact needs 3 rows and one mu")
    if len(q) <= _DENSE_UP_TO:
        W = W.toarray() if sp.issparse(W) else W
    elif sp.issparse(W) or np.count_nonzero(W) < W.size / 10:
        W = sp.csr_array(W)
    return Contents({"W": W, "q": q, "mu": np.broadcast_to(mu, len(q) // 3).copy()})


def among(path: Source, variables: Variables) -> Contents | None:
    """The contact problem in a file of named arrays, unless they make another kind."""
    if "M" in variables.shapes or not all(variables.shapes.get(n) is not None for n in _NAMES):
        return None
    contents = contact_problem(path, *map(variables.load, _NAMES))
    contents.skipped = [name for name in variables.shapes if name not in _NAMES]
    return contents


def read_fclib(path: Source, wanted: str) -> Contents:
    h5py = require("h5py", "files", "reading HDF5 files")
    with as_read_error(path, "FCLIB"), h5py.File(os.fspath(path)) as file:
        if "fclib_global" in file and "fclib_local" not in file:
            raise ReadError(path, "is one of FCLIB's global problems; give its local form")
        if "fclib_local" not in file or wanted != "Mq":
            raise path.foreign("an HDF5 file that is not a whole problem of FCLIB")
        problem = file["fclib_local"]

        def values(name: str) -> Array:
            return np.ravel(stored_values(path, problem[name]))

        if values("spacedim")[0] != 3 or "V" in problem:
            raise ReadError(path, "only 3D contacts with no further equations can be read")
        m, n, layout = (int(values(f"W/{name}")[0]) for name in ("m", "n", "nz"))
        check_size(path, (m, n), 0)
        p, i, x = (values(f"W/{name}") for name in "pix")
        if layout in (_BY_COLUMNS, _BY_ROWS):
            kind = sp.csc_array if layout == _BY_COLUMNS else sp.csr_array
            W = kind((x[: p[-1]], i[: p[-1]], p), (m, n))
            W.check_format()
        else:
            W = sp.coo_array((x[:layout], (p[:layout], i[:layout])), (m, n))
        return contact_problem(path, W, values("vectors/q"), values("vectors/mu"))
