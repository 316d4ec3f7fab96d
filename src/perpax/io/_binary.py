"""NumPy, MATLAB and Excel files, through the libraries that know them."""

from __future__ import annotations

import contextlib
import math
import os
import pickletools
import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from perpax._arrays.kinds import Array
from perpax._machine import require
from perpax.io._contents import Variables, in_memory, lone_container, with_fields
from perpax.io._errors import ReadError, check_size
from perpax.io._source import MAX_BYTES, Source
from perpax.io._text import PLAIN

UNCOMPUTED = "#UNCOMPUTED!"  # stands for a formula with no value, and is never taken for a number
_NONE_BYTES = 400  # more than an array that holds None takes as a pickle
_CSC = ("data", "indices", "indptr", "shape")


@contextlib.contextmanager
def as_read_error(path: object, kind: str, advice: str = "") -> Iterator[None]:
    """Turn any exception into a `ReadError`. The libraries raise many kinds for a damaged file."""
    try:
        yield
    except (ReadError, MemoryError):
        raise
    except Exception as error:
        raise ReadError(
            path, f"is damaged, truncated or not a {kind} file ({error}){advice}"
        ) from None


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], Any]:
    major, _ = np.lib.format.read_magic(file)
    header = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = header(file)
    return shape, dtype


def _npy(path: Any, file: IO[bytes], size: int) -> Array:
    shape, dtype = _npy_header(file)
    if dtype.hasobject:
        raise ReadError(path, "holds pickled objects, which are never loaded; save plain arrays")
    check_size(path, shape)
    if math.prod(shape) * dtype.itemsize > size:
        raise ReadError(path, f"is truncated: it is too short for an array of shape {shape}")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _is_pickled_none(pickled: bytes) -> bool:
    """Whether this is the pickle of `np.array(None)`.

    Its opcodes are only listed, and never run.
    """
    names = [operation.name for operation, _, _ in pickletools.genops(pickled)]
    steps = [name for name in names if name not in ("BINPUT", "MEMOIZE")]
    return steps[-6:] == ["EMPTY_LIST", "NONE", "APPEND", "TUPLE", "BUILD", "STOP"]


def read_npy(path: Source) -> Variables:
    with as_read_error(path, ".npy"), open(path, "rb") as file:
        return in_memory({"": _npy(path, file, os.path.getsize(path))})


def read_npz(path: os.PathLike[str]) -> Variables:
    """A sparse P may be stored as P_data, P_indices, P_indptr and P_shape, in CSC form."""
    shapes: dict[str, tuple[int, ...] | None] = {}
    with as_read_error(path, ".npz"), zipfile.ZipFile(path) as archive:
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        for name, info in members.items():
            shapes[name] = None
            with archive.open(info) as file, contextlib.suppress(ValueError):
                shape, dtype = _npy_header(file)
                shapes[name] = shape if dtype.kind in "biufc" else None
                if dtype.hasobject and shape == () and _is_pickled_none(file.read(_NONE_BYTES)):
                    shapes[name] = (0,)  # as qpsolvers saves a part that is absent

    def load(name: str) -> Array:
        with as_read_error(path, ".npz"), zipfile.ZipFile(path) as archive:
            if name in members:
                with archive.open(members[name]) as file:
                    return _npy(path, file, members[name].file_size)
            *parts, shape = (load(f"{name}_{part}") for part in _CSC)
            check_size(path, tuple(map(int, shape)), parts[0].size)
            return _checked(sp.csc_array(tuple(parts), tuple(shape)))

    with as_read_error(path, ".npz"):
        if {"format", "shape", "data"} <= members.keys():  # of scipy.sparse.save_npz
            parts = {name: load(name) for name in members}
            check_size(path, tuple(map(int, parts["shape"])), parts["data"].size)
            return in_memory({"": _checked(sp.load_npz(os.fspath(path)))})
        for name in (name.removesuffix("_indptr") for name in members if name.endswith("_indptr")):
            if name not in members and all(f"{name}_{part}" in members for part in _CSC):
                shapes = {k: v for k, v in shapes.items() if k not in {f"{name}_{p}" for p in _CSC}}
                shapes[name] = tuple(map(int, load(f"{name}_shape")))
    return Variables(shapes, load)


def read_mat(path: Source) -> Variables:
    with as_read_error(path, "MATLAB"), open(path, "rb") as file:
        listed = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(file)}
    other = ("struct", "cell", "char", "object", "function", "opaque")

    def load(name: str) -> Array:
        shape, kind = listed[name]
        if kind in other:
            raise ReadError(path, f"{name} is a {kind}; save M and q as numeric variables")
        check_size(path, shape, 0 if kind == "sparse" else None)
        with as_read_error(path, "MATLAB"), open(path, "rb") as file:
            return _checked(scipy.io.loadmat(file, variable_names=[name], spmatrix=False)[name])

    shapes = {k: None if kind in other else shape for k, (shape, kind) in listed.items()}
    is_struct = {k: kind == "struct" for k, (_, kind) in listed.items()}
    variables = Variables(shapes, load, True, [k for k in listed if is_struct[k]])
    if not (inner := lone_container(is_struct)):
        return variables
    with as_read_error(path, "MATLAB"), open(path, "rb") as file:
        (struct,) = scipy.io.loadmat(file, variable_names=[inner], spmatrix=False)[inner].flat
        fields = {name: _checked(struct[name]) for name in struct.dtype.names or ()}
    numeric = {k: a if a.dtype.kind in "biufc" else None for k, a in fields.items()}
    structs = [k for k, a in fields.items() if a.dtype.names]
    return with_fields(variables, inner, in_memory(numeric, containers=structs))


