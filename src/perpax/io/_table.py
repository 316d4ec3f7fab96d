"""Deciding which columns of a table are M, q, w and the bounds.

A column is what its name says. If no name says otherwise, q is the last column and the others are
M. If the names suggest any other layout, the table is refused.
"""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np

from perpax._arrays.kinds import Array
from perpax.io._cells import Lines, Row, plain
from perpax.io._contents import Contents, Unused
from perpax.io._errors import ReadError
from perpax.io._grid import Grid, counts, read_grid

_SHOWN = 6  # how many names or line numbers a message lists
_COLUMNS = {
    "q": "q",
    "rhs": "q",
    "w": "w",
    "lower": "lower",
    "lb": "lower",
    "upper": "upper",
    "ub": "upper",
}
_INDEX = re.compile(
    r"|#|i|id|idx|index|level_0|row|rows|n|no|nr|node|name|label|key|unnamed: \d+(\.\d+)?|\.\.\.1"
).fullmatch
_PROSE = re.compile(
    r"and|with|the|is|are|of|in|for|then|last|first|columns?|matrix|vector|problem|.*[:=|]"
).fullmatch


def _is_name(cell: str) -> bool:
    return plain(cell) in _COLUMNS or bool(_INDEX(cell.lower()))


class _Table:
    """A grid with a name for each column, which is empty if there is none."""

    def __init__(self, path: object, grid: Grid) -> None:
        self.path, self.grid, self.values, self.labels = path, grid, grid.values, grid.labels
        width = grid.values.shape[1]
        self.remarks = [f"scaled by {grid.factor:g}"] if grid.factor != 1 else []
        comments = [row for row in grid.comments if not any(_PROSE(c.lower()) for c in row.cells)]
        fitting = {
            row.line: names for row in grid.headings + comments if (names := self._names(row))
        }
        telling = {
            line: roles
            for line, names in fitting.items()
            if any(roles := [_COLUMNS.get(plain(n)) for n in names])
        }
        if len(set(map(tuple, telling.values()))) > 1:
            raise ReadError(path, "has two headers that disagree", max(telling))
        # A comment is the header only if it names an argument or numbers the columns.
        headers = [
            line
            for line, names in fitting.items()
            if line not in grid.notes or _series(names[1:]) or _series(names[:-1])
        ]
        numbered = [line for line in headers if _series(fitting[line][1:])]
        self.line = max(telling or numbered or headers, default=0)
        self.names = fitting.get(self.line, [""] * width)
        for name in map(plain, self.names):
            if name.startswith("-") and name.lstrip("- ") in _COLUMNS:
                raise ReadError(path, f"has a column {name}; give it without the minus", self.line)
        for row in () if telling else grid.headings + grid.comments:
            words = [plain(cell).strip("[]") for cell in row.cells if cell]
            if (
                width > 1
                and len(words) > 1
                and words[0] == "q"
                and not {"is", "=", "last"} & {*words}
            ):
                raise ReadError(
                    path, f"starts with q, but is not a header of {width} columns", row.line
                )

    def _names(self, row: Row) -> list[str] | None:
        """The row's names for the columns of numbers, if it has the right number of them."""
        width, labelled = self.values.shape[1], self.labels is not None
        for size in (width + labelled, width):
            if len(row.cells) <= size <= row.span:
                return (row.cells + [""] * size)[size - width : size]
        as_r_writes = len(row.cells) == width - 1 > 1 and row.line not in self.grid.notes
        return ["row", *row.cells] if as_r_writes else None

    def drop_numbering(self, fits: Callable[[int, int], bool], surely: bool = True) -> None:
        """Take out a first row of column numbers, and first columns of row numbers."""
        height, width = self.values.shape
        first = self.grid.first
        numbering = (
            not self.line and self.labels is None and first.cells == [*map(str, range(width))]
        )
        one_too_many = numbering and not fits(height, width) and fits(height - 1, width)
        # A small square table could be M alone, unless only its first row holds whole numbers.
        if one_too_many and (surely or width > 3 or _has_fractions(self.values)):
            self.values, self.line = self.values[1:], first.line
            self.names = first.cells
        while self.values.shape[1] > 1 and self._starts_with_index(fits):
            self.labels = self.labels or [f"{value:g}" for value in self.values[:, 0]]
            self.values, self.names = self.values[:, 1:], self.names[1:]

    def _starts_with_index(self, fits: Callable[[int, int], bool]) -> bool:
        (height, width), column, (name, *others) = self.values.shape, self.values[:, 0], self.names
        if plain(name) in _COLUMNS:
            return False
        whole = not _has_fractions(column) and len(set(column)) == height
        if self.line and _INDEX(name.lower()) and (name or all(others)):
            unnamed = not name or name.lower().startswith("unnamed")
            return counts(column) or (whole and (unnamed or fits(height, width - 1)))
        return fits(height, width - 1) and (height > 2 or bool(self.line)) and counts(column)

    def matrix(self, columns: list[int]) -> list[int] | slice:
        """The order of the rows that matches these columns, which are those of M."""
        names, labels = [self.names[j] for j in columns], self.labels or []
        if labels and len(set(names)) == len(names) and set(labels) == set(names):
            self.labels = names
            if labels != names:
                self.remarks.append("rows put in the order of the columns")
                place = {label: i for i, label in enumerate(labels)}
                return [place[name] for name in names]
        elif (of_columns := disorder(names)) != (of_rows := disorder(labels)):
            what, shown = ("columns", names) if of_columns else ("rows", labels)
            cause = f"the {what} {', '.join(shown[:_SHOWN])} are out of order; sort or rename them"
            raise ReadError(
                self.path, cause, self.line if of_columns or not of_rows else self.grid.first.line
            )
        elif any(
            label in set(names) - {"", name}
            for label, name in zip(labels[:99], names, strict=False)
            if not label.isdecimal()
        ):
            raise ReadError(self.path, "some rows have the names of other columns", self.line)
        return slice(None)

    def require(self, fits: bool, wanted: str, extra: int) -> None:
        if not fits:
            height, width = self.values.shape
            found = f"found {height} rows of {width}, from line {self.grid.first.line}"
            hint = "is it truncated?" if width > height + extra else "is a column, or q, missing?"
            raise ReadError(self.path, f"{wanted}; {found}; {hint}", self.grid.last_line)

    def contents(self, arrays: dict[str, Array]) -> Contents:
        lines = sorted({*self.grid.notes, *(row.line for row in self.grid.headings)} - {self.line})
        shown = ", ".join(map(str, lines[:_SHOWN]))
        if len(lines) > _SHOWN:
            shown += f" and {len(lines) - _SHOWN} more"
        unused = [Unused(f"{'lines' if len(lines) > 1 else 'line'} {shown}")] if lines else []
        unused += [Unused(f"the column {name}") for name in self.grid.columns_of_notes]
        return Contents(arrays, unused, remarks=self.remarks, labels=self.labels)


