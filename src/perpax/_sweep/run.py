"""`sweep`."""

from __future__ import annotations

import contextlib
import itertools
import math
import numbers
import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from perpax._arrays.kinds import Array
from perpax._machine import usable_cores
from perpax._sweep.checkpoint import Checkpoint, describe, program_folders
from perpax._sweep.compute import Runner, local_devices
from perpax._sweep.grid import Grid, read_grid
from perpax._sweep.job import Job, run_in_order
from perpax._sweep.plan import Plan, allocate, default_chunk_size
from perpax._sweep.problems import Group, groups_of, needs_64_bits, on_host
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
        problems: A pytree of arrays whose first axis lists the problems, or a list of problems.
            PRNG keys will do. Each shape in a list gets a program of its own.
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
        whole_number = isinstance(chunk_size, numbers.Integral)
        if chunk_size is not None and not (whole_number and chunk_size > 0):
            raise ValueError(f"chunk_size must be a positive whole number, not {chunk_size!r}")
        groups = groups_of(problems, partial(_fits, run, axes))
        stack.enter_context(jax.set_mesh(None))  # the sweep makes its own mesh
        if _needs_64_bit_mode(groups, axes):
            stack.enter_context(jax.enable_x64(True))

        study = _Study(run, groups, axes)
        local = local_devices(devices)
        threads = study.threads(local, chunk_size)
        jobs = study.jobs(local, threads, chunk_size, checkpoint, processes)
        if processes.count > 1:
            description = repr((axes.labels, [(job.about, job.plan) for job in jobs]))
            processes.agree(description, [program for program, _ in study.traces])
        _complete(jobs, processes, threads, progress, checkpoint)
        if processes.count > 1:
            chunks = ((job, c) for job in jobs for c in range(job.plan.chunks))
            processes.share([(processes.owner(c), j.blocks(j.plan.block(c))) for j, c in chunks])
        result = study.result(jobs)
        return replace(result, remark=_why_invalid(run, groups[0], result))


def _needs_64_bit_mode(groups: list[Group], axes: Grid) -> bool:
    leaves = [a for group in groups for a in group.leaves]
    has_wide_integers = any(map(needs_64_bits, [*leaves, *axes.traced.values()]))
    return has_wide_integers or any(a.dtype == np.float64 for a in leaves)


