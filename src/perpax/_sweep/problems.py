"""The problems of a sweep, as rows of NumPy arrays."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from perpax._arrays.ops import Array, is_jax, to_numpy


def on_host(problems: Any) -> tuple[list[Array], Callable[[list[Array]], Any]]:
    """The leaves as NumPy arrays, and the function that makes one problem of their rows."""
    leaves, structure = jax.tree.flatten(_stacked(problems), is_leaf=_is_list_of_numbers)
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


def _stacked(problems: Any) -> Any:
    """A list of whole problems, as one problem with a leading axis. Anything else stays as it is.

    A list may also hold the parts of all problems, as [Ms, qs] does. Those have a common first
    axis, and no single square matrix.
    """
    if not isinstance(problems, list) or _is_list_of_numbers(problems):
        return problems
    parts, structures = zip(
        *(jax.tree.flatten(p, is_leaf=_is_list_of_numbers) for p in problems), strict=True
    )
    shapes = [[np.shape(a) for a in leaves] for leaves in parts]
    square = all(any(len(s) == 2 and s[0] == s[1] for s in own) for own in shapes)
    firsts = {s[:1] for own in shapes for s in own}
    if len(set(structures)) > 1 or not (square or len(firsts) > 1 or firsts == {()}):
        return problems
    if any(own != shapes[0] for own in shapes):
        raise ValueError(
            "the problems in a list must have one shape, or arrays in it one common first axis. "
            "To vary the size, pass keys and put n in the grid with static=('n',)"
        )
    stacks = [
        (jnp if any(map(is_jax, column)) else np).stack(column)
        for column in zip(*parts, strict=True)
    ]
    return jax.tree.unflatten(structures[0], stacks)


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
