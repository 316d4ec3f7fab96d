"""Peephole optimisations. None of them changes any bit of a result."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

from perpax._interpreter.assembly import Assembly, Instruction, Operand, Scope, operations
from perpax._interpreter.sections import test_of

_COMMUTATIVE = ("add", "mul", "and", "or")
# The instructions that can read an operand from a shared input itself, by name and position.
_READS_SHARED = {("take", 0), ("dot", 0), ("dot", 1)}
_TOO_LARGE_FOR_LANES = 2**13  # the copies of a larger array in every lane would fill the L2 cache


def _scopes(scope: Scope) -> Iterator[Scope]:
    """The scope, and all those inside it."""
    yield scope
    for item in scope.code:
        if isinstance(item, Scope):
            yield from _scopes(item)


def read_shared_in_place(assembly: Assembly) -> None:
    """Let instructions read a shared input directly, so that it need not be copied into every
    lane.
    """
    set_up = [item for item in assembly.scopes[0].code if isinstance(item, Instruction)]
    inputs = {load.out: load.operands[0].input for load in set_up if load.name == "load"}

    def rewritten(i: Instruction) -> Instruction:
        for k, operand in enumerate(i.operands):
            block = assembly.block_of(operand.at)
            if block not in inputs:
                continue
            shared = operand._replace(at=operand.at - block, input=inputs[block])
            if (i.name, k) in _READS_SHARED:
                return i._replace(operands=(*i.operands[:k], shared, *i.operands[k + 1 :]))
            if i.name == "mul" and assembly.size_of(block) >= _TOO_LARGE_FOR_LANES:
                return i._replace(name="mul_shared", operands=(shared, i.operands[1 - k]))
        return i

    for scope in (scope for outer in assembly.scopes for scope in _scopes(outer)):
        scope.code = [rewritten(i) if isinstance(i, Instruction) else i for i in scope.code]


def unmask_state(loop: Scope) -> None:
    """Update the main loop's state without a mask.

    Its body runs only while every lane holds a live problem.
    """
    mask = Operand(loop.mask.at.item())
    for place in range(test_of(loop) + 1, len(loop.code)):
        i = loop.code[place]
        if isinstance(i, Instruction) and i.name == "select" and i.operands[0] == mask:
            loop.code[place] = i._replace(name="copy", operands=i.operands[1:2])


def fuse(assembly: Assembly, outermost: Sequence[Scope], outputs: Sequence[int]) -> None:
    """Join an entrywise instruction with the only one that reads its result.

    program.h lists the pairs that it has, under names such as `mul_then_add`.
    """
    scopes = [scope for outer in outermost for scope in _scopes(outer)]
    uses = Counter(outputs)
    for i in (item for scope in scopes for item in scope.code if isinstance(item, Instruction)):
        uses.update([*assembly.blocks_read(i), *([] if i.out is None else [i.out])])
    for scope in scopes:
        scope.code = _fused(scope.code, uses)


def _fused(code: Sequence[Instruction | Scope], uses: Counter[int]) -> list[Instruction | Scope]:
    kept: dict[int, Instruction | Scope] = {}  # by their places in `code`
    movable: dict[int, tuple[int, Instruction]] = {}  # by the block that each writes
    for place, item in enumerate(code):
        kept[place] = item
        if isinstance(item, Scope) or item.out is None or item.overwrites:
            movable.clear()  # what they read may change here
            continue
        for k, operand in enumerate(item.operands):
            first, producer = movable.get(operand.at, (0, None))
            if producer and not operand.is_shared and (pair := _pair(producer, item, k)):
                kept[place] = pair
                del kept[first]
                break
        else:
            if uses[item.out] == 2:  # it is written here, and read once
                movable[item.out] = place, item
    return list(kept.values())


def _pair(first: Instruction, second: Instruction, position: int) -> Instruction | None:
    """One instruction for both, where operand `position` of the second is the first's result.

    As in Python's `__rsub__`, an "r" means that this result is the right operand.
    """
    is_right = position == 1 and second.name not in _COMMUTATIVE
    name = f"{first.name}_then_{'r' if is_right else ''}{second.name}"
    rows, columns = second.rows, second.columns
    in_order = Operand(second.operands[position].at, columns * (rows > 1), int(columns > 1))
    whole = first.rows * first.columns == rows * columns and second.operands[position] == in_order
    if position > 1 or name not in operations() or not whole:
        return None
    if first.rows == 1 < rows:
        first = _in_rows(first, rows, columns)
    elif rows == 1 < first.rows and not second.name.startswith("reduce"):
        second = _in_rows(second, first.rows, first.columns)
    if first.rows != second.rows:
        return None
    others = (*second.operands[:position], *second.operands[position + 1 :])
    return second._replace(name=name, operands=(*first.operands, *others))


def _in_rows(i: Instruction, rows: int, columns: int) -> Instruction:
    """An entrywise instruction on one long row, as one on a matrix."""
    operands = tuple(a._replace(down=a.across * columns) for a in i.operands)
    return i._replace(rows=rows, columns=columns, operands=operands)