def _series(names: list[str]) -> list[int] | None:
    """The numbers in names such as x1, x2, x3, if they count from 0 or 1 in some order."""
    found = [re.fullmatch(r"(\D*)([0-9]{1,9})\D*", name) for name in names]
    numbers = [int(match[2]) for match in found if match]
    alike = len(numbers) == len(names) and len({match[1] for match in found if match}) == 1
    return numbers if alike and counts(sorted(numbers)) else None


def disorder(names: list[str]) -> list[int] | None:
    """Where numbered names belong, if they are out of order."""
    numbers = _series(names)
    return None if not numbers or counts(numbers) else np.argsort(numbers).tolist()


def read_problem(path: object, read: Callable[[], Lines], decimal: str | None) -> Contents:
    """[M | q]. Columns headed q, w, lower or upper may stand anywhere."""
    table = _Table(path, read_grid(path, read, decimal, _is_name))
    extra = len({"q", *_roles(table)})
    table.drop_numbering(lambda height, width: width == height + extra, surely=False)
    height, width = table.values.shape
    table.require(width == height + extra, f"[M | q] needs n rows of n + {extra} numbers", extra)
    columns = _roles(table)
    others = sorted(set(range(width)) - set(columns.values()))
    if "q" not in columns:
        names = [table.names[j] for j in others]
        named_as_rows = [name not in set(table.labels or ()) for name in names[-1:] + names[:1]]
        if (
            height > 1 and _series(names[1:]) and not _series(names[:-1]) and not _series(names)
        ) or (all(names) and named_as_rows == [False, True] and not names[-1].isdecimal()):
            cause = f"no column is headed q, and the last, {names[-1]}, looks like one of M's"
            raise ReadError(
                path,
                f"{cause}; if {names[0] or 'the first'} is q, name it so, and if not, q is missing",
                table.line,
            )
        columns["q"] = others.pop()
        if names[-1].strip("0123456789"):
            table.remarks.append(f"q from the last column, {names[-1]}")
    values = table.values[table.matrix(others)]
    return table.contents(
        {"M": values.take(others, axis=1), **{k: values[:, j].copy() for k, j in columns.items()}}
    )


