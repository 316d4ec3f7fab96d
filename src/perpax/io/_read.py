"""`read`: choosing a reader, and turning what it finds into the arguments of a solver."""

from __future__ import annotations

import itertools
import os
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from perpax.io import _binary, _fclib, _literals, _market, _siconos, _table
from perpax.io._cells import Lines, parse, plain
from perpax.io._contents import Contents, Unused, in_memory
from perpax.io._errors import ReadError
from perpax.io._source import Source, opened
from perpax.io._text import numbered_lines, read_lines
from perpax.io._unused import bound_named, judge
from perpax.io._variables import choose

_BINARY = {
    "npy": _binary.read_npy,
    "npz": _binary.read_npz,
    "mat": _binary.read_mat,
    "mat73": _binary.read_mat73,
}
_VECTORS = ("q", "w", "lower", "upper", "x0", "s0")
_JSON_AFTER_COMMENTS = re.compile(r'(?:\s*+(?:(?://|#).*+|/\*(?s:.*?)\*/))++\s*\{\s*"').match
_SHEETS = {"m": "M"} | {name: name for name in _VECTORS}


def read(
    path: str | os.PathLike[str],
    q_path: str | os.PathLike[str] | None = None,
    *,
    decimal: Literal[".", ","] | None = None,
) -> dict[str, Any]:
    """Read a problem as the arguments of `solve_lcp` or, if it has constraints, of `solve_avi`.

    A problem of frictional contact gives those of `solve_contact`.

    What is named as a bound is used or refused. It warns of other arrays that it skips, if they
    could belong to the problem.

    Args:
        path: A file with the variables M and q, and possibly w, bounds, a start or constraints; a
            QP; a Siconos .dat file; or [M | q] as an array or a table. "-" is standard input.
        q_path: A second file with q, if the first holds only M.
        decimal: For a table in which a number such as 1,234 could be read either way.

    Raises:
        ReadError: A `ValueError` that names the file, the cause and, in text, the line.
    """
    contents = load(path, q_path, decimal)
    if contents.suspects:
        names = ", ".join(contents.suspects)
        advice = (
            "name bounds lower and upper, constraints A and b or A_eq and b_eq, "
            "and the parts of a friction problem W, q and mu"
        )
        warnings.warn(
            f"{path}: skipped {names}; if they belong to the problem, {advice}", stacklevel=2
        )
    return contents.arrays


def load(
    path: str | os.PathLike[str],
    q_path: str | os.PathLike[str] | None,
    decimal: str | None,
    need_q: bool = True,
) -> Contents:
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}')
    with opened(path) as source:
        try:
            contents = _load(source, "Mq" if q_path is None else "M", decimal)
        except ReadError as error:
            if need_q or q_path is not None:
                raise
            try:
                contents = _load(source, "M", decimal)
            except ReadError:
                raise error from None
    if "mu" in contents.arrays:
        contents.suspects = judge(source, contents, len(contents.arrays["q"]))
        return contents
    M = contents.arrays["M"]
    if M.ndim < 2 or M.shape[-1] != M.shape[-2]:
        raise ReadError(source, f"M must be square, not of shape {M.shape}")
    _shape_vectors(source, contents, M.shape[-1])
    contents.suspects = judge(source, contents, M.shape[-1])
    if q_path is not None:
        with opened(q_path) as source:
            _merge(source, contents, _load(source, "q", decimal, M.shape[-1]))
    return contents


def _load(source: Source, wanted: str, decimal: str | None, n: int = 0) -> Contents:
    """`wanted` is "Mq", "M" or "q", for which n is known."""
    kind = source.format()
    if kind == "hdf5":
        return _fclib.read_fclib(source, wanted)
    if kind in _BINARY:
        return choose(source, _BINARY[kind](source), wanted, n)
    if kind == "xlsx":
        return _workbook(source, wanted, decimal, n)
    head = "\n".join(line[:999] for _, line in itertools.islice(numbered_lines(source), 40))
    if source.suffix in (".mtx", ".mm") or head.lstrip().lower().startswith("%%matrixmarket"):
        return choose(source, in_memory({"": _market.read_matrix_market(source)}), wanted, n)
    if _literals.looks_like_octave(head):
        return choose(source, _literals.read_octave(source), wanted, n)
    if re.match(r'\s*\{\s*["}]', head):
        return choose(source, _literals.read_json(source), wanted, n)
    if _JSON_AFTER_COMMENTS(head):
        raise ReadError(
            source, "is JSON but for a comment, which JSON does not allow; remove it", 1
        )
    if _literals.looks_like_literal(head) or _literals.looks_displayed(source, head):
        return choose(source, _literals.read_literals(source, wanted), wanted, n)
    if wanted == "Mq" and source.suffix == ".dat" and _siconos.looks_like_siconos(head.split("\n")):
        return _siconos.read_siconos(source, read_lines(source))
    return _from_table(source, partial(numbered_lines, source), wanted, decimal, n)


