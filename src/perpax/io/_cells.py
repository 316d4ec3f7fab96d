"""Splitting the lines of a table into cells, and finding its delimiter and its decimal mark."""

from __future__ import annotations

import contextlib
import csv
import math
import re
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

from perpax.io._errors import ReadError
from perpax.io._text import is_number, to_float

Line: TypeAlias = tuple[int, str]  # its number, and its text
Lines: TypeAlias = Iterable[Line]

NO_BOUND = {"lower": -math.inf, "lb": -math.inf, "upper": math.inf, "ub": math.inf}

_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}").fullmatch
_GROUPED = {
    mark: re.compile(
        rf"[-+]?[1-9][0-9]{{0,2}}(?:[{groups}][0-9]{{3}})+(?:[{mark}][0-9]*)?"
    ).fullmatch
    for mark, groups in ((".", ", '’"), (",", ". '’"))
}
_FRACTION = re.compile(r"([-+]?[0-9]{1,30}) ?/ ?([1-9][0-9]{0,30})").fullmatch
is_comment = re.compile(r"\s*(#(?![A-Z/0]+[!?](?:[,;\t ]|$)|N/A|[,;\t])|%|//)").match


_SAMPLED_CHARACTERS = 2000  # of a line, which show its delimiter and its decimal mark


class Row(NamedTuple):
    line: int
    cells: list[str]  # without the empty ones at the end
    numbers: list[float | None]  # None for a cell that is not a number
    span: int  # the number of cells, including those empty ones


class Dialect(NamedTuple):
    delimiter: str | None  # None is white space
    mark: str = "."
    margin: int = 0  # empty columns on the left
    # The columns of bounds, each with the value that an empty cell has in it.
    blanks: tuple[tuple[int, float], ...] = ()
    notes: tuple[int, ...] = ()  # the columns that are left out

    def cells(self, path: object, number: int, line: str) -> list[str]:
        line = re.sub(r"\s#\s.*", "", line) if "#" in line else line
        if self.delimiter is None:
            return [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^\s;]+', line)]
        try:
            cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True), [])
        except (csv.Error, ValueError) as error:
            raise ReadError(path, str(error), number) from None
        return [cell.strip() for j, cell in enumerate(cells) if j not in self.notes]

    def rows(self, path: object, lines: Lines) -> list[Row]:
        """The rows of those lines that are not empty."""
        rows = []
        for number, line in lines:
            cells = self.cells(path, number, line)
            for j, meaning in self.blanks:
                if cells[j : j + 1] == [""] and any(v is not None for v in parse(cells, self.mark)):
                    cells[j] = str(meaning)
            cells = cells if any(cells[: self.margin]) else cells[self.margin :]
            span = len(cells)
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append(Row(number, cells, parse(cells, self.mark), span))
        return rows


def plain(name: str) -> str:
    """A column's name in lower case, and without a unit such as (kN), [m] or / s."""
    return re.split(r"(?<=\w) *[(\[/]", name.lower(), maxsplit=1)[0].strip(" '")


def find_delimiter(lines: list[str], decimal_commas: bool) -> str | None:
    """What separates the cells of most lines."""
    sample = [
        re.sub(r"\s#\s.*", "", line[:_SAMPLED_CHARACTERS])
        for line in lines
        if re.search("[0-9]", line)
    ]
    bare = [re.sub(r'"[^"]*"', "0", line).strip().strip(";").strip() for line in sample]

    def mostly(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in bare) > len(bare)

    for delimiter in (";", "|"):
        if mostly(re.escape(delimiter)):
            return delimiter
    if mostly(r"[^,\s] *\t\s*[^,\s]"):
        return "\t"
    # In "1,5 2,5" the commas are decimal, and in "1, 5, 2" or "1,5,2" they are not.
    if decimal_commas or (mostly(r"[0-9]\s+[-+]?[0-9]") and not mostly(r",\s|,[^\s,]*,")):
        return None
    return "," if mostly(",") else None


def find_mark(path: object, lines: Lines, delimiter: str | None, least: int) -> str:
    """The decimal mark under which the numbers make sense. If both do, and differ, it is an error.

    The search ends at the first evidence after line `least`.
    """
    evidence: dict[str, tuple[int, str]] = {}
    doubtful: dict[str, tuple[int, str]] = {}
    # A dot is a decimal mark, unless the table has decimal commas. Semicolons suggest that it may.
    sign, dots_tell = '"' if delimiter == "," else ",", delimiter == ";"
    for number, line in lines:
        if evidence and number > least:
            break
        early = number <= least and len(line) < _SAMPLED_CHARACTERS
        tells = early or sign in line or (dots_tell and "." in line)
        if not tells or is_comment(line):
            continue
        for cell in Dialect(delimiter).cells(path, number, line):
            if _THOUSANDS(cell):
                doubtful.setdefault("," if "," in cell else ".", (number, cell))
            elif not cell.endswith(",") and ("," in cell or ("." in cell and "." not in evidence)):
                for mark, other in (".,", ",."):
                    if mark in cell and _number(cell, mark) is not None:
                        evidence.setdefault(mark, (number, cell))
                    elif cell.count(mark) > 1 and _GROUPED[other](cell):
                        evidence.setdefault(other, (number, cell))
    if len(evidence) == 2:
        (_, first), (number, second) = sorted(evidence.values())
        raise ReadError(path, f"{second!r} and {first!r} use different decimal marks", number)
    # A cell such as 1.234 is ambiguous in a table with semicolons, unless other cells show the
    # mark.
    if "." in evidence or (delimiter == ";") == bool(evidence):
        doubtful.pop(".", None)
    if evidence:
        doubtful.pop(",", None)
    if doubtful:
        number, cell = min(doubtful.values())
        cause = f"{cell!r} may be a decimal or thousands; say which with --decimal . or --decimal ,"
        raise ReadError(path, cause, number)
    return next(iter(evidence), ".")


def parse(cells: list[str], mark: str) -> list[float | None]:
    whole = "".join(cells)
    if mark == "." and whole.isascii() and "_" not in whole:
        with contextlib.suppress(ValueError):
            return list(map(float, cells))
    return [_number(cell, mark) for cell in cells]


def _number(cell: str, mark: str) -> float | None:
    if fraction := _FRACTION(cell):
        return int(fraction[1]) / int(fraction[2])
    if _GROUPED[mark](cell):
        cell = re.sub(rf"[^-+0-9{mark}]", "", cell)
    elif mark == "," and "." in cell:
        return None
    cell = cell.replace(mark, ".")
    return to_float(cell) if is_number(cell) else None
