"""How readers refuse a file."""

from __future__ import annotations

import math

#: The most numbers that one array in a file may hold: 2 GiB, or a dense matrix with n = 16,384.
MAX_ENTRIES = 2**28
_MAX_SPARSE_SIDE = 2**24


class ReadError(ValueError):
    """A file is not a problem that can be read without guessing."""

    def __init__(self, path: object, cause: str = "", line: int | None = None) -> None:
        place = f"{path}, line {line}" if line else str(path)
        super().__init__(f"{place}: {cause}" if cause else place)


def check_size(
    path: object, shape: tuple[int, ...], stored: int | None = None, line: int | None = None
) -> None:
    """Refuse a declared size before allocating it. `stored` counts a sparse matrix's entries."""
    size = " x ".join(map(str, shape))
    if min((*shape, stored or 0)) < 0:
        raise ReadError(path, f"declares a negative size, {size}", line)
    if stored is not None and max(shape) > _MAX_SPARSE_SIDE:
        raise ReadError(path, f"declares size {size}; the limit is {_MAX_SPARSE_SIDE:,} rows", line)
    if (entries := math.prod(shape) if stored is None else stored) > MAX_ENTRIES:
        cause = f"declares size {size} with {entries:,} entries; the limit is {MAX_ENTRIES:,}"
        raise ReadError(path, cause, line)
