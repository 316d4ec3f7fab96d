"""Running one program of a sweep over its problems and traced points, a tile on each device."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from perpax._arrays.kinds import Array
from perpax._sweep.plan import Plan
from perpax._sweep.programs import Compiled, compiled, placement

Tile: TypeAlias = tuple[slice, slice]
#: Any thread may call a task. It returns the arrays of each tile, and the seconds that they took.
Task: TypeAlias = Callable[[], tuple[list[list[Array]], float]]


class Runner:
    def __init__(
        self,
        program: Any,
        leaves: list[Array],
        axes: dict[str, Array],
        tile: Plan,
        devices: list[Any],
    ) -> None:
        self._program, self._leaves, self._axes = program, leaves, axes
        self._tile, self.devices = tile, devices
        self._constants = jax.device_put(list(program.consts), placement(devices, False))
        self._compiled: Compiled | None = None

    def task(self, tiles: list[Tile]) -> Task:
        """A task for at most one tile on each device.

        A small tile is padded by repeating its last problem and point.
        """
        height, width = self._tile.rows, self._tile.columns
        padded = tiles + tiles[-1:] * (len(self.devices) - len(tiles))
        rows, columns = (
            np.concatenate(
                [np.minimum(t[axis].start + np.arange(size), t[axis].stop - 1) for t in padded]
            )
            for axis, size in enumerate((height, width))
        )
        positions = np.unravel_index(columns, [*map(len, self._axes.values()), 1])
        point = [values[i] for values, i in zip(self._axes.values(), positions, strict=False)]
        inputs = ([a[rows] for a in self._leaves], point, columns)
        arguments = (self._constants, *jax.device_put(inputs, placement(self.devices, True)))
        program = self._compiled = self._compiled or compiled(
            self._program, self.devices, arguments
        )
        wide = jax.config.read("jax_enable_x64")

        def run() -> tuple[list[list[Array]], float]:
            with jax.enable_x64(wide):  # the setting belongs to a thread
                executable, start = program.get(), time.perf_counter()
                outputs = [np.asarray(a) for a in executable(*arguments)]
            results = [
                [a[i * height : i * height + r.stop - r.start, : c.stop - c.start] for a in outputs]
                for i, (r, c) in enumerate(tiles)
            ]
            return results, time.perf_counter() - start

        return run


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
