"""Where a batch runs, and how much of it to work on at once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import array_api_compat
import jax
import numpy as np

from perpax._arrays.ops import Array
from perpax._linalg.dense import Dense, NumpyDense, TorchDense
from perpax._linalg.matrix import Matrix
from perpax._linalg.native import LANES_UP_TO, NativeDense, lanes_for
from perpax._linalg.sparse import Sparse

_ACCELERATOR_BYTES = 3 * 2**30
_RARE_LANES_UP_TO = 160


class Widths(NamedTuple):
    """How many problems of a chunk to pack together for a stage, by how many will need it."""

    many: int
    few: int
    rare: int
    most_groups: int | None = None  # of the rare width; more problems than that go all at once


@dataclass(frozen=True)
class Platform:
    """Where a batch runs: its dense linear algebra, and whether it wants wide batches."""

    dense: type[Dense]
    accelerator: bool = False
    cores: int = 2  # to size chunks for; more only if its linear algebra spreads a batch over them

    @staticmethod
    def of(a: Array) -> Platform:
        """The platform of an array that is not JAX's."""
        if array_api_compat.is_torch_array(a):
            return Platform(TorchDense, accelerator=a.device.type != "cpu")
        return Platform(NumpyDense if isinstance(a, np.ndarray) else Dense)

    def chunk(self, M: Matrix, n: int) -> int:
        """How many problems with n unknowns and this kind of matrix to work on at once.

        On a CPU the chunk should stay in cache. On an accelerator only memory limits it.
        """
        if isinstance(M, Sparse):
            return 1
        entries = max(n * n if isinstance(M, Dense) else 32 * n, 1)
        if self.accelerator:
            return max(1, _ACCELERATOR_BYTES // (8 * (12 * entries + 200 * n + 100)))
        least = 4 * self.cores if entries <= LANES_UP_TO**2 else 1  # to fill every core's lanes
        return min(4096, max(least, 2**18 * self.cores // entries))

    def interprets(self, M: Matrix, n: int, batch: int) -> bool:
        """Whether the native interpreter is the best way to run a batch of such problems."""
        native = self.dense is NativeDense and isinstance(M, Dense) and n > 0
        return native and lanes_for(batch, n, jax.tree.leaves(M)[0].dtype) > 1

    def interprets_a_few(self, M: Matrix, n: int) -> bool:
        """The same for work that is seldom needed. Idle lanes then matter less than compiling."""
        return self.dense is NativeDense and isinstance(M, Dense) and 0 < n <= _RARE_LANES_UP_TO

    def widths(self, M: Matrix, n: int, batch: int) -> Widths:
        chunk = self.chunk(M, n)
        if self.accelerator:
            # A narrow batch leaves the device idle, but a hard problem takes a thousand steps.
            chunk = min(chunk, batch)
            return Widths(chunk, chunk, max(chunk // 256, 1), most_groups=16)
        many = max(min(chunk // 4, 512), 4 * self.cores)
        return Widths(many, min(many, 128), max(min(many // 4, 32), 8))
