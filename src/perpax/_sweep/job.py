"""One job of a sweep: loading, computing and saving its chunks."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from perpax._arrays.kinds import Array
from perpax._machine import warn
from perpax._sweep.checkpoint import Checkpoint
from perpax._sweep.compute import Runner, Task, Tile
from perpax._sweep.plan import Plan

Step = tuple[Task, Callable[..., None]]  # a task, and the function that keeps its result
_AHEAD = 4  # tasks are queued this far ahead for each extra thread, so that no thread waits


def run_in_order(steps: Iterable[Step], threads: int) -> None:
    """Run the tasks on a pool of threads.

    This thread prepares the next tasks, and keeps the results in order.
    """
    waiting: deque[tuple[Future[Any], Callable[..., None]]] = deque()
    pool = ThreadPoolExecutor(threads, "perpax-sweep")

    def keep_first() -> None:
        future, keep = waiting.popleft()
        keep(*future.result())

    try:
        for task, keep in steps:
            waiting.append((pool.submit(task), keep))
            while waiting and (len(waiting) > _AHEAD * (threads - 1) or waiting[0][0].done()):
                keep_first()
        while waiting:
            keep_first()
    finally:
        pool.shutdown(cancel_futures=True)


@dataclass
class Job:
    runner: Runner
    plan: Plan
    tile: Plan
    saved: Checkpoint | None
    results: list[Array]
    about: dict[str, Any]
    outputs: list[Any]
    loaded: int = 0  # calls that came from the checkpoint
    computed: int = 0
    seconds: float = 0.0  # the time of the computed calls, summed over threads

    def blocks(self, where: Tile) -> list[Array]:
        return [whole[where] for whole in self.results]

    def steps(self, chunks: list[int], bar: Any) -> Iterator[Step]:
        """Load these chunks from the checkpoint, and yield the steps for those that it lacks."""
        missing = [chunk for chunk in chunks if not self._load(chunk, bar)]
        work = [(chunk, tile) for chunk in missing for tile in self.plan.tiles(chunk, self.tile)]
        devices = len(self.runner.devices)
        for part in (work[first : first + devices] for first in range(0, len(work), devices)):
            yield self.runner.task([tile for _, tile in part]), partial(self._keep, part, bar)

    def _load(self, chunk: int, bar: Any) -> bool:
        arrays = None if self.saved is None else self.saved.load(chunk)
        if arrays is None:
            return False
        count = self._store(self.plan.block(chunk), arrays, bar)
        if not self.loaded:
            self._recheck(chunk)
            bar.set_description("resumed")
        self.loaded += count
        return True

    def _keep(
        self, work: list[tuple[int, Tile]], bar: Any, results: list[list[Array]], seconds: float
    ) -> None:
        self.seconds += seconds
        for (chunk, tile), arrays in zip(work, results, strict=True):
            self.computed += self._store(tile, arrays, bar)
            block = self.plan.block(chunk)
            is_last = all(a.stop == b.stop for a, b in zip(tile, block, strict=True))
            if is_last and self.saved is not None:
                pairs = zip(self.blocks(block), self.outputs, strict=True)
                self.saved.save(chunk, [a.astype(output.dtype) for a, output in pairs])

    def _store(self, where: Tile, arrays: list[Array], bar: Any) -> int:
        for block, array in zip(self.blocks(where), arrays, strict=True):
            block[...] = array
        bar.update(count := math.prod(part.stop - part.start for part in where))
        return count

    def _recheck(self, chunk: int) -> None:
        """Compute one stored call again, and warn if it differs.

        A checkpoint cannot otherwise tell that `run` has changed.
        """
        assert self.saved is not None
        rows, columns = (slice(part.stop - 1, part.stop) for part in self.plan.block(chunk))
        stored, ((fresh,), _) = self.blocks((rows, columns)), self.runner.task([(rows, columns)])()
        pairs = zip(self.about["outputs"], stored, fresh, strict=True)
        for (name, *_), old, new in itertools.compress(pairs, self.saved.is_stored):
            close = 1e-7 if new.dtype == np.float64 else 1e-3 if new.dtype.kind == "f" else 0
            if not np.allclose(old, new, rtol=close, atol=close * 1e-3, equal_nan=True):
                return warn(
                    f"`run` now gives another {name or 'value'} than the one stored in "
                    f"{self.saved.folder}, so old and new results are mixed; use a new folder"
                )
