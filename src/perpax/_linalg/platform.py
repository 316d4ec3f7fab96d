"""Where a batch runs, and how much of it to work on at once."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import array_api_compat
import jax
import numpy as np

from perpax._arrays.kinds import Array
from perpax._linalg.dense import Dense, NumpyDense, TorchDense
from perpax._linalg.matrix import Matrix
from perpax._linalg.native import IDLE_LANES_UP_TO, LANES_UP_TO, NativeDense, lanes_for
from perpax._linalg.sparse import Sparse
from perpax._native import library

T = TypeVar("T")

_SPARSE_ENTRIES = 2**22  # in a chunk; native code keeps the factors of all its problems
_ACCELERATOR_BYTES = 3 * 2**30
_MOST_GROUPS = 16  # of the problems that pivoting leaves on an accelerator; they run in turn
_ALONE_UP_TO = 200  # beyond this, XLA's fused passes over a matrix are worth compiling


class Widths(NamedTuple):
    """How many problems of a chunk to pack together for a stage, by how many will need it."""

    many: int
    few: int
    rare: int
    accelerator: bool = False  # there each width of a stage costs seconds to compile


class Hints(NamedTuple):
    """How to go through a batch."""

    interpret: bool  # whether to try the native interpreter first
    size: int  # of a chunk, otherwise
    alone_up_to: int = 0  # so few problems are interpreted one by one, and not in lanes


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

    def own(self, tree: T) -> T:
        """`tree`, with its sparse matrices in native code if this platform has that."""
        native = self.dense is NativeDense or (
            self.dense is NumpyDense and bool(library.compiled())
        )

        def is_sparse(node: object) -> bool:
            return isinstance(node, Sparse)

        owned: T = jax.tree.map(
            lambda a: replace(a, native=native) if is_sparse(a) else a, tree, is_leaf=is_sparse
        )
        return owned

    def chunk(self, M: Matrix, n: int) -> int:
        """How many problems with n unknowns and this kind of matrix to work on at once.

        On a CPU the chunk should stay in cache. On an accelerator only memory limits it.
        """
        if isinstance(M, Sparse):
            shared = (
                M.native and math.prod(M.rows.shape[:-1]) == math.prod(M.columns.shape[:-1]) == 1
            )
            fitting = _SPARSE_ENTRIES // (M.rows.shape[-1] + 32 * n + 1) // (4 * self.cores)
            return min(fitting, 16) * 4 * self.cores or 1 if shared else 1
        entries = max(n * n if isinstance(M, Dense) else 32 * n, 1)
        if self.accelerator:
            return max(1, _ACCELERATOR_BYTES // (8 * (12 * entries + 200 * n + 100)))
        least = 4 * self.cores if entries <= LANES_UP_TO**2 else 1  # to fill every core's lanes
        return min(4096, max(least, 2**18 * self.cores // entries))

    def hints(self, M: Matrix, n: int, batch: int, rare: bool = False) -> Hints:
        """How to go through a batch, or through the `rare` problems of it that need more work."""
        size = self.widths(M, n, batch).rare if rare and not self.accelerator else self.chunk(M, n)
        if not (self.dense is NativeDense and isinstance(M, Dense) and n > 0):
            return Hints(False, size)
        in_lanes = not rare and lanes_for(batch, n, M.values.dtype) > 1
        return Hints(in_lanes or n <= _ALONE_UP_TO, size, 1 if n <= IDLE_LANES_UP_TO else 2)

    def widths(self, M: Matrix, n: int, batch: int) -> Widths:
        chunk = self.chunk(M, n)
        if self.accelerator:
            # A narrow batch leaves the device idle, but a hard problem takes a thousand steps.
            chunk = min(chunk, batch)
            rare = -(-chunk // _MOST_GROUPS) if isinstance(M, Dense) else chunk
            return Widths(chunk, chunk, rare, accelerator=True)
        many = max(min(chunk // 4, 512), 4 * self.cores)
        return Widths(many, min(many, 128), max(min(many // 4, 32), 8))
