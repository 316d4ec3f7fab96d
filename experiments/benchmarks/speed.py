"""Time batches of real and of random LCPs against QuantEcon's Lemke, checking every answer."""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

import jax
import numpy as np

import perpax as px
from experiments.benchmarks import peers, workloads
from experiments.benchmarks.timing import race
from experiments.common import figure, lcp_error, save, show

solve = jax.jit(jax.vmap(lambda M, q: px.solve_lcp(M, q).x))


class Cell(NamedTuple):
    name: str
    n: int
    microseconds: float  # perpax's, for one problem
    ratio: float  # Lemke's time over perpax's
    wrong: int
    lemke_wrong: int

    def row(self) -> tuple[Any, ...]:
        times = (
            f"{self.microseconds:,.{2 if self.microseconds < 100 else 0}f}",
            f"{self.ratio:.2f}×",
        )
        return self.name, self.n, *times, self.wrong or "", self.lemke_wrong or ""


HEADER = ("problem", "n", "µs", "Lemke", "perpax wrong", "Lemke wrong")


def measure(name: str, M: Any, q: Any, rounds: int) -> Cell:
    calls = {"perpax": partial(solve, *jax.device_put((M, q))), "Lemke": partial(peers.lemke, M, q)}
    wrong = [int((~(lcp_error(M, q, call()) <= 1e-6)).sum()) for call in calls.values()]
    ours, theirs = race(calls, rounds).values()
    return Cell(name, q.shape[1], 1e6 * ours / len(q), theirs / ours, *wrong)


def summary(title: str, cells: list[Cell]) -> None:
    if cells:
        ratios = [cell.ratio for cell in cells]
        spread = f"geometric mean {geometric_mean(ratios):.2f}×, least {min(ratios):.2f}×"
        print(f"\n{len(cells)} {title}: {spread}")


def draw(real: list[Cell], random: list[Cell]) -> None:
    axes = figure(2, 4.2)
    fair = [(c.n, c.ratio) for c in real if not c.lemke_wrong]
    axes[0].plot(*np.reshape(fair, (-1, 2)).T, "o", markersize=4, label="those that Lemke solves")
    others = [(c.n, c.ratio) for c in real if c.lemke_wrong]
    axes[0].plot(*np.reshape(others, (-1, 2)).T, "x", label="those on which it fails some copies")
    axes[0].set_title("Batches of contact and other real problems")
    for kind in dict.fromkeys(cell.name for cell in random):
        axes[1].plot(
            *np.transpose([(c.n, c.ratio) for c in random if c.name == kind]), ".-", label=kind
        )
    axes[1].set_title("Batches of random problems")
    for ax in axes:
        ax.axhline(1, color="black", linewidth=0.8)
        ax.set(
            xscale="log",
            yscale="log",
            xlabel="unknowns",
            ylabel="times as fast as QuantEcon's Lemke",
        )
        ticks = [t for t in (0.5, 1, 2, 5, 10, 20, 50, 100, 1000, 10_000) if t < ax.get_ylim()[1]]
        ax.set_yticks(ticks, map(str, ticks))
        ax.tick_params(axis="y", which="minor", labelleft=False)
    axes[0].legend(fontsize=8, loc="center right")
    axes[1].legend(fontsize=8, ncols=2, loc="upper left")
    save(ax, "speed")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="with lcp/ inside, for real problems")
    parser.add_argument(
        "--sizes", nargs="*", type=int, default=[8, 32, 128, 1000], help="of random ones"
    )
    parser.add_argument("--kinds", nargs="+", choices=workloads.KINDS, default=workloads.KINDS)
    parser.add_argument("--seed", type=int, default=0, help="for other draws and other copies")
    parser.add_argument("--rounds", type=int, default=3, help="of timing, for each batch")
    arguments, real, random = parser.parse_args(), [], []
    if arguments.folder:
        for name, (M, q) in workloads.real_problems(arguments.folder).items():
            batch = workloads.copies(M, q, workloads.batch_size(len(q)), arguments.seed)
            real.append(measure(name, *batch, arguments.rounds))
        show("Real problems", HEADER, map(Cell.row, real))
        summary("real problems that Lemke solves", [c for c in real if not c.lemke_wrong])
        summary("on which it fails some copies", [c for c in real if c.lemke_wrong])
    for n in arguments.sizes:
        # At n = 1000, a path through a positive matrix is too long for any pivoting method.
        for kind in (k for k in arguments.kinds if n < 1000 or k in px.problems.FAMILIES):
            batch = workloads.random_batch(kind, n, workloads.batch_size(n), arguments.seed)
            random.append(measure(kind, *batch, arguments.rounds))
    show("Random problems", HEADER, map(Cell.row, random))
    summary("random batches up to n = 128", [cell for cell in random if cell.n <= 128])
    if real and random:
        draw(real, random)


if __name__ == "__main__":
    main()
