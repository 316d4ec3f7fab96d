"""`sweep`."""

from __future__ import annotations

import contextlib
import hashlib
import math
import numbers
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

from perpax._arrays.ops import Array, is_jax, to_numpy
from perpax._sweep.checkpoint import Checkpoint, describe
from perpax._sweep.plan import Plan, allocate, count_problems, default_chunk_size, read_grid
from perpax._sweep.processes import Processes
from perpax._sweep.result import SweepResult


def sweep(
    run: Callable[..., Any],
    problems: Any,
    grid: Mapping[str, Any],
    *,
    chunk_size: int | None = None,
    devices: Sequence[Any] | int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> SweepResult:
    """Call `run(problem, **point)` for every problem and every point of a grid, compiling it once.

    Args:
        run: A function that JAX can trace. It returns any pytree of arrays, such as a `Solution`.
        problems: A pytree of arrays whose first axis lists the problems. PRNG keys will do.
        grid: Parameter names, each with its values. The sweep covers their product.
        chunk_size: The most calls of `run` that a device works on at once. It bounds memory.
        devices: The devices to use, or how many. By default all. Under `jax.distributed`, every
            process makes the same call and gets the whole result.
        progress: Whether to show a progress bar. By default, only on a terminal.
        checkpoint: A folder for finished chunks. The same call resumes from it.
    """
    axes = read_grid(grid, run)
    if chunk_size is not None and not (isinstance(chunk_size, numbers.Integral) and chunk_size > 0):
        raise ValueError(f"chunk_size must be a positive whole number, not {chunk_size!r}")
    leaves, restore = _on_host(problems)
    count, points = count_problems(leaves), math.prod(map(len, axes.values()))
    local, processes = _local_devices(devices), Processes()

    def one(problem: list[Array], point: list[Array]) -> Any:
        return run(restore(problem), **dict(zip(axes, point, strict=True)))

    double = any(a.dtype == np.float64 for a in leaves)  # which must not be cut to float32
    with jax.enable_x64(True) if double else contextlib.nullcontext():
        first = ([a[0] for a in leaves], [values[0] for values in axes.values()])
        program, shapes = jax.make_jaxpr(one, return_shape=True)(*first)
        size = chunk_size or default_chunk_size(program.jaxpr, local[0].platform != "cpu")
        workers = len(local) if processes.count == 1 else jax.device_count()
        plan = Plan.even(count, points, size, workers)
        results = allocate(shapes, plan)
        saved = None
        if checkpoint is not None:
            saved = Checkpoint(checkpoint, describe(leaves, axes, shapes), plan)
            plan = saved.plan
        if processes.count > 1:
            text = repr((describe(leaves, axes, shapes), plan))
            processes.agree(hashlib.sha256(text.encode()).hexdigest())

        def store(chunk: int, arrays: list[Array]) -> None:
            for whole, block in zip(results, arrays, strict=True):
                whole[plan.block(chunk)] = block
            bar.update(math.prod(plan.shape(chunk)))

        mine = [c for c in range(plan.chunks) if processes.owner(c) == processes.index]
        shown = sys.stderr.isatty() and processes.index == 0 if progress is None else progress
        solves = sum(math.prod(plan.shape(chunk)) for chunk in mine)
        with tqdm(total=solves, unit=" solves", unit_scale=True, disable=not shown) as bar:
            missing = []
            for chunk in mine:
                if saved is not None and (arrays := saved.load(chunk)) is not None:
                    store(chunk, arrays)
                else:
                    missing.append(chunk)
            for chunk, arrays in _compute(program, leaves, axes, plan, missing, local):
                if saved is not None:
                    saved.save(chunk, arrays)
                store(chunk, arrays)

    if processes.count > 1:
        for chunk in range(plan.chunks):
            processes.share(chunk, [whole[plan.block(chunk)] for whole in results])
        processes.finish()
    shape = (count, *map(len, axes.values()))
    results = [whole.reshape(shape + whole.shape[2:]) for whole in results]
    return SweepResult(jax.tree.unflatten(jax.tree.structure(shapes), results), axes)


def _compute(
    program: Any,
    leaves: list[Array],
    axes: dict[str, Array],
    plan: Plan,
    chunks: list[int],
    devices: list[Any],
) -> Iterator[tuple[int, list[Array]]]:
    """Each chunk's results, with one chunk on every device at a time."""

    def one(problem: list[Array], point: list[Array]) -> Any:
        return jaxpr_as_fun(program)(*problem, *point)

    mesh, split = Mesh(np.array(devices), ("chunk",)), PartitionSpec("chunk")
    # Problems are the outer axis, so whatever depends on the problem alone is computed once.
    block = jax.vmap(jax.vmap(one, (None, 0)), (0, None))
    sharded = jax.jit(
        jax.shard_map(block, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    )
    for first in range(0, len(chunks), len(devices)):
        batch = chunks[first : first + len(devices)]
        padded = [plan.padded(c) for c in batch + batch[-1:] * (len(devices) - len(batch))]
        rows, columns = (np.concatenate(indices) for indices in zip(*padded, strict=True))
        positions = np.unravel_index(columns, [len(values) for values in axes.values()])
        point = [values[i] for values, i in zip(axes.values(), positions, strict=True)]
        inputs = jax.device_put(([a[rows] for a in leaves], point), NamedSharding(mesh, split))
        outputs = [np.asarray(a) for a in jax.tree.leaves(sharded(*inputs))]
        for i, chunk in enumerate(batch):
            height, width = plan.shape(chunk)
            yield chunk, [a[i * plan.rows : i * plan.rows + height, :width] for a in outputs]


def _on_host(problems: Any) -> tuple[list[Array], Callable[[list[Array]], Any]]:
    """The leaves as NumPy arrays, and the function that makes one problem of their rows."""
    leaves, structure = jax.tree.flatten(problems, is_leaf=_is_list_of_numbers)
    kinds = [
        jax.random.key_impl(a)
        if is_jax(a) and jax.numpy.issubdtype(a.dtype, jax.dtypes.prng_key)
        else None
        for a in leaves
    ]

    def restore(rows: list[Array]) -> Any:
        pairs = zip(rows, kinds, strict=True)
        rows = [a if kind is None else jax.random.wrap_key_data(a, impl=kind) for a, kind in pairs]
        return jax.tree.unflatten(structure, rows)

    pairs = zip(leaves, kinds, strict=True)
    return [to_numpy(a if kind is None else jax.random.key_data(a)) for a, kind in pairs], restore


def _is_list_of_numbers(node: object) -> bool:
    return isinstance(node, list) and all(
        isinstance(v, numbers.Real) for v in jax.tree.leaves(node)
    )


def _local_devices(devices: Sequence[Any] | int | None) -> list[Any]:
    local = list(jax.local_devices())
    if devices is None:
        return local
    if isinstance(devices, int):
        if not 0 < devices <= len(local):
            raise ValueError(f"devices must be from 1 to {len(local)}, not {devices}")
        return local[:devices]
    mine = [device for device in devices if device.process_index == jax.process_index()]
    if not mine:
        raise ValueError("devices holds no device of this process")
    return mine
