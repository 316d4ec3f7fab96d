"""The problems of a sweep, as rows of NumPy arrays."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from perpax._arrays.kinds import Array
from perpax._arrays.ops import is_jax, to_numpy
from perpax._machine import warn


def as_meant(problems: Any, fits: Callable[[Any], bool]) -> Any:
    """One pytree whose first axis lists the problems. `fits` says whether `run` takes one.

    A list may hold whole problems, or the parts of all of them as [Ms, qs] does. Parts have a
    common first axis, and no single square matrix.
    """
    if not isinstance(problems, list) or _is_list_of_numbers(problems):
        return problems
    items, structures = zip(
        *(jax.tree.flatten(p, is_leaf=_is_list_of_numbers) for p in problems), strict=True
    )
    if len(set(structures)) > 1:
        return problems
    shapes = [[np.shape(a) for a in leaves] for leaves in items]
    square = all(any(len(s) == 2 and s[0] == s[1] for s in own) for own in shapes)
    firsts = {s[:1] for own in shapes for s in own}
    may_be_parts = not square and len(firsts) == 1 and firsts != {()}
    if any(own != shapes[0] for own in shapes):
        if may_be_parts:
            return problems
        raise ValueError(
            "the problems in a list must have one shape, or arrays in it one common first axis. "
            "To vary the size, pass keys and put n in the grid with static=('n',)"
        )
    columns = zip(*items, strict=True)
    stacks = [(jnp if any(map(is_jax, column)) else np).stack(column) for column in columns]
    stacked = jax.tree.unflatten(structures[0], stacks)
    if not (may_be_parts and fits(problems)):
        return stacked
    if fits(stacked):
        warn(
            f"this list is read as {len(problems)} parts of {min(firsts)[0]} problems. To say so, "
            "pass a tuple. If each item is one problem, stack them with numpy.stack"
        )
    return problems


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


def count_problems(leaves: list[Array]) -> int:
    lengths = {a.shape[0] if a.ndim else None for a in leaves}
    if len(lengths) != 1 or not (count := lengths.pop()):
        shapes = [tuple(a.shape) for a in leaves][:8]
        raise ValueError(
            f"problems needs arrays with one common, nonempty first axis; got {shapes}"
        )
    return int(count)
