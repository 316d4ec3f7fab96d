"""Run a method over random problems and a grid of its parameters."""

from __future__ import annotations

import argparse
import itertools
import sys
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
_COMMON_START = 100.0  # above the solutions of every family, as infeasible starts should be
_SHORT_TABLE = 12  # points; a longer table would bury the result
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


def sizes(text: str) -> list[int]:
    return list(dict.fromkeys(map(options.positive, text.split(","))))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "A parameter takes one value, a list such as 0.1,0.2 or a range such as 0.1:0.5:9."
    )
    parser.add_argument(
        "--family",
        choices=_FAMILIES,
        default="sufficient",
        help="of the random problems (default: sufficient)",
    )
    parser.add_argument(
        "-n",
        "--n",
        type=sizes,
        default=[10],
        help="the size, or a list 10,20 to compare (default: 10)",
    )
    parser.add_argument(
        "--count", type=options.positive, default=1000, help="how many problems (default: 1000)"
    )
    options.add_seed(parser)
    parser.add_argument(
        "--out",
        default="results",
        metavar="FOLDER",
        help="for sweep.csv and sweep.png (default: results)",
    )
    parser.add_argument(
        "--checkpoint",
        metavar="FOLDER",
        help="save finished chunks there, and resume from them (default: save none)",
    )
    parser.add_argument(
        "--start",
        type=float,
        metavar="X",
        help="start from x = s = X (default: each method's own start, "
        f"but {_COMMON_START:g} when methods are compared)",
    )
    parser.add_argument("--table", action="store_true", help="print a line for each point")
    options.add_method(parser, "WideNeighborhood", values, several=True)


def _plan(arguments: argparse.Namespace) -> tuple[dict[str, Any], dict[str, Any]]:
    """The grid, and the settings that stay fixed."""
    methods, given = arguments.method, options.parameters(arguments, arguments.method)
    given = {"method": methods, "n": arguments.n, **given}
    grid = {name: v for name, v in given.items() if np.size(v) > 1}
    fixed = {name: np.ravel(v)[0].item() for name, v in given.items() if name not in grid}
    if not grid:
        defaults = _DEFAULT_GRIDS.get(methods[0], {}).items()
        taken = {*fixed, "theta" if "zeta" in fixed else ""}
        grid = {name: values(text) for name, text in defaults if name not in taken}
    grid = grid or {name: v for name, v in given.items() if isinstance(v, np.ndarray)}
    if not grid:
        raise ValueError(f"{methods[0]} has no parameters to sweep; list several methods or sizes")
    fixed = {name: value for name, value in fixed.items() if name not in grid}
    # Refuse a value out of range now, not as a column of failures.
    for method, (name, points) in itertools.product(methods, grid.items()):
        for value in (min(points), max(points)):
            options.build(method, fixed | {name: value})
    if arguments.start is not None and not 0 < arguments.start < np.inf:
        raise ValueError(f"--start must be positive and finite, not {arguments.start:g}")
    if arguments.count > 10**8 or max(arguments.n) > 10**4:
        raise ValueError("the limits are --count 100000000 and --n 10000")
    return grid, fixed


def run(arguments: argparse.Namespace) -> int:
    jax.config.update("jax_enable_x64", True)
    grid, fixed = _plan(arguments)
    folder = Path(arguments.out)
    folder.mkdir(parents=True, exist_ok=True)
    stop = arguments.stop or ("error" if "method" in grid else None)
    limits = {"tol": arguments.tol, "max_iter": arguments.max_iter, "stop": stop}
    limits = {name: value for name, value in limits.items() if value is not None}

    def solve(problem: Any, **point: Any) -> dict[str, Any]:
        point = fixed | point
        M, q = _FAMILIES[arguments.family](problem, point["n"])
        solution = px.solve_lcp(M, q, method=options.build(point["method"], point), **limits)
        fields = ("status", "iterations", "residual", "factorizations")
        return {name: getattr(solution, name) for name in fields}

    def own_folder() -> Path | None:
        """A checkpoint knows only the keys and the grid, so each other setting gets its own."""
        settings = (f"{k}={v}" for k, v in (fixed | limits).items() if k != "method")
        label = "-".join([*arguments.method, arguments.family, *settings])
        return Path(arguments.checkpoint) / label if arguments.checkpoint else None

    begun = (checkpoint := own_folder()) is not None and checkpoint.exists()
    if arguments.start is not None or ("method" in grid and not begun):
        limits |= dict.fromkeys(("x0", "s0"), arguments.start or _COMMON_START)
    checkpoint = own_folder()
    start = time.perf_counter()
    keys = jax.random.split(jax.random.key(arguments.seed), arguments.count)
    try:
        result = px.sweep(solve, keys, grid, static={"n"} & grid.keys(), checkpoint=checkpoint)
    except KeyboardInterrupt:
        advice = (
            "Run the same command to resume"
            if checkpoint
            else "With --checkpoint FOLDER, a sweep can be resumed"
        )
        print(f"perpax: interrupted. {advice}.", file=sys.stderr)
        raise
    seconds = time.perf_counter() - start
    solved = result.summary().solved.any()
    calls = np.prod(result.shape)

    names, size = ", ".join(arguments.method), f"n = {', '.join(map(str, arguments.n))}"
    print(f"{names} on {arguments.count:,} {arguments.family} problems, {size}")
    if result.resumed:
        print(
            f"resumed from {arguments.checkpoint}, which had {result.resumed:,} of {calls:,} solves"
        )
    if arguments.table or np.prod(result.shape[1:]) <= _SHORT_TABLE:
        print(result.table(most=200))
    else:
        varied = (f"{len(v)} values of {name}" for name, v in result.grid.items())
        print(f"tried {' and '.join(varied)}; --table lists each point")
    summary = result.summary()
    print(
        f"{calls:,} solves in {seconds:.1f} s, or {calls / seconds:,.0f} a second with compiling; "
        f"{np.floor(1000 * summary.solved.mean()) / 10:g}% solved"
    )
    if solved:
        best = tuple(result._best_position().values())
        print(
            "best: "
            + ", ".join(
                f"{k} = {result._shown(k, i, 6)}" for k, i in result._best_position().items()
            )
            + f", with a median of {summary.median[best]:g} iterations"
        )
    result.to_csv(folder / "sweep.csv")
    print(f"wrote {folder / 'sweep.csv'}")
    if solved:
        _draw(
            result,
            f"{fixed.get('method', 'Methods')}, {arguments.family}, {size}",
            folder / "sweep.png",
        )
    return 0 if solved else 1


def _draw(result: px.SweepResult, title: str, path: Path) -> None:
    if find_spec("matplotlib") is None:
        print("no picture: that needs matplotlib, from perpax's extra `plots`")
        return
    import matplotlib

    matplotlib.use("Agg")
    if "method" in result.grid:
        ax = (
            px.plot.lines(result, "n", quantity="mean")
            if "n" in result.grid
            else px.plot.performance_profile(result)
        )
    else:
        ax = (px.plot.heatmap if len(result.grid) > 1 else px.plot.lines)(result, quantity="mean")
    ax.figure.suptitle(title, weight="bold")
    with atomic(path) as file:
        ax.figure.savefig(file, format="png")
    print(f"wrote {path}, a picture of the iterations")
