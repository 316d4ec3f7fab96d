"""Finding the block of numbers in a text table, among titles, headers and labels."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from perpax._arrays.ops import Array
from perpax.io._cells import Row, read_rows
from perpax.io._errors import ReadError
from perpax.io._names import ARGUMENTS

_LOOKS_NUMERIC = re.compile(r"[-+(]?[.,]?[0-9][0-9.,eEdD+\-%/) ]*|#.*[!?A]").fullmatch


def read_problem(path: Path, lines: list[str], decimal: str | None) -> dict[str, Array]:
    """[M | q]. Columns headed q, w, lower or upper may stand anywhere."""
    rows, header = _block(path, read_rows(path, lines, decimal, one_column=False))
    names = [ARGUMENTS.get(name.lower()) for name in header]
    named = {name: j for j, name in enumerate(names) if name not in (None, "M")}
    if len(named) != sum(name not in (None, "M") for name in names):
        raise ReadError(path, "the header names a column twice")
    extra = len(named | {"q": 0})
    values = _fit(path, rows, header, extra, f"[M | q] needs n rows of n + {extra} numbers")
    skipped = len(rows[0].numbers) - values.shape[1]
    columns = {name: j - skipped for name, j in named.items()}
    others = [j for j in range(values.shape[1]) if j not in columns.values()]
    if "q" not in columns:
        columns["q"] = others.pop()
    _check_order(path, [header[j + skipped] for j in others] if header else [], rows[0].line - 1)
    return {"M": values[:, others], **{str(name): values[:, j] for name, j in columns.items()}}


def read_matrix(path: Path, lines: list[str], decimal: str | None) -> Array:
    rows, header = _block(path, read_rows(path, lines, decimal, one_column=False))
    values = _fit(path, rows, header, 0, "M needs n rows of n numbers")
    _check_order(path, header[-len(values) :], rows[0].line - 1)
    return values


def _check_order(path: Path, names: list[str], line: int) -> None:
    """Columns headed x2, x1 may have been moved without their rows."""
    found = [re.fullmatch(r"(\D*)([0-9]{1,9})\D*", name) for name in names]
    numbers = [int(match[2]) for match in found if match]
    alike = len(numbers) == len(names) and len({match[1] for match in found if match}) == 1
    if alike and _counts(sorted(numbers)) and not _counts(numbers):
        cause = f"the columns {', '.join(names[:6])} are out of order; sort or rename them"
        raise ReadError(path, cause, line)


def read_vector(path: Path, lines: list[str], decimal: str | None, n: int) -> Array:
    """q as a row or a column."""
    try:
        return _vector(path, read_rows(path, lines, decimal, one_column=False), n)
    except ReadError as error:
        try:  # "1,5" on a line of its own is one number
            return _vector(path, read_rows(path, lines, decimal, one_column=True), n)
        except ReadError:
            raise error from None


def _vector(path: Path, table: list[Row], n: int) -> Array:
    rows, header = _block(path, table)
    if len(rows) == n + 1 and rows[0].numbers == [0] and len(rows[-1].numbers) == 1:
        raise ReadError(
            path, f"q needs {n} numbers; if this 0 is a header, remove it", rows[0].line
        )
    values = np.array([row.numbers for row in rows], float)
    if values.shape == (n, 2) and (header or n > 2) and _counts(values[:, 0]):
        # "0,5", "1,5" could be labelled rows or decimal commas, unless something else tells.
        if header or any("." in row.cells[-1] or "-" in row.cells[-1] for row in rows):
            return values[:, 1]
        raise ReadError(path, "this may be q with row numbers or with decimal commas; add a header")
    if values.shape not in ((n, 1), (1, n)):
        found = f"{values.shape[0]} rows of {values.shape[1]}"
        raise ReadError(
            path, f"q needs a row or a column of {n} numbers; found {found}", rows[-1].line
        )
    return values.ravel()


def _counts(numbers: Sequence[float | None] | Array) -> bool:
    """Whether these are 0, 1, 2, … or 1, 2, 3, …, as automatic labels are."""
    return any(list(numbers) == list(range(i, i + len(numbers))) for i in (0, 1))


def _block(path: Path, table: list[Row]) -> tuple[list[Row], list[str]]:
    """The rows of numbers without their text labels, and the header's names for their columns."""

    def count(row: Row) -> int:
        return sum(number is not None for number in row.numbers)

    while table and not count(table[-1]) and not any(map(_LOOKS_NUMERIC, table[-1].cells)):
        table = table[:-1]  # notes below
    if not table:
        raise ReadError(path, "holds no numbers")
    labelled = (
        2 * sum(row.numbers[0] is None for row in table if count(row))
        > sum(count(row) > 0 for row in table)
        and len(table[-1].cells) > 1
    )
    widths = [len(row.cells) for row in table if count(row)] or [1]
    width = max(reversed(widths), key=widths.count)

    def is_heading(row: Row) -> bool:
        numbers = [number for number in row.numbers if number is not None]
        text = [cell for cell, number in zip(row.cells, row.numbers, strict=True) if number is None]
        damaged = [cell for cell in text if _LOOKS_NUMERIC(cell)]
        # Among words, "7," is punctuation and not a damaged number.
        if damaged == text or any(cell[-1] != "," for cell in damaged):
            return False
        numbered = _counts(numbers) and (not row.cells[0] or row.cells[-1].lower() == "q")
        title = len(row.cells) != width and (
            len(numbers) <= len(text) or len(row.cells) < width - 1
        )
        return not numbers or numbered or title or 2 * len(numbers) < len(text)

    first = next((i for i, row in enumerate(table) if not is_heading(row)), len(table) - 1)
    rows = [_numeric(path, row, labelled, width) for row in table[first:]]
    header = table[first - 1].cells if first else []
    width -= labelled
    header = ["", *header] if len(header) == width - 1 and width > 2 else header  # as R writes it
    return rows, header[-width:] if width <= len(header) <= width + labelled else []


