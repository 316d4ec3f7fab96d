"""Solve the problem in a file."""

from __future__ import annotations

import argparse
import os
import sys

import numpy as np

import perpax as px
from perpax._cli import files, options
from perpax._files import writable
from perpax.io._read import load
from perpax.io._results import check_suffix, to_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    files.add_files(parser)
    parser.add_argument(
        "--json", action="store_true", help="print JSON, for programs (default: text)"
    )
    parser.add_argument(
        "--out",
        metavar="FILE",
        help="save the result as .npz, .csv or .json (default: do not save)",
    )
    options.add_method(parser, "Auto", float)


def run(arguments: argparse.Namespace) -> int:
    method = options.build(arguments.method, options.parameters(arguments, [arguments.method]))
    if out := arguments.out:
        check_suffix(out)
        target = os.path.realpath(out)
        for source in filter(None, (arguments.file, arguments.q_file)):
            if (
                os.path.exists(target)
                and os.path.exists(source)
                and os.path.samefile(target, source)
            ):
                raise ValueError(f"--out {out} would overwrite the problem; choose another name")
        writable(out)
    contents = load(arguments.file, arguments.q_file, arguments.decimal)
    problem, solve = contents.arrays, px.solve_avi if files.is_vi(contents) else px.solve_lcp
    limits = {"tol": arguments.tol, "max_iter": arguments.max_iter, "stop": arguments.stop}
    if "mu" not in problem:
        solution = solve(**problem, method=method, **limits)
    elif type(method) is px.Auto:
        solution = px.solve_contact(**problem, tol=arguments.tol, max_iter=arguments.max_iter)
    else:
        raise ValueError("a friction problem has a method of its own; leave out --method")

    objective = {}
    if contents.offset is not None and np.ndim(solution.status) == 0 and solution.success:
        x = solution.x
        objective["objective"] = float(
            x @ (problem["M"] @ x) / 2 + problem["q"] @ x + contents.offset
        )
    if arguments.json:
        print(to_json(solution, **objective, skipped=contents.skipped))
    else:
        print(solution, *(f"{name} = {value:.10g}" for name, value in objective.items()), sep="\n")
    print(f"read: {files.account(contents)}", file=sys.stderr if arguments.json else sys.stdout)
    if np.any(solution.status == px.Status.INVALID_INPUT):
        raise px.io.ReadError(arguments.file, solution._explain(px.Status.INVALID_INPUT))
    if out:
        px.io.write(out, solution)
    return 0 if np.all(solution.success) else 1