def _roles(table: _Table) -> dict[str, int]:
    roles = [(_COLUMNS.get(plain(name)), j) for j, name in enumerate(table.names)]
    found = {role: j for role, j in roles if role}
    if len(found) < sum(role is not None for role, _ in roles):
        raise ReadError(table.path, "the header names a column twice", table.line)
    return found


def read_matrix(path: object, read: Callable[[], Lines], decimal: str | None) -> Contents:
    table = _Table(path, read_grid(path, read, decimal, _is_name))
    table.drop_numbering(lambda height, width: width == height)
    height, width = table.values.shape
    table.require(height == width, "M needs n rows of n numbers", 0)
    return table.contents({"M": table.values[table.matrix(list(range(width)))]})


def read_vectors(path: object, read: Callable[[], Lines], decimal: str | None, n: int) -> Contents:
    """q as a row or a column. Named columns may add w and bounds."""
    try:
        return _vectors(_Table(path, read_grid(path, read, decimal, _is_name, n)), n)
    except ReadError as error:
        try:  # "1,5" on a line of its own is one number
            return _vectors(_Table(path, read_grid(path, read, decimal, _is_name, n, True)), n)
        except ReadError:
            raise error from None


def _vectors(table: _Table, n: int) -> Contents:
    grid, count = table.grid, len({"q", *_roles(table)})
    if not table.line and grid.values.shape == (n, 2) and n > 2 and counts(grid.values[:, 0]):
        # "0,5", "1,5" could be labelled rows or decimal commas, unless something else tells.
        second = grid.values[:, 1]
        if not (_has_fractions(second) or (second < 0).any() or "." in grid.first.cells[1]):
            raise ReadError(
                table.path, "this may be q with row numbers or with decimal commas; add a header"
            )
    table.drop_numbering(lambda *shape: shape in ((n, count), (1, n)))
    columns, values = _roles(table), table.values
    if values.shape == (n, count):
        columns.setdefault("q", next((j for j in range(count) if j not in columns.values()), 0))
        return table.contents({name: values[:, j] for name, j in columns.items()})
    if values.shape != (1, n) or count > 1:
        rows, columns = values.shape
        cause = f"q needs a row or a column of {n} numbers; found {rows} rows of {columns}"
        raise ReadError(table.path, cause, grid.last_line)
    table.labels = table.names if all(table.names) else None
    return table.contents({"q": values[0]})


def _has_fractions(values: Array) -> bool:
    return bool((values != values.round()).any())
