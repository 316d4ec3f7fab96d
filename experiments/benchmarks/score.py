"""Count the real problems that perpax and its peers get right."""

from __future__ import annotations

import argparse
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import perpax as px
from experiments.benchmarks import peers
from experiments.benchmarks.timing import timed
from experiments.common import lcp_error, show
from experiments.datasets import QP, lcp_files, proves_empty, qp_files


def _lcp(problem: dict[str, Any], solver: str) -> tuple[bool, bool]:
    """Whether the answer is right, and whether it was claimed to be."""
    M, q = problem["M"], problem["q"]
    if solver == "Lemke":
        x, claimed = peers.lemke(M[None].copy(), q[None])[0], False
    else:
        given = jax.device_put(problem) if "JAX" in solver else problem
        found = px.solve_lcp(**given, method=px.Mehrotra() if "Mehrotra" in solver else px.Auto())
        x, claimed, y = found.x, bool(found.success), np.asarray(found.certificate)
        if found.status == px.Status.INFEASIBLE and "lower" not in problem:
            return bool(y.min() >= 0 > q @ y and (M.T @ y <= 1e-9 * abs(M).T @ y).all()), True
    return bool(lcp_error(x=x, **problem) <= 1e-6), claimed


def _qp(problem: QP, solver: str) -> tuple[bool, bool]:
    arguments = problem.arguments(dense="dense" in solver)
    if solver in ("PIQP", "Clarabel"):
        x, infeasible = (peers.by_piqp if solver == "PIQP" else peers.by_clarabel)(**arguments)
        return problem.is_optimal(x) or (infeasible and problem.optimum == np.inf), False
    found = px.solve_avi(**arguments)
    if found.status == px.Status.INFEASIBLE:
        return proves_empty(found.certificate, **arguments), True
    return bool(found.success) and problem.is_optimal(found.x), bool(found.success)


def score(title: str, problems: dict[str, Any], judge: Any, solvers: list[str]) -> None:
    rows = []
    for solver in solvers:
        counts, missed = Counter(), []
        for name, problem in problems.items():
            (right, claimed), seconds = timed(partial(judge, problem, solver))
            counts.update(right=int(right), false=int(claimed and not right), seconds=seconds)
            missed += [] if right else [name]
        false = counts["false"] if solver.startswith("perpax") else ""
        listed = ", ".join(missed[:4]) + ", …" * (len(missed) > 4)
        rows.append((solver, counts["right"], false, f"{counts['seconds']:.1f}", listed))
    show(f"{len(problems)} {title}", ("solver", "right", "false claims", "seconds", "missed"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with lcp/, mlcp/ and qp/ inside")
    parser.add_argument("--jax", action="store_true", help="on JAX too, which compiles each size")
    arguments = parser.parse_args()
    lcps = {path.stem: px.io.read(path) for path in lcp_files(arguments.folder)}
    if not lcps:
        parser.error(f"{arguments.folder} has no lcp/*.npz")
    ours = ["perpax Auto", "perpax Mehrotra"] + ["perpax Auto on JAX"] * arguments.jax
    peers.lemke(np.eye(2)[None], -np.ones((1, 2)))  # compile
    score("plain LCPs", {k: p for k, p in lcps.items() if "lower" not in p}, _lcp, [*ours, "Lemke"])
    score("mixed and box problems", {k: p for k, p in lcps.items() if "lower" in p}, _lcp, ours)
    for large in (False, True) if (arguments.folder / "qp").is_dir() else ():
        qps = {path.stem: QP.load(path) for path in qp_files(arguments.folder, large)}
        solvers = ["perpax dense"] * (not large) + ["perpax sparse", "PIQP", "Clarabel"]
        score("large QPs" if large else "QPs and LPs", qps, _qp, solvers)


if __name__ == "__main__":
    main()
