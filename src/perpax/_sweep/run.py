"""`sweep`."""

from __future__ import annotations

import contextlib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from perpax._arrays.ops import Array
from perpax._sweep.checkpoint import Checkpoint, describe, variant_folders
from perpax._sweep.compute import Runner, Tile, local_devices
from perpax._sweep.grid import Grid, read_grid
from perpax._sweep.plan import Plan, allocate, default_chunk_size
from perpax._sweep.problems import count_problems, needs_64_bits, on_host
from perpax._sweep.processes import Processes
from perpax._sweep.result import SweepResult


def sweep(
    run: Callable[..., Any],
    problems: Any,
    grid: Mapping[str, Any],
    *,
    static: Iterable[str] = (),
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> SweepResult:
    """Call `run(problem, **point)` for every problem and every point of a grid.

    Args:
        run: A function that JAX can trace. It returns any pytree of arrays, such as a `Solution`.
        problems: A pytree of arrays whose first axis lists the problems, or a list of problems of
            one shape. PRNG keys will do.
        grid: Parameter names, each with its values, or with a dict from labels to values. The sweep
            covers their product. Numbers are traced, so one compiled program serves them all.
            Methods, functions and strings each get a program of their own.
        static: The numeric axes, such as a size, whose values also get a program of their own.
        chunk_size: The most calls of `run` that a device works on at once. It bounds memory.
        devices: The devices to use, or how many. By default all. Under `jax.distributed`, every
            process makes the same call and gets the whole result.
        progress: Whether to show a progress bar. By default, only on a terminal.
        checkpoint: A folder for finished chunks. The same call resumes from it.
    """
    with Processes() as processes, contextlib.ExitStack() as stack:
        axes = read_grid(grid, static, run)
        if chunk_size is not None and not (
            isinstance(chunk_size, numbers.Integral) and chunk_size > 0
        ):
            raise ValueError(f"chunk_size must be a positive whole number, not {chunk_size!r}")
        leaves, restore = on_host(problems)
        count, points = count_problems(leaves), math.prod(map(len, axes.traced.values()))
        stack.enter_context(jax.set_mesh(None))  # the sweep has a mesh of its own
        if any(a.dtype == np.float64 for a in leaves) or any(
            map(needs_64_bits, [*leaves, *axes.traced.values()])
        ):
            stack.enter_context(jax.enable_x64(True))

        traces = [_trace(run, restore, leaves, axes, variant) for variant in axes.variants()]
        results = allocate([shapes for _, shapes in traces], count, points)
        local, known = local_devices(devices), checkpoint is not None or processes.count > 1
        workers = len(local) if processes.count == 1 else jax.device_count()
        folders = variant_folders(checkpoint, axes)
        jobs = []
        for number, ((program, shapes), folder) in enumerate(zip(traces, folders, strict=True)):
            size = chunk_size or default_chunk_size(program, local[0].platform != "cpu")
            about = describe(leaves, axes.traced, shapes) if known else {}
            plan = Plan.even(count, points, size, workers)
            saved = None if folder is None else Checkpoint(folder, about, plan)
            plan = plan if saved is None else saved.plan
            tile = Plan.even(plan.rows, plan.columns, size, 1)
            own = [
                whole[(number, ..., *map(slice, a.shape))]
                for whole, a in zip(results, jax.tree.leaves(shapes), strict=True)
            ]
            jobs.append(
                _Job(
                    Runner(program, leaves, axes.traced, tile, local),
                    plan,
                    tile,
                    saved,
                    own,
                    about,
                    jax.tree.leaves(shapes),
                )
            )
        if processes.count > 1:
            processes.agree(
                repr((axes.labels, [(job.about, job.plan) for job in jobs])), [p for p, _ in traces]
            )

        shown = sys.stderr.isatty() and processes.index == 0 if progress is None else progress
        mine = [
            [c for c in range(job.plan.chunks) if processes.owner(c) == processes.index]
            for job in jobs
        ]
        solves = sum(
            math.prod(job.plan.shape(c))
            for job, chunks in zip(jobs, mine, strict=True)
            for c in chunks
        )
        with tqdm(total=solves, unit=" solves", unit_scale=True, disable=not shown) as bar:
            try:
                resumed = sum(
                    job.complete(chunks, bar) for job, chunks in zip(jobs, mine, strict=True)
                )
            except KeyboardInterrupt as stop:
                stop.add_note(
                    "With checkpoint=FOLDER, a sweep can be resumed."
                    if checkpoint is None
                    else f"The same call resumes from {checkpoint}."
                )
                raise
        if processes.count > 1:
            processes.share(
                [
                    (processes.owner(c), job.blocks(job.plan.block(c)))
                    for job in jobs
                    for c in range(job.plan.chunks)
                ]
            )

    values = jax.tree.unflatten(jax.tree.structure(traces[0][1]), map(axes.arranged, results))
    return SweepResult(values, axes.values, axes.labels, resumed)


def _trace(
    run: Callable[..., Any],
    restore: Callable[[list[Array]], Any],
    leaves: list[Array],
    axes: Grid,
    variant: dict[str, Any],
) -> tuple[Any, Any]:
    def one(problem: list[Array], point: list[Array]) -> Any:
        return run(restore(problem), **variant, **dict(zip(axes.traced, point, strict=True)))

    first = ([a[0] for a in leaves], [values[0] for values in axes.traced.values()])
    program, shapes = jax.make_jaxpr(one, return_shape=True)(*first)
    return program, shapes


class _Job(NamedTuple):
    """One program's share of a sweep. A chunk is saved at once, and a tile computed at once."""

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
        work = [(chunk, tile) for chunk in missing for tile in self.plan.tiles(chunk, self.tile)]
        for (chunk, tile), arrays in zip(
            work, self.runner.results([t for _, t in work]), strict=True
        ):
            self._store(tile, arrays, bar)
            block = self.plan.block(chunk)
            if self.saved is not None and all(
                a.stop == b.stop for a, b in zip(tile, block, strict=True)
            ):
                self.saved.save(
                    chunk,
                    [
                        a.astype(own.dtype)
                        for a, own in zip(self.blocks(block), self.outputs, strict=True)
                    ],
                )
        return loaded

    def _store(self, where: Tile, arrays: list[Array], bar: Any) -> None:
        for block, array in zip(self.blocks(where), arrays, strict=True):
            block[...] = array
        bar.update(math.prod(part.stop - part.start for part in where))

    def _recheck(self, chunk: int) -> None:
        """A checkpoint cannot describe `run`, so one stored call is computed again."""
        assert self.saved is not None
        rows, columns = (slice(part.stop - 1, part.stop) for part in self.plan.block(chunk))
        (fresh,) = self.runner.results([(rows, columns)])
        for (name, *_), old, new in zip(
            self.about["outputs"], self.blocks((rows, columns)), fresh, strict=True
        ):
            close = 1e-7 if new.dtype == np.float64 else 1e-3 if new.dtype.kind == "f" else 0
            if not np.allclose(old, new, rtol=close, atol=close * 1e-3, equal_nan=True):
                text = f"`run` now gives another {name or 'value'} than the one stored "
                text += f"in {self.saved.folder}"
                warnings.warn(
                    f"{text}, so old and new results are mixed; use a new folder", stacklevel=5
                )
                return
