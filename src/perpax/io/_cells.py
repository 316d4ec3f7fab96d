"""Splitting the lines of a table into cells, and reading their numbers the way they were meant."""

from __future__ import annotations

import contextlib
import csv
import math
import re
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

from perpax.io._errors import ReadError
from perpax.io._text import is_number, to_float

Lines: TypeAlias = Iterable[tuple[int, str]]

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


class Row(NamedTuple):
    line: int
    cells: list[str]  # without the empty ones at the end
    numbers: list[float | None]  # None for a cell that is not a number
    span: int  # with them


class Dialect(NamedTuple):
    delimiter: str | None  # None is white space
    mark: str = "."
    margin: int = 0  # empty columns on the left
    blanks: tuple[
        tuple[int, float], ...
    ] = ()  # the columns of bounds, and what a blank means there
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
        """Those that are not empty."""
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
            rows += [Row(number, cells, parse(cells, self.mark), span)] * bool(cells)
        return rows


def plain(name: str) -> str:
    """Without case, or a unit such as (kN), [m] or / s."""
    return re.split(r"(?<=\w) *[(\[/]", name.lower(), maxsplit=1)[0].strip(" '")


def find_delimiter(lines: list[str], decimal_commas: bool) -> str | None:
    """What separates the cells of most lines."""
    sample = [re.sub(r"\s#\s.*", "", line[:2000]) for line in lines if re.search("[0-9]", line)]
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
    # Dots are decimal unless a comma is, or semicolons hint at a locale that groups with them.
    sign, dots_tell = '"' if delimiter == "," else ",", delimiter == ";"
    for number, line in lines:
        if evidence and number > least:
            break
        early = number <= least and len(line) < 2000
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
    # With semicolons a dot may group, and needs evidence. Without them it may not.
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
