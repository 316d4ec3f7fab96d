"""Sweeps against hand-written loops; on one core and on two; their first call; and their growth."""

from __future__ import annotations

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
from functools import partial
from typing import Any

import jax
import numpy as np

import perpax as px
from experiments.benchmarks import plain_newton
from experiments.benchmarks.timing import race, timed
from experiments.common import show
from perpax._native import library

START = 100.0
FROM_KEYS = "WideNeighborhood, drawing its problems"
GRIDS = {
    "KernelWeighted": {"theta": np.linspace(0.1, 0.9, 5), "rho": np.linspace(0.5, 0.95, 5)},
    "WideNeighborhood": {"theta": np.linspace(0.1, 0.5, 5), "gamma": np.linspace(0.3, 0.9, 5)},
    "PredictorCorrector": {"gamma": np.linspace(0.03, 0.3, 5), "sigma": np.linspace(0.05, 0.4, 5)},
    "FullNewton": {"theta": np.linspace(0.1, 0.3, 5), "tau": np.linspace(0.2, 0.4, 5)},
    "CompositeNewton": {"level": np.arange(25.0) % 3},
}


def problems(n: int, count: int, seed: int) -> Any:
    make = jax.jit(jax.vmap(partial(px.problems.FAMILIES["sufficient"], n=n)))
    return jax.device_get(make(jax.random.split(jax.random.key(seed), count)))


def solver(name: str) -> Any:
    def run(problem: Any, **point: Any) -> Any:
        return px.solve_lcp(*problem, method=getattr(px, name)(**point), x0=START, s0=START)

    return run


def against_loops(seed: int) -> None:
    from experiments.benchmarks import loops

    peers = {"KernelWeighted": loops.kernel_weighted, "WideNeighborhood": loops.wide_neighborhood}
    rows, ratios = [], []
    for name, method in peers.items():
        run, grid, peer = solver(name), GRIDS[name], loops.over_a_grid(method)
        points = dict(zip(grid, np.meshgrid(*grid.values(), indexing="ij"), strict=True))
        mapped = jax.jit(jax.vmap(lambda problem, run=run, points=points: run(problem, **points)))
        for n, count in ((10, 2000), (30, 200), (100, 16)):
            data = problems(n, count, seed)
            calls = {
                "Numba": partial(peer, *data, START, *grid.values()),
                "sweep": lambda run=run, data=data, grid=grid: px.sweep(run, data, grid).values,
                "vmap": partial(mapped, data),
            }
            expected, *found = (call() for call in calls.values())
            same = min(np.mean(solution.iterations == expected) for solution in found)
            assert same > 0.99  # rounding decides the last iteration of a few
            theirs, swept, vmapped = race(calls).values()
            ratios.append(theirs / swept)
            speeds = (f"{theirs / t:.2f}×" for t in (swept, vmapped))
            rows.append((name, n, f"{1e9 * swept / expected.sum():,.0f}", *speeds, f"{same:.1%}"))
    header = ("method", "n", "ns an iteration", "sweep", "jit(vmap)", "same counts")
    mean, instructions = statistics.geometric_mean(ratios), library.compiled().instruction_set()
    show(f"Against Numba, with {instructions}: {mean:.2f}× in the mean", header, rows)


def first_call(name: str, seed: int) -> float:
    if name == FROM_KEYS:
        keys, solve = jax.random.split(jax.random.key(seed), 48), solver("WideNeighborhood")

        def run(key: Any, **point: Any) -> Any:
            return solve(px.problems.sufficient(key, 13), **point)

        return timed(lambda: px.sweep(run, keys, GRIDS["WideNeighborhood"]).values)[1]
    data = problems(13, 48, seed)
    if name != "Newton":
        return timed(lambda: px.sweep(solver(name), data, GRIDS[name]).values)[1]
    solve = jax.jit(jax.vmap(partial(plain_newton.newton, plain_newton.cubic, np.ones(13))))
    return timed(lambda: solve.lower(*data).compile() and None)[1]


def later_call(count: int, seed: int) -> tuple[float, float]:
    """Seconds, and the peak of memory in GB."""

    def run(key: Any, **point: Any) -> Any:
        return solver("WideNeighborhood")(
            px.problems.FAMILIES["sufficient"](key, 10), **point
        ).status

    keys = jax.random.split(jax.random.key(seed), count)
    call = partial(px.sweep, run, keys, GRIDS["WideNeighborhood"])
    seconds = min(timed(call)[1] for _ in range(4 if count < 10**4 else 2))
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def afresh(function: Any, *arguments: Any, cores: int | None = None) -> Any:
    """In a process of its own, which has compiled nothing."""
    module = function.__module__.replace(
        "__main__", getattr(sys.modules["__main__"].__spec__, "name", "")
    )
    code = f"import json, {module} as m; print(json.dumps(m.{function.__name__}(*{arguments!r})))"
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    pinned = ["taskset", "-c", ",".join(map(str, allowed))]
    return json.loads(subprocess.check_output([*pinned, sys.executable, "-c", code]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    against_loops(seed)

    peer = statistics.median(afresh(first_call, "Newton", seed) for _ in range(3))
    firsts = {name: afresh(first_call, name, seed) for name in (*GRIDS, FROM_KEYS)}
    rows = [(name, f"{t:.2f}", f"{t / peer:.2f}") for name, t in firsts.items()]
    show("First call: 1,200 solves at n = 13", ("method", "s", "÷ compiling plain Newton"), rows)

    cases = [(4000, 1), (4000, 2), (40_000, 2)]
    rows = [(25 * k, c, *np.round(afresh(later_call, k, seed, cores=c), 2)) for k, c in cases]
    show("WideNeighborhood, n = 10, from keys", ("solves", "cores", "s", "peak GB"), rows)


if __name__ == "__main__":
    main()
