"""Splitting a text table into cells, and reading its numbers the way they were meant."""

from __future__ import annotations

import csv
import re
from pathlib import Path
from typing import NamedTuple

from perpax.io._errors import ReadError
from perpax.io._text import is_number, to_float

_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}").fullmatch
_GROUPED = {
    mark: re.compile(
        rf"[-+]?[1-9][0-9]{{0,2}}(?:[{groups}][0-9]{{3}})+(?:[{mark}][0-9]*)?"
    ).fullmatch
    for mark, groups in ((".", ", '’"), (",", ". '’"))
}


class Row(NamedTuple):
    line: int
    cells: list[str]
    numbers: list[float | None]  # None for a cell that is not a number


def read_rows(path: Path, lines: list[str], decimal: str | None, one_column: bool) -> list[Row]:
    """The rows that are not empty or comments. `one_column` says that a comma splits no cells."""
    kept = [(i, re.sub(r"\s#\s.*", "", line)) for i, line in enumerate(lines, 1)]
    kept = [
        (i, line)
        for i, line in kept
        if line.strip() and not re.match(r"\s*(#(?![A-Z,;\t]+[!?/0,;\t])|%|//)", line)
    ]
    declared = re.fullmatch(r'"?sep=(.)"?', kept[0][1].strip(" "), re.IGNORECASE) if kept else None
    kept = kept[1:] if declared else kept
    sample = [line for _, line in kept[-200:] if re.search("[0-9]", line)]
    delimiter = declared[1] if declared else _delimiter(sample, decimal == "," or one_column)

    table = [(i, _split(path, i, line, delimiter)) for i, line in kept]
    table = [(i, cells) for i, cells in table if any(cells)]
    margin = min((next(j for j, c in enumerate(cells) if c) for _, cells in table), default=0)
    table = [(i, cells[margin:]) for i, cells in table]
    mark = decimal or _decimal_mark(path, table, delimiter)
    return [Row(i, cells, [_number(cell, mark) for cell in cells]) for i, cells in table]


def _delimiter(sample: list[str], decimal_commas: bool) -> str | None:
    """What separates the cells of most lines. None is white space."""
    bare = [re.sub(r'"[^"]*"', "0", line).strip().strip(";").strip() for line in sample]

    def mostly(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in bare) > len(bare)

    for delimiter in (";", "|"):
        if mostly(re.escape(delimiter)):
            return delimiter
    if mostly(r"[^,\s]\s*\t\s*[^,\s]"):
        return "\t"
    # In "1,5 2,5" the commas are decimal, and in "1, 5, 2" or "1,5,2" they are not.
    if decimal_commas or (mostly(r"[0-9]\s+[-+]?[0-9]") and not mostly(r",\s|,[^\s,]*,")):
        return None
    return "," if mostly(",") else None


def _split(path: Path, number: int, line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^\s;]+', line)]
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise ReadError(path, str(error), number) from None
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _decimal_mark(path: Path, table: list[tuple[int, list[str]]], delimiter: str | None) -> str:
    """The mark under which the numbers make sense. If both do, and differ, that is an error."""
    evidence: dict[str, tuple[int, str]] = {}
    doubtful = None
    for line, cells in table:
        for cell in cells:
            if _THOUSANDS(cell):
                # A dot is decimal unless semicolons hint at a locale that groups with it.
                if "," in cell or delimiter == ";":
                    doubtful = doubtful or (line, cell)
            elif cell.endswith(","):  # punctuation in a title
                continue
            elif "," in cell or ("." in cell and "." not in evidence):
                for mark in ".,":
                    if mark in cell and _number(cell, mark) is not None:
                        evidence.setdefault(mark, (line, cell))
                    elif cell.count(mark) > 1 and _GROUPED[other := ".,".replace(mark, "")](cell):
                        evidence.setdefault(other, (line, cell))
    if len(evidence) == 2:
        (_, first), (line, second) = sorted(evidence.values())
        raise ReadError(path, f"{second!r} and {first!r} use different decimal marks", line)
    if evidence.keys() == {","} and delimiter != ";":
        doubtful = next(
            ((i, c) for i, cells in table for c in cells if "." in c and _THOUSANDS(c)), None
        )
    elif evidence:
        doubtful = None
    if doubtful:
        line, cell = doubtful
        cause = f"{cell!r} may be a decimal or thousands; say which with --decimal . or --decimal ,"
        raise ReadError(path, cause, line)
    return next(iter(evidence), ".")


def _number(cell: str, mark: str) -> float | None:
    if _GROUPED[mark](cell):
        cell = re.sub(rf"[^-+0-9{mark}]", "", cell)
    elif mark == "," and "." in cell:
        return None
    cell = cell.replace(mark, ".")
    return to_float(cell) if is_number(cell) else None
