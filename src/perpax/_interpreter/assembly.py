"""Writing the instructions of a program. `_native/interpreter/program.h` defines their format.

An array is represented by the addresses of its entries, so reshaping and slicing cost nothing. Each
result gets a new block of addresses, and only the state of a loop or a branch is ever overwritten.
These addresses are virtual. `frame.py` later gives the same place to blocks that are never needed
at the same time.
"""

from __future__ import annotations

import bisect
import contextlib
import functools
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from perpax._native import library

Addresses = npt.NDArray[np.int32]
_IN_THE_FRAME = -1
_MOST_ADDRESSES = 2**25  # in all blocks together; a larger program takes too long to translate


class Unsupported(Exception):
    """The function needs something that the interpreter lacks, so XLA has to compile it."""

    line = ""  # of the caller's code, where that is known


@functools.cache
def operations() -> dict[str, int]:
    return {name: code for code, name in enumerate(library.compiled().operations().split())}


class Value(NamedTuple):
    at: Addresses
    kind: str  # "f" for a float, "b" for a boolean, "i" or "u" for an integer; see `numbers.py`
    level: int  # the depth of the innermost scope in which it changes
    span: tuple[int, int] = (0, 0)  # for an integer, the least and the greatest that it can be


class Operand(NamedTuple):
    """A matrix within one block: its first address, and its strides down a column and across
    a row.
    """

    at: int
    down: int = 0
    across: int = 0
    input: int = _IN_THE_FRAME  # or the number of a shared input, from whose start `at` counts

    @property
    def is_shared(self) -> bool:
        return self.input != _IN_THE_FRAME


class Instruction(NamedTuple):
    name: str
    out: int | None  # the first address of the block that it writes; None for a jump
    rows: int
    columns: int
    operands: tuple[Operand, ...]
    extra: int = 0
    # further operands; `extra` becomes their place in the table
    table: Sequence[Addresses | int] = ()
    overwrites: bool = False  # whether it writes a variable, and not a new block


@dataclass
class Scope:
    """The body of a function, a loop or a branch.

    Lanes outside `mask` compute too, but change no variable.
    """

    mask: Value
    is_loop: bool = False
    code: list[Instruction | Scope] = field(default_factory=list)
    known: dict[Hashable, Addresses] = field(default_factory=dict)


