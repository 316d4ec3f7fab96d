"""The problems of a sweep, as rows of NumPy arrays."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from perpax._arrays.kinds import Array
from perpax._arrays.ops import is_jax, to_numpy
from perpax._machine import warn


class Group(NamedTuple):
    """The problems that have one shape, and so share a program."""

    rows: Sequence[int]  # their places among all problems
    leaves: list[Array]
    restore: Callable[[list[Array]], Any]

    def first(self) -> list[Array]:
        return [a[0] for a in self.leaves]


def groups_of(problems: Any, fits: Callable[[Any], bool]) -> list[Group]:
    """`fits` says whether `run` takes the rows of a pytree whose first axis lists the problems."""
    groups = []
    for rows, stacked in _stacked_by_shape(problems, fits):
        leaves, restore = on_host(stacked)
        count = _count_problems(leaves)
        groups.append(Group(rows or range(count), leaves, restore))
    return groups


def _stacked_by_shape(problems: Any, fits: Callable[[Any], bool]) -> list[tuple[list[int], Any]]:
    """For each shape of problem, its positions in the list, and a pytree whose first axis lists
    those problems.

    A list is ambiguous. Its items may be whole problems, as in [(M₁, q₁), (M₂, q₂)]. Or they may be
    the parts of all problems, as in [Ms, qs]. It can be a list of parts only if all arrays have the
    same first axis, and `run` can be traced on their rows.
    """
    as_given: list[tuple[list[int], Any]] = [([], problems)]
    if not isinstance(problems, list) or _is_list_of_numbers(problems):
        return as_given
    flat = [jax.tree.flatten(p, is_leaf=_is_list_of_numbers) for p in problems]
    shapes = [tuple(np.shape(a) for a in leaves) for leaves, _ in flat]
    alike: dict[Any, list[int]] = {}
    for row, ((_, structure), item_shapes) in enumerate(zip(flat, shapes, strict=True)):
        alike.setdefault((structure, item_shapes), []).append(row)
    square = all(any(len(s) == 2 and s[0] == s[1] for s in item_shapes) for item_shapes in shapes)
    firsts = {s[:1] for item_shapes in shapes for s in item_shapes}
    may_be_parts = not square and len(firsts) == 1 and firsts != {()}

    def stacked(rows: list[int]) -> Any:
        columns = zip(*(flat[row][0] for row in rows), strict=True)
        return jax.tree.unflatten(flat[rows[0]][1], map(_stack, columns))

    if len(alike) > 1:
        if may_be_parts or (len(firsts) == 1 and firsts != {()} and fits(problems)):
            return as_given
        return [(rows, stacked(rows)) for rows in alike.values()]
    whole = stacked(*alike.values())
    if not (may_be_parts and fits(problems)):
        return [([], whole)]
    if fits(whole):
        warn(
            f"this list is read as {len(problems)} parts of {min(firsts)[0]} problems. To say so, "
            "pass a tuple. If each item is one problem, stack them with numpy.stack"
        )
    return as_given


def _stack(arrays: Sequence[Any]) -> Array:
    if any(map(is_jax, arrays)):
        return jnp.stack([jnp.asarray(a) for a in arrays])
    return np.stack([a.toarray() if scipy.sparse.issparse(a) else a for a in arrays])


def on_host(problems: Any) -> tuple[list[Array], Callable[[list[Array]], Any]]:
    """The leaves as NumPy arrays, and the function that makes one problem of their rows."""
    leaves, structure = jax.tree.flatten(problems, is_leaf=_is_list_of_numbers)
    kinds = [
        jax.random.key_impl(a)
        if is_jax(a) and jax.numpy.issubdtype(a.dtype, jax.dtypes.prng_key)
        else None
        for a in leaves
    ]

    def restore(rows: list[Array]) -> Any:
        pairs = zip(rows, kinds, strict=True)
        rows = [a if kind is None else jax.random.wrap_key_data(a, impl=kind) for a, kind in pairs]
        return jax.tree.unflatten(structure, rows)

    pairs = zip(leaves, kinds, strict=True)
    return [to_numpy(a if kind is None else jax.random.key_data(a)) for a, kind in pairs], restore


def _is_list_of_numbers(node: object) -> bool:
    return isinstance(node, list) and all(
        isinstance(v, numbers.Real) for v in jax.tree.leaves(node)
    )


def needs_64_bits(a: Array) -> bool:
    """Whether it has integers that JAX's 32-bit mode would wrap."""
    if a.dtype.kind not in "iu" or a.dtype.itemsize < 8 or not a.size:
        return False
    narrow = np.iinfo(np.int32 if a.dtype.kind == "i" else np.uint32)
    return bool(a.min() < narrow.min or a.max() > narrow.max)


def _count_problems(leaves: list[Array]) -> int:
    lengths = {a.shape[0] if a.ndim else None for a in leaves}
    if len(lengths) != 1 or not (count := lengths.pop()):
        shapes = [tuple(a.shape) for a in leaves][:8]
        raise ValueError(
            f"problems needs arrays with one common, nonempty first axis; got {shapes}"
        )
    return int(count)
