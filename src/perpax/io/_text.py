"""Decoding text, and the spellings of numbers that all text formats share."""

from __future__ import annotations

import codecs
import itertools
import os
import re
from collections.abc import Iterator

from perpax.io._errors import ReadError
from perpax.io._source import MAX_BYTES

NUMBER = r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[ed][-+]?[0-9]+)?|inf(?:inity)?|nan)"
is_number = re.compile(NUMBER, re.IGNORECASE).fullmatch

_BLOCK, _LONGEST_LINE = 2**14, 2**27  # characters
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\ufe63\uff0d", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000\f", " ")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a", "")
    | {"\u221e": "inf"}
)


# Bytes that are not UTF-8 are taken for a Windows code page. They all agree on digits.
PLAIN |= {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace").translate(PLAIN)
    for byte in range(128, 256)
}


def to_float(token: str) -> float:
    """Fortran writes 1D-3 for 1e-3."""
    return float(token.lower().replace("d", "e"))


def numbered_lines(path: os.PathLike[str]) -> Iterator[tuple[int, str]]:
    """The file's lines one at a time, with plain minus signs and spaces."""
    return enumerate(itertools.chain.from_iterable(_blocks_of_lines(path)), 1)


def _blocks_of_lines(path: os.PathLike[str]) -> Iterator[list[str]]:
    """The lines in blocks.

    Checking each line separately would take longer than parsing a column of numbers.
    """
    if os.path.getsize(path) > MAX_BYTES:
        raise ReadError(path, "is larger than the limit of 2 GiB for a text file")
    with open(path, "rb") as binary:
        head = binary.read(4096)
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) // 4:  # UTF-16 without a mark
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    errors = "strict" if encoding else "surrogateescape"
    with open(path, encoding=encoding or "utf-8", errors=errors) as file:
        try:
            count = 0
            while text := file.read(_BLOCK) + file.readline(_LONGEST_LINE):
                lines = text.removesuffix("\n").split("\n")
                count += len(lines)
                if len(lines[-1]) >= _LONGEST_LINE:
                    cause = f"is longer than the limit of {_LONGEST_LINE:,} characters"
                    raise ReadError(path, cause, count)
                if "\0" in text and "\0" in "".join(lines := [s.rstrip("\0") for s in lines]):
                    raise ReadError(
                        path, "is not text; use .npz, .npy, .mat, .mtx, .dat or a text table"
                    )
                yield (
                    lines
                    if _is_plain(text)
                    else [s if _is_plain(s) else s.translate(PLAIN) for s in lines]
                )
        except UnicodeError as error:
            raise ReadError(path, f"is not whole {encoding} text: {error}") from None


def _is_plain(text: str) -> bool:
    return text.isascii() and "\x1a" not in text


def read_lines(path: os.PathLike[str]) -> list[str]:
    return [line for _, line in numbered_lines(path)]
