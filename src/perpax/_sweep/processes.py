"""Sharing a sweep among the processes that `jax.distributed` has joined.

Chunks are independent, so no process needs another until the end. Results then travel through the
coordinator's key-value store, which needs no collectives and so no further sockets.
"""

from __future__ import annotations

import hashlib
import itertools
from typing import Any, Self

import jax
import numpy as np

from perpax._arrays.kinds import Array
from perpax._arrays.ops import is_jax
from perpax._jaxprs.tracing import describe
from perpax._jaxprs.walk import all_programs, open_jaxpr

_PIECE = 2**21  # bytes, well under gRPC's limit on a message
_TIMEOUT = 7 * 24 * 3600 * 1000  # ms; the coordinator notices a dead process by itself
_sweeps = itertools.count()


class Processes:
    """A context for one sweep.

    A process that leaves it with an error tells the others, which would otherwise wait for ever.
    """

    def __init__(self) -> None:
        self.index, self.count = jax.process_index(), jax.process_count()
        self._prefix = f"perpax/{next(_sweeps)}"
        self._barriers = ["start", "computed", "sent", "received"]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        for barrier in self._barriers if error is not None and self.count > 1 else ():
            self._store.key_value_set(f"{self._prefix}/{barrier}/{self.index}", f"!{error!r:.500}")

    @property
    def _store(self) -> Any:
        from jax._src.distributed import global_state  # JAX has no public name for it

        return global_state.client

    def owner(self, chunk: int) -> int:
        return chunk % int(self.count)

    def _meet(self, message: str) -> list[str]:
        """A barrier at which each process posts a string. Returns the strings of all processes."""
        place = f"{self._prefix}/{self._barriers.pop(0)}"
        self._store.key_value_set(f"{place}/{self.index}", message)
        messages = [
            self._store.blocking_key_value_get(f"{place}/{i}", _TIMEOUT) for i in range(self.count)
        ]
        for other, theirs in enumerate(messages):
            if theirs.startswith("!"):
                raise RuntimeError(f"the sweep failed in process {other}: {theirs[1:]}")
        return messages

    def agree(self, description: str, programs: list[Any]) -> None:
        """Refuse to go on unless every process was given the same sweep."""
        ours = [hashlib.sha256(description.encode()).hexdigest(), _digest(programs)]
        for other, message in enumerate(self._meet(" ".join(ours))):
            if message.split()[0] != ours[0]:
                raise ValueError(f"process {other} has other problems, another grid or chunk size")
            if message.split()[1] != ours[1]:
                raise ValueError(f"process {other} has other data or other steps inside `run`")

    def share(self, chunks: list[tuple[int, list[Array]]]) -> None:
        """Given each chunk's owner and blocks, send this process's blocks and fill the others."""
        self._meet("done")
        for number, (owner, blocks) in enumerate(chunks):
            if owner == self.index:
                data = b"".join(block.tobytes() for block in blocks)
                for start, key in self._keys(number, blocks).items():
                    self._store.key_value_set_bytes(key, data[start : start + _PIECE])
        self._meet("done")  # so that no process waits for a piece that will never come
        for number, (owner, blocks) in enumerate(chunks):
            if owner != self.index:
                self._receive(number, blocks)
        self._meet("done")
        self._store.wait_at_barrier(f"{self._prefix}/done", _TIMEOUT)
        if self.index == 0:
            self._store.key_value_delete(f"{self._prefix}/")

    def _keys(self, chunk: int, blocks: list[Array]) -> dict[int, str]:
        starts = range(0, sum(block.nbytes for block in blocks), _PIECE)
        return {start: f"{self._prefix}/chunk/{chunk}/{start}" for start in starts}

    def _receive(self, chunk: int, blocks: list[Array]) -> None:
        keys, start = self._keys(chunk, blocks).values(), 0
        data = b"".join(self._store.blocking_key_value_get_bytes(key, _TIMEOUT) for key in keys)
        for block in blocks:
            block[...] = np.frombuffer(data, block.dtype, block.size, start).reshape(block.shape)
            start += block.nbytes


def _digest(programs: list[Any]) -> str:
    """Of the operations in some jaxprs, and of all the constants that they hold."""
    contents: list[Any] = []
    for part in (part for program in programs for part in all_programs(program)):
        jaxpr = open_jaxpr(part)
        contents += [equation.primitive.name for equation in jaxpr.eqns]
        atoms = [*(a for equation in jaxpr.eqns for a in equation.invars), *jaxpr.outvars]
        constants = (*getattr(part, "consts", ()), *(a.val for a in atoms if hasattr(a, "val")))
        contents += [describe(a if is_jax(a) else np.asarray(a)) for a in constants]
    return hashlib.sha256(repr(contents).encode()).hexdigest()