def stored_values(path: Source, node: Any) -> Array:
    """A dataset of an HDF5 file."""
    if node.external or node.is_virtual or node.file.filename != os.fspath(path):
        raise ReadError(path, f"{node.name} is stored in another file")
    check_size(path, node.shape)
    return np.asarray(node[()])


def read_mat73(path: Source) -> Variables:
    """These are HDF5 files, with the axes of each array reversed."""
    h5py = require("h5py", "files", "reading MATLAB 7.3 files")

    def shape_of(node: Any) -> tuple[int, ...] | None:
        if "MATLAB_sparse" in node.attrs:
            return int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        kind = bytes(node.attrs.get("MATLAB_class", b"double"))
        if not isinstance(node, h5py.Dataset) or not re.fullmatch(
            rb"double|single|logical|u?int\d+", kind
        ):
            return None
        return (0, 0) if node.attrs.get("MATLAB_empty") else node.shape[::-1]

    def members_of(group: Any) -> dict[str, Any]:
        hard = (k for k in group if isinstance(group.get(k, getlink=True), h5py.HardLink))
        return {name: group[name] for name in hard if name[0] != "#"}

    values = partial(stored_values, path)

    def load(inner: str, shapes: dict[str, Any], name: str) -> Array:
        if (shape := shapes[name]) is None:
            raise ReadError(path, f"{name} is not an array of numbers")
        with as_read_error(path, "MATLAB"), h5py.File(os.fspath(path)) as file:
            node = file[f"{inner}/{name}"]
            if "MATLAB_sparse" not in node.attrs:
                return values(node).T if math.prod(shape) else np.zeros(shape)
            check_size(path, shape, 0)
            data, rows, starts = (
                values(node[k]) if k in node else np.zeros(0) for k in ("data", "ir", "jc")
            )
            return _checked(
                sp.csc_array((data, rows.astype(np.int64), starts.astype(np.int64)), shape)
            )

    def variables(file: Any, inner: str) -> Variables:
        nodes = members_of(file[f"/{inner}"])
        shapes = {name: shape_of(node) for name, node in nodes.items()}
        structs = [k for k, node in nodes.items() if node.attrs.get("MATLAB_class") == b"struct"]
        return Variables(shapes, partial(load, inner, shapes), True, structs)

    with as_read_error(path, "MATLAB"), h5py.File(os.fspath(path)) as file:
        outer = variables(file, "")
        inner = lone_container({name: name in outer.containers for name in outer.shapes})
        return with_fields(outer, inner, variables(file, inner)) if inner else outer


def read_sheets(path: Source) -> dict[str, list[tuple[int, str]]]:
    """Each sheet of a workbook that is not empty, as the lines of a table with tabs."""
    openpyxl = require("openpyxl", "files", "reading .xlsx files")

    def lines(sheet: Any, written: Any) -> list[tuple[int, str]]:
        """`written` is the same sheet with its formulas in place of their values, if it has any."""
        rows: dict[int, list[str]] = {}
        for number, row in enumerate(_cells(sheet, written, stale), 1):
            check_size(path, (len(row), len(row) - 5) if len(row) > 5 else (), line=number)
            rows |= {number: row} if any(row) else {}
        used = sorted({j for row in rows.values() for j, cell in enumerate(row) if cell})
        return [(k, "\t".join(r[j] if j < len(r) else "" for j in used)) for k, r in rows.items()]

    with (
        as_read_error(path, ".xlsx", "; save it as .csv"),
        open(path, "rb") as file,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        archive = zipfile.ZipFile(file)
        if sum(info.file_size for info in archive.infolist()) > MAX_BYTES:
            raise ReadError(path, "unpacks to more than the limit of 2 GiB")
        book, written = (
            openpyxl.load_workbook(file, read_only=True, data_only=only) for only in (True, False)
        )

        def holds(kind: str, pattern: bytes) -> bool:
            parts = (part for part in archive.namelist() if kind in part)
            return any(re.search(pattern, archive.read(part)) for part in parts)

        formulas = holds("worksheets/", rb"[<:]f[ >]")
        # openpyxl reports this flag as set when the file does not mention it.
        stale = holds("workbook.xml", rb"fullCalcOnLoad=.(1|true)")
        sheets = {s.title: lines(s, formulas and written[s.title]) for s in book.worksheets}
    return {name: [(0, "sep=\t"), *found] for name, found in sheets.items() if found}


def _cells(sheet: Any, written: Any, stale: bool) -> Iterator[list[str]]:
    """A program that computes no formulas stores nothing for each, or 0 and the flag `stale`."""

    def rows(sheet: Any) -> Any:
        sheet.reset_dimensions()  # some programs declare them wrongly
        return sheet.iter_rows()

    def text(cell: Any, source: Any) -> str:
        empty = cell.value is None and cell.data_type == "n"
        if source.data_type == "f" and (empty or (stale and cell.value == 0)):
            return UNCOMPUTED
        return "" if cell.value is None else " ".join(str(cell.value).translate(PLAIN).split())

    pairs = (
        zip(rows(sheet), rows(written), strict=True) if written else ((r, r) for r in rows(sheet))
    )
    return (list(map(text, *pair)) for pair in pairs)


def _checked(array: Any) -> Any:
    """SciPy trusts sparse indices, and would read out of bounds on a damaged file's."""
    if hasattr(array, "check_format"):
        array.check_format(full_check=True)
    return array
