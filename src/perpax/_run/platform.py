"""The array library and the kind of device that a batch runs on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import array_api_compat
import jax
import numpy as np

from perpax._arrays.kinds import Array
from perpax._linalg.dense import Dense, NumpyDense, TorchDense
from perpax._linalg.native import NativeDense
from perpax._linalg.sparse import Sparse
from perpax._linalg.xla import XlaCpuDense, XlaDense
from perpax._machine import usable_cores
from perpax._native import library

T = TypeVar("T")

# Chunks are sized for at most this many cores. A larger chunk would not fit in the cache.
_MOST_CORES = 16


@dataclass(frozen=True)
class Platform:
    """An array library on a kind of device."""

    dense: type[Dense]  # its dense linear algebra
    accelerator: bool = False
    native: bool = False  # whether it can call the native code
    interprets: bool = False  # whether it can use the native interpreter
    cores: int = 2  # how many cores share the linear algebra of a chunk

    @staticmethod
    def of(a: Array) -> Platform:
        """The platform of an array that is not JAX's."""
        if isinstance(a, np.ndarray):
            return Platform(NumpyDense, native=library.compiled() is not None)
        if array_api_compat.is_torch_array(a):
            return Platform(TorchDense, accelerator=a.device.type != "cpu")
        return Platform(Dense)

    @staticmethod
    def of_jax(cpu: bool, plain: bool = False) -> Platform:
        """With `plain`, native code is not used, which an exported program requires."""
        if not cpu:
            return Platform(XlaDense, accelerator=True)
        if plain or library.unavailable():
            return Platform(XlaCpuDense)
        interprets = not library.is_turned_off("PERPAX_INTERPRETER")
        cores = min(max(usable_cores(), 2), _MOST_CORES)
        return Platform(NativeDense, native=True, interprets=interprets, cores=cores)

    @property
    def is_jax(self) -> bool:
        return issubclass(self.dense, XlaDense | XlaCpuDense | NativeDense)

    def with_sparse_algebra(self, tree: T) -> T:
        """`tree`, with its sparse matrices set to use native code if this platform has it."""

        def is_sparse(node: object) -> bool:
            return isinstance(node, Sparse)

        marked: T = jax.tree.map(
            lambda a: replace(a, native=self.native) if is_sparse(a) else a, tree, is_leaf=is_sparse
        )
        return marked
