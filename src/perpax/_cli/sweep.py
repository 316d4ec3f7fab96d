"""Run a method over random problems and a grid of its parameters."""

from __future__ import annotations

import argparse
import time
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import numpy as np

import perpax as px
from perpax._cli import options
from perpax._files import atomic

_FAMILIES: dict[str, Any] = {
    "random_sufficient": px.problems.random_sufficient,
    **px.problems.FAMILIES,
}
_DEFAULT_GRIDS = {
    "WideNeighborhood": {"theta": "0.05:0.5:10", "gamma": "0.1:0.9:9"},
    "PredictorCorrector": {"gamma": "0.03:0.9:8", "sigma": "0.05:0.75:8"},
    "KernelWeighted": {"theta": "0.1:0.9:9", "rho": "0.5:0.95:10"},
    "FullNewton": {"theta": "0.05:0.5:10"},
    "CompositeNewton": {"level": "0,1,2,3"},
}


def values(text: str) -> Any:
    """One number, a list a,b,c or a range first:last:count."""
    try:
        if ":" not in text:
            return np.array([float(part) for part in text.split(",")])
        first, last, count = text.split(":")
        if 0 < int(count) <= 10**6:
            return np.array(
                [float(f"{v:.12g}") for v in np.linspace(float(first), float(last), int(count))]
            )
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(
        f"{text!r} is not a number, a list a,b,c or a range first:last:count of at most a million"
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "A parameter takes one value, a list such as 0.1,0.2 or a range such as 0.1:0.5:9."
    )
    parser.add_argument("--family", choices=_FAMILIES, default="sufficient")
    parser.add_argument("-n", "--n", type=options.positive, default=10, help="size (default 10)")
    parser.add_argument("--count", type=options.positive, default=1000, help="default 1000")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--out", default="results", metavar="FOLDER", help="for sweep.csv and sweep.png"
    )
    parser.add_argument("--checkpoint", metavar="FOLDER", help="save finished chunks, and resume")
    options.add_method(parser, "WideNeighborhood", values)


def run(arguments: argparse.Namespace) -> int:
    jax.config.update("jax_enable_x64", True)
    method, given = options.METHODS[arguments.method], options.parameters(arguments)
    grid = {name: v for name, v in given.items() if np.size(v) > 1}
    fixed = {name: np.ravel(v)[0].item() for name, v in given.items() if name not in grid}
    if not grid:
        defaults = _DEFAULT_GRIDS.get(arguments.method, {}).items()
        taken = {*fixed, "theta" if "zeta" in fixed else ""}
        grid = {name: values(text) for name, text in defaults if name not in taken}
    grid = grid or {name: given[name] for name in given if isinstance(given[name], np.ndarray)}
    if not grid:
        raise ValueError(f"{arguments.method} has no parameters to sweep")
    fixed = {name: value for name, value in fixed.items() if name not in grid}
    # Refuse a value out of range now, not as a column of failures.
    for name, points in grid.items():
        for value in (points.min(), points.max()):
            method(**fixed, **{name: value.item()})
    if arguments.count > 10**8 or arguments.n > 10**4:
        raise ValueError("the limits are --count 100000000 and --n 10000")
    folder = Path(arguments.out)
    folder.mkdir(parents=True, exist_ok=True)
    limits = {"tol": arguments.tol, "max_iter": arguments.max_iter}

    def solve(problem: Any, **point: Any) -> dict[str, Any]:
        M, q = _FAMILIES[arguments.family](problem, arguments.n)
        solution = px.solve_lcp(M, q, method=method(**fixed, **point), **limits)
        return {name: getattr(solution, name) for name in ("status", "iterations", "residual")}

    # A checkpoint knows only the keys and the grid, so each other setting gets its own folder.
    settings = {"n": arguments.n, **fixed, **{k: v for k, v in limits.items() if v is not None}}
    label = "-".join(
        [arguments.method, arguments.family, *(f"{k}={v}" for k, v in settings.items())]
    )
    checkpoint = arguments.checkpoint and Path(arguments.checkpoint) / label
    start = time.perf_counter()
    keys = jax.random.split(jax.random.key(arguments.seed), arguments.count)
    result = px.sweep(solve, keys, grid, checkpoint=checkpoint)
    seconds, summary = time.perf_counter() - start, result.summary()

    print(
        f"{arguments.method} on {arguments.count:,} {arguments.family} problems, n = {arguments.n}"
    )
    print(result.table(most=200))
    print(f"{np.prod(result.shape):,} solves in {seconds:.1f} s; iterations count solved ones only")
    if summary.solved.any():
        print("best: " + ", ".join(f"{k} = {v:g}" for k, v in result.best().items()))
    result.to_csv(folder / "sweep.csv")
    print(f"wrote {folder / 'sweep.csv'}")
    if not summary.solved.any():
        return 1
    _draw(
        result, f"{arguments.method}, {arguments.family}, n = {arguments.n}", folder / "sweep.png"
    )
    return 0


def _draw(result: px.SweepResult, title: str, path: Path) -> None:
    if find_spec("matplotlib") is None:
        print("no picture: install matplotlib for one")
        return
    import matplotlib

    matplotlib.use("Agg")
    figure = (px.plot.heatmap if len(result.grid) > 1 else px.plot.lines)(
        result, quantity="mean"
    ).figure
    figure.suptitle(title, weight="bold")
    with atomic(path) as file:
        figure.savefig(file, format="png")
    print(f"wrote {path}")