def _numeric(path: Path, row: Row, labelled: bool, width: int) -> Row:
    if labelled and _LOOKS_NUMERIC(row.cells[0]) and not re.fullmatch(r"\d+[.)]", row.cells[0]):
        raise ReadError(path, f"{row.cells[0]!r} is neither a label nor a number here", row.line)
    for j in range(labelled, len(row.cells)):
        if (number := row.numbers[j]) is None or math.isnan(number):
            cause = f"is {row.cells[j]!r}, not a number" if row.cells[j] else "is empty"
            raise ReadError(path, f"column {j + 1} {cause}", row.line)
    if len(row.cells) != width:
        cause = f"has {len(row.cells)} cells where other rows have {width}: ragged or truncated"
        raise ReadError(path, cause, row.line)
    return Row(row.line, row.cells[labelled:], row.numbers[labelled:])


def _fit(path: Path, rows: list[Row], header: list[str], extra: int, wanted: str) -> Array:
    """The n × (n + extra) block, without row or column numbers if only that makes it fit."""
    values = np.array([row.numbers for row in rows], float)
    height, width = values.shape
    index_named = bool(header) and header[0].lower() in (
        "",
        "i",
        "id",
        "index",
        "row",
        "n",
        "no",
        "#",
    )
    if (index_named and _counts(values[:, 0])) or (
        width == height + extra + 1 and height > 2 and _counts(values[:, 0])
    ):
        values = values[:, 1:]
    elif (
        width == height + extra - 1
        and not header
        and width > 3
        and (values[0] == range(width)).all()
    ):
        values = values[1:]
    if values.shape[1] != values.shape[0] + extra:
        found = f"found {values.shape[0]} rows of {values.shape[1]}"
        hint = "is it truncated?" if width > height + extra else "is a column, or q, missing?"
        raise ReadError(path, f"{wanted}; {found}, from line {rows[0].line}; {hint}", rows[-1].line)
    return values
