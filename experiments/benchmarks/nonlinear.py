"""`solve_vi` against plain Newton in JAX: in batches, one at a time, and its first call."""

from __future__ import annotations

import argparse
import statistics
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import perpax as px
from experiments.benchmarks.heavy_models import heavy_models
from experiments.benchmarks.plain_newton import models, newton
from experiments.benchmarks.sweeps import afresh
from experiments.benchmarks.timing import race, timed
from experiments.common import show


def ours(F: Any, x0: Any, *args: Any) -> Any:
    return px.solve_vi(F, x0, args=args).x


def gradient(solve: Any) -> Any:
    return jax.grad(lambda *args: jnp.sum(solve(*args) ** 2), argnums=1)


WAYS = {
    "batch": jax.vmap,
    "with a gradient": lambda solve: jax.vmap(gradient(solve)),
    "in a scan": lambda solve: lambda *args: jax.lax.map(lambda one: solve(*one), args),
}


def speeds(title: str, models: Any, ways: list[str]) -> None:
    rows, ratios = [], []
    for name, F, x0, args in models:
        args, row = jax.device_put(args), []
        for way in ways:
            calls = {
                s: partial(jax.jit(WAYS[way](partial(s, F, x0))), *args) for s in (newton, ours)
            }
            expected, found = (call() for call in calls.values())
            if way == "with a gradient":
                assert np.isclose(found, expected, rtol=1e-4, atol=1e-5).mean() > 0.999
            else:
                assert abs(np.minimum(found, jax.vmap(F)(found, *args))).max() <= 1e-8
            theirs, mine = race(calls, rounds=5).values()
            row.append(theirs / mine)
        ratios.append(row)
        rows.append((name, len(x0), *(f"{ratio:.2f}×" for ratio in row)))
    means = (f"{statistics.geometric_mean(column):.2f}×" for column in zip(*ratios, strict=True))
    show(title, ("model", "n", *ways), [*rows, ("geometric mean", "", *means)])


def first_call(solver: str, way: str, number: int, seed: int) -> float:
    """The peer is always jitted, which is quickest for it."""
    _, F, x0, args = list(models(seed))[number]
    solve = partial(newton if solver == "Newton" else ours, F, jnp.asarray(x0))
    solve = gradient(solve) if way == "grad" else solve
    one = jax.block_until_ready(jax.device_put([a[0] for a in args]))
    return timed(partial(jax.jit(solve) if solver == "Newton" or way == "jit" else solve, *one))[1]


def first_calls(seed: int) -> None:
    rows = []
    for number, (name, _, x0, _) in enumerate(models(seed)):
        peer = {way: afresh(first_call, "Newton", way, number, seed) for way in ("jit", "grad")}
        cells = []
        for way in ("plain", "grad", "jit"):
            seconds = afresh(first_call, "perpax", way, number, seed)
            cells.append(f"{seconds:.2f} s, {seconds / peer.get(way, peer['jit']):.2f}")
        rows.append((name, len(x0), *cells))
    show("First calls, and over the peer's", ("model", "n", "plain", "grad", "jit"), rows)


def membrane(u: Any, load: Any) -> Any:
    return 2 * u - jnp.pad(u[1:], (0, 1)) - jnp.pad(u[:-1], (1, 0)) + u**3 - load


def first_sparse_call(solver: str, n: int) -> float:
    """The peer takes the Jacobian to be dense."""
    pattern, load = sp.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(n, n)), np.ones(n)

    def solve(load: Any) -> Any:
        if solver == "Newton":
            return newton(membrane, np.zeros(n), load)
        return px.solve_vi(membrane, np.zeros(n), args=(load,), sparsity=pattern).x

    x, seconds = timed(partial(jax.jit(solve), jax.block_until_ready(jax.device_put(load))))
    assert abs(np.minimum(x, membrane(x, load))).max() <= 1e-8
    return seconds


def first_sparse_calls() -> None:
    times = [
        statistics.median(afresh(first_sparse_call, solver, 100) for _ in range(3))
        for solver in ("perpax", "Newton")
    ]
    show("The first jitted call of a sparse model", ("perpax, s", "the peer"), [np.round(times, 2)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    speeds("Against plain Newton", models(seed), list(WAYS))
    speeds("Heavy models", heavy_models(seed), ["batch", "with a gradient"])
    first_calls(seed)
    first_sparse_calls()
