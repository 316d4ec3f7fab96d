"""The .dat files of Siconos: LCP, relay (box), mixed and friction problems."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from perpax._arrays.kinds import Array
from perpax.io._contact import condensed, contact_problem
from perpax.io._contents import Contents, Unused
from perpax.io._errors import ReadError, check_size
from perpax.io._source import Source
from perpax.io._text import is_number, to_float

_DENSE, _IN_BLOCKS, _LISTED = range(3)  # how a matrix is stored
_TRIPLETS, _BY_COLUMNS = 1, 2  # the two kinds of CSparse's listing
# The words of such a listing. Without them, its numbers are left.
_LISTING = re.compile(
    r"^CSparse .*|, 1-norm:.*|triplet:|-by-|, nzmax:|nnz:|^\s*col | : locations | to | : "
)
# A listing has to repeat its size, as an LCP with n = 2 would otherwise start alike.
_FRICTION_HEADER = re.compile(r"[235] [1-9]\d* (?:[01] (\d+) \1|2 (\d+) \2 \d \2 \2) ").match
_ROLLING_DIMENSION = 5  # a contact's rows, with two for rolling


class _Tokens:
    """Numbers separated by any white space. The first word that is not a number ends them."""

    def __init__(self, path: Source, lines: list[str]) -> None:
        self.path, self.position = path, 0
        if any(line.startswith("CSparse ") for line in lines):
            lines = [_LISTING.sub(" ", line) for line in lines]
        self.words = [(i, word) for i, line in enumerate(lines, 1) for word in line.split()]
        self.end = next(
            (k for k, (_, word) in enumerate(self.words) if not is_number(word)), len(self.words)
        )

    @property
    def line(self) -> int:
        return self.words[max(self.position - 1, 0)][0] if self.words else 1

    @property
    def spare(self) -> int:
        return self.end - self.position

    def ahead(self, count: int) -> list[str]:
        return [word for _, word in self.words[self.position : self.position + count]]

    def error(self, cause: str) -> ReadError:
        return ReadError(self.path, cause, self.line)

    def numbers(self, count: int, what: str) -> Array:
        start, self.position = self.position, min(self.position + count, self.end)
        if start + count > self.end:
            if self.end < len(self.words):
                line, word = self.words[self.end]
                raise ReadError(self.path, f"{word!r} is not a number, in {what}", line)
            raise self.error(f"truncated: {what} has {self.end - start} of {count} numbers")
        return np.array([to_float(word) for _, word in self.words[start : self.position]])

    def integers(self, count: int, what: str) -> list[int]:
        values = self.numbers(count, what)
        if not all(value >= 0 and value.is_integer() for value in values):
            raise self.error(f"{what} must be whole and not negative")
        return [int(value) for value in values]


def looks_like_siconos(lines: list[str]) -> bool:
    """A table's first row has several numbers, or a title. These files start with one integer."""
    first = next((line.strip() for line in lines if line.strip()), "")
    head = " ".join(" ".join(lines[:12]).split()[:7]) + " "
    return bool(
        re.fullmatch(r"-?\d+", first)
        or re.match(r"(\d+) 0 \1 \1 \1 \1 |1 1 (\d+) \d+ 0 \2 |[23] \d+ 0 (\d+) \3 \3 \3 ", head)
    )


def read_siconos(path: Source, lines: list[str]) -> Contents:
    tokens = _Tokens(path, lines)
    contents = _friction(tokens) or Contents(_problem(tokens, Path(path.name).stem.lower()))
    if rest := tokens.words[tokens.position :]:
        name = f"what follows the problem, from line {rest[0][0]}"
        # A flag may follow a friction problem, and its solution an LCP.
        harmless = 1 if "mu" in contents.arrays else 2 * len(contents.arrays["q"])
        contents.unused.append(Unused(name, has_numbers=tokens.spare > harmless))
    return contents


def _friction(tokens: _Tokens) -> Contents | None:
    """These start with the dimension, the number of contacts, and a square matrix.

    In a local problem that is W, and q follows. In a global one it is M, and H, f and w follow.
    """
    if not _FRICTION_HEADER(" ".join(tokens.ahead(8)) + " "):
        return None
    dimension, contacts = tokens.integers(2, "the header")
    if dimension == _ROLLING_DIMENSION:
        raise ReadError(tokens.path, "is a rolling-friction problem, which perpax does not solve")
    n, first = dimension * contacts, _matrix(tokens, "W or M")
    size = first.shape[0]
    has_H = tokens.ahead(3)[1:] == [str(size), str(n)] and tokens.spare > n + 2 * contacts + 1
    if size == n and not has_H:
        W, q = first, tokens.numbers(n, "q")
    else:
        H = _matrix(tokens, "H", (size, n))
        W, q = condensed(tokens.path, first, H, tokens.numbers(size, "f"), tokens.numbers(n, "w"))
    mu = tokens.numbers(contacts, "mu")
    if tokens.spare == contacts and tokens.ahead(2) not in (["0"], ["1"]):
        raise tokens.error(
            "has a second coefficient for each contact, as a problem of rolling friction or of "
            "Mohr–Coulomb plasticity has; perpax solves neither"
        )
    return contact_problem(tokens.path, W, q, mu, dimension=dimension)


