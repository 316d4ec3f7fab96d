"""Finding the block of numbers in a text table, with the lines above it and the labels beside it.

The first lines decide how the table is written. The rest is read in batches, by NumPy where a batch
is clean, so time and memory grow with the numbers and nothing else.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from perpax._arrays.kinds import Array
from perpax.io._cells import (
    NO_BOUND,
    Dialect,
    Lines,
    Row,
    find_delimiter,
    find_mark,
    is_comment,
    plain,
)
from perpax.io._errors import MAX_ENTRIES, ReadError
from perpax.io._text import NUMBER, to_float

_LOOKS_NUMERIC = re.compile(r"[-+(]?[.,]?[0-9][0-9.,eEdD+\-%/) ]*|#.*[!?A]").fullmatch
_FACTOR = re.compile(
    rf"\s*(?:({NUMBER})\s*[*x×]|common scale factor is ({NUMBER}))\s*", re.IGNORECASE
).fullmatch
_NOTES = re.compile(r"(note|comment|remark|description)s?").fullmatch
_ONLY_NUMBERS = re.compile(r"[-+0-9.,;eE\s]+").fullmatch
_HEAD, _TYPICAL_LINES = 2**15, 200  # the first in characters
_BATCH_CELLS, _BATCH_LINES = 2**14, 2**10


class Grid(NamedTuple):
    values: Array
    labels: list[str] | None  # a first column of text
    headings: list[Row]  # the lines above the numbers
    comments: list[Row]  # those of them that are comments, split as if they were not
    notes: list[int]  # the other lines that were skipped
    first: Row  # of the numbers
    last_line: int
    factor: float  # what MATLAB printed above the numbers; they have been multiplied by it
    columns_of_notes: list[str]  # the names of those that were skipped


def read_grid(
    path: object,
    read: Callable[[], Lines],
    decimal: str | None,
    is_name: Callable[[str], bool],
    length: int | None = None,
    one_column: bool = False,
) -> Grid:
    """A table that is about square, or one vector of a known `length`.

    `read` gives the lines anew each time. `is_name` knows the words that may stand among column
    numbers in a header. `one_column` says that a comma splits no cells.
    """
    all_lines = iter(read())
    stream = ((number, line) for number, line in all_lines if line.strip())
    head = _take(stream, _HEAD)
    head += (more := list(itertools.islice(stream, 3)))
    whole = not more
    comments = [(number, line) for number, line in head if is_comment(line)]
    head = [(number, line) for number, line in head if not is_comment(line)]
    while not whole and len(head) < 3 and (more := _take(stream, _HEAD)):  # a long preamble
        comments += [(number, line) for number, line in more if is_comment(line)]
        head += [(number, line) for number, line in more if not is_comment(line)]
    factors = {n: to_float(m[1] or m[2]) for n, line in head[:50] if (m := _FACTOR(line[:99]))}
    head = [(number, line) for number, line in head if number not in factors]
    declared = head and re.fullmatch(r'"?sep=(.)"?', head[0][1].strip(" "), re.IGNORECASE)
    head = head[1:] if declared else head
    # Titles are few and short, so the end of the head shows what the table is like.
    typical = len(head) if whole else len(_take(reversed(head), _HEAD // 2))
    lines = [line for _, line in head[-min(typical, _TYPICAL_LINES) :]]
    delimiter = declared[1] if declared else find_delimiter(lines, decimal == "," or one_column)
    for number, line in head if length is None else ():
        side = (
            line.count(delimiter) if delimiter else len(line.split(None, MAX_ENTRIES // 999))
        ) - 5
        if side > 0 and side**2 > MAX_ENTRIES:
            raise ReadError(
                path,
                f"is a row of over {side:,} cells; "
                f"the limit is {MAX_ENTRIES:,} entries, or n = {math.isqrt(MAX_ENTRIES):,}",
                number,
            )
    dialect = Dialect(
        delimiter, decimal or find_mark(path, read(), delimiter, head[-1][0] if head else 0)
    )
    of_notes = _columns_of_notes(path, dialect, head)
    dialect = dialect._replace(notes=tuple(of_notes))
    names = (pair for line in head[:10] for pair in enumerate(dialect.cells(path, *line)))
    bounds = [(j, NO_BOUND[word]) for j, name in names if (word := plain(name)) in NO_BOUND]
    dialect = dialect._replace(blanks=tuple(bounds))
    rows = dialect.rows(path, head)
    margin = min((next(j for j, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    rows = [Row(r.line, r.cells[margin:], r.numbers[margin:], r.span - margin) for r in rows]

    body = _Body(path, dialect._replace(margin=margin), rows[-typical:])
    first = next(
        (i for i, row in enumerate(rows[: body.end(rows)]) if not body.is_heading(row, is_name)),
        body.end(rows) - 1,
    )
    if len(factors) > 1 or any(number > rows[first].line for number in factors):
        raise ReadError(path, "has a scale factor that is not above all the numbers", max(factors))
    body.add(rows[first:])
    most = body.width + 2 if length is None else length + 2
    size = min(_BATCH_CELLS // body.width + 1, _BATCH_LINES)
    while body.height <= most and (batch := list(itertools.islice(all_lines, size))):
        body.add_lines(batch)
    if body.height > most and next(stream, None):
        raise ReadError(
            path, f"has over {most} rows of {body.width} cells, which is too many", body.last_line
        )

    above = [
        (number, line.lstrip("#%/ \t")) for number, line in comments if number < rows[first].line
    ]
    above_rows = [
        row
        for pair in above[-20:]
        for row in Dialect(find_delimiter([pair[1] + " 0"], False)).rows(path, [pair])
    ]
    notes = [number for number, _ in comments] + body.notes
    factor, values = math.prod(factors.values()), np.concatenate(body.blocks)
    values *= factor
    return Grid(
        values,
        body.labels,
        rows[:first],
        above_rows,
        notes,
        rows[first],
        body.last_line,
        factor,
        [*of_notes.values()],
    )


def _columns_of_notes(
    path: object, dialect: Dialect, head: list[tuple[int, str]]
) -> dict[int, str]:
    """Those after the first that are headed as notes, and do not hold only numbers."""
    found = {}
    for k, line in enumerate(head[:10] if dialect.delimiter else ()):
        for j, name in enumerate(dialect.cells(path, *line)):
            if j and _NOTES(plain(name)):
                below = dialect.rows(path, head[k + 1 :])
                if any(row.numbers[j : j + 1] in ([], [None]) for row in below):
                    found[j] = name
    return found


def _take(lines: Lines, characters: int) -> list[tuple[int, str]]:
    """So many characters, or fewer once enough lines in a row hold only numbers."""
    taken, run = [], 0
    for pair in lines:
        taken.append(pair)
        run = run + 1 if _ONLY_NUMBERS(pair[1][:99]) else 0
        if (characters := characters - len(pair[1])) < 0 or run >= _TYPICAL_LINES:
            break
    return taken


def counts(numbers: Sequence[float | None] | Array) -> bool:
    """Whether these are 0, 1, 2, … or 1, 2, 3, …, as automatic labels are."""
    return any(list(numbers) == list(range(i, i + len(numbers))) for i in (0, 1))


def _has_number(row: Row) -> bool:
    return any(number is not None for number in row.numbers)


def _is_note(row: Row) -> bool:
    return not _has_number(row) and not any(map(_LOOKS_NUMERIC, row.cells))


class _Body:
    """Collects rows that are all as wide as most of the `sample`."""

    def __init__(self, path: object, dialect: Dialect, sample: list[Row]) -> None:
        self.path, self.dialect = path, dialect
        numeric = [row for row in sample if _has_number(row)] or sample[: self.end(sample)]
        widths = Counter(len(row.cells) for row in reversed(numeric))
        self.width = widths.most_common(1)[0][0]
        labelled = 2 * sum(row.numbers[0] is None for row in numeric) > len(numeric)
        self.labels: list[str] | None = [] if labelled and len(numeric[-1].cells) > 1 else None
        self.blocks: list[Array] = []
        self.notes: list[int] = []
        self.height = self.last_line = 0
        self._below: Row | None = None  # the first note, after which no number may come

    def end(self, rows: list[Row]) -> int:
        """Where the notes below the numbers begin."""
        end = next((i for i in range(len(rows), 0, -1) if not _is_note(rows[i - 1])), 0)
        if not end:
            raise ReadError(self.path, "holds no numbers")
        return end

    def is_heading(self, row: Row, is_name: Callable[[str], bool]) -> bool:
        numbers = [number for number in row.numbers if number is not None]
        text = [cell for cell, number in zip(row.cells, row.numbers, strict=True) if number is None]
        damaged = [cell for cell in text if _LOOKS_NUMERIC(cell)]
        # Among words, "7," is punctuation and not a damaged number.
        if damaged == text or any(cell[-1] != "," for cell in damaged):
            return False
        whole = all(cell.isdecimal() for cell in row.cells if cell not in text)
        numbered = whole and counts(sorted(numbers)) and all(map(is_name, text))
        cells, width = len(row.cells), self.width
        title = cells != width and (len(numbers) <= len(text) or cells < width - 1)
        return not numbers or numbered or title or 2 * len(numbers) < len(text)

    def add(self, rows: list[Row]) -> None:
        values = []
        for row in rows:
            if _is_note(row):
                self._below = self._below or row
                self.notes.append(row.line)
            else:
                values.append(self._checked(self._below or row))
                self.last_line = row.line
        self._store(np.array(values, float).reshape(-1, self.width - (self.labels is not None)))

    def add_lines(self, lines: list[tuple[int, str]]) -> None:
        """By NumPy if it can take every line, and otherwise cell by cell, which finds the fault."""
        delimiter, mark, margin, _, of_notes = self.dialect
        ends, labels = f" {delimiter}" if delimiter else None, []
        texts = [line.rstrip(ends) for _, line in lines]
        if not all(texts):
            lines = [pair for pair in lines if pair[1].strip()]
            texts = [line.rstrip(ends) for _, line in lines]
        with contextlib.suppress(ValueError):
            if self.labels is not None:
                parts = (text.split(delimiter, 1) for text in texts)
                labels, texts = map(list, zip(*parts, strict=True))
            suspect = any(
                is_comment(label) or _LOOKS_NUMERIC(label.strip('" ')) for label in labels
            )
            if not (
                suspect
                or not texts
                or margin
                or of_notes
                or self._below
                or not all(texts)
                or (mark == "," and "." in "".join(texts))
            ):
                texts = texts if mark == "." else [text.replace(",", ".") for text in texts]
                values = np.loadtxt(
                    texts, delimiter=delimiter, comments=None, quotechar='"', ndmin=2
                )
                if (
                    values.shape == (len(lines), self.width - bool(labels))
                    and not np.isnan(values).any()
                ):
                    self.last_line = lines[-1][0]
                    if self.labels is not None:
                        self.labels += [label.strip().strip('"') for label in labels]
                    return self._store(values)
        self.notes += [number for number, line in lines if is_comment(line)]
        self.add(self.dialect.rows(self.path, [pair for pair in lines if not is_comment(pair[1])]))

    def _store(self, values: Array) -> None:
        self.blocks.append(values)
        self.height += len(values)

    def _checked(self, row: Row) -> list[Any]:
        start, label = int(self.labels is not None), row.cells[0]
        if start and _LOOKS_NUMERIC(label) and not re.fullmatch(r"\d+[.)]", label):
            raise ReadError(self.path, f"{label!r} is neither a label nor a number here", row.line)
        for j, number in enumerate(row.numbers[start:], start):
            if number is None or number != number:
                cause = f"is {row.cells[j][:40]!r}, not a number" if row.cells[j] else "is empty"
                raise ReadError(self.path, f"column {j + 1} {cause}", row.line)
        if len(row.cells) != self.width or _is_note(row):
            cause = (
                f"has {len(row.cells)} cells where other rows have {self.width}: "
                "ragged or truncated"
            )
            advice = ". If it holds n or q, note that q goes in a last column or a second file"
            raise ReadError(
                self.path, cause + advice * (min(len(row.cells), self.width) == 1), row.line
            )
        if self.labels is not None:
            self.labels.append(label)
        return row.numbers[start:]
