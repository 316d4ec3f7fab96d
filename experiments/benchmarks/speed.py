"""Time perpax and its peers on batches of random LCPs, checking every answer."""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

import jax
import numpy as np

import perpax as px
from experiments.benchmarks import peers
from experiments.benchmarks.timing import race, timed
from experiments.common import figure, lcp_error, save, show

BATCHES = {8: 4096, 32: 512, 128: 32, 1000: 1}
COMPILED = {
    "Auto": lambda M, q: px.solve_lcp(M, q).x,
    "Mehrotra": lambda M, q: px.solve_lcp(M, q, method=px.Mehrotra()).x,
    "textbook": peers.textbook,
    "qpax": peers.by_qpax,
}
ON_HOST = {"Lemke": peers.lemke, "DAQP": peers.by_daqp}
SYMMETRIC_ONLY = ("qpax", "DAQP")


def batch(family: str, n: int, count: int) -> tuple[Any, Any]:
    keys = jax.random.split(jax.random.key(n), count)
    return jax.vmap(lambda key: px.problems.FAMILIES[family](key, n))(keys)


def compile_all(names: list[str], n: int) -> tuple[dict[str, Any], list[Any]]:
    M, q = batch("spd", n, BATCHES[n])
    programs, rows = {}, []
    for name in filter(COMPILED.__contains__, names):
        solve = jax.jit(jax.vmap(COMPILED[name]))
        programs[name], seconds = timed(lambda solve=solve: solve.lower(M, q).compile())
        memory = programs[name].memory_analysis()
        data = memory.argument_size_in_bytes + memory.output_size_in_bytes
        working = memory.temp_size_in_bytes
        rows.append((n, name, f"{seconds:.1f}", f"{working / 1e6:.1f}", f"{working / data:.2f}"))
    return programs, rows


def one_cell(family: str, n: int, names: list[str], programs: dict[str, Any]) -> tuple[Any, Any]:
    """Microseconds a problem, and how many answers were wrong, for each contender."""
    problem = batch(family, n, BATCHES[n])
    M, q = map(np.array, problem)
    calls = {
        name: partial(programs[name], *problem)
        if name in programs
        else partial(ON_HOST[name], M, q)
        for name in names
        if family in ("spd", "singular") or name not in SYMMETRIC_ONLY
    }
    wrong = {name: int((~(lcp_error(M, q, call()) <= 1e-6)).sum()) for name, call in calls.items()}
    return {name: 1e6 * seconds / len(q) for name, seconds in race(calls).items()}, wrong


def main() -> None:
    every = [*COMPILED, *ON_HOST]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", type=int, choices=BATCHES, default=list(BATCHES))
    parser.add_argument("--families", nargs="+", default=list(px.problems.FAMILIES))
    parser.add_argument("--against", nargs="+", choices=every[1:], default=every[1:])
    arguments = parser.parse_args()
    names, rows, costs, times = ["Auto", *arguments.against], [], [], {}
    for n in arguments.sizes:
        programs, compiling = compile_all(names, n)
        costs += compiling
        for family in arguments.families:
            took, wrong = times[family, n] = one_cell(family, n, names, programs)
            cells = {name: f"{took[name] / took['Auto']:.2f}×" for name in took}
            cells["Auto"] = f"{took['Auto']:,.2f}" if n < 100 else f"{took['Auto']:,.0f}"
            marked = {k: v + (f" ({wrong[k]} wrong)" if wrong[k] else "") for k, v in cells.items()}
            rows.append((n, family, *(marked.get(name, "") for name in names)))
    title = f"Auto in µs a problem, and the others' times as multiples, on {jax.default_backend()}"
    show(title, ("n", "family", *names), rows)
    show("Compiling, and working memory", ("n", "solver", "seconds", "MB", "÷ data"), costs)
    if "Lemke" in names:
        draw(times, arguments.families, arguments.sizes)


def draw(times: dict[Any, Any], families: list[str], sizes: list[int]) -> None:
    ax, width = figure(), 0.8 / len(families)
    for i, family in enumerate(families):
        ratios = np.array(
            [times[family, n][0]["Lemke"] / times[family, n][0]["Auto"] for n in sizes]
        )
        ax.bar(np.arange(len(sizes)) - 0.4 + (i + 0.5) * width, ratios - 1, width, 1, label=family)
    ax.axhline(1, color="black", linewidth=0.8)
    ax.set_xticks(range(len(sizes)), [f"n = {n}" for n in sizes])
    ax.set(yscale="log", ylabel="times as fast", title="perpax against QuantEcon's Lemke")
    ax.set_yticks([0.5, 1, 2, 5, 10, 20, 50], ["0.5", "1", "2", "5", "10", "20", "50"])
    ax.legend()
    save(ax, "speed")


if __name__ == "__main__":
    main()
