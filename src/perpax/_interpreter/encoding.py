"""Encoding an assembled program as the arrays of integers that `_native/interpreter/program.h`
reads.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from perpax._interpreter.assembly import (
    Addresses,
    Assembly,
    Instruction,
    Operand,
    Value,
    operations,
)
from perpax._interpreter.frame import Frame, lay_out
from perpax._interpreter.peephole import fuse, read_shared_in_place, unmask_state
from perpax._interpreter.sections import Sections, main_loop, sections_of, without_unused

_OPERANDS = 4  # an instruction has room for this many
_NOT_LOADED = -1  # the place of an input that is shared, or that nothing reads


class Encoded(NamedTuple):
    attributes: dict[str, Any]  # of the native call
    frame_length: int


def encoded(assembly: Assembly, inputs: Sequence[Value], outputs: Sequence[Value]) -> Encoded:
    """Optimise the program, allocate its frame, and write it. Each output must be contiguous."""
    input_blocks = [a.at.item(0) if a.level and a.at.size else None for a in inputs]
    output_blocks = [assembly.block_of(a.at.item(0)) for a in outputs if a.at.size]
    sections, loop_mask = _optimised(assembly, output_blocks)
    frame = lay_out(assembly, sections, [b for b in input_blocks if b is not None], output_blocks)

    writer = _Writer(assembly, frame)
    writer.append_arguments(input_blocks, outputs)  # they must come first in the table
    header = writer.header(sections, loop_mask)
    code = [writer.instruction(i) for i in itertools.chain(*sections)]
    constants = [bits for block, bits in assembly.constants.items() if block in frame.places]
    attributes = {
        "header": np.array(header, np.int32),
        "code": np.array(code, np.int32).ravel(),
        "table": np.concatenate(writer.table).astype(np.int32),
        "constants": np.concatenate([np.empty(0, np.int64), *constants]),
    }
    return Encoded(attributes, frame.length)


def _optimised(assembly: Assembly, output_blocks: list[int]) -> tuple[Sections, Value]:
    """The instructions by section, and the mask of the main loop."""
    read_shared_in_place(assembly)
    set_up, function = without_unused(assembly, output_blocks)
    loop = main_loop(function)
    fuse(assembly, [set_up, function], output_blocks)
    if loop is not None:
        unmask_state(loop)
    return sections_of(set_up, function, loop), (loop or function).mask


class _Writer:
    """Turns virtual addresses into places in the frame, and collects the table of further
    operands.
    """

    def __init__(self, assembly: Assembly, frame: Frame) -> None:
        self._assembly, self._frame, self._places = assembly, frame, frame.places
        self.table: list[Any] = []
        self._length = 0
        self._starts = np.array(assembly.starts)
        self._shifts = np.array([frame.places.get(b, b) - b for b in assembly.starts])

    def place(self, address: int) -> int:
        block = self._assembly.block_of(address)
        return self._places[block] + address - block

    def append(self, numbers: Any) -> int:
        """Add numbers to the table, and return where they start."""
        self.table.append(numbers)
        self._length += len(numbers)
        return self._length - len(numbers)

    def append_runs(self, blocks: Sequence[int]) -> int:
        """Add the number of these blocks to the table, and then the place and the size of each."""
        runs = sorted((self._places[block], self._assembly.size_of(block)) for block in blocks)
        return self.append([len(runs), *itertools.chain(*runs)])

    def append_arguments(self, inputs: Sequence[int | None], outputs: Sequence[Value]) -> None:
        """Add the place of each input, which is given by its block, and then of each output."""
        places = [_NOT_LOADED if b is None else self._places.get(b, _NOT_LOADED) for b in inputs]
        self.append(places + [self.place(a.at.item(0)) if a.at.size else 0 for a in outputs])

    def header(self, sections: Sections, loop_mask: Value) -> list[int]:
        """The fields of the header, in the order in which program.h declares them."""
        frame, code = self._frame, itertools.chain(*sections)
        section_starts = itertools.accumulate(map(len, sections), initial=0)
        masks = (self.place(mask.at.item()) for mask in (loop_mask, self._assembly.mask))
        runs = (self.append_runs(blocks) for blocks in (frame.admitted, frame.retired))
        largest_matrix = max((i.extra for i in code if i.name == "factor"), default=0)
        return [*section_starts, frame.length, frame.fixed, *masks, *runs, largest_matrix]

    def _listed(self, at: Addresses, name: str) -> Any:
        if name != "collect":  # the others take whole arrays, by their first address
            return [self.place(at.item(0)) if at.size else 0]
        return at + self._shifts[np.searchsorted(self._starts, at, side="right") - 1]

    def instruction(self, i: Instruction) -> list[int]:
        extra = self._length if i.table else i.extra
        for listed in i.table:
            if isinstance(listed, int):
                self.append([listed])
            else:
                self.append(self._listed(listed.ravel(), i.name))
        operands = [a if a.is_shared else a._replace(at=self.place(a.at)) for a in i.operands]
        operands += [Operand(0)] * (_OPERANDS - len(operands))
        out = 0 if i.out is None else self._places[i.out]
        return [operations()[i.name], out, i.rows, i.columns, extra, *itertools.chain(*operands)]
