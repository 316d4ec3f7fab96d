"""Writing a program for the native interpreter, whose format `_native/interpreter/program.h`
defines.

An array is the addresses of its entries in a frame, so reshaping and slicing cost nothing. Every
result gets addresses of its own, and only the state of a loop or a branch is ever overwritten.
"""

from __future__ import annotations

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
FRAME = 6  # where the header has a frame's length
_LONGEST_FRAME = 2**24  # entries
_CONSTANTS = -(2**30)  # where constants lie until their number is known


class Unsupported(Exception):
    """The function needs something that the interpreter lacks, so XLA has to compile it."""

    line = ""  # of the caller's code, where that is known


@functools.cache
def operations() -> dict[str, int]:
    return {name: code for code, name in enumerate(library.compiled().operations().split())}


class Value(NamedTuple):
    at: Addresses
    kind: str  # "f" for a float, "b" for a truth value, "i" or "u" for an integer; see `numbers.py`
    level: int  # of the innermost scope in which it changes
    span: tuple[int, int] = (0, 0)  # for an integer, the least and the greatest that it can be


class Instruction(NamedTuple):
    name: str
    out: Addresses
    rows: int
    columns: int
    operands: Sequence[Addresses]  # each a matrix of addresses with constant strides
    extra: int = 0
    table: Sequence[Addresses | int] = ()  # what `extra` is to point to


@dataclass
class Scope:
    """A run of instructions. Lanes outside `mask` compute too, but change no state."""

    mask: Value
    is_loop: bool = False
    code: list[Instruction | Scope] = field(default_factory=list)
    known: dict[Hashable, Addresses] = field(default_factory=dict)


