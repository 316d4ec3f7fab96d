"""Decoding text, and the spellings of numbers that all text formats share."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from perpax.io._errors import MAX_ENTRIES, ReadError

NUMBER = r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[ed][-+]?[0-9]+)?|inf(?:inity)?|nan)"
is_number = re.compile(NUMBER, re.IGNORECASE).fullmatch

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\ufe63\uff0d", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000\f", " ")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a", "")
    | {"\u221e": "inf"}
)


def to_float(token: str) -> float:
    """Fortran writes 1D-3 for 1e-3."""
    return float(token.lower().replace("d", "e"))


def read_lines(path: Path) -> list[str]:
    """The file's lines, with plain minus signs and spaces."""
    if path.stat().st_size > 8 * MAX_ENTRIES:
        raise ReadError(path, "is larger than the limit of 2 GiB for a text file")
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:4096]
    if encoding is None and head.count(0) > len(head) // 4:  # UTF-16 without a mark
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ReadError(path, f"is not whole {encoding} text: {error.reason}") from None
        # Code pages agree on digits, and labels are not used, so any of them will do.
        text = data.decode("cp1252", errors="replace")
    text = text.rstrip("\0")
    if "\0" in text:
        raise ReadError(path, "is not text; use .npz, .npy, .mat, .mtx, .dat or a text table")
    text = text if text.isascii() and "\x1a" not in text else text.translate(_PLAIN)
    return re.split(r"\r*\n|\r", text)
