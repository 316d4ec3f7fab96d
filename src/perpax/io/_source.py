"""Opening a file, a pipe or a gzip stream, and telling its format by its contents."""

from __future__ import annotations

import contextlib
import gzip
import os
import re
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from perpax.io._errors import MAX_ENTRIES, ReadError

MAX_BYTES = 8 * MAX_ENTRIES  # of text, or of what a stream unpacks to

_MAGIC = {b"\x93NUMPY": "npy", b"MATLAB 7.3": "mat73", b"MATLAB 5": "mat", b"\x89HDF": "hdf5"}
_FOREIGN_MAGIC = {
    b"\xd0\xcf\x11\xe0": "an .xls workbook",
    b"Octave-1-": "in Octave's own binary format",
    b"BZh9": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
}
_FOREIGN_SUFFIXES = {
    **dict.fromkeys((".mps", ".qps", ".sif"), "an MPS model"),
    **dict.fromkeys((".nfg", ".efg"), "a Gambit game"),
    **dict.fromkeys((".pkl", ".pickle"), "a pickle, which could run code"),
    **dict.fromkeys((".h5", ".hdf5"), "a damaged HDF5 file"),
    ".nl": "an AMPL .nl model",
    ".ods": "an .ods workbook",
    ".xls": "an .xls workbook",
    ".zip": "a .zip archive",
}
_FOREIGN_TEXT = {
    rb"(?m)^ROWS\s*$": "an MPS model",
    rb"\A[gb]\d+( \d+)+\s*(#.*)?\n\s*\d": "an AMPL .nl model",
    rb"\A[NE]FG \d R": "a Gambit game",
}


@dataclass(frozen=True)
class Source:
    """A regular file to open, which prints as the name that the caller knows it by."""

    name: str
    path: Path
    suffix: str

    def __str__(self) -> str:
        return self.name

    def __fspath__(self) -> str:
        return str(self.path)

    def foreign(self, what: str) -> ReadError:
        return ReadError(
            self, f"is {what}, which perpax does not read; save it as .csv, .npz or .mat"
        )

    def format(self) -> str:
        """One of "npy", "npz", "mat", "mat73", "hdf5", "xlsx" and "text"."""
        with open(self, "rb") as file:
            start = file.read(4096)
        if not start:
            raise ReadError(self, "is empty")
        if known := next((kind for magic, kind in _MAGIC.items() if start.startswith(magic)), None):
            return known
        if start.startswith(b"version https://git-lfs"):
            raise ReadError(self, "is a Git LFS pointer; fetch the file itself with `git lfs pull`")
        what = [what for magic, what in _FOREIGN_MAGIC.items() if start.startswith(magic)]
        what += [what for mark, what in _FOREIGN_TEXT.items() if re.search(mark, start)]
        if what := what or [_FOREIGN_SUFFIXES[s] for s in {self.suffix} & _FOREIGN_SUFFIXES.keys()]:
            raise self.foreign(what[0])
        if self.suffix in (".npy", ".npz", ".xlsx"):
            return self.suffix[1:]
        if start.startswith(b"PK\3\4") and zipfile.is_zipfile(self.path):
            return "xlsx" if re.search(rb"Content_Types|docProps/|xl/", start[:200]) else "npz"
        # Octave and `save -ascii` write text under this name too.
        return (
            "mat"
            if self.suffix == ".mat" and (b"\0" in start or not re.search(rb"\d", start))
            else "text"
        )


@contextlib.contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[Source]:
    """`path` may be "-", for standard input. Streams are copied to a temporary file."""
    name, real = ("standard input", None) if path == "-" else (str(path), Path(path))
    suffix = Path(name.lower().removesuffix(".gz")).suffix
    with contextlib.ExitStack() as stack:

        def spooled(stream: IO[bytes] | gzip.GzipFile) -> Path:
            copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "copy"
            with open(copy, "wb") as file:
                while block := stream.read(2**20):
                    if file.write(block) and file.tell() > MAX_BYTES:
                        raise ReadError(name, "is larger than the limit of 2 GiB")
            return copy

        if real is None or not real.is_file():
            real = spooled(
                sys.stdin.buffer if real is None else stack.enter_context(open(real, "rb"))
            )
        with open(real, "rb") as file:
            packed = file.read(2) == b"\x1f\x8b"
        if packed:
            try:
                real = spooled(stack.enter_context(gzip.open(real)))
            except (gzip.BadGzipFile, EOFError, zlib.error) as error:
                raise ReadError(name, f"is a damaged or truncated gzip file ({error})") from None
        yield Source(name, real, suffix)
