"""Named unknowns: between a pytree of arrays and the one vector that the solvers see."""

from __future__ import annotations

import copy
import itertools
import math
from typing import Any

import jax
import numpy as np

from perpax._arrays.kinds import Array
from perpax._arrays.ops import device, is_jax, namespace
from perpax._inputs.reader import as_array, require_same_order


def is_named(x0: Any) -> bool:
    """Lists, plain tuples and arrays are vectors. Any other pytree can name its unknowns."""
    sequence = isinstance(x0, list | tuple) and not hasattr(x0, "_fields")
    plain = sequence or x0 is None or hasattr(x0, "dtype")
    return not plain and not jax.tree_util.all_leaves([x0])


def _is_array(node: Any) -> bool:
    """Whether `node` stands for one array, as a list of numbers does. None is no bound."""
    sequence = type(node) in (list, tuple)
    return node is None or (
        sequence and all(np.ndim(a) == 0 for a in jax.tree.leaves(node)) and _only_lists(node)
    )


def _only_lists(node: Any) -> bool:
    if type(node) in (list, tuple):
        return all(map(_only_lists, node))
    return jax.tree_util.all_leaves([node])


class Layout:
    """Where each named unknown lies in the vector.

    The order is that of `jax.tree.leaves`, which sorts the keys of a dict.
    """

    def __init__(self, x0: Any) -> None:
        found, self._structure = jax.tree.flatten_with_path(
            x0, is_leaf=lambda n: n is not None and _is_array(n)
        )
        if not found:
            raise ValueError("x0 names no unknowns")
        self._names = [jax.tree_util.keystr(path) for path, _ in found]
        self._starts = [leaf for _, leaf in found]
        self._shapes = [tuple(as_array("x0", leaf).shape) for leaf in self._starts]

    def _part(self, i: int, name: str, value: Any) -> Array:
        """`value`, which belongs to unknown i, as an array."""
        if hasattr(value, "iloc"):  # every value of F comes through here, and few have labels
            path = self._names[i]
            require_same_order({f"x0{path}": self._starts[i], name + path: value})
        return as_array(name, value)

    def flat(self, name: str, tree: Any, lead: int = 0) -> Array:
        """One vector from a tree like x0. With `lead` = 1, a matrix from blocks of rows."""
        try:
            leaves = self._structure.flatten_up_to(tree)  # type: ignore[attr-defined]
        except (ValueError, TypeError) as error:
            raise ValueError(f"{name} must have the structure of x0: {error}") from None
        arrays = [self._part(i, name, leaf) for i, leaf in enumerate(leaves)]
        for path, a, shape in zip(self._names, arrays, self._shapes, strict=True):
            if a.ndim < lead or tuple(a.shape[lead:]) != shape:
                expected = ("rows",) * lead + shape
                raise ValueError(f"{name}{path} must have shape {expected}, not {tuple(a.shape)}")
        return _joined(arrays, lead)

    def bound(self, name: str, tree: Any, absent: float, default: float) -> Any:
        """A bound as one vector.

        A number applies to all unknowns in its subtree, and an array is broadcast.
        """
        if not is_named(tree) and (tree is None or np.ndim(tree) == 0):
            return tree
        places = jax.tree.unflatten(self._structure, range(len(self._shapes)))
        leaves: dict[int, Array] = {}

        def spread(value: Any, below: Any) -> None:
            for i in jax.tree.leaves(below):
                a = self._part(i, name, absent if value is None else value)
                leaves[i] = namespace(a).broadcast_to(a, self._shapes[i])

        try:
            if not is_named(tree):
                raise ValueError("it is one array")
            jax.tree.map(spread, _completed(tree, places, default), places, is_leaf=_is_array)
        except (ValueError, TypeError, RuntimeError) as error:
            raise ValueError(
                f"{name} must be a number or follow the structure of x0: {error}"
            ) from None
        return _joined([leaves[i] for i in range(len(leaves))], 0)

    def tree(self, x: Array) -> Any:
        """The reverse of `flat`. Leading axes of x become leading axes of every array."""
        sizes, xp = [math.prod(shape) for shape in self._shapes], namespace(x)
        parts = zip(itertools.accumulate(sizes), sizes, self._shapes, strict=True)
        leaves = [
            xp.reshape(x[..., end - size : end], (*x.shape[:-1], *shape))
            for end, size, shape in parts
        ]
        return jax.tree.unflatten(self._structure, leaves)


def _completed(tree: Any, like: Any, default: float) -> Any:
    """`tree`, with `default` for the keys of `like` that its dicts leave out."""
    if not (isinstance(tree, dict) and isinstance(like, dict)):
        return tree
    whole = copy.copy(like)
    for key in [*like, *tree]:
        whole[key] = _completed(tree[key], like.get(key), default) if key in tree else default
    return whole


def _joined(arrays: list[Array], lead: int) -> Array:
    like = next((a for a in arrays if not isinstance(a, np.ndarray)), arrays[0])
    xp = namespace(like)
    arrays = [
        a if is_jax(a) or type(a) is type(like) else xp.asarray(a, device=device(like))
        for a in arrays
    ]
    return xp.concat(
        [xp.reshape(a, (*a.shape[:lead], math.prod(a.shape[lead:]))) for a in arrays], axis=-1
    )
