"""Sharded batches: each problem is solved on the device that holds it, however the batch is
split.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.custom_partitioning import custom_partitioning
from jax.sharding import ManualAxisType, Mesh, NamedSharding, PartitionSpec

from perpax._arrays.kinds import Array
from perpax._arrays.ops import is_jax
from perpax._run.chunks import batch_shape


def result_type(inputs: Sequence[Any], depth: int, shape: tuple[int, ...], dtype: Any) -> Any:
    """The abstract value of an output.

    It is sharded as the batch axes of the inputs are, and varies over every `shard_map` axis that
    an input varies over.
    """
    varying = frozenset[Any]().union(*(a.manual_axis_type.varying for a in inputs))
    axes = [
        next((a.sharding.spec[i] for a in inputs if a.sharding.spec[i]), None) for i in range(depth)
    ]
    mesh = next((a.sharding.mesh for a in inputs if not a.sharding.mesh.empty), None)
    return jax.core.ShapedArray(
        (*batch_shape(inputs, depth), *shape),
        dtype,
        sharding=None if mesh is None else NamedSharding(mesh, PartitionSpec(*axes)),
        manual_axis_type=ManualAxisType(varying=varying),
    )


def split_alike(arrays: Sequence[Array], size: int) -> list[Array]:
    """Give one sharding to the leading axes of length `size`, as `vmap` requires of the axes that
    it maps.
    """
    mapped = [jax.typeof(a).sharding for a in arrays if len(a) == size]
    split = next((sharding for sharding in mapped if sharding.spec[0]), None)

    def resplit(a: Array) -> Array:
        assert split is not None
        spec = PartitionSpec(split.spec[0], *jax.typeof(a).sharding.spec[1:])
        return jax.reshard(a, NamedSharding(split.mesh, spec))

    return [a if split is None or len(a) != size else resplit(a) for a in arrays]


def sharded_alike(arrays: Sequence[Array]) -> list[Array]:
    """Give the arrays one sharding over explicit mesh axes, as concatenation requires."""
    shardings = (jax.typeof(a).sharding for a in arrays)
    split = next((sharding for sharding in shardings if any(sharding.spec)), None)
    with mesh_of_arrays(arrays):
        return [a if split is None else jax.reshard(a, split) for a in arrays]


def on_each_shard(run: Callable[..., list[Array]], depth: int, result: Any) -> Callable[..., Any]:
    """`run` under `shard_map`, with the batch axes split as they are in the type of its first
    `result`.
    """
    mesh, names = result.sharding.mesh, [*result.sharding.spec][:depth]

    def split(*arrays: Array) -> Any:
        specs = tuple(_spec(a, names) for a in arrays)
        arrays = jax.reshard(arrays, specs)
        manual = set(mesh.explicit_axes)
        return jax.shard_map(
            run, in_specs=specs, out_specs=PartitionSpec(*names), axis_names=manual, check_vma=False
        )(*arrays)

    return split


def _spec(a: Any, names: list[Any]) -> PartitionSpec:
    """An axis of length 1 is shared by the batch, and so is replicated."""
    return PartitionSpec(*(name if a.shape[i] > 1 else None for i, name in enumerate(names)))


def partitioned(
    run: Callable[..., list[Array]], depth: int, inputs: Sequence[Any], outputs: Sequence[Any]
) -> Any:
    """`run` as a custom partitioning, which the compiler may apply to each device's part of the
    batch.
    """
    batch, factors = batch_shape(inputs, depth), itertools.count()

    def axes(shape: tuple[int, ...]) -> str:
        names = (
            f"b{i}" if i < depth and k == batch[i] else f"f{next(factors)}"
            for i, k in enumerate(shape)
        )
        return " ".join(names)

    def partition(_: Any, arguments: Any, results: Any) -> Any:
        mesh, names = _batch_mesh(results[0], depth)

        outputs, inputs = (
            [NamedSharding(mesh, _spec(a, names)) for a in side] for side in (results, arguments)
        )
        return mesh, run, outputs, tuple(inputs)

    function: Any = custom_partitioning(lambda *_: [jnp.zeros(a.shape, a.dtype) for a in outputs])
    rule = " -> ".join(", ".join(axes(a.shape) for a in side) for side in (inputs, outputs))
    function.def_partition(partition, sharding_rule=rule)
    return function


def _batch_mesh(result: Any, depth: int) -> tuple[Any, list[Any]]:
    """A mesh, and its axes that split each batch axis of `result`."""
    sharding = result.sharding
    if isinstance(sharding, NamedSharding):
        return sharding.mesh, [*sharding.spec, *[None] * depth][:depth]
    # With no mesh in the caller's context, the compiler gives a plain tiling of its devices.
    devices = np.array(sharding._device_assignment)
    tiling = sharding._to_xla_hlo_sharding(result.ndim)
    counts = tiling.tile_assignment_dimensions()[:depth] if tiling.is_tiled() else [1] * depth
    # The mesh must list the devices in their given order. If the tiles are in another order, the
    # compiler moves them.
    sizes = [math.gcd(count, length) for count, length in zip(counts, result.shape, strict=False)]
    names = [f"batch{i}" for i in range(depth)]
    return Mesh(devices.reshape(*sizes, -1), (*names, "rest")), names


def mesh_of_arrays(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """A context with the mesh that these arrays are explicitly sharded over, unless the caller has
    set one.
    """
    meshes = (jax.typeof(a).sharding.mesh for a in jax.tree.leaves(tree) if is_jax(a))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(mesh)