class Assembly:
    """Scope 0 sets up a frame, and scope 1 is the function's own body."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.size = np.dtype(dtype), 0
        self.constants: list[npt.NDArray[np.int64]] = []
        self._constant_count = 0
        self.mask = Value(self.room(()), "b", 1)
        self.scopes = [Scope(self.mask), Scope(self.mask)]

    def room(self, shape: Sequence[int]) -> Addresses:
        start, self.size = self.size, self.size + math.prod(shape)
        if self.size > _LONGEST_FRAME:
            raise Unsupported("so much memory")
        return np.arange(start, self.size, dtype=np.int32).reshape(shape)

    def variable(self, shape: Sequence[int], kind: str) -> Value:
        return Value(self.room(shape), kind, len(self.scopes) - 1)

    def constant(self, value: Any, kind: str) -> Value:
        numbers = np.asarray(value)
        if kind == "f":
            with np.errstate(over="ignore"):
                numbers = numbers.astype(self.dtype).view(f"i{self.dtype.itemsize}")
        bits = numbers.astype(np.int64).ravel() * (-1 if kind == "b" else 1)
        known, key = self.scopes[0].known, bits.tobytes()
        if key not in known:
            known[key] = _CONSTANTS + self._constant_count + np.arange(bits.size, dtype=np.int32)
            self.constants.append(bits)
            self._constant_count += bits.size
        if self._constant_count > _LONGEST_FRAME:
            raise Unsupported("so many constants")
        return Value(known[key].reshape(numbers.shape), kind, 0)

    def is_identity(self, matrix: Value) -> bool:
        n = len(matrix.at)
        if matrix.at.shape != (n, n) or not n or matrix.at.max() >= 0:
            return False
        numbers = np.concatenate(self.constants)[matrix.at - _CONSTANTS]
        return np.array_equal(numbers.astype(f"i{self.dtype.itemsize}").view(self.dtype), np.eye(n))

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
        """A result that depends on its operands alone. It is computed once, and outside any loop
        that does not change them."""
        listed = [a if isinstance(a, int) else a.at for a in table]
        needed = max(a.level for a in (*operands, *table) if not isinstance(a, int))
        level = len(self.scopes) - 1 if needed else 0
        while level > needed and self.scopes[level].is_loop:
            level -= 1
        places = [_strides(a.at) for a in operands] + [np.asarray(a).tobytes() for a in listed]
        key = (name, loops, extra, *places)
        out = next((scope.known[key] for scope in self.scopes if key in scope.known), None)
        if out is None:
            out = self.scopes[level].known[key] = self.room(shape)
            if out.size:
                made = Instruction(name, out, *loops, [a.at for a in operands], extra, listed)
                self.scopes[level].code.append(made)
        return Value(out.reshape(shape), kind, level)

    def assign(self, target: Value, source: Value, mask: Value | None = None) -> None:
        """Overwrite a variable, in the lanes of `mask` or in all."""
        operands = (source,) if mask is None else (mask, source, target)
        if target.at.size:
            matrices = [a.at for a in self._as_matrices(target.at.shape, operands)]
            name = "copy" if mask is None else "select"
            rows, columns = matrices[0].shape
            self.scopes[-1].code.append(Instruction(name, target.at, rows, columns, matrices))

    def store(self, target: Value, offsets: Value, source: Value, mask: Value) -> None:
        """Overwrite the entries of a variable at these offsets, in the lanes of `mask`."""
        if source.at.size:
            operands = [self.contiguous(a).at for a in (mask, offsets, source)]
            written = Instruction("store", target.at, 1, target.at.size, operands, source.at.size)
            self.scopes[-1].code.append(written)

    def leave_if_none(self, mask: Value) -> None:
        nothing = np.empty(0, np.int32)
        self.scopes[-1].code.append(
            Instruction("jump_if_none", nothing, 1, 1, [mask.at.reshape(1, 1)])
        )

    @contextlib.contextmanager
    def scope(self, mask: Value, is_loop: bool) -> Iterator[Scope]:
        self.scopes.append(inner := Scope(mask, is_loop))
        yield inner
        self.scopes[-2].code.append(self.scopes.pop())

    def contiguous(self, a: Value) -> Value:
        """`a` as one row, whose entries follow each other in the frame."""
        flat = a.at.reshape(1, -1)
        if flat.size > 1 and (np.diff(flat) != 1).any():
            copy = self.emit("collect", flat.shape, a.kind, (1, flat.size), (), table=[a])
            return copy._replace(span=a.span)
        return a._replace(at=flat)

    def strided(self, a: Value, shape: tuple[int, int]) -> Value:
        """`a` as a matrix with constant strides."""
        matrix = a.at.reshape(shape)
        if _has_strides(matrix):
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
            if all(_has_strides(a.at.reshape(split)) for a in whole):
                break
            split = (math.prod(lengths[:axis]), math.prod(lengths[axis:]))
        return [self.strided(a, split) for a in whole]


def _strides(matrix: Addresses) -> tuple[int, int, int]:
    """The first address, and the steps down and across."""
    if not matrix.size:
        return 0, 0, 0
    first, (rows, columns) = matrix.item(0), matrix.shape
    down = matrix.item(1, 0) - first if rows > 1 else 0
    return first, down, matrix.item(0, 1) - first if columns > 1 else 0


def _has_strides(matrix: Addresses) -> bool:
    first, down, across = _strides(matrix)
    rows, columns = (np.arange(length) for length in matrix.shape)
    # Constants and variables move apart when their addresses become final.
    same_side = not matrix.size or matrix.max() < 0 or matrix.min() >= 0
    return same_side and bool((matrix == first + down * rows[:, None] + across * columns).all())


def encoded(assembly: Assembly, inputs: list[Value], outputs: list[Value]) -> dict[str, Any]:
    """The attributes of the native call. Lanes are refilled in the function's longest loop."""
    constants = np.concatenate([np.empty(0, np.int64), *assembly.constants])

    def final(at: Any) -> Any:
        return np.where(at < 0, at - _CONSTANTS, at + len(constants))

    needed = np.zeros(len(constants) + assembly.size, bool)
    for value in outputs:
        needed[final(value.at)] = True
    body = _pruned(assembly.scopes[1], needed, final)
    sections, goes_on = _sections(body, assembly.mask)
    sections.insert(0, _flat(_pruned(assembly.scopes[0], needed, final).code))

    fixed, read = np.zeros_like(needed), np.zeros_like(needed)
    fixed[: len(constants)] = fixed[final(assembly.mask.at)] = True
    for instruction in sections[0]:
        fixed[final(instruction.out)] = True
    made = np.zeros_like(needed)
    for at in [value.at for value in inputs] + [i.out for i in sections[1]]:
        made[final(at)] = True
    for at in [v.at for v in outputs] + [a for s in sections[2:] for i in s for a in _reads(i)]:
        read[final(at)] = True
    state = np.flatnonzero(made & read & ~fixed)

    places = [final(v.at.flat[0]) if v.at.size else 0 for v in (*inputs, *outputs)]
    table: list[Any] = [places, state]
    code, length = [], len(places) + len(state)
    for name, out, rows, columns, operands, extra, listed in (i for s in sections for i in s):
        if listed:
            parts = [[a] if isinstance(a, int) else final(a).ravel() for a in listed]
            if name == "stage":  # it takes arrays by their first address
                parts = [part[:1] for part in parts]
            extra, length = length, length + sum(map(len, parts))
            table += parts
        where = [(final(np.int32(at)), *steps) for at, *steps in map(_strides, operands)]
        where += where[-1:] * (3 - len(where)) or [(0, 0, 0)] * (3 - len(where))
        first = final(out.flat[0]) if out.size else 0
        code.append([operations()[name], first, rows, columns, extra, *np.ravel(where)])
    largest = max((i.extra for s in sections for i in s if i.name == "factor"), default=0)
    header = [0, *np.cumsum([len(section) for section in sections]), len(needed)]
    header += [final(goes_on.item()), final(assembly.mask.at), 0, len(places), len(state), largest]
    return {
        "header": np.array(header, np.int32),
        "code": np.array(code, np.int32).ravel(),
        "table": np.concatenate(table).astype(np.int32),
        "constants": constants,
    }


