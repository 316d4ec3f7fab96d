"""What a reader finds in a file."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from perpax._arrays.kinds import Array


class Unused(NamedTuple):
    """Something in a file that is not part of the problem as it was read."""

    name: str
    shape: tuple[int, ...] | None = None  # if it is an array of numbers
    has_numbers: bool = False  # whether it is something else that may hold numbers, such as a sheet


@dataclass
class Variables:
    """Named arrays, which are listed first and loaded only if they are needed."""

    shapes: dict[str, tuple[int, ...] | None]  # None for what is not numeric
    load: Callable[[str], Array]
    from_matlab: bool = False  # where a batch may be along the last axis
    containers: Collection[str] = ()  # structs and objects that were not opened

    def unused(self, used: Collection[str]) -> list[Unused]:
        """The variables that are not among `used`. An empty array counts as absent."""
        return [
            Unused(name, shape, has_numbers=name in self.containers)
            for name, shape in self.shapes.items()
            if name not in used and 0 not in (shape or ())
        ]


@dataclass
class Contents:
    """The arguments of a solver, and an account of the rest of the file."""

    arrays: dict[str, Array]
    unused: list[Unused] = field(default_factory=list)
    suspects: list[str] = field(default_factory=list)  # those of them that could change the answer
    remarks: list[str] = field(default_factory=list)  # on how something was understood
    labels: list[str] | None = None  # of the rows
    offset: float | None = None  # the constant in a QP's objective; None unless it is a QP

    @property
    def skipped(self) -> list[str]:
        return [item.name for item in self.unused]


def lone_container(is_container: Mapping[str, bool]) -> str | None:
    """The one struct or object of a file with no matrix outside it. Its fields are then read."""
    found = [name for name, holds in is_container.items() if holds]
    return found[0] if len(found) == 1 and not {*"MmPHQWq"} & is_container.keys() else None


def in_memory(
    arrays: Mapping[str, Array | None], from_matlab: bool = False, containers: Collection[str] = ()
) -> Variables:
    shapes = {name: None if a is None else a.shape for name, a in arrays.items()}
    return Variables(shapes, arrays.__getitem__, from_matlab, containers)


def with_fields(outer: Variables, name: str, inner: Variables) -> Variables:
    """The fields of the container `name`, and the variables beside it.

    A variable that has the name of a field is listed as ".variable", which no problem uses.
    """
    places = {k: (inner, k) for k in inner.shapes}
    places |= {f".{k}" if k in places else k: (outer, k) for k in outer.shapes if k != name}
    return Variables(
        {k: part.shapes[inner_name] for k, (part, inner_name) in places.items()},
        lambda k: places[k][0].load(places[k][1]),
        outer.from_matlab,
        [
            k
            for k, (part, inner_name) in places.items()
            if inner_name in part.containers or k != inner_name
        ],
    )
