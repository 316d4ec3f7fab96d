"""Run a method over files or random problems, and over a grid of its parameters."""

from __future__ import annotations

import argparse
import itertools
import json
import sys
import time
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import numpy as np

import perpax as px
from perpax._cli import options, sweep_problems
from perpax._files import atomic

# An infeasible start should be larger than the solution, as this is for every family.
_COMMON_START = 100.0
_SHORT_TABLE = 12  # points; a longer table would bury the result
_DEFAULT_GRIDS = {
    "WideNeighborhood": {"rho": "0.54:0.99:10", "gamma": "0.1:0.9:9"},
    "PredictorCorrector": {"gamma": "0.03:0.9:8", "sigma": "0.05:0.75:8"},
    "KernelWeighted": {"theta": "0.1:0.9:9", "rho": "0.5:0.95:10"},
    "FullNewton": {"theta": "0.05:0.5:10"},
    "CompositeNewton": {"level": "0,1,2,3"},
}
# The default grid of `WideNeighborhood` in checkpoints that release 0.3.0 or an earlier one began.
_GRID_OF_OLD_CHECKPOINTS = {"theta": "0.05:0.5:10", "gamma": "0.1:0.9:9"}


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
        "files",
        nargs="*",
        metavar="FILE",
        help="problems of any sizes, one in each file (default: random problems)",
    )
    parser.add_argument(
        "--family",
        choices=sweep_problems.FAMILIES,
        help="of the random problems (default: sufficient)",
    )
    parser.add_argument(
        "-n",
        "--n",
        type=sizes,
        help="the size, or a list 10,20 to compare (default: 10)",
    )
    parser.add_argument("--count", type=options.positive, help="how many problems (default: 1000)")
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


def _plan(
    arguments: argparse.Namespace, defaults: dict[str, str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The grid, and the settings that stay fixed."""
    methods, given = arguments.method, options.parameters(arguments, arguments.method)
    given = {"method": methods, "n": arguments.n, **given}
    grid = {name: v for name, v in given.items() if np.size(v) > 1}
    fixed = {name: np.ravel(v)[0].item() for name, v in given.items() if name not in grid}
    if not grid:
        taken = {*fixed, "theta" if "zeta" in fixed else ""}
        grid = {name: values(text) for name, text in defaults.items() if name not in taken}
    grid = grid or {name: v for name, v in given.items() if isinstance(v, np.ndarray)}
    grid = grid or ({"method": methods} if arguments.files else {})
    if not grid:
        raise ValueError(f"{methods[0]} has no parameters to sweep; list several methods or sizes")
    fixed = {name: value for name, value in fixed.items() if name not in grid}
    # Refuse a value out of range now, not as a column of failures.
    for method, (name, points) in itertools.product(methods, grid.items()):
        for value in (min(points), max(points)):
            options.build(method, fixed | {name: value})
    if arguments.start is not None and not 0 < arguments.start < np.inf:
        raise ValueError(f"--start must be positive and finite, not {arguments.start:g}")
    return grid, fixed


def _problems(arguments: argparse.Namespace) -> sweep_problems.Problems:
    if arguments.files and (arguments.family or arguments.n or arguments.count):
        raise ValueError("--family, --n and --count are for random problems, and not for files")
    arguments.n = arguments.n or [10]
    if not arguments.files:
        return sweep_problems.of_family(arguments)
    return sweep_problems.of_files(
        arguments.files, [options.build(m, {}) for m in arguments.method]
    )


def _folder(arguments: argparse.Namespace, label: str, settings: dict[str, Any]) -> Path | None:
    """The folder of the checkpoint.

    A checkpoint identifies only the problems and the grid, so the other settings are part of its
    name.
    """
    shown = (f"{k}={v}" for k, v in settings.items() if k != "method")
    name = "-".join([*arguments.method, label, *shown])
    return Path(arguments.checkpoint) / name if arguments.checkpoint else None


def _varies_theta(checkpoint: Path | None) -> bool:
    try:
        text = (checkpoint / "sweep.json").read_text(encoding="utf-8") if checkpoint else ""
        return bool(json.loads(text)["grid"][0][0] == "theta")
    except (OSError, ValueError, LookupError, TypeError):  # the sweep reports a damaged folder
        return False


def run(arguments: argparse.Namespace) -> int:
    jax.config.update("jax_enable_x64", True)
    problems = _problems(arguments)
    grid, fixed = _plan(arguments, _DEFAULT_GRIDS.get(arguments.method[0], {}))
    folder = Path(arguments.out)
    folder.mkdir(parents=True, exist_ok=True)
    compares = len(arguments.method) > 1
    stop = arguments.stop or ("error" if compares else None)
    limits = {"tol": arguments.tol, "max_iter": arguments.max_iter, "stop": stop}
    limits = {name: value for name, value in limits.items() if value is not None}

    def solve(problem: Any, **point: Any) -> dict[str, Any]:
        point = fixed | point
        method = options.build(point["method"], point)
        solution = problems.solve(problem, point["n"], method=method, **limits)
        fields = ("status", "iterations", "residual", "factorizations")
        return {name: getattr(solution, name) for name in fields}

    checkpoint = _folder(arguments, problems.label, fixed | limits)
    begun = checkpoint is not None and checkpoint.exists()
    if arguments.start is not None or (compares and not begun):
        limits |= dict.fromkeys(("x0", "s0"), arguments.start or _COMMON_START)
    checkpoint = _folder(arguments, problems.label, fixed | limits)
    if arguments.method == ["WideNeighborhood"] and _varies_theta(checkpoint):
        grid, fixed = _plan(arguments, _GRID_OF_OLD_CHECKPOINTS)
    start, static = time.perf_counter(), {"n"} & grid.keys()
    try:
        result = px.sweep(solve, problems.values, grid, static=static, checkpoint=checkpoint)
    except KeyboardInterrupt:
        advice = (
            "Run the same command to resume"
            if checkpoint
            else "With --checkpoint FOLDER, a sweep can be resumed"
        )
        print(f"perpax: interrupted. {advice}.", file=sys.stderr)
        raise
    _report(arguments, problems, replace(result, names=problems.names), time.perf_counter() - start)
    return 0 if result.summary().solved.any() else 1


def _report(
    arguments: argparse.Namespace,
    problems: sweep_problems.Problems,
    result: px.SweepResult,
    seconds: float,
) -> None:
    folder, calls = Path(arguments.out), np.prod(result.shape)
    solved = result.summary().solved.any()
    print(f"{', '.join(arguments.method)} on {problems.description}")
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
        who = arguments.method[0] if len(arguments.method) == 1 else "Methods"
        _draw(result, f"{who}, {problems.description}", folder / "sweep.png")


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