def _reads(instruction: Instruction) -> list[Addresses]:
    return [*instruction.operands, *(a for a in instruction.table if not isinstance(a, int))]


def _pruned(scope: Scope, needed: Any, final: Any) -> Scope:
    """Without the instructions whose results nobody reads. A loop may read its own later ones."""
    while True:
        before, kept = needed.sum() if scope.is_loop else 0, list[Instruction | Scope]()
        for item in reversed(scope.code):
            if isinstance(item, Scope):
                kept.append(_pruned(item, needed, final))
            elif not item.out.size or needed[final(item.out)].any():
                kept.append(item)
                for at in _reads(item):
                    needed[final(at)] = True
        if not scope.is_loop or needed.sum() == before:
            return Scope(scope.mask, scope.is_loop, kept[::-1])


def _flat(code: Sequence[Instruction | Scope]) -> list[Instruction]:
    """With jumps in place of scopes. A jump counts from the instruction after it."""
    flat: list[Instruction] = []
    for item in code:
        if isinstance(item, Instruction):
            flat.append(item)
            continue
        test = _test_of(item)
        head, rest = _flat(item.code[:test]), _flat(item.code[test + 1 :])
        leave: Any = item.code[test]
        if item.is_loop:
            rest.append(leave._replace(name="jump", extra=-len(head) - len(rest) - 2))
        flat += [*head, leave._replace(extra=len(rest)), *rest]
    return flat


def _test_of(scope: Scope) -> int:
    return [getattr(item, "name", "") for item in scope.code].index("jump_if_none")


def _sections(body: Scope, mask: Value) -> tuple[list[list[Instruction]], Addresses]:
    """Before, test, body and after; and where the test leaves its result."""
    loops = [i for i, item in enumerate(body.code) if isinstance(item, Scope) and item.is_loop]
    if not loops:
        return [_flat(body.code), [], [], []], mask.at
    main = max(loops, key=lambda i: len(_flat(body.code[i : i + 1])))
    loop: Any = body.code[main]
    test = _test_of(loop)
    # Lanes change hands here, so the loop's own mask starts afresh from that of the frame.
    own, lanes = loop.mask.at.reshape(1, 1), mask.at.reshape(1, 1)
    afresh = Instruction("copy", own, 1, 1, [lanes])
    parts = body.code[:main], [afresh, *loop.code[:test]], loop.code[test + 1 :]
    return [*map(_flat, parts), _flat(body.code[main + 1 :])], own
