"""`read`: choosing a reader, and turning its arrays into the arguments of `solve_lcp`."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from perpax._arrays.ops import Array
from perpax.io import _binary, _siconos, _table
from perpax.io._errors import ReadError
from perpax.io._names import ARGUMENTS, STARTS
from perpax.io._text import read_lines

_NAMES = ARGUMENTS | STARTS
_UNREADABLE = (".xls", ".xlsx", ".ods", ".pkl", ".pickle", ".h5", ".hdf5", ".json", ".gz", ".zip")


def read(
    path: str | os.PathLike[str],
    q_path: str | os.PathLike[str] | None = None,
    *,
    decimal: str | None = None,
) -> dict[str, Any]:
    """Read a problem as the arguments of `solve_lcp`: `px.solve_lcp(**px.io.read(path))`.

    Args:
        path: A .npz or .mat file with the variables M and q, and possibly w, lower (lb), upper
            (ub), x0 and s0; a Siconos .dat file; or [M | q] as .npy, .mtx or a text table.
        q_path: A second file with q, if the first holds only M.
        decimal: "." or ",", for a table in which a number such as 1,234 could be either.

    Raises:
        ReadError: A `ValueError` that names the file, the cause and, in text, the line.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}')
    path = Path(path)
    problem = _load(path, "Mq" if q_path is None else "M", decimal)
    M = problem["M"] = _real(path, "M", problem["M"])
    if M.ndim < 2 or M.shape[-1] != M.shape[-2]:
        raise ReadError(path, f"M must be square, not of shape {M.shape}")
    n, sources = M.shape[-1], dict.fromkeys(problem, path)
    if q_path is not None:
        second = _load(Path(q_path), "q", decimal, n)
        second.pop("M", None)
        problem, sources = problem | second, sources | dict.fromkeys(second, Path(q_path))
    vectors = {k: _vector(sources[k], k, v, n) for k, v in problem.items() if k != "M"}
    return {"M": M, **vectors}


def _load(path: Path, wanted: str, decimal: str | None, n: int = 0) -> dict[str, Array]:
    """A file's arrays by argument name. `wanted` is "Mq", "M" or "q"."""
    with open(path, "rb") as file:
        start = file.read(16)
    suffix = path.suffix.lower()
    if not start:
        raise ReadError(path, "is empty")
    if suffix in _UNREADABLE:
        raise ReadError(path, f"{suffix} files cannot be read; save it as .csv, .npz or .mat")
    if suffix in (".npz", ".mat"):
        reader = _binary.read_npz if suffix == ".npz" else _binary.read_mat
        arrays = reader(path, lambda names: _choose(path, names, wanted))
        if len(arrays) > 1 or (wanted != "Mq" and "".join(arrays).lower() == wanted.lower()):
            return {_NAMES[name.lower()]: array for name, array in arrays.items()}
        (array,) = arrays.values()
    elif suffix == ".npy":
        array = _binary.read_npy(path)
    elif suffix in (".mtx", ".mm") or start.lower().startswith(b"%%matrixmarket"):
        array = _binary.read_matrix_market(path)
    else:
        lines = read_lines(path)
        if wanted == "q":
            return {"q": _table.read_vector(path, lines, decimal, n)}
        if wanted == "M":
            return {"M": _table.read_matrix(path, lines, decimal)}
        if suffix == ".dat" and _siconos.looks_like_siconos(lines):
            return _siconos.read_siconos(path, lines)
        return _table.read_problem(path, lines, decimal)
    if wanted != "Mq":
        return {wanted: array}
    if array.ndim < 2 or array.shape[-1] != array.shape[-2] + 1:
        cause = f"holds one array of shape {array.shape}, not [M | q]; q is missing"
        raise ReadError(path, f"{cause}, and may come in a second file")
    array = sp.csc_array(array) if sp.issparse(array) else array
    return {"M": array[..., :-1], "q": array[:, -1:] if sp.issparse(array) else array[..., -1]}


def _choose(path: Path, names: list[str], wanted: str) -> list[str]:
    """The variables to load. Case matters only between, say, the matrix M and a count m."""
    if len(names) == 1:
        return names
    chosen = {}
    for argument in dict.fromkeys(_NAMES.values()):
        matches = [name for name in names if _NAMES.get(name.lower()) == argument]
        if len({name.lower() for name in matches}) == 1:
            matches = [name for name in matches if name == argument] or matches
        if len(matches) > 1:
            raise ReadError(path, f"{' and '.join(matches)} could both be {argument}")
        if matches:
            chosen[argument] = matches[0]
    if missing := [argument for argument in wanted if argument not in chosen]:
        found = ", ".join(names[:12]) or "nothing"
        raise ReadError(path, f"has no variable {' or '.join(missing)}; it holds {found}")
    return list(chosen.values())


def _real(path: Path, name: str, array: Any) -> Any:
    if array.dtype.kind not in "biuf":
        raise ReadError(path, f"{name} must hold real numbers, not {array.dtype}")
    dtype = np.float32 if array.dtype == np.float32 else np.float64
    return sp.csr_array(array, dtype=dtype) if sp.issparse(array) else np.asarray(array, dtype)


def _vector(path: Path, name: str, array: Any, n: int) -> Array:
    """Rows and columns become vectors. Further leading axes are a batch."""
    array = _real(path, name, array)
    if array.shape in ((n, 1), (1, n)) or (name != "q" and array.shape in ((), (1,), (1, 1))):
        flat = (array.toarray() if sp.issparse(array) else array).ravel()
        return np.broadcast_to(flat, n).copy()
    if sp.issparse(array) or array.shape[-1:] != (n,):
        raise ReadError(path, f"{name} has shape {array.shape}, but M is {n} x {n}")
    return array
