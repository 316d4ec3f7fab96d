"""Products, factorisations, and calls of other native routines."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from perpax._interpreter.assembly import Unsupported, Value
from perpax._interpreter.numbers import span_of
from perpax._interpreter.rules.reductions import as_rows
from perpax._interpreter.table import (
    ANY_TYPE,
    FLOATS,
    LAYOUT,
    ORDERED,
    TRUTHS,
    rule,
)
from perpax._interpreter.translation import Translation
from perpax._native.call import Routine

_MOST_MATRICES = 64  # in the batch of one equation; each takes an instruction
_MOST_INPUTS = 9  # of a native routine, as in `Call::kInputs`


def _each(to: Translation, batch: Sequence[int], one: Callable[[Any], Value]) -> Value:
    """`one(index)` for each index of the batch axes, as one array."""
    if math.prod(batch) > _MOST_MATRICES:
        raise Unsupported(f"a batch of more than {_MOST_MATRICES} matrices")
    whole = to.stacked([one((*index, ...)) for index in np.ndindex(*batch)])
    return whole._replace(at=whole.at.reshape((*batch, *whole.at.shape[1:])))


@rule("dot_general", FLOATS, ignores=["precision", "preferred_element_type", *LAYOUT])
def _dot_general(
    to: Translation, equation: Any, a: Value, b: Value, *, dimension_numbers: Any
) -> Value:
    result, (summed, batched) = equation.outvars[0].aval, dimension_numbers
    if result.dtype != to.out.dtype or hasattr(equation.params["precision"], "accumulation_type"):
        raise Unsupported("a product in another precision")
    if not a.at.size:
        return to.broadcast(to.like(a, 0), result.shape)
    stacks = [
        np.moveaxis(v.at, [*leading, *across], [*range(len(leading)), *range(-len(across), 0)])
        for v, leading, across in zip((a, b), batched, summed, strict=True)
    ]

    def product(index: Any) -> Value:
        (left, rows), (right, columns) = (
            as_rows(to, v._replace(at=stack[index]), range(-len(summed[0]), 0))
            for v, stack in zip((a, b), stacks, strict=True)
        )
        if to.out.is_identity(left):  # as the directions of a forward-mode Jacobian are
            return right._replace(at=right.at.T.reshape(rows + columns))
        if to.out.is_identity(right):
            return left._replace(at=left.at.reshape(rows + columns))
        loops, depth = (len(left.at), len(right.at)), left.at.shape[1]
        return to.out.emit("dot", rows + columns, "f", loops, [left, right], depth)

    return _each(to, result.shape[: len(batched[0])], product)


@rule("lu", FLOATS)
def _lu(to: Translation, _: Any, a: Value) -> list[Value]:
    """The factors, the row that each pivot came from, and the permutation."""
    *batch, n, columns = a.at.shape
    if n != columns:
        raise Unsupported("the LU factors of a matrix that is not square")

    def factored(index: Any) -> Value:
        matrix = to.out.contiguous(a._replace(at=a.at[index]))
        return to.out.emit("lu", (n + 2, n), "f", (1, 1), [matrix], n)

    both = _each(to, batch, factored)
    orders = (Value(both.at[..., row, :], "i", both.level, (0, n - 1)) for row in (n, n + 1))
    return [both._replace(at=both.at[..., :n, :]), *orders]


@rule("triangular_solve", FLOATS, ignores=["conjugate_a"])
def _triangular_solve(
    to: Translation,
    _: Any,
    a: Value,
    b: Value,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
) -> Value:
    """By transposing and reversing addresses, every case is Lx = b."""
    is_transposed = transpose_a == left_side
    order = slice(None, None, 1 if lower != is_transposed else -1)
    L = (a.at.mT if is_transposed else a.at)[..., order, order]
    sides = (b.at if left_side else b.at.mT)[..., order, :]
    name, shape = "unit_lower_solve" if unit_diagonal else "lower_solve", sides.shape[-2:]

    def solved(index: Any) -> Value:
        matrix = to.out.strided(a._replace(at=L[index]), L.shape[-2:])
        right = to.out.strided(b._replace(at=sides[index]), (shape[0], shape[1]))
        return to.out.emit(name, shape, "f", (shape[0], shape[1]), [matrix, right])

    x = _each(to, sides.shape[:-2], solved)
    at = x.at[..., order, :]
    return x._replace(at=at if left_side else at.mT)


@rule("custom_linear_solve", ANY_TYPE)
def _custom_linear_solve(
    to: Translation, _: Any, *operands: Value, const_lengths: Any, jaxprs: Any
) -> list[Value]:
    """The operands are the constants of four functions, the third being `solve`, and then b."""
    first = const_lengths.matvec + const_lengths.vecmat
    constants = operands[first : first + const_lengths.solve]
    return to.run(jaxprs.solve, [*constants, *operands[sum(const_lengths) :]])


@rule("perpax_factor", FLOATS + TRUTHS)
def _factor(to: Translation, _: Any, M: Value, d: Value, keep: Value, *, length: int) -> Value:
    operands = list(map(to.out.contiguous, (M, d, keep)))
    return to.out.emit("factor", (1, length), "f", (1, 1), operands, d.at.size)


@rule("perpax_substitute", FLOATS)
def _substitute(to: Translation, _: Any, factors: Value, rhs: Value) -> Value:
    operands = list(map(to.out.contiguous, (factors, rhs)))
    return to.out.emit("substitute", rhs.at.shape, "f", (1, 1), operands, rhs.at.size)


@rule(
    "ffi_call",
    ORDERED,
    {"target_name": "perpax_call", "has_side_effect": False, "input_output_aliases": ()},
    [
        "result_avals",
        "vmap_method",
        "input_layouts",
        "output_layouts",
        "custom_call_api_version",
        "legacy_backend_config",
    ],
)
def _routine(to: Translation, _: Any, *arrays: Value, attributes: Any) -> list[Value]:
    """A call of another native routine, as `_native/call.py` makes it."""
    call = dict(attributes)
    settings, given = list(map(int, call["settings"].val)), map(to.out.contiguous, arrays)
    inputs = [next(given) if call["given"] >> i & 1 else -1 for i in range(_MOST_INPUTS)]
    mask = to.out.contiguous(to.out.scopes[-1].mask)._replace(level=len(to.out.scopes) - 1)

    def emit(name: str, length: int, *numbers: int) -> Value:
        return to.out.emit(name, (1, length), "f", (1, length), [mask], table=[*numbers, *inputs])

    if call["routine"] == Routine.SPARSE and all(len(a.at) == 1 for a in arrays):
        entries, n = arrays[0].at.size, arrays[4].at.size
        return [emit("sparse", n, entries, *settings)]
    n, (inequalities, *settings) = arrays[1].at.size, settings
    # The first stage takes only a problem whose M holds its constraints.
    if call["routine"] != Routine.STAGE or inequalities or arrays[0].at.size != n * n:
        raise Unsupported("a solve inside a solve")
    out, ends = emit("stage", 3 * n + 3, n, *settings), [n, 2 * n, 3 * n, 3 * n + 1, 3 * n + 2]
    *floats, status, count = (out._replace(at=at) for at in np.split(out.at, ends, axis=1))
    return [*floats, *(to.as_integer(a)._replace(span=span_of(np.int32)) for a in (status, count))]
