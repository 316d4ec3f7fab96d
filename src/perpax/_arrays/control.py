"""Control flow that is traced on JAX and plain Python on every other library."""

from __future__ import annotations

import functools
import statistics
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp

from perpax._arrays.kinds import Array
from perpax._arrays.ops import (
    anywhere,
    arange,
    full,
    is_jax,
    is_traced_for,
    maximum,
    namespace,
    select,
    where,
)

S = TypeVar("S")
D = TypeVar("D")
F = TypeVar("F", bound=Callable[..., Any])


def traced_once(function: F) -> F:
    """Cache the trace of a function of pytrees, where tracing takes longer than running and many
    programs call it.
    """
    cached = jax.jit(function, inline=True)

    @functools.wraps(function)
    def either(*arguments: Any) -> Any:
        return (cached if is_jax(arguments[-1]) else function)(*arguments)

    return cast(F, either)


def while_any(
    live: Callable[[S], Array], body: Callable[[S], S], state: S, most: int | None = None
) -> S:
    """Apply `body` until the mask `live(state)` is false for every problem.

    `body` sees the whole batch, and must leave unchanged the problems that have ended. `most` is a
    number of rounds that the loop never exceeds. If it is given, `unroll` can differentiate the
    loop in reverse mode.
    """
    first = jax.tree.leaves(state)[0]
    if most is not None and is_traced_for("derivatives", first):
        state, _ = jax.lax.scan(lambda s, _: (when_any(live(s), body, s), None), state, length=most)
        return state
    if is_jax(first):
        return jax.lax.while_loop(lambda s: anywhere(live(s)), body, state)
    while anywhere(live(state)):
        state = body(state)
    return state


def repeat(times: int, body: Callable[[S], S], state: S) -> S:
    """Apply `body` a fixed number of times, compiling it once."""
    if times > 1 and is_jax(jax.tree.leaves(state)[0]):
        counted = jnp.int32(0), state
        return while_any(lambda c: c[0] < times, lambda c: (c[0] + 1, body(c[1])), counted)[1]
    for _ in range(times):
        state = body(state)
    return state


def when_any(mask: Array, update: Callable[[S], S], state: S) -> S:
    """`update(state)` if `mask` is true for any problem.

    Otherwise `state`, and `update` is not run.
    """
    if is_jax(mask):
        return jax.lax.cond(anywhere(mask), update, lambda state: state, state)
    return update(state) if anywhere(mask) else state


def if_any(mask: Array, compute: Callable[[], S], otherwise: S) -> S:
    """`compute()` for the problems in `mask`, and `otherwise` for the rest."""
    return when_any(mask, lambda otherwise: select(mask, compute(), otherwise), otherwise)


def take(tree: S, rows: Array) -> S:
    """Select the problems `rows` of a batch. An array that the whole batch shares stays shared."""
    taken: S = jax.tree.map(lambda leaf: take_leaf(leaf, rows), tree, is_leaf=selects_its_rows)
    return taken


def selects_its_rows(node: object) -> bool:
    """Whether `node` has a method `take` for selecting problems.

    A tree map must then treat it as a leaf.
    """
    return getattr(node, "has_take_method", False)


def take_leaf(leaf: Any, rows: Array) -> Any:
    if selects_its_rows(leaf):
        return leaf.take(rows)
    if leaf.shape[0] == 1:
        return leaf
    if is_jax(leaf):
        return leaf.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return namespace(leaf).take(leaf, rows, axis=0)


def on_subset(mask: Array, work: Callable[[D, S, Array], S], data: D, state: S, width: int) -> S:
    """Update `state` by `work(data, state, live)`, only for the problems in `mask`.

    Those problems are packed into batches of `width`, so the cost is proportional to their number
    and not to the size of the whole batch. The last batch is padded with other problems. `live` is
    false for those, and `work` must leave them unchanged.
    """
    if not is_jax(mask):
        return _on_packed(mask, work, data, state)
    if width >= mask.shape[0]:
        return when_any(mask, lambda state: work(data, state, mask), state)

    def next_batch(carry: tuple[Array, S]) -> tuple[Array, S]:
        waiting, state = carry
        chosen, rows = jax.lax.top_k(waiting, width)
        before = take(state, rows)
        after = work(take(data, rows), before, chosen[:, None] > 0)
        return waiting.at[rows].set(0), _put(state, rows, before, after)

    return while_any(lambda c: c[0] > 0, next_batch, (mask[:, 0].astype(jnp.float32), state))[1]


