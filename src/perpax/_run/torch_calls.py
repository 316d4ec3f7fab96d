"""Calling batched code from PyTorch.

On a CPU it runs on NumPy, and each `vmap` becomes a batch axis.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import jax
import numpy as np
import torch

from perpax._arrays.kinds import Array
from perpax._arrays.ops import is_traced, to_numpy
from perpax._run.platform import Platform
from perpax._run.protections import protected

D = TypeVar("D")
R = TypeVar("R")


def call_batched(
    function: Callable[[Platform, D, int], R], data: D, depth: int, on_numpy: bool = True
) -> R:
    """`function(platform, data, depth)`, as for JAX in `primitive.py`. It has no derivative."""
    leaves, structure = jax.tree.flatten(data)
    found = []

    def on_leaves(depth: int, leaves: Any) -> tuple[Array, ...]:
        place = leaves[0].device
        arrays = list(map(to_numpy, leaves)) if on_numpy and place.type == "cpu" else leaves
        with protected(leaves[0]):
            result = function(Platform.of(arrays[0]), jax.tree.unflatten(structure, arrays), depth)
        found.append(jax.tree.structure(result))
        copies = (np.array(a) if isinstance(a, np.ndarray) else a for a in jax.tree.leaves(result))
        return tuple(torch.as_tensor(a, device=place) for a in copies)

    outputs = _under_transformations(on_leaves, depth, leaves)
    result: R = jax.tree.unflatten(found[-1], outputs)
    return result


def _under_transformations(function: Any, depth: int, leaves: list[Array]) -> tuple[Array, ...]:
    is_batched = torch._C._functorch.is_legacy_batchedtensor
    if not any(map(is_batched, leaves)):
        leaves = [leaf.detach() for leaf in leaves]
        return (
            _Call.apply(function, depth, *leaves) if is_traced(leaves) else function(depth, leaves)
        )
    # `vectorize=True` and `is_grads_batched` use an older vmap, which has no hook for a function.
    level = torch._C._vmapmode_decrement_nesting() + 1
    try:
        leaves = [torch._remove_batch_dim(a, level, 1, 0) for a in leaves]
        outputs = _under_transformations(function, depth + 1, leaves)
    finally:
        torch._C._vmapmode_increment_nesting()
    return tuple(torch._add_batch_dim(a, 0, level) for a in outputs)


class Function(torch.autograd.Function):  # type: ignore[misc]
    def __init_subclass__(cls) -> None:
        """Store the signature of `forward`.

        PyTorch asks for it at each call, and deriving it is slow.
        """
        cls.forward.__signature__ = inspect.signature(cls.forward)


class _Call(Function):
    """A call through `torch.func`.

    PyTorch passes plain tensors to `forward`, whatever transformations are active.
    """

    forward = staticmethod(lambda function, depth, *leaves: function(depth, leaves))

    @staticmethod
    def setup_context(context: Any, inputs: Any, outputs: Any) -> None:
        context.mark_non_differentiable(*outputs)

    @staticmethod
    def vmap(_: Any, axes: Any, function: Any, depth: int, *leaves: Array) -> Any:
        moved = (
            a[None] if axis is None else a.movedim(axis, 0)
            for a, axis in zip(leaves, axes[2:], strict=True)
        )
        outputs = _Call.apply(function, depth + 1, *moved)
        return outputs, (0,) * len(outputs)


class FirstOrder(Function):
    """Passes a first derivative through, and raises an error if that is differentiated again."""

    generate_vmap_rule = True
    forward = staticmethod(lambda change, _: change.clone())
    setup_context = staticmethod(lambda *_: None)

    @staticmethod
    def backward(*_: Any) -> NoReturn:
        raise RuntimeError("perpax has second derivatives on JAX only, not on PyTorch")

    jvp = backward
