"""The .dat files of Siconos: LCP, relay (box), mixed and friction problems."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from perpax._arrays.kinds import Array
from perpax.io._contact import contact_problem
from perpax.io._contents import Contents
from perpax.io._errors import ReadError, check_size
from perpax.io._source import Source
from perpax.io._text import is_number, to_float


class _Tokens:
    """Numbers separated by any white space. The first word that is not a number ends them."""

    def __init__(self, path: Source, lines: list[str]) -> None:
        self.path, self.position = path, 0
        self.words = [(i, word) for i, line in enumerate(lines, 1) for word in line.split()]
        self.end = next(
            (k for k, (_, word) in enumerate(self.words) if not is_number(word)), len(self.words)
        )

    @property
    def line(self) -> int:
        return self.words[max(self.position - 1, 0)][0] if self.words else 1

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
        or re.match(r"(\d+) 0 \1 \1 \1 \1 |1 1 (\d+) \d+ 0 \2 |3 \d+ 0 (\d+) \3 \3 \3 ", head)
    )


def read_siconos(path: Source, lines: list[str]) -> Contents:
    tokens = _Tokens(path, lines)
    contents = _friction(tokens) or Contents(_problem(tokens, Path(path.name).stem.lower()))
    if rest := tokens.words[tokens.position :]:
        contents.skipped.append(f"what follows the problem, from line {rest[0][0]}")
    return contents


def _friction(tokens: _Tokens) -> Contents | None:
    """These start with the dimension and the number of contacts, whose product is the size of W."""
    head = re.fullmatch(
        r"([23]) (\d{1,9}) [01] (\d{1,9}) \3", " ".join(w for _, w in tokens.words[:5])
    )
    if not head or int(head[1]) * int(head[2]) != int(head[3]):
        return None
    dimension, contacts = tokens.integers(2, "the header")
    if dimension == 2:
        raise tokens.error("is a friction problem in 2D; only 3D contacts can be read")
    n = 3 * contacts
    check_size(tokens.path, (n, n), line=tokens.line)
    W, q, mu = _matrix(tokens, n), tokens.numbers(n, "q"), tokens.numbers(contacts, "mu")
    return contact_problem(tokens.path, W, q, mu)


def _problem(tokens: _Tokens, name: str) -> dict[str, Array]:
    # A mixed problem starts with the flags 1 1. Otherwise that would be a 1 × 1 block matrix.
    head = [word for _, word in tokens.words[:5]]
    if head[:2] == ["1", "1"] and head[4:] == ["0"]:
        return _mixed(tokens)
    (n,) = tokens.integers(1, "the size")
    check_size(tokens.path, (n, n), line=tokens.line)
    problem = {"M": _matrix(tokens, n), "q": tokens.numbers(n, "q")}

    # Only what follows q, or the file's name, tells a relay problem from an LCP.
    spare = tokens.end - tokens.position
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
    check_size(tokens.path, (n, n), line=tokens.line)
    if blocks != [0, free, n, 0, 1]:
        raise tokens.error("only one block of equations followed by one of pairs can be read")
    problem = {"M": _matrix(tokens, n), "q": tokens.numbers(n, "q")}
    tokens.numbers(n * n + n, "the second form of the problem")
    lower = np.where(np.arange(n) < free, -np.inf, 0.0)
    return problem | {"lower": lower, "upper": np.full(n, np.inf)}


def _matrix(tokens: _Tokens, n: int) -> Array:
    storage, *shape = tokens.integers(3, "the header of M")
    if storage not in (0, 1):
        raise tokens.error(f"storage {storage} cannot be read; save M dense (0) or in blocks (1)")
    if shape != [n, n] or (storage == 0 and tokens.integers(2, "the size of M") != [n, n]):
        raise tokens.error(f"the size of M does not match n = {n}")
    if storage == 0:
        return np.ascontiguousarray(tokens.numbers(n * n, "M").reshape(n, n).T)

    blocks, block_rows, block_columns = tokens.integers(3, "the counts of blocks")
    rows = [0, *tokens.integers(block_rows, "the block rows")]
    columns = [0, *tokens.integers(block_columns, "the block columns")]
    lengths = tokens.integers(2, "the lengths of the index")
    pointers, indices = (tokens.integers(length, "the block index") for length in lengths)
    consistent = (
        all(edges == sorted(edges) and edges[-1] == n for edges in (rows, columns))
        and pointers == sorted(pointers)
        and pointers[:1] + pointers[-1:] == [0, blocks]
        and len(pointers) <= block_rows + 1
        and len(indices) == blocks
        and all(j < block_columns for j in indices)
    )
    if not consistent:
        raise tokens.error("the block structure of M is inconsistent")
    M = np.zeros((n, n))
    for i in range(len(pointers) - 1):
        for k in range(pointers[i], pointers[i + 1]):
            if tokens.integers(1, "a block's number") != [k]:
                raise tokens.error(f"expected block number {k}")
            block = M[rows[i] : rows[i + 1], columns[indices[k]] : columns[indices[k] + 1]]
            block[...] = tokens.numbers(block.size, f"block {k}").reshape(block.shape, order="F")
    return M
