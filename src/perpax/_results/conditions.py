"""Listing the conditions that an unsolved problem violates most, by the names of their unknowns."""

from __future__ import annotations

import math
from typing import Any

import jax
import numpy as np

from perpax._arrays.kinds import Array
from perpax._arrays.ops import to_numpy

_LISTED = 3  # conditions, at most
_LEAST_SHARE = 1e-6  # of the largest residual; a condition with a smaller one is not listed


def name_of(x: Any, batch_axes: int, i: int) -> str | None:
    """Entry i of the flattened unknowns as `price` or `output[1]`. None for a plain vector."""
    for path, leaf in jax.tree.leaves_with_path(x):
        shape = tuple(leaf.shape[batch_axes:])
        if path and i < math.prod(shape):
            index = ", ".join(map(str, np.unravel_index(i, shape)))
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            return f"{name}[{index}]" if shape else name
        i -= math.prod(shape)
    return None


def worst_conditions(
    x: Any, s: Any, at: tuple[int, ...], bounds: tuple[Any, Any] | None
) -> list[str]:
    """A line for each of the largest natural residuals, for the problem with the batch index `at`.

    A solution that came out of `jit` no longer knows its bounds. Each nonnegative variable is then
    assumed to have the lower bound zero.
    """
    level, F = (
        np.concatenate([to_numpy(a)[at].ravel() for a in jax.tree.leaves(tree)]) for tree in (x, s)
    )
    if bounds is None:
        lower, upper = np.where(level >= 0, 0, -np.inf), np.full(level.shape, np.inf)
    else:
        lower, upper = (_of_one_problem(bound, at, level) for bound in bounds)
    residual = abs(np.clip(F, level - upper, level - lower))
    lines = []
    for i in np.argsort(-residual, kind="stable")[:_LISTED]:
        if residual[i] > _LEAST_SHARE * residual.max():
            within = "" if bounds is None else f" in [{lower[i]:g}, {upper[i]:g}]"
            name = name_of(x, len(at), int(i)) or f"x[{i}]"
            lines.append(f"  {name} = {level[i]:.6g}{within} has F = {F[i]:.3g}")
    return lines


def _of_one_problem(bound: Array, at: tuple[int, ...], like: Array) -> Array:
    """One problem's part of an array whose leading axes broadcast to the batch."""
    bound = to_numpy(bound)
    lengths = bound.shape[:-1]
    index = tuple(i % k for i, k in zip(at[len(at) - len(lengths) :], lengths, strict=True))
    return np.broadcast_to(bound[index], like.shape)
