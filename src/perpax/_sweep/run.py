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
        ends = np.cumsum([0, *(len(group.rows) for group in groups)])
        points, variants = math.prod(map(len, axes.traced.values())), list(axes.variants())
        stack.enter_context(jax.set_mesh(None))  # the sweep has a mesh of its own
        leaves = [a for group in groups for a in group.leaves]
        wide = any(map(needs_64_bits, [*leaves, *axes.traced.values()]))
        if wide or any(a.dtype == np.float64 for a in leaves):
            stack.enter_context(jax.enable_x64(True))

        programs = list(itertools.product(range(len(groups)), range(len(variants))))
        traces = [_trace(run, groups[g], axes, variants[v]) for g, v in programs]
        results = allocate([shapes for _, shapes in traces], len(variants), int(ends[-1]), points)
        local, known = local_devices(devices), checkpoint is not None or processes.count > 1
        workers = len(local) if processes.count == 1 else jax.device_count()
        folders = program_folders(checkpoint, groups, axes)
        cpu = local[0].platform == "cpu"
        threads = max(usable_cores() // len(local), 1) if cpu else 1
        in_order = any(program.effects for program, _ in traces)  # as the prints of `run` should be
        threads, jobs = 1 if in_order else min(threads, int(chunk_size or threads)), []
        for (g, v), (program, shapes), folder in zip(programs, traces, folders, strict=True):
            leaves, count = groups[g].leaves, len(groups[g].rows)
            size = int(chunk_size or 0) or default_chunk_size(program, not cpu)
            about = describe(leaves, axes.traced, shapes) if known else {}
            plan = Plan.even(count, points, size, workers)
            saved = None if folder is None else Checkpoint(folder, about, plan)
            plan = plan if saved is None else saved.plan
            # The threads share a chunk's memory. Native code spreads a lone chunk better itself.
            tile = Plan.even(plan.rows, plan.columns, size, threads if plan.chunks > 1 else 1)
            runner = Runner(program, leaves, axes.traced, tile, local)
            outputs = jax.tree.leaves(shapes)
            own = [
                whole[(v, slice(ends[g], ends[g + 1]), slice(None), *map(slice, a.shape))]
                for whole, a in zip(results, outputs, strict=True)
            ]
            jobs.append(Job(runner, plan, tile, saved, own, about, outputs))

        if processes.count > 1:
            description = repr((axes.labels, [(job.about, job.plan) for job in jobs]))
            processes.agree(description, [program for program, _ in traces])
        _complete(jobs, processes, threads, progress, checkpoint)
        if processes.count > 1:
            chunks = ((job, c) for job in jobs for c in range(job.plan.chunks))
            processes.share([(processes.owner(c), j.blocks(j.plan.block(c))) for j, c in chunks])

        if len(groups) > 1:
            places = np.argsort(np.concatenate([group.rows for group in groups]))
            results = [whole[:, places] for whole in results]
        values = jax.tree.unflatten(jax.tree.structure(traces[0][1]), map(axes.arranged, results))
        rates = np.array([_rate(jobs[v :: len(variants)], points) for v in range(len(variants))])
        seconds = axes.arranged(np.broadcast_to(rates[:, None, None], (len(rates), 1, points)))[0]
        result = SweepResult(values, axes.values, axes.labels, sum(j.loaded for j in jobs), seconds)
        return replace(result, remark=_why_invalid(run, groups[0], result))


def _rate(jobs: list[Job], points: int) -> float:
    """The seconds of a call, if they belong to one point. A program's points run side by side."""
    if points > 1 or not all(job.computed for job in jobs):
        return math.nan
    rates = [job.seconds / job.computed for job in jobs]
    return float(np.average(rates, weights=[job.plan.problems for job in jobs]))


def _why_invalid(run: Callable[..., Any], group: Group, result: SweepResult) -> str:
    """A traced parameter that is out of range gives a status. As a number, it gives the reason."""
    hopeless = np.argwhere(result._invalid() == 1)
    if not len(hopeless):
        return ""
    point = {k: v.item(i) for (k, v), i in zip(result.grid.items(), hopeless[0], strict=True)}
    try:
        jax.eval_shape(lambda row: run(group.restore(row), **point), group.first())
    except ValueError as error:
        return str(error).partition("; got")[0]
    except Exception:  # `run` may need arrays, and no result may be lost for the sake of a remark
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
