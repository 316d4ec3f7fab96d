"""The compiled programs of sweeps, kept between calls.

`run` is traced on every call, and a program is found again only by what that trace says. The arrays
that `run` closes over are arguments, so new values compile nothing and old ones are never used.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from perpax._arrays.kinds import Array
from perpax._cache import Recent
from perpax._jaxprs.tracing import describe
from perpax._jaxprs.walk import all_equations
from perpax._machine import quick_compiler
from perpax._run.platform import Platform
from perpax._run.primitive import users_steps

# This is enough for the methods and sizes of a study. Each program holds memory maps, whose number
# the system limits.
_programs: Recent[Compiled] = Recent(64)


class Compiled:
    """It is lowered by the thread that makes it, and compiled by the first one to need it."""

    def __init__(self, lowered: Any, options: dict[str, Any]) -> None:
        self._lowered, self._options, self._lock = lowered, options, threading.Lock()
        self._executable: Callable[..., Any] | None = None

    def get(self) -> Callable[..., Any]:
        with self._lock:
            if self._executable is None:
                self._executable = self._lowered.compile(self._options)
                self._lowered = None
            return self._executable


def placement(devices: list[Any], split: bool) -> Any:
    """The sharding of the tiles if `split`, and otherwise that of the constants, which every device
    has.
    """
    if len(devices) == 1:
        return jax.sharding.make_single_device_sharding(devices[0])
    spec = PartitionSpec("chunk") if split else PartitionSpec()
    return NamedSharding(Mesh(np.array(devices), ("chunk",)), spec)


def compiled(trace: Any, devices: list[Any], arguments: Any) -> Compiled:
    """`trace` over a tile on each device. It takes (constants, problems, points, columns)."""
    key = (
        describe(trace.jaxpr, with_constants=False),
        describe([users_steps(e) for e in all_equations(trace)]),
        tuple(map(jax.typeof, jax.tree.leaves(arguments))),
        tuple(devices),
        _settings(),
    )

    def lower() -> Compiled:
        lowered = jax.jit(_over_tiles(trace.jaxpr, devices)).lower(*arguments)
        return Compiled(lowered, _cpu_options(trace) if devices[0].platform == "cpu" else {})

    return _programs.get(key, lower)


def _cpu_options(trace: Any) -> dict[str, Any]:
    """A sweep that draws random numbers is compiled at a lower level of optimisation.

    LLVM takes seconds to vectorise a random generator, and gains almost nothing. The numbers are
    the same either way, and the solver is not slowed, as it runs in native code.
    """
    draws = any(e.primitive.name == "random_bits" for e in all_equations(trace))
    lightly = draws and Platform.of_jax(cpu=True).interprets
    return quick_compiler() | ({"xla_backend_optimization_level": 1} if lightly else {})


def _settings() -> Hashable:
    """JAX's configuration.

    Some settings, such as the kind of random generator, take effect only when a program is lowered.
    """
    return tuple((name, repr(value)) for name, value in jax.config.values.items())


def _over_tiles(jaxpr: Any, devices: list[Any]) -> Callable[..., Any]:
    # The column numbers give the inner `vmap` its length when every axis is static.
    def one(constants: list[Array], problem: list[Array], point: list[Array], _: Array) -> Any:
        return jax.core.eval_jaxpr(jaxpr, constants, *problem, *point)

    # Problems are the outer axis, so whatever depends on the problem alone is computed once.
    tile = jax.vmap(jax.vmap(one, (None, None, 0, 0)), (None, 0, None, None))
    if len(devices) == 1:
        return tile
    split = placement(devices, True)
    specs = (PartitionSpec(), *[split.spec] * 3)
    return jax.shard_map(
        tile, mesh=split.mesh, in_specs=specs, out_specs=split.spec, check_vma=False
    )
