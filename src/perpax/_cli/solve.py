"""Solve the problem in a file."""

from __future__ import annotations

import argparse
import os

import numpy as np

import perpax as px
from perpax._cli import options
from perpax.io._results import check_suffix, to_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_files(parser)
    parser.add_argument("--json", action="store_true", help="print JSON, for programs")
    parser.add_argument("--out", metavar="FILE", help="save the result as .npz, .csv or .json")
    options.add_method(parser, "Auto", float)


def run(arguments: argparse.Namespace) -> int:
    method = options.METHODS[arguments.method](**options.parameters(arguments))
    problem = options.read_files(arguments)
    if out := arguments.out:
        check_suffix(out)
        sources = filter(None, (arguments.file, arguments.q_file))
        if os.path.exists(out) and any(os.path.samefile(out, source) for source in sources):
            raise ValueError(f"--out {out} would overwrite the problem; choose another name")
    solution = px.solve_lcp(
        **problem, method=method, tol=arguments.tol, max_iter=arguments.max_iter
    )
    print(to_json(solution) if arguments.json else solution)
    if out:
        px.io.write(out, solution)
    if np.any(solution.status == px.Status.INVALID_INPUT):
        raise px.io.ReadError(arguments.file, solution._explain(px.Status.INVALID_INPUT))
    return 0 if np.all(solution.success) else 1