def _problem(tokens: _Tokens, name: str) -> dict[str, Array]:
    # A mixed problem starts with the flags 1 1. Otherwise that would be a 1 × 1 block matrix.
    head = [word for _, word in tokens.words[:5]]
    if head[:2] == ["1", "1"] and head[4:] == ["0"]:
        return _mixed(tokens)
    (n,) = tokens.integers(1, "the size")
    problem = {"M": _square(tokens, n), "q": tokens.numbers(n, "q")}

    # Only what follows q, or the file's name, tells a relay problem from an LCP.
    spare = tokens.spare
    if "relay" not in name and (spare == 0 or ("lcp" in name and spare != 2 * n)):
        return problem
    if "relay" in name or spare >= 2 * n:
        lower, upper = tokens.numbers(n, "the lower bounds"), tokens.numbers(n, "the upper bounds")
        if (lower <= upper).all() or "relay" in name:
            return problem | {"lower": lower, "upper": upper}
    if "lcp" in name:
        return problem
    raise tokens.error(
        f"{spare} numbers follow q, which are not a relay problem's {2 * n} bounds: is it "
        "truncated? If it is an LCP, put # before them"
    )


def _mixed(tokens: _Tokens) -> dict[str, Array]:
    _, _, free, paired, *blocks = tokens.integers(9, "the header")
    n = free + paired
    if blocks != [0, free, n, 0, 1]:
        raise tokens.error("only one block of equations followed by one of pairs can be read")
    problem = {"M": _square(tokens, n), "q": tokens.numbers(n, "q")}
    tokens.numbers(n * n + n, "the second form of the problem")
    lower = np.where(np.arange(n) < free, -np.inf, 0.0)
    return problem | {"lower": lower, "upper": np.full(n, np.inf)}


def _square(tokens: _Tokens, n: int) -> Array:
    """The M of an LCP. Only one that is listed by its entries stays sparse."""
    if tokens.ahead(1) == [str(_LISTED)]:
        return sp.csr_array(_matrix(tokens, "M", (n, n)))
    check_size(tokens.path, (n, n), line=tokens.line)
    M = _matrix(tokens, "M", (n, n))
    return M.toarray() if sp.issparse(M) else M


def _matrix(tokens: _Tokens, name: str, expected: tuple[int, int] | None = None) -> Any:
    storage, rows, columns = tokens.integers(3, f"the header of {name}")
    shape = rows, columns
    if storage not in (_DENSE, _IN_BLOCKS, _LISTED):
        raise tokens.error(f"{name} has storage {storage}, where Siconos writes 0, 1 or 2")
    check_size(tokens.path, shape, None if storage == _DENSE else 0, tokens.line)
    repeated = tokens.integers(2, f"the size of {name}") if storage == _DENSE else shape
    if not shape == (*repeated,) == (expected or shape):
        wanted = " x ".join(map(str, expected or shape))
        raise tokens.error(f"the size of {name} does not match {wanted}")
    if storage == _DENSE:
        return np.ascontiguousarray(tokens.numbers(rows * columns, name).reshape(columns, rows).T)
    i, j, values = (_blocks if storage == _IN_BLOCKS else _listing)(tokens, name, shape)
    return sp.coo_array((values, (i, j)), shape)


def _blocks(tokens: _Tokens, name: str, shape: tuple[int, int]) -> Any:
    """The rows, columns and values of a matrix in compressed rows of dense blocks."""
    blocks, block_rows, block_columns = tokens.integers(3, "the counts of blocks")
    rows = [0, *tokens.integers(block_rows, "the block rows")]
    columns = [0, *tokens.integers(block_columns, "the block columns")]
    lengths = tokens.integers(2, "the lengths of the index")
    pointers, indices = (tokens.integers(length, "the block index") for length in lengths)
    consistent = (
        all(edges == sorted(edges) for edges in (rows, columns))
        and (rows[-1], columns[-1]) == shape
        and pointers == sorted(pointers)
        and pointers[:1] + pointers[-1:] == [0, blocks]
        and len(pointers) <= block_rows + 1
        and len(indices) == blocks
        and all(j < block_columns for j in indices)
    )
    if not consistent:
        raise tokens.error(f"the block structure of {name} is inconsistent")
    parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    for i in range(len(pointers) - 1):
        for k in range(pointers[i], pointers[i + 1]):
            if tokens.integers(1, "a block's number") != [k]:
                raise tokens.error(f"expected block number {k}")
            left, right, height = (
                columns[indices[k]],
                columns[indices[k] + 1],
                rows[i + 1] - rows[i],
            )
            values = tokens.numbers(height * (right - left), f"block {k}")
            across, down = np.divmod(np.arange(len(values)), max(height, 1))
            parts.append((rows[i] + down, left + across, values))
    return map(np.concatenate, zip(*parts, strict=True))


def _listing(tokens: _Tokens, name: str, shape: tuple[int, int]) -> Any:
    """The rows, columns and values of a matrix as CSparse prints it."""
    kind, rows, columns, _, count = tokens.integers(5, f"the listing of {name}")
    if kind not in (_TRIPLETS, _BY_COLUMNS) or (rows, columns) != shape:
        raise tokens.error(f"{name} is not listed as triplets or by columns, with its own size")
    if kind == _TRIPLETS:
        i, j, values = tokens.numbers(3 * count, name).reshape(-1, 3).T
    else:
        lengths, pairs = [], [np.zeros(0)]
        for column in range(columns):
            number, first, last = tokens.numbers(3, f"column {column} of {name}")
            if number != column or not 0 <= last - first + 1 <= count:
                raise tokens.error(f"expected column {column} of {name}")
            lengths.append(int(last - first + 1))
            pairs.append(tokens.numbers(2 * lengths[-1], f"column {column} of {name}"))
        (i, values), j = np.concatenate(pairs).reshape(-1, 2).T, np.repeat(range(columns), lengths)
    places = np.array([i, j])
    is_inside = (places >= 0) & (places < [[rows], [columns]]) & (places == places.round())
    if len(values) != count or not is_inside.all():
        raise tokens.error(f"the entries of {name} do not match its size and count")
    return *places.astype(int), values
