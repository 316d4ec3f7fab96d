"""An assembled function as the arrays of integers that `_native/interpreter/program.h` reads."""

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
from perpax._interpreter.sections import main_loop, sections_of, without_unused

_OPERANDS = 4  # an instruction has room for this many
_NOT_LOADED = -1  # the place of an input that is shared, or that nothing reads


class Encoded(NamedTuple):
    attributes: dict[str, Any]  # of the native call
    frame_length: int


def encoded(assembly: Assembly, inputs: Sequence[Value], outputs: Sequence[Value]) -> Encoded:
    """Each output must be contiguous."""
    results = [assembly.block_of(a.at.item(0)) for a in outputs if a.at.size]
    read_shared_in_place(assembly)
    set_up, function = without_unused(assembly, results)
    loop = main_loop(function)
    fuse(assembly, [set_up, function], results)
    if loop is not None:
        unmask_state(loop)
    sections = sections_of(set_up, function, loop)
    own = [a.at.item(0) if a.level and a.at.size else None for a in inputs]
    frame = lay_out(assembly, sections, [block for block in own if block is not None], results)

    writer = _Writer(assembly, frame)
    places = [_NOT_LOADED if b is None else frame.places.get(b, _NOT_LOADED) for b in own]
    writer.append(places + [writer.place(a.at.item(0)) if a.at.size else 0 for a in outputs])
    admitted, retired = (writer.append_runs(blocks) for blocks in (frame.admitted, frame.retired))
    code = list(itertools.chain(*sections))
    header = [
        *itertools.accumulate(map(len, sections), initial=0),
        frame.length,
        frame.fixed,
        writer.place((loop or function).mask.at.item()),
        writer.place(assembly.mask.at.item()),
        admitted,
        retired,
        max((i.extra for i in code if i.name == "factor"), default=0),
    ]
    constants = [bits for block, bits in assembly.constants.items() if block in frame.places]
    attributes = {
        "header": np.array(header, np.int32),
        "code": np.array(list(map(writer.instruction, code)), np.int32).ravel(),
        "table": np.concatenate(writer.table).astype(np.int32),
        "constants": np.concatenate([np.empty(0, np.int64), *constants]),
    }
    return Encoded(attributes, frame.length)


class _Writer:
    """It turns provisional addresses into places in the frame, and collects the table."""

    def __init__(self, assembly: Assembly, frame: Frame) -> None:
        self._assembly, self._places = assembly, frame.places
        self.table: list[Any] = []
        self._length = 0
        self._starts = np.array(assembly.starts)
        self._shifts = np.array([frame.places.get(b, b) - b for b in assembly.starts])

    def place(self, address: int) -> int:
        block = self._assembly.block_of(address)
        return self._places[block] + address - block

    def append(self, numbers: Any) -> int:
        """Returns where in the table they start."""
        self.table.append(numbers)
        self._length += len(numbers)
        return self._length - len(numbers)

    def append_runs(self, blocks: Sequence[int]) -> int:
        """Their number, and then the place and the size of each."""
        runs = sorted((self._places[block], self._assembly.size_of(block)) for block in blocks)
        return self.append([len(runs), *itertools.chain(*runs)])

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