class _Study:
    """`run`, traced for each group of problems and each variant, and the memory for its results."""

    def __init__(self, run: Callable[..., Any], groups: list[Group], axes: Grid) -> None:
        self.groups, self.axes, self.variants = groups, axes, list(axes.variants())
        self.points = math.prod(map(len, axes.traced.values()))
        self.starts = np.cumsum([0, *(len(group.rows) for group in groups)])
        self.pairs = list(itertools.product(range(len(groups)), range(len(self.variants))))
        self.traces = [_trace(run, groups[g], axes, self.variants[v]) for g, v in self.pairs]
        shapes = [shapes for _, shapes in self.traces]
        self.results = allocate(shapes, len(self.variants), int(self.starts[-1]), self.points)

    def threads(self, devices: list[Any], chunk_size: int | None) -> int:
        """How many tiles run at once. If `run` has effects, such as prints, they run in order."""
        if devices[0].platform != "cpu" or any(program.effects for program, _ in self.traces):
            return 1
        threads = max(usable_cores() // len(devices), 1)
        return min(threads, int(chunk_size or threads))

    def jobs(
        self,
        devices: list[Any],
        threads: int,
        chunk_size: int | None,
        checkpoint: str | os.PathLike[str] | None,
        processes: Processes,
    ) -> list[Job]:
        is_described = checkpoint is not None or processes.count > 1
        workers = len(devices) if processes.count == 1 else jax.device_count()
        folders, jobs = program_folders(checkpoint, self.groups, self.axes), []
        for (g, v), (program, shapes), folder in zip(self.pairs, self.traces, folders, strict=True):
            group, traced, outputs = self.groups[g], self.axes.traced, jax.tree.leaves(shapes)
            size = int(chunk_size or default_chunk_size(program, devices[0].platform != "cpu"))
            about = describe(group.leaves, traced, shapes) if is_described else {}
            plan = Plan.even(len(group.rows), self.points, size, workers)
            saved = None if folder is None else Checkpoint(folder, about, plan)
            plan = plan if saved is None else saved.plan
            # The threads divide a chunk, so that together they need only its memory. A single chunk
            # is not divided, as native code spreads it over the cores better.
            tile = Plan.even(plan.rows, plan.columns, size, threads if plan.chunks > 1 else 1)
            runner = Runner(program, group.leaves, traced, tile, devices)
            jobs.append(Job(runner, plan, tile, saved, self._views(g, v, outputs), about, outputs))
        return jobs

    def _views(self, group: int, variant: int, outputs: list[Any]) -> list[Array]:
        """The part of each result that one job writes, without the padding."""
        rows = slice(self.starts[group], self.starts[group + 1])
        return [
            whole[(variant, rows, slice(None), *map(slice, output.shape))]
            for whole, output in zip(self.results, outputs, strict=True)
        ]

    def result(self, jobs: list[Job]) -> SweepResult:
        """The results, with the problems in the caller's order and an axis for each parameter."""
        axes, results, count = self.axes, self.results, len(self.variants)
        if len(self.groups) > 1:
            places = np.argsort(np.concatenate([group.rows for group in self.groups]))
            results = [whole[:, places] for whole in results]
        structure = jax.tree.structure(self.traces[0][1])
        values = jax.tree.unflatten(structure, map(axes.arranged, results))
        rates = np.array([_rate(jobs[v::count], self.points) for v in range(count)])
        seconds = axes.arranged(np.broadcast_to(rates[:, None, None], (count, 1, self.points)))[0]
        resumed = sum(job.loaded for job in jobs)
        return SweepResult(values, axes.values, axes.labels, resumed, seconds)


def _rate(jobs: list[Job], points: int) -> float:
    """The mean seconds of one call.

    It is NaN if a program has several points, as those run together.
    """
    if points > 1 or not all(job.computed for job in jobs):
        return math.nan
    rates = [job.seconds / job.computed for job in jobs]
    return float(np.average(rates, weights=[job.plan.problems for job in jobs]))


def _why_invalid(run: Callable[..., Any], group: Group, result: SweepResult) -> str:
    """The reason why some point of the grid made every problem `INVALID_INPUT`.

    A traced parameter that is out of range gives only a status. So `run` is traced again with plain
    numbers, which raises an error that names the cause.
    """
    hopeless = np.argwhere(result._invalid() == 1)
    if not len(hopeless):
        return ""
    point = {k: v.item(i) for (k, v), i in zip(result.grid.items(), hopeless[0], strict=True)}
    try:
        jax.eval_shape(lambda row: run(group.restore(row), **point), group.first())
    except ValueError as error:
        return str(error).partition("; got")[0]
    except Exception:  # `run` may need arrays; a missing remark must not lose the results
        pass
    return ""


def _complete(
    jobs: list[Job], processes: Processes, threads: int, progress: bool | None, checkpoint: object
) -> None:
    """Do this process's chunks."""
    shown = sys.stderr.isatty() and processes.index == 0 if progress is None else progress
    mine = [
        (job, [c for c in range(job.plan.chunks) if processes.owner(c) == processes.index])
        for job in jobs
    ]
    solves = sum(math.prod(job.plan.shape(c)) for job, chunks in mine for c in chunks)
    with tqdm(total=solves, unit=" solves", unit_scale=True, disable=not shown) as bar:
        try:
            run_in_order((step for job, chunks in mine for step in job.steps(chunks, bar)), threads)
        except KeyboardInterrupt as stop:
            stop.add_note(
                "With checkpoint=FOLDER, a sweep can be resumed."
                if checkpoint is None
                else f"The same call resumes from {checkpoint}."
            )
            raise


def _fits(run: Callable[..., Any], axes: Grid, problems: Any) -> bool:
    group = Group((), *on_host(problems))
    try:
        with jax.enable_x64(True):
            _trace(run, group, axes, next(axes.variants()))
    except (TypeError, ValueError, LookupError, AttributeError):
        return False
    return True


def _trace(
    run: Callable[..., Any], group: Group, axes: Grid, variant: dict[str, Any]
) -> tuple[Any, Any]:
    def one(problem: list[Array], point: list[Array]) -> Any:
        return run(group.restore(problem), **variant, **dict(zip(axes.traced, point, strict=True)))

    point = [values[0] for values in axes.traced.values()]
    try:
        program, shapes = jax.make_jaxpr(one, return_shape=True)(group.first(), point)
    except TypeError as error:
        whole = tuple(name for name, values in axes.traced.items() if values.dtype.kind in "biu")
        if whole and "trace" in str(error).lower():
            advice = f"If a size or a switch is in the grid, name it: static={whole}."
            error.args = (f"{advice} {error}",)
        raise
    return program, shapes