def _from_table(
    name: object, lines: Callable[[], Lines], wanted: str, decimal: str | None, n: int
) -> Contents:
    if wanted == "q":
        return _table.read_vectors(name, lines, decimal, n)
    return (_table.read_matrix if wanted == "M" else _table.read_problem)(name, lines, decimal)


def _workbook(source: Source, wanted: str, decimal: str | None, n: int) -> Contents:
    """The sheet named M or else the first with a table, and sheets named q, w, lower and upper."""
    sheets = _binary.read_sheets(source)
    if not sheets:
        raise ReadError(source, "holds no numbers")

    def table(name: str, wanted: str, n: int) -> Contents:
        lines, place = sheets.pop(name), f"{source}, sheet {name}"
        try:
            return _from_table(place, lines.copy, wanted, decimal, n)
        except ReadError:
            if number := next((k for k, line in lines if _binary.UNCOMPUTED in line), None):
                cause = "has a formula that was never computed; open and save it in a spreadsheet"
                raise ReadError(place, cause, number) from None
            raise

    def is_table(name: str) -> bool:
        rows = (parse(line.split("\t"), ".") for _, line in sheets[name][:50])
        return any(len(row) - row.count(None) > (wanted != "q") for row in rows)

    roles = {name: _SHEETS.get(plain(name)) or bound_named(plain(name)) for name in sheets}
    fitting = [k for k in sheets if roles[k] == wanted[0]] or [k for k in sheets if not roles[k]]
    first = next(filter(is_table, fitting), (fitting or [*sheets])[0])
    vectors = {k: role for k, role in roles.items() if role in _VECTORS and k != first}
    apart = wanted == "Mq" and "q" in vectors.values() and roles[first] == "M"
    contents = table(first, "M" if apart else wanted, n)
    for name, role in vectors.items() if wanted == "Mq" else ():
        if role not in contents.arrays:
            vector = table(name, "q", len(contents.arrays["M"]))
            renamed = {role: vector.arrays.get(role, vector.arrays["q"])}
            _merge(source, contents, vector if role == "q" else replace(vector, arrays=renamed))
    for name, lines in sheets.items():
        has_numbers = any(re.search(r"\d", line) for _, line in lines)
        contents.unused.append(Unused(f"sheet {name}", has_numbers=has_numbers))
    return contents


def _merge(source: Source, contents: Contents, more: Contents) -> None:
    """Add the vectors of a second file or sheet. Rows with the same labels are matched."""
    _shape_vectors(source, more, contents.arrays["M"].shape[-1])
    ours, theirs = contents.labels or [], more.labels or []
    if ours != theirs and sorted(ours) == sorted(theirs):
        place = {label: i for i, label in enumerate(theirs)}
        if len(place) < len(theirs):
            raise ReadError(source, "has the labels of M in another order, and some twice")
        more.arrays = {name: a[[place[label] for label in ours]] for name, a in more.arrays.items()}
        more.remarks.append("q put in the order of M")
    elif _table.disorder(theirs) != _table.disorder(ours) and _table.disorder(theirs):
        raise ReadError(
            source, f"the rows {', '.join(theirs[:6])} are out of order; sort or rename them"
        )
    replaced = [name for name in more.arrays if name in contents.arrays]
    contents.unused += [Unused(f"{name} of the first file") for name in replaced]
    contents.arrays |= more.arrays
    contents.suspects += judge(source, more, contents.arrays["M"].shape[-1])
    contents.unused += [Unused(f"{what} of {source}") for what in more.skipped]
    contents.remarks += more.remarks


def _shape_vectors(source: Source, contents: Contents, n: int) -> None:
    """Rows and columns become vectors. Further leading axes are a batch."""
    for name in contents.arrays.keys() & _VECTORS:
        array = contents.arrays[name]
        if array.shape in ((n, 1), (1, n)) or (name != "q" and array.shape in ((), (1,), (1, 1))):
            flat = (array.toarray() if sp.issparse(array) else array).ravel()
            contents.arrays[name] = np.broadcast_to(flat, n).copy()
        elif sp.issparse(array) or array.shape[-1:] != (n,):
            raise ReadError(source, f"{name} has shape {array.shape}, but M is {n} x {n}")
