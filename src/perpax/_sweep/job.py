"""One program's share of a sweep. A chunk is saved at once, and a tile computed at once."""

from __future__ import annotations

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from perpax._arrays.ops import Array
from perpax._sweep.checkpoint import Checkpoint
from perpax._sweep.compute import Runner, Tile
from perpax._sweep.plan import Plan


class Job(NamedTuple):
    runner: Runner
    plan: Plan
    tile: Plan
    saved: Checkpoint | None
    results: list[Array]
    about: dict[str, Any]
    outputs: list[Any]

    def blocks(self, where: Tile) -> list[Array]:
        return [whole[where] for whole in self.results]

    def complete(self, chunks: list[int], bar: Any) -> int:
        """Load or compute these chunks. Returns how many calls were loaded."""
        missing, loaded = [], 0
        for chunk in chunks:
            arrays = None if self.saved is None else self.saved.load(chunk)
            if arrays is None:
                missing.append(chunk)
                continue
            self._store(self.plan.block(chunk), arrays, bar)
            if not loaded:
                self._recheck(chunk)
                bar.set_description("resumed")
            loaded += math.prod(self.plan.shape(chunk))
        self._compute(missing, bar)
        return loaded

    def _compute(self, chunks: list[int], bar: Any) -> None:
        work = [(chunk, tile) for chunk in chunks for tile in self.plan.tiles(chunk, self.tile)]
        results = self.runner.results([tile for _, tile in work])
        for (chunk, tile), arrays in zip(work, results, strict=True):
            self._store(tile, arrays, bar)
            block = self.plan.block(chunk)
            is_last = all(a.stop == b.stop for a, b in zip(tile, block, strict=True))
            if is_last and self.saved is not None:
                pairs = zip(self.blocks(block), self.outputs, strict=True)
                self.saved.save(chunk, [a.astype(own.dtype) for a, own in pairs])

    def _store(self, where: Tile, arrays: list[Array], bar: Any) -> None:
        for block, array in zip(self.blocks(where), arrays, strict=True):
            block[...] = array
        bar.update(math.prod(part.stop - part.start for part in where))

    def _recheck(self, chunk: int) -> None:
        """A checkpoint cannot describe `run`, so one stored call is computed again."""
        assert self.saved is not None
        rows, columns = (slice(part.stop - 1, part.stop) for part in self.plan.block(chunk))
        stored, (fresh,) = self.blocks((rows, columns)), self.runner.results([(rows, columns)])
        for (name, *_), old, new in zip(self.about["outputs"], stored, fresh, strict=True):
            close = 1e-7 if new.dtype == np.float64 else 1e-3 if new.dtype.kind == "f" else 0
            if not np.allclose(old, new, rtol=close, atol=close * 1e-3, equal_nan=True):
                warnings.warn(
                    f"`run` now gives another {name or 'value'} than the one stored in "
                    f"{self.saved.folder}, so old and new results are mixed; use a new folder",
                    stacklevel=5,
                )
                return