class Assembly:
    """A program that is being written.

    Scope 0 runs once to set up a frame, and scope 1 is the body of the function.
    """

    def __init__(self, dtype: Any) -> None:
        self.dtype = np.dtype(dtype)
        self.starts = [0]  # of each block, and then the end of the last
        self.constants: dict[int, npt.NDArray[np.int64]] = {}  # the bits of those blocks, by start
        self.mask = Value(self.allocate(()), "b", 1)
        self.scopes = [Scope(self.mask), Scope(self.mask)]

    # Blocks. Each is known by its first address.

    def allocate(self, shape: Sequence[int]) -> Addresses:
        start, size = self.starts[-1], math.prod(shape)
        if start + size > _MOST_ADDRESSES:
            raise Unsupported("so much memory")
        if size:
            self.starts.append(start + size)
        return np.arange(start, start + size, dtype=np.int32).reshape(shape)

    def block_of(self, address: int) -> int:
        return self.starts[bisect.bisect_right(self.starts, address) - 1]

    def size_of(self, block: int) -> int:
        return self.starts[bisect.bisect_right(self.starts, block)] - block

    def blocks_read(self, instruction: Instruction) -> list[int]:
        blocks = [self.block_of(a.at) for a in instruction.operands if not a.is_shared]
        for listed in instruction.table:
            if isinstance(listed, int) or not listed.size:
                continue
            if instruction.name != "collect":  # the others list arrays that are contiguous
                blocks.append(self.block_of(listed.item(0)))
            else:
                indices = np.unique(np.searchsorted(self.starts, listed, side="right")) - 1
                blocks += [self.starts[i] for i in indices]
        return blocks

    def _is_in_one_block(self, at: Addresses) -> bool:
        return not at.size or self.block_of(int(at.min())) == self.block_of(int(at.max()))

    # Values that no instruction of the function computes.

    def variable(self, shape: Sequence[int], kind: str) -> Value:
        return Value(self.allocate(shape), kind, len(self.scopes) - 1)

    def shared(self, variable: Value, number: int) -> Value:
        """The variable as input `number`, which all problems share, so that it is loaded once."""
        if variable.at.size:
            block, size = variable.at.item(0), variable.at.size
            whole = Operand(0, 0, 1, input=number)
            self.scopes[0].code.append(Instruction("load", block, 1, size, (whole,)))
        return variable._replace(level=0)

    def constant(self, value: Any, kind: str) -> Value:
        bits = self._bits(value, kind)
        stored = bits.ravel()[: 1 if bits.size and (bits == bits.item(0)).all() else None]
        known, key = self.scopes[0].known, stored.tobytes()
        if key not in known:
            known[key] = self.allocate(stored.shape)
            if stored.size:
                self.constants[known[key].item(0)] = stored
        return Value(np.broadcast_to(known[key], (bits.size,)).reshape(bits.shape), kind, 0)

    def _bits(self, value: Any, kind: str) -> npt.NDArray[np.int64]:
        numbers = np.asarray(value)
        if kind == "f":
            with np.errstate(over="ignore"):
                numbers = numbers.astype(self.dtype).view(f"i{self.dtype.itemsize}")
        return np.asarray(numbers.astype(np.int64) * (-1 if kind == "b" else 1))

    def is_constant(self, a: Value, value: Any) -> bool:
        """Whether `a` is known to hold exactly this number in every entry, or this array."""
        if a.level or not a.at.size or (block := self.block_of(a.at.item(0))) not in self.constants:
            return False
        if not self._is_in_one_block(a.at):
            return False
        return bool((self.constants[block][a.at - block] == self._bits(value, a.kind)).all())

    def is_identity(self, matrix: Value) -> bool:
        n = len(matrix.at)
        return (
            matrix.at.shape == (n, n) and not matrix.level and self.is_constant(matrix, np.eye(n))
        )

    # Instructions.

    def entrywise(self, name: str, kind: str, *operands: Value) -> Value:
        shape = np.broadcast_shapes(*(a.at.shape for a in operands))
        matrices = self._as_matrices(shape, operands)
        rows, columns = matrices[0].at.shape
        return self.emit(name, shape, kind, (rows, columns), matrices)

    def emit(
        self,
        name: str,
        shape: Sequence[int],
        kind: str,
        loops: tuple[int, int],
        operands: Sequence[Value],
        extra: int = 0,
        table: Sequence[Value | int] = (),
    ) -> Value:
        """Add an instruction whose result depends only on its operands.

        An equal earlier instruction is reused, and one that is invariant in a loop is hoisted out
        of it.
        """
        listed = [a if isinstance(a, int) else a.at for a in table]
        needed = max(a.level for a in (*operands, *table) if not isinstance(a, int))
        level = len(self.scopes) - 1 if needed else 0
        while level > needed and self.scopes[level].is_loop:
            level -= 1
        matrices = _operands(operands)
        key = (name, loops, extra, matrices, *(np.asarray(a).tobytes() for a in listed))
        out = next((scope.known[key] for scope in self.scopes if key in scope.known), None)
        if out is None:
            out = self.scopes[level].known[key] = self.allocate(shape)
            if out.size:
                made = Instruction(name, out.item(0), *loops, matrices, extra, listed)
                self.scopes[level].code.append(made)
        return Value(out.reshape(shape), kind, level)

    def assign(self, target: Value, source: Value, mask: Value | None = None) -> None:
        """Overwrite a variable, in the lanes of `mask` or in all."""
        operands = (source,) if mask is None else (mask, source, target)
        if target.at.size:
            matrices = self._as_matrices(target.at.shape, operands)
            name = "copy" if mask is None else "select"
            rows, columns = matrices[0].at.shape
            written = Instruction(name, target.at.item(0), rows, columns, _operands(matrices))
            self.scopes[-1].code.append(written._replace(overwrites=True))

    def store(self, target: Value, offsets: Value, source: Value, mask: Value) -> None:
        """Overwrite the entries of a variable at these offsets, in the lanes of `mask`."""
        if source.at.size:
            operands = _operands([self.contiguous(a) for a in (mask, offsets, source)])
            block, size = target.at.item(0), target.at.size
            written = Instruction("store", block, 1, size, operands, source.at.size)
            self.scopes[-1].code.append(written._replace(overwrites=True))

    def leave_if_none(self, mask: Value) -> None:
        jump = Instruction("jump_if_none", None, 1, 1, (Operand(mask.at.item()),))
        self.scopes[-1].code.append(jump)

    @contextlib.contextmanager
    def scope(self, mask: Value, is_loop: bool) -> Iterator[Scope]:
        self.scopes.append(inner := Scope(mask, is_loop))
        yield inner
        self.scopes[-2].code.append(self.scopes.pop())

    def contiguous(self, a: Value) -> Value:
        """`a` as one row, whose entries follow each other in the frame."""
        flat = a.at.reshape(1, -1)
        if flat.size > 1 and ((np.diff(flat) != 1).any() or not self._is_in_one_block(flat)):
            copy = self.emit("collect", flat.shape, a.kind, (1, flat.size), (), table=[a])
            return copy._replace(span=a.span)
        return a._replace(at=flat)

    def strided(self, a: Value, shape: tuple[int, int]) -> Value:
        """`a` as a matrix with constant strides."""
        matrix = a.at.reshape(shape)
        if self._has_strides(matrix):
            return a._replace(at=matrix)
        copy = self.contiguous(a)
        return copy._replace(at=copy.at.reshape(shape))

    def _as_matrices(self, shape: tuple[int, ...], operands: Sequence[Value]) -> list[Value]:
        size, lengths = math.prod(shape), [length for length in shape if length > 1]
        if size == 1:
            return [a._replace(at=a.at.reshape(1, 1)) for a in operands]
        whole = [a._replace(at=np.broadcast_to(a.at, shape)) for a in operands]
        split = (1, size)
        for axis in range(1, len(lengths) if size else 0):
            if all(self._has_strides(a.at.reshape(split)) for a in whole):
                break
            split = (math.prod(lengths[:axis]), math.prod(lengths[axis:]))
        return [self.strided(a, split) for a in whole]

    def _has_strides(self, matrix: Addresses) -> bool:
        first, down, across, _ = _operand(matrix)
        rows, columns = (np.arange(length) for length in matrix.shape)
        is_regular = bool((matrix == first + down * rows[:, None] + across * columns).all())
        return is_regular and self._is_in_one_block(matrix)


def _operands(matrices: Sequence[Value]) -> tuple[Operand, ...]:
    return tuple(_operand(a.at) for a in matrices)


def _operand(matrix: Addresses) -> Operand:
    if not matrix.size:
        return Operand(0)
    first, (rows, columns) = matrix.item(0), matrix.shape
    down = matrix.item(1, 0) - first if rows > 1 else 0
    return Operand(first, down, matrix.item(0, 1) - first if columns > 1 else 0)
