"""Sharing a sweep among the processes that `jax.distributed` has joined.

Chunks are independent, so no process needs another until the end. Results then travel through the
coordinator's key-value store, which needs no collectives and so no further sockets.
"""

from __future__ import annotations

import itertools
from typing import Any

import jax
import numpy as np

from perpax._arrays.ops import Array

_PIECE = 2**21  # bytes, well under gRPC's limit on a message
_PATIENCE = 7 * 24 * 3600 * 1000  # ms; the coordinator notices a dead process by itself
_sweeps = itertools.count()


class Processes:
    def __init__(self) -> None:
        self.index, self.count = jax.process_index(), jax.process_count()
        self._prefix = f"perpax/{next(_sweeps)}"

    @property
    def _store(self) -> Any:
        from jax._src.distributed import global_state  # JAX has no public name for it

        return global_state.client

    def owner(self, chunk: int) -> int:
        return chunk % int(self.count)

    def agree(self, description: str) -> None:
        """Refuse to go on unless every process was given the same sweep."""
        self._store.key_value_set(f"{self._prefix}/sweep/{self.index}", description)
        for other in range(self.count):
            theirs = self._store.blocking_key_value_get(f"{self._prefix}/sweep/{other}", _PATIENCE)
            if theirs != description:
                raise ValueError(f"process {other} has other problems, another grid or chunk size")

    def share(self, chunk: int, blocks: list[Array]) -> None:
        """Send a chunk's blocks if they are this process's, and otherwise fill them."""
        sizes = [block.nbytes for block in blocks]
        starts = range(0, sum(sizes), _PIECE)
        keys = [f"{self._prefix}/chunk/{chunk}/{start}" for start in starts]
        if self.owner(chunk) == self.index:
            data = b"".join(block.tobytes() for block in blocks)
            for key, start in zip(keys, starts, strict=True):
                self._store.key_value_set_bytes(key, data[start : start + _PIECE])
            return
        data = b"".join(self._store.blocking_key_value_get_bytes(key, _PATIENCE) for key in keys)
        for block, start in zip(blocks, itertools.accumulate([0, *sizes]), strict=False):
            block[...] = np.frombuffer(data, block.dtype, block.size, start).reshape(block.shape)

    def finish(self) -> None:
        self._store.wait_at_barrier(f"{self._prefix}/done", _PATIENCE)
        if self.index == 0:
            self._store.key_value_delete(f"{self._prefix}/")
