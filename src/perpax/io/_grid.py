"""Finding the block of numbers in a text table, with the lines above it and the labels beside it.

The first lines, called the head, decide how the table is written. The rest is read in batches, by
NumPy where a batch holds only numbers. So time and memory grow only with the number of entries.
"""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from perpax._arrays.kinds import Array
from perpax.io._cells import (
    NO_BOUND,
    Dialect,
    Line,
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
_HEAD = 2**15  # the characters of the head
_TYPICAL_LINES = 200  # this many lines of numbers show how a table is written
_LEAST_HEAD_LINES = 3  # that are not comments, however long they are
# How many of the first lines are searched for column names, and for MATLAB's scale factor; and how
# many of the comments just above the numbers may be a header.
_NAME_LINES, _FACTOR_LINES, _HEADER_COMMENTS = 10, 50, 20
_START_OF_LINE = 99  # characters; a pattern is matched only against these, as a line may be huge
_MOST_EXTRA_COLUMNS = 5  # beside M: labels, q, w and two bounds
_MOST_EXTRA_ROWS = 2  # beside those of the problem, such as one of column numbers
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
    head = _read_head(_not_blank(all_lines))
    delimiter = head.delimiter or find_delimiter(head.sample(), decimal == "," or one_column)
    if length is None:
        _check_width(path, head.lines, delimiter)
    mark = decimal or find_mark(path, read(), delimiter, head.lines[-1][0] if head.lines else 0)
    dialect, of_notes = _with_special_columns(path, Dialect(delimiter, mark), head.lines)
    rows, margin = _without_margin(dialect.rows(path, head.lines))

    body = _Body(path, dialect._replace(margin=margin), rows[-head.typical :])
    first = body.first_row(rows, is_name)
    if len(head.factors) > 1 or any(number > rows[first].line for number in head.factors):
        cause = "has a scale factor that is not above all the numbers"
        raise ReadError(path, cause, max(head.factors))
    body.add(rows[first:])
    body.add_rest(all_lines, (body.width if length is None else length) + _MOST_EXTRA_ROWS)

    factor, values = math.prod(head.factors.values()), np.concatenate(body.blocks)
    values *= factor
    return Grid(
        values=values,
        labels=body.labels,
        headings=rows[:first],
        comments=_comments_as_rows(path, head.comments, above=rows[first].line),
        notes=[number for number, _ in head.comments] + body.notes,
        first=rows[first],
        last_line=body.last_line,
        factor=factor,
        columns_of_notes=of_notes,
    )


class _Head(NamedTuple):
    lines: list[Line]  # without the three kinds that follow
    comments: list[Line]
    factors: dict[int, float]  # MATLAB's common scale factors, by their lines
    delimiter: str | None  # if the file declares it with `sep=`, as Excel does
    typical: int  # how many of the last lines show what the table is like

    def sample(self) -> list[str]:
        return [text for _, text in self.lines[-min(self.typical, _TYPICAL_LINES) :]]


def _not_blank(lines: Iterator[Line]) -> Iterator[Line]:
    return ((number, text) for number, text in lines if text.strip())


def _read_head(stream: Iterator[Line]) -> _Head:
    taken = _take(stream, _HEAD)
    taken += (more := list(itertools.islice(stream, _LEAST_HEAD_LINES)))
    is_whole_file = not more
    comments = [line for line in taken if is_comment(line[1])]
    lines = [line for line in taken if not is_comment(line[1])]
    while not is_whole_file and len(lines) < _LEAST_HEAD_LINES and (more := _take(stream, _HEAD)):
        comments += [line for line in more if is_comment(line[1])]
        lines += [line for line in more if not is_comment(line[1])]

    matches = {number: _FACTOR(text[:_START_OF_LINE]) for number, text in lines[:_FACTOR_LINES]}
    factors = {number: to_float(m[1] or m[2]) for number, m in matches.items() if m}
    lines = [line for line in lines if line[0] not in factors]
    declared = lines and re.fullmatch(r'"?sep=(.)"?', lines[0][1].strip(" "), re.IGNORECASE)
    lines = lines[1:] if declared else lines
    # Titles are few and short, so the second half of the head holds none.
    typical = len(lines) if is_whole_file else len(_take(reversed(lines), _HEAD // 2))
    return _Head(lines, comments, factors, declared[1] if declared else None, typical)


def _check_width(path: object, lines: list[Line], delimiter: str | None) -> None:
    """Refuse a table whose rows are too long for a matrix, before they are split into cells."""
    largest = math.isqrt(MAX_ENTRIES)
    for number, text in lines:
        cells = text.count(delimiter) if delimiter else len(text.split(None, 2 * largest))
        if (side := cells - _MOST_EXTRA_COLUMNS) > largest:
            limit = f"the limit is {MAX_ENTRIES:,} entries, or n = {largest:,}"
            raise ReadError(path, f"is a row of over {side:,} cells; {limit}", number)


def _with_special_columns(
    path: object, dialect: Dialect, lines: list[Line]
) -> tuple[Dialect, list[str]]:
    """The dialect with its columns of notes and of bounds; and the names of the former."""
    of_notes = _columns_of_notes(path, dialect, lines)
    dialect = dialect._replace(notes=tuple(of_notes))
    names = (pair for line in lines[:_NAME_LINES] for pair in enumerate(dialect.cells(path, *line)))
    bounds = [(j, NO_BOUND[word]) for j, name in names if (word := plain(name)) in NO_BOUND]
    return dialect._replace(blanks=tuple(bounds)), list(of_notes.values())


def _without_margin(rows: list[Row]) -> tuple[list[Row], int]:
    """The rows without the columns on the left that are empty in all of them, and their number."""
    margin = min((next(j for j, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    rows = [Row(r.line, r.cells[margin:], r.numbers[margin:], r.span - margin) for r in rows]
    return rows, margin


def _comments_as_rows(path: object, comments: list[Line], above: int) -> list[Row]:
    """The last comments above a line, split into cells. NumPy writes a header as a comment."""
    texts = [(number, text.lstrip("#%/ \t")) for number, text in comments if number < above]
    rows = []
    for number, text in texts[-_HEADER_COMMENTS:]:
        delimiter = find_delimiter([text + " 0"], False)  # it looks only at lines with a digit
        rows += Dialect(delimiter).rows(path, [(number, text)])
    return rows


def _columns_of_notes(path: object, dialect: Dialect, head: list[Line]) -> dict[int, str]:
    """The columns after the first that are headed as notes and do not hold only numbers, with their
    names.
    """
    found = {}
    for k, line in enumerate(head[:_NAME_LINES] if dialect.delimiter else ()):
        for j, name in enumerate(dialect.cells(path, *line)):
            if j and _NOTES(plain(name)):
                below = dialect.rows(path, head[k + 1 :])
                if any(row.numbers[j : j + 1] in ([], [None]) for row in below):
                    found[j] = name
    return found


def _take(lines: Lines, characters: int) -> list[Line]:
    """Take lines up to this many characters, or fewer once enough lines in a row hold only
    numbers.
    """
    taken, run = [], 0
    for pair in lines:
        taken.append(pair)
        run = run + 1 if _ONLY_NUMBERS(pair[1][:_START_OF_LINE]) else 0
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
    """Collects the rows of numbers. Each must be as wide as most rows of the `sample` are."""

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

    def first_row(self, rows: list[Row], is_name: Callable[[str], bool]) -> int:
        """The place of the first row of numbers, below any titles and headers."""
        end = self.end(rows)
        return next((i for i in range(end) if not self.is_heading(rows[i], is_name)), end - 1)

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

    def add_rest(self, lines: Iterator[Line], most: int) -> None:
        """Read the remaining lines in batches. A table of over `most` rows is refused early."""
        size = min(_BATCH_CELLS // self.width + 1, _BATCH_LINES)
        while self.height <= most and (batch := list(itertools.islice(lines, size))):
            self._add_lines([line for line in batch if line[1].strip()])
        if self.height > most and next(_not_blank(lines), None):
            cause = f"has over {most} rows of {self.width} cells, which is too many"
            raise ReadError(self.path, cause, self.last_line)

    def _add_lines(self, lines: list[Line]) -> None:
        """By NumPy if it can take every line, and otherwise cell by cell, which finds the fault."""
        if (parsed := self._by_numpy([text for _, text in lines])) is None:
            self.notes += [number for number, text in lines if is_comment(text)]
            self.add(self.dialect.rows(self.path, [p for p in lines if not is_comment(p[1])]))
            return
        labels, values = parsed
        if self.labels is not None:
            self.labels += [label.strip().strip('"') for label in labels]
        self.last_line = lines[-1][0]
        self._store(values)

    def _by_numpy(self, texts: list[str]) -> tuple[list[str], Array] | None:
        """The labels and the numbers of these lines, or None if anything in them is unusual."""
        delimiter, mark, margin, _, of_notes = self.dialect
        if margin or of_notes or self._below or not texts:
            return None
        texts, labels = [text.rstrip(f" {delimiter}" if delimiter else None) for text in texts], []
        try:
            if self.labels is not None:
                parts = (text.split(delimiter, 1) for text in texts)
                labels, texts = map(list, zip(*parts, strict=True))
            if any(is_comment(label) or _LOOKS_NUMERIC(label.strip('" ')) for label in labels):
                return None
            if not all(texts) or (mark == "," and "." in "".join(texts)):
                return None
            texts = texts if mark == "." else [text.replace(",", ".") for text in texts]
            values = np.loadtxt(texts, delimiter=delimiter, comments=None, quotechar='"', ndmin=2)
        except ValueError:
            return None
        has_shape = values.shape == (len(texts), self.width - bool(labels))
        return (labels, values) if has_shape and not np.isnan(values).any() else None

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
            if min(len(row.cells), self.width) == 1:
                cause += ". If it holds n or q, note that q goes in a last column or a second file"
            raise ReadError(self.path, cause, row.line)
        if self.labels is not None:
            self.labels.append(label)
        return row.numbers[start:]