def while_live(
    live: Callable[[S], Array], step: Callable[[D, S], S], data: D, state: S, width: int
) -> S:
    """Apply `step(data, state)` until `live(state)` is false for every problem, on `width` problems
    at a time.

    Once half of a group have ended, a new group is formed from the problems that are still live.
    `step` must leave unchanged the problems that have ended.
    """

    def group(data: D, state: S, others_wait: Array) -> S:
        def goes_on(state: S) -> Array:
            mask = live(state)
            count = namespace(mask).count_nonzero(mask)
            return mask & (~others_wait | (2 * count > mask.shape[0]))

        return while_any(goes_on, lambda state: step(data, state), state)

    def regroup(state: S) -> S:
        mask = live(state)
        if not is_jax(mask):
            return _on_packed(mask, lambda d, s, m: group(d, s, anywhere(m)), data, state)
        _, rows = jax.lax.top_k(mask[:, 0].astype(jnp.float32), width)
        before = take(state, rows)
        return _put(state, rows, before, group(take(data, rows), before, mask.sum() > width))

    if width >= jax.tree.leaves(state)[0].shape[0]:
        return while_any(live, lambda state: step(data, state), state)
    return while_any(live, regroup, state)


def _put(whole: S, rows: Array, before: S, after: S) -> S:
    """Write the updated rows back into the batch.

    A leaf that the update did not touch is not copied.
    """

    def leaf(whole: Array, old: Array, new: Array) -> Array:
        if new is old:
            return whole
        return whole.at[rows].set(
            new, unique_indices=True, mode="promise_in_bounds", wrap_negative_indices=False
        )

    updated: S = jax.tree.map(leaf, whole, before, after)
    return updated


def _on_packed(mask: Array, work: Callable[[D, S, Array], S], data: D, state: S) -> S:
    """`on_subset` outside JAX, where the packed batch can have exactly the size that is needed."""
    xp = namespace(mask)
    (rows,) = xp.nonzero(mask[:, 0])
    if rows.shape[0] == 0:
        return state
    if rows.shape[0] == mask.shape[0]:
        return work(data, state, mask)
    return unpacked(mask, work(take(data, rows), take(state, rows), take(mask, rows)), state)


def unpacked(mask: Array, part: S, state: S) -> S:
    """`state`, in which the problems in `mask` are replaced by the rows of `part`, in order."""
    xp = namespace(mask)
    # The array API has no scatter, so each problem gathers its row of `part` instead.
    place = maximum(xp.cumulative_sum(xp.astype(mask[:, 0], xp.int64)) - 1, 0)
    return select(mask, take(part, place), state)


def look_up(table: Sequence[S], number: Array) -> S:
    """Row `number` of a table of records, for each problem.

    Numbers get the dtype of `number`, and booleans become masks.
    """
    is_row = [number == i for i in range(len(table))]

    def column(*entries: Any) -> Array:
        # Start from the most common entry, so that only the exceptions cost an operation.
        usual = statistics.mode(entries)
        chosen = full(number, number.shape, float(usual))
        for here, entry in zip(is_row, entries, strict=True):
            chosen = chosen if entry == usual else where(here, float(entry), chosen)
        return chosen > 0 if isinstance(usual, bool) else chosen

    row: S = jax.tree.map(column, *table)
    return row


def write_row(table: Array, index: Array, row: Array, mask: Array) -> Array:
    """For the problems in `mask`, set row `index` of their table.

    An index past the end is ignored.
    """
    batch, length = table.shape[:2]
    if is_jax(table):
        return table.at[jnp.arange(batch), where(mask, index, length)[:, 0]].set(row, mode="drop")
    here = mask & (arange(table, length) == index)
    return where(here[..., None], row[:, None, :], table)
