"""Running one program of a sweep over its problems and traced points, a tile on each device."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from perpax._arrays.ops import Array
from perpax._sweep.plan import Plan

Tile: TypeAlias = tuple[slice, slice]


class Runner:
    def __init__(
        self,
        program: Any,
        leaves: list[Array],
        axes: dict[str, Array],
        tile: Plan,
        devices: list[Any],
    ) -> None:
        def one(problem: list[Array], point: list[Array]) -> Any:
            return jaxpr_as_fun(program)(*problem, *point)

        # The column numbers give the inner `vmap` its length when every axis is static.
        def row(problem: list[Array], point: list[Array], columns: Array) -> Any:
            return jax.vmap(lambda point, _: one(problem, point))(point, columns)

        mesh, split = Mesh(np.array(devices), ("chunk",)), PartitionSpec("chunk")
        # Problems are the outer axis, so whatever depends on the problem alone is computed once.
        block = jax.vmap(row, (0, None, None))
        self._run = jax.jit(
            jax.shard_map(block, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
        )
        self._sharding, self._leaves, self._axes = NamedSharding(mesh, split), leaves, axes
        self._tile, self._devices = tile, len(devices)

    def results(self, tiles: list[Tile]) -> Iterator[list[Array]]:
        """For each tile. Small ones repeat their last problem and point, so all have one shape."""
        height, width = self._tile.rows, self._tile.columns
        for first in range(0, len(tiles), self._devices):
            batch = tiles[first : first + self._devices]
            padded = batch + batch[-1:] * (self._devices - len(batch))
            rows, columns = (
                np.concatenate(
                    [np.minimum(t[axis].start + np.arange(size), t[axis].stop - 1) for t in padded]
                )
                for axis, size in enumerate((height, width))
            )
            positions = np.unravel_index(columns, [*map(len, self._axes.values()), 1])
            point = [values[i] for values, i in zip(self._axes.values(), positions, strict=False)]
            inputs = jax.device_put(
                ([a[rows] for a in self._leaves], point, columns), self._sharding
            )
            outputs = [np.asarray(a) for a in jax.tree.leaves(self._run(*inputs))]
            for i, (r, c) in enumerate(batch):
                yield [
                    a[i * height : i * height + r.stop - r.start, : c.stop - c.start]
                    for a in outputs
                ]


def local_devices(devices: Sequence[Any] | int | None) -> list[Any]:
    local = list(jax.local_devices())
    if devices is None:
        return local
    if isinstance(devices, int):
        if not 0 < devices <= len(local):
            raise ValueError(f"devices must be from 1 to {len(local)}, not {devices}")
        return local[:devices]
    mine = [device for device in devices if device.process_index == jax.process_index()]
    if not mine:
        raise ValueError("devices holds no device of this process")
    return mine
