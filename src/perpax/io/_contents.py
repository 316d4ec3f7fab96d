"""What a reader finds in a file."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from perpax._arrays.kinds import Array


@dataclass
class Variables:
    """Named arrays, which are listed first and loaded only if they are needed."""

    shapes: dict[str, tuple[int, ...] | None]  # None for what is not numeric
    load: Callable[[str], Array]
    from_matlab: bool = False  # where a batch may be along the last axis


@dataclass
class Contents:
    """The arguments of a solver, and an account of the rest of the file."""

    arrays: dict[str, Array]
    skipped: list[str] = field(default_factory=list)
    suspects: list[str] = field(default_factory=list)  # skipped, but could be part of the problem
    remarks: list[str] = field(default_factory=list)  # on how something was understood
    labels: list[str] | None = None  # of the rows
    offset: float | None = None  # the constant in a QP's objective; None unless it is a QP


def lone_container(is_container: Mapping[str, bool]) -> str | None:
    """The one struct or object of a file with no matrix outside it. Its fields are then read."""
    found = [name for name, holds in is_container.items() if holds]
    return found[0] if len(found) == 1 and not {*"MmPHQWq"} & is_container.keys() else None


def in_memory(arrays: Mapping[str, Array | None], from_matlab: bool = False) -> Variables:
    shapes = {name: None if a is None else a.shape for name, a in arrays.items()}
    return Variables(shapes, arrays.__getitem__, from_matlab)
