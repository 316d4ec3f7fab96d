"""Reading a road network and its trips from TNTP files."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from perpax.io import MAX_ENTRIES, ReadError
from perpax.io._text import is_number, read_lines, to_float


class Network(NamedTuple):
    """Nodes count from 0. Those before `first_through` are zones that no route may pass."""

    tail: Any
    head: Any
    capacity: Any
    free_time: Any
    b: Any
    power: Any
    demand: Any  # origin by destination
    nodes: int
    first_through: int


def _sections(path: Path, *needed: str) -> tuple[dict[str, float], list[tuple[int, str]]]:
    """The metadata, and the numbered lines of data."""
    metadata, body = {}, []
    for number, line in enumerate(read_lines(path), 1):
        line = line.split("~")[0].strip()
        if tag := re.match(r"<(.*?)>\s*(\S*)", line):
            if is_number(tag[2]):
                metadata[tag[1].upper()] = to_float(tag[2])
        elif line:
            body.append((number, line))
    for name in needed:
        if not 0 < metadata.get(name, 0) <= MAX_ENTRIES**0.5 * (1 if "ZONES" in name else 100):
            raise ReadError(path, f"has no sensible <{name}>; is it the right TNTP file?")
    return metadata, body


def _numbers(path: Path, line: int, words: list[str], count: int) -> list[float]:
    values = [to_float(word) for word in words[:count] if is_number(word)]
    if len(values) < count or not all(0 <= value < np.inf for value in values):
        raise ReadError(path, f"expected {count} numbers, none negative, in {words[:count]}", line)
    return values


def _index(path: Path, line: int, value: float, count: int) -> int:
    if not (value.is_integer() and 1 <= value <= count):
        raise ReadError(path, f"{value:g} is not a node from 1 to {count}", line)
    return int(value) - 1


def read(net: Path, trips: Path) -> Network:
    metadata, body = _sections(net, "NUMBER OF NODES", "NUMBER OF LINKS")
    nodes, links = int(metadata["NUMBER OF NODES"]), []
    for line, text in body:
        tail, head, capacity, _, *rest = _numbers(net, line, text.replace(";", " ").split(), 7)
        links.append((*(_index(net, line, end, nodes) for end in (tail, head)), capacity, *rest))
    if len(links) != metadata["NUMBER OF LINKS"]:
        raise ReadError(net, f"has {len(links)} links but declares {metadata['NUMBER OF LINKS']:g}")
    columns = [np.array(column) for column in zip(*links, strict=True)]
    return Network(
        *columns, _demand(trips, nodes), nodes, int(metadata.get("FIRST THRU NODE", 1)) - 1
    )


def _demand(path: Path, nodes: int) -> Any:
    metadata, body = _sections(path, "NUMBER OF ZONES")
    zones = min(int(metadata["NUMBER OF ZONES"]), nodes)
    demand, origin = np.zeros((zones, zones)), None
    for line, text in body:
        if text.lower().startswith("origin"):
            origin = _index(path, line, *_numbers(path, line, text.split()[1:], 1), zones)
            continue
        for entry in filter(str.strip, text.split(";")):
            if origin is None:
                raise ReadError(path, "trips come before any Origin", line)
            destination, flow = _numbers(path, line, [w.strip() for w in entry.split(":", 1)], 2)
            demand[origin, _index(path, line, destination, zones)] += flow
    declared = metadata.get("TOTAL OD FLOW", demand.sum())
    if not demand.any() or abs(demand.sum() - declared) > 1e-4 * declared:
        raise ReadError(path, f"its trips sum to {demand.sum():g}, not {declared:g}: truncated?")
    return demand


def read_flows(path: Path, net: Network) -> Any:
    """The published flow on each link. The file has a header, and then a line for each link."""
    rows = [_numbers(path, line, text.split(), 3) for line, text in _sections(path)[1][1:]]
    if len(rows) != len(net.tail):
        raise ReadError(path, f"lists {len(rows)} links, but the network has {len(net.tail)}")
    if [(tail - 1, head - 1) for tail, head, _ in rows] != [*zip(net.tail, net.head, strict=True)]:
        raise ReadError(path, "does not list the links of the network, in their order")
    return np.array([flow for *_, flow in rows])
