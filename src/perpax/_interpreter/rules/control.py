"""Calls, branches and loops. Masks let each lane take a different branch or number of rounds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from perpax._interpreter.assembly import Unsupported, Value
from perpax._interpreter.numbers import hull
from perpax._interpreter.rules.indexing import taken
from perpax._interpreter.rules.moves import unstacked
from perpax._interpreter.table import (
    ANY_TYPE,
    rule,
)
from perpax._interpreter.translation import Translation
from perpax._jaxprs.walk import all_equations, called, open_jaxpr

# A scan with at most this many equations in all is unrolled, which saves the loop's bookkeeping.
_UNROLLS_UP_TO = 64
# What `jit` says about devices and memory.
_PLACEMENT = """in_shardings out_shardings in_layouts out_layouts donated_invars ctx_mesh name
    keep_unused inline compiler_options_kvs"""
_OF_DERIVATIVES = """jvp_jaxpr_fun fwd_jaxpr_thunk bwd out_trees num_consts symbolic_zeros
    prevent_cse differentiated policy"""


@rule("jit", ANY_TYPE, ignores=["jaxpr", *_PLACEMENT.split()])
@rule("closed_call", ANY_TYPE, ignores=["call_jaxpr"])
@rule(
    "remat2 custom_jvp_call custom_vjp_call",
    ANY_TYPE,
    ignores=["jaxpr", "call_jaxpr", *_OF_DERIVATIVES.split()],
)
def _call(to: Translation, equation: Any, *operands: Value) -> list[Value]:
    return to.run(called(equation), operands)


@rule("call_hi_primitive", ANY_TYPE)
def _expanded(to: Translation, equation: Any, *operands: Value, _prim: Any) -> list[Value]:
    """Newer versions of JAX define operations such as `searchsorted` by their expansion."""

    def expansion(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(_prim.expand(*jax.tree.unflatten(_prim.in_tree, leaves)))

    return to.traced(expansion, equation, *operands)


def _for_cpu(platforms: Sequence[Sequence[str] | None]) -> int:
    """Which branch of `platform_dependent` a CPU takes. None stands for any other platform."""
    for_cpu = [i for i, names in enumerate(platforms) if names and "cpu" in names]
    return for_cpu[0] if for_cpu else list(platforms).index(None)


@rule("platform_index", ANY_TYPE)
def _platform_index(to: Translation, _: Any, *, platforms: Any) -> Value:
    return to.integer(_for_cpu(platforms))


@rule("cond", ANY_TYPE)
def _cond(
    to: Translation,
    equation: Any,
    index: Value,
    *operands: Value,
    branches: Any,
    branches_platforms: Any = None,
) -> list[Value]:
    if branches_platforms:
        return to.run(branches[_for_cpu(branches_platforms)], operands)
    out, results = to.out, [to.variable(variable.aval) for variable in equation.outvars]
    found = []

    def enter(branch: Any, mask: Value | None) -> None:
        found.append(values := to.run(branch, operands))
        for result, value in zip(results, values, strict=True):
            out.assign(result, value, mask)

    for number, branch in enumerate(branches):
        if number == 0 and not open_jaxpr(branch).eqns:  # passing values on is not worth a jump
            enter(branch, None)
            continue
        chosen = to.truths.get(index.at.item()) if number == 1 else None
        chosen = chosen or to.apply("eq", index, to.like(index, number))
        mask = to.apply("and", out.scopes[-1].mask, chosen)
        with out.scope(mask, is_loop=False):
            out.leave_if_none(mask)
            enter(branch, mask if number else None)
    return [a._replace(span=hull(values)) for a, *values in zip(results, *found, strict=True)]


def _loop(
    to: Translation,
    starts: Sequence[Value],
    avals: Sequence[Any],
    test: Callable[[list[Value]], Value],
    body: Callable[[list[Value], Value], list[Value]],
) -> list[Value]:
    """The last state. `body(state, mask)` gives the next one while `test(state)` holds."""
    out = to.out
    variables = [out.variable((), "b"), *map(to.variable, avals)]
    for variable, start in zip(variables, [out.scopes[-1].mask, *starts], strict=True):
        out.assign(variable, start)
    mask, *state = (a._replace(level=a.level + 1) for a in variables)
    with out.scope(mask, is_loop=True):
        out.assign(mask, test(state), mask)
        out.leave_if_none(mask)
        pairs = zip(state, body(state, mask), strict=True)
        changes = [(old, new) for old, new in pairs if (old.at != new.at).any()]
        # One part of the state may move to another, and must be read before it is overwritten.
        overwritten = np.concatenate([np.empty(0, int), *(old.at.ravel() for old, _ in changes)])
        changes = [
            (old, out.entrywise("copy", "f", new) if np.isin(new.at, overwritten).any() else new)
            for old, new in changes
        ]
        for old, new in changes:
            out.assign(old, new, mask)
    return variables[1:]


@rule("while", ANY_TYPE)
def _while(
    to: Translation,
    equation: Any,
    *operands: Value,
    cond_jaxpr: Any,
    body_jaxpr: Any,
    cond_nconsts: int,
    body_nconsts: int,
) -> list[Value]:
    if cond_jaxpr.out_avals[0].shape:
        raise Unsupported("a loop under vmap")
    fixed = cond_nconsts + body_nconsts
    return _loop(
        to,
        operands[fixed:],
        [variable.aval for variable in equation.outvars],
        lambda state: to.run(cond_jaxpr, [*operands[:cond_nconsts], *state])[0],
        lambda state, _: to.run(body_jaxpr, [*operands[cond_nconsts:fixed], *state]),
    )


@rule("scan", ANY_TYPE, ignores=["unroll", "ft_out"])
def _scan(
    to: Translation,
    equation: Any,
    *operands: Value,
    jaxpr: Any,
    length: int,
    reverse: bool,
    num_consts: int = 0,
    num_carry: int = 0,
    ft_in: Any = None,
) -> list[Value]:
    if ft_in is not None:  # how JAX 0.12 counts them
        num_consts, num_carry, _ = (
            len(list(part)) for part in ft_in.update(range(len(operands))).unpack()
        )
    constants, rest = operands[:num_consts], operands[num_consts:]
    carry, rows = list(rest[:num_carry]), rest[num_carry:]
    avals = [variable.aval for variable in equation.outvars]

    def step(carry: Sequence[Value], row: Sequence[Value]) -> tuple[list[Value], list[Value]]:
        results = to.run(jaxpr, [*constants, *carry, *row])
        return results[:num_carry], results[num_carry:]

    if not length:
        return [*carry, *(to.constant(np.empty(aval.shape), aval) for aval in avals[num_carry:])]
    if length * sum(1 for _ in all_equations(jaxpr)) > _UNROLLS_UP_TO:
        return _scan_as_loop(to, step, carry, rows, avals, length, reverse)
    slices, outputs = [unstacked(to, None, a, axis=0) for a in rows], {}
    for i in range(length)[:: -1 if reverse else 1]:
        carry, outputs[i] = step(carry, [parts[i] for parts in slices])
    return [*carry, *map(to.stacked, zip(*(outputs[i] for i in range(length)), strict=True))]


def _scan_as_loop(
    to: Translation,
    step: Callable[..., tuple[list[Value], list[Value]]],
    carry: Sequence[Value],
    rows: Sequence[Value],
    avals: Sequence[Any],
    length: int,
    reverse: bool,
) -> list[Value]:
    outputs = list(map(to.variable, avals[len(carry) :]))
    # Written before the loop, the outputs are copied with a problem that changes lanes.
    for output in outputs:
        to.out.assign(output, to.integer(0))

    def body(state: list[Value], mask: Value) -> list[Value]:
        count = state[0]._replace(span=(0, length - 1))
        i = to.apply("sub", to.integer(length - 1), count) if reverse else count

        def offsets(a: Value) -> Value:
            within = np.arange(a.at[0].size).reshape(a.at.shape[1:])
            return to.apply("add", to.apply("mul", i, to.integer(within.size)), to.integer(within))

        carry, results = step(state[1:], [taken(to, a, offsets(a)) for a in rows])
        for output, result in zip(outputs, results, strict=True):
            to.out.store(output, offsets(output), result, mask)
        return [to.apply("add", count, to.integer(1)), *carry]

    counter = jax.core.ShapedArray((), np.int32)
    state = _loop(
        to,
        [to.integer(0), *carry],
        [counter, *avals[: len(carry)]],
        lambda state: to.apply("lt", state[0], to.integer(length)),
        body,
    )
    return [*state[1:], *outputs]
