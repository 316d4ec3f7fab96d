"""NumPy, MATLAB and Matrix Market files, through NumPy's and SciPy's readers."""

from __future__ import annotations

import contextlib
import io
import math
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from perpax._arrays.ops import Array
from perpax.io._errors import ReadError, check_size
from perpax.io._text import NUMBER, read_lines

Chooser = Callable[[list[str]], Iterable[str]]


@contextlib.contextmanager
def _as_read_error(path: Path, kind: str) -> Iterator[None]:
    """The libraries raise almost any exception for a damaged file."""
    try:
        yield
    except ReadError:
        raise
    except Exception as error:
        raise ReadError(path, f"is damaged, truncated or not a {kind} file ({error})") from None


def _npy(path: Path, file: IO[bytes], size: int) -> Array:
    major, _ = np.lib.format.read_magic(file)
    header = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = header(file)
    if dtype.hasobject:
        raise ReadError(path, "holds pickled objects, which are never loaded; save plain arrays")
    check_size(path, shape)
    if math.prod(shape) * dtype.itemsize > size:
        raise ReadError(path, f"is truncated: it is too short for an array of shape {shape}")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def read_npy(path: Path) -> Array:
    with _as_read_error(path, ".npy"), open(path, "rb") as file:
        return _npy(path, file, path.stat().st_size)


def read_npz(path: Path, choose: Chooser) -> dict[str, Array]:
    """The arrays that `choose` picks. A file of `scipy.sparse.save_npz` gives one, named ""."""
    with _as_read_error(path, ".npz"), zipfile.ZipFile(path) as archive:
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}

        def load(name: str) -> Array:
            with archive.open(members[name]) as file:
                return _npy(path, file, members[name].file_size)

        if not {"format", "shape", "data"} <= members.keys():
            return {name: load(name) for name in choose(list(members))}
        parts = {name: load(name) for name in members}
        check_size(path, tuple(map(int, parts["shape"])), parts["data"].size)
        return {"": _checked(sp.load_npz(path))}


def read_mat(path: Path, choose: Chooser) -> dict[str, Array]:
    with _as_read_error(path, "MATLAB"), open(path, "rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            raise ReadError(path, "is a MATLAB 7.3 file; save it again with the option -v7")
        listed = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(file)}
        names = list(choose(list(listed)))
        for name in names:
            shape, kind = listed[name]
            if kind in ("struct", "cell", "char", "object", "function", "opaque"):
                raise ReadError(path, f"{name} is a {kind}; save M and q as numeric variables")
            check_size(path, shape, 0 if kind == "sparse" else None)
        file.seek(0)
        arrays = scipy.io.loadmat(file, variable_names=names, spmatrix=False)
        return {name: _checked(arrays[name]) for name in names}


def _checked(array: Any) -> Any:
    """SciPy trusts sparse indices, and would read out of bounds on a damaged file's."""
    if hasattr(array, "check_format"):
        array.check_format(full_check=True)
    return array


def read_matrix_market(path: Path) -> Array:
    """SciPy reads "1,5" and "1D-3" as 1, so every line is checked before it sees them."""
    lines = [line.strip().lower() for line in read_lines(path)]
    numbered = [(i, line) for i, line in enumerate(lines, 1) if line]
    banner = numbered[0][1].split() if numbered else []
    if banner[:1] != ["%%matrixmarket"] or len(banner) != 5:
        raise ReadError(path, "does not start with a %%MatrixMarket line", 1)
    _, _, layout, field, symmetry = banner
    if field not in ("real", "double", "integer", "pattern"):
        raise ReadError(path, f"holds {field} entries; they must be real", 1)
    body = [(i, line) for i, line in numbered[1:] if not line.startswith("%")]
    sparse = layout == "coordinate"
    if not body or not re.fullmatch(r"\d+\s+\d+" + r"\s+\d+" * sparse, body[0][1]):
        raise ReadError(path, "has no valid line of sizes", body[0][0] if body else len(lines))
    rows, columns, *stored = map(int, body[0][1].split())
    check_size(path, (rows, columns), stored[0] if sparse else None, body[0][0])

    entry = [r"\d+", r"\d+"] * sparse + [NUMBER] * (field != "pattern")
    valid = re.compile(r"\s+".join(entry)).fullmatch
    for i, line in body[1:]:
        if not valid(line):
            raise ReadError(path, f"{line[:40]!r} is not an entry of {len(entry)} numbers", i)
        if sparse and not all(
            0 < int(k) <= n for k, n in zip(line.split(), (rows, columns), strict=False)
        ):
            raise ReadError(path, f"{line[:40]!r} lies outside a {rows} x {columns} matrix", i)
    triangle = {"general": rows * columns, "skew-symmetric": rows * (rows - 1) // 2}
    expected = stored[0] if sparse else triangle.get(symmetry, rows * (rows + 1) // 2)
    if len(body) - 1 != expected:
        cause = f"has {len(body) - 1} entries but declares {expected}: truncated or miscounted"
        raise ReadError(path, cause, body[-1][0])
    if not rows * columns:
        return np.zeros((rows, columns))
    kind = "pattern" if field == "pattern" else "real"
    text = "".join(f"{line}\n" for _, line in body).replace("d", "e").replace("+", "")
    text = f"%%MatrixMarket matrix {layout} {kind} {symmetry}\n{text}"
    with _as_read_error(path, "Matrix Market"):
        return scipy.io.mmread(io.BytesIO(text.encode()), spmatrix=False)
