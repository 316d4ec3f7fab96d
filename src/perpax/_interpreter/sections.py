"""Removing dead code, and flattening nested scopes into the five sections of a program."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from perpax._interpreter.assembly import Assembly, Instruction, Operand, Scope


class Sections(NamedTuple):
    """A frame is set up once. Then each problem goes through: before; while (test) body; after."""

    set_up: list[Instruction]
    before: list[Instruction]
    test: list[Instruction]
    body: list[Instruction]
    after: list[Instruction]


def without_unused(assembly: Assembly, outputs: Iterable[int]) -> tuple[Scope, Scope]:
    """The set-up and the function, with only the instructions that the output blocks depend on."""
    needed = set(outputs)

    def pruned(scope: Scope) -> Scope:
        while True:  # a loop may read the results of its own later instructions
            count, kept = len(needed), list[Instruction | Scope]()
            for item in reversed(scope.code):
                if isinstance(item, Scope):
                    kept.append(pruned(item))
                elif item.out is None or item.out in needed:
                    kept.append(item)
                    needed.update(assembly.blocks_read(item))
            if not scope.is_loop or len(needed) == count:
                return Scope(scope.mask, scope.is_loop, kept[::-1])

    function = pruned(assembly.scopes[1])
    return pruned(assembly.scopes[0]), function


def main_loop(function: Scope) -> Scope | None:
    """The longest loop at the top level.

    In this loop, a problem that has ended gives its lane to another.
    """
    loops = [item for item in function.code if isinstance(item, Scope) and item.is_loop]
    return max(loops, key=lambda loop: len(_flat([loop])), default=None)


def test_of(scope: Scope) -> int:
    """The place of the jump that leaves the scope."""
    return [getattr(item, "name", "") for item in scope.code].index("jump_if_none")


def sections_of(set_up: Scope, function: Scope, loop: Scope | None) -> Sections:
    if loop is None:
        return Sections(_flat(set_up.code), _flat(function.code), [], [], [])
    place, test = [item is loop for item in function.code].index(True), test_of(loop)
    # A lane may have a new problem at each test, so the loop's mask is reset to the frame's.
    afresh = Instruction("copy", loop.mask.at.item(), 1, 1, (Operand(function.mask.at.item()),))
    return Sections(
        _flat(set_up.code),
        _flat(function.code[:place]),
        _flat([afresh, *loop.code[:test]]),
        _flat(loop.code[test + 1 :]),
        _flat(function.code[place + 1 :]),
    )


def _flat(code: Sequence[Instruction | Scope]) -> list[Instruction]:
    """With jumps in place of scopes. A jump counts from the instruction after it."""
    flat: list[Instruction] = []
    for item in code:
        if isinstance(item, Instruction):
            flat.append(item)
            continue
        test = test_of(item)
        head, rest, leave = _flat(item.code[:test]), _flat(item.code[test + 1 :]), item.code[test]
        assert isinstance(leave, Instruction)
        if item.is_loop:
            rest.append(Instruction("jump", None, 1, 1, (), -len(head) - len(rest) - 2))
        flat += [*head, leave._replace(extra=len(rest)), *rest]
    return flat
