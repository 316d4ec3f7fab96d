"""Register allocation: a place in the frame for each block, by a linear scan over live ranges.

A place is reused once the last instruction that reads it has run. That keeps a frame in the L1
cache.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from perpax._interpreter.assembly import Assembly
from perpax._interpreter.sections import Sections


class Frame(NamedTuple):
    places: dict[int, int]  # of each block that is used
    length: int
    fixed: int  # the length of the leading part, which holds constants and shared values
    admitted: list[int]  # the blocks to copy when a problem enters a lane of the main loop
    retired: list[int]  # the blocks to copy when it leaves


def lay_out(
    assembly: Assembly, sections: Sections, inputs: Sequence[int], outputs: Sequence[int]
) -> Frame:
    """`inputs` are the blocks that are loaded for each problem."""
    _, before, test, _, after, end = itertools.accumulate(map(len, sections), initial=0)
    ranges = _live_ranges(assembly, sections, outputs)
    mask = assembly.mask.at.item()
    ranges |= {block: (before, ranges[block][1]) for block in inputs if block in ranges}
    made_in_set_up = {instruction.out for instruction in sections.set_up}
    fixed = [block for block in assembly.constants if block in ranges] + [mask]
    fixed += [b for b, (_, last) in ranges.items() if b in made_in_set_up and last >= before]
    for block in fixed:
        ranges.pop(block, None)
    _keep_through_loops(ranges, [*_inner_loops(sections), (test, after - 1)])

    starts = list(itertools.accumulate(map(assembly.size_of, fixed), initial=0))
    places, length = dict(zip(fixed, starts, strict=False)), starts[-1]
    free: defaultdict[int, list[int]] = defaultdict(list)  # places, by their size
    # A result gets its place before the operands give up theirs, so that the two never overlap.
    events = [(first, False, block) for block, (first, _) in ranges.items()]
    events += [(last, True, block) for block, (_, last) in ranges.items()]
    for _, is_end, block in sorted(events):
        size = assembly.size_of(block)
        if is_end:
            free[size].append(places[block])
        elif free[size]:
            places[block] = free[size].pop()
        else:
            places[block], length = length, length + size

    brought = set(inputs) | {instruction.out for instruction in sections.before}
    admitted = [b for b, (_, last) in ranges.items() if b in brought and last >= test < end]
    retired = [block for block in admitted if ranges[block][1] >= after]
    return Frame(places, length, starts[-1], admitted, retired)


def _live_ranges(
    assembly: Assembly, sections: Sections, outputs: Sequence[int]
) -> dict[int, tuple[int, int]]:
    """The first and the last instruction that uses each block. Outputs last to the end."""
    code = list(itertools.chain(*sections))
    uses = [[*assembly.blocks_read(i), *([] if i.out is None else [i.out])] for i in code]
    ranges: dict[int, tuple[int, int]] = {}
    for position, blocks in enumerate([*uses, outputs]):
        for block in blocks:
            ranges[block] = (ranges[block][0] if block in ranges else position, position)
    return ranges


def _inner_loops(sections: Sections) -> list[tuple[int, int]]:
    """The first and the last instruction of each. A loop comes after those inside it."""
    code = enumerate(itertools.chain(*sections))
    return [(end + 1 + jump.extra, end) for end, jump in code if jump.name == "jump"]


def _keep_through_loops(ranges: dict[int, tuple[int, int]], loops: list[tuple[int, int]]) -> None:
    """A block that is written before a loop and read inside it stays live until the end of that
    loop.
    """
    for start, end in loops:
        for block, (first, last) in ranges.items():
            if first < start <= last < end:
                ranges[block] = (first, end)
