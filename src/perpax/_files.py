"""Writing files so that a crash leaves the old contents or the new, never a part."""

from __future__ import annotations

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any


def writable(path: str | os.PathLike[str]) -> Path:
    """The file that writing to `path` would replace, or an error if it cannot be written."""
    target = Path(os.path.realpath(path))
    if not (Path(path).parent.is_dir() and target.parent.is_dir()):
        raise FileNotFoundError(f"cannot write {path}: there is no folder {Path(path).parent}")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file")
    return target


def as_text(cell: Any) -> Any:
    """A cell for a CSV file. An apostrophe keeps a spreadsheet from running text as a formula."""
    formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if formula else cell


@contextlib.contextmanager
def atomic(path: str | os.PathLike[str], mode: str = "wb") -> Iterator[IO[Any]]:
    target = writable(path)
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp")
    text: dict[str, Any] = {} if "b" in mode else {"encoding": "utf-8", "newline": ""}
    try:
        with open(scratch, mode, **text) as file:
            if target.exists():  # before anything is written, so that private stays private
                shutil.copymode(target, scratch)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)
