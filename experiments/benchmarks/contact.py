"""Coulomb friction against the fastest of three solvers of Siconos (libsiconos-numerics7)."""

from __future__ import annotations

import argparse
import ctypes
import ctypes.util
import multiprocessing
import os
import statistics
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

import perpax as px
from experiments import piles
from experiments.applications import linkage
from experiments.benchmarks.timing import race
from experiments.common import show

SOLVERS = {"NSGS": (500, 10**6), "PROX": (502, 1000), "NSN_AC": (504, 1000)}  # code, iterations
ACCURACY, LIMIT, BATCH = 1e-8, 2, 512


class Settings(ctypes.Structure):
    """As much of Siconos's `SolverOptions` as holds the iteration limit and the tolerance."""

    _fields_ = (
        ("before", ctypes.c_int * 3),
        ("limits", ctypes.POINTER(ctypes.c_int)),
        ("between", ctypes.c_int),
        ("tolerances", ctypes.POINTER(ctypes.c_double)),
    )


def as_text(W: Any, q: Any, mu: Any) -> str:
    B = sp.csr_array(W).tobsr((3, 3)).sorted_indices()
    c, count, edges = len(mu), len(B.data), range(3, len(q) + 1, 3)
    head = [3, c, 1, *W.shape, count, c, c, *edges, *edges, c + 1, count, *B.indptr, *B.indices]
    blocks = [v for k, block in enumerate(B.data) for v in (k, *block.ravel("F"))]
    return "\n".join(map(str, [*head, *blocks, *q, *mu]))


def by_siconos(solver: str, W: Any, q: Any, mu: Any) -> float:
    """Its median seconds, at the loosest tolerance that gives the accuracy."""
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    library = ctypes.CDLL(ctypes.util.find_library("siconos_numerics"))
    library.frictionContact_new_from_filename.restype = ctypes.c_void_p
    library.solver_options_create.restype = ctypes.POINTER(Settings)
    with tempfile.NamedTemporaryFile("w", suffix=".dat") as file:
        print(as_text(W, q, mu), file=file, flush=True)
        problem = ctypes.c_void_p(library.frictionContact_new_from_filename(file.name.encode()))

    def once(tol: float) -> float:
        settings, (r, u) = library.solver_options_create(SOLVERS[solver][0]), np.zeros((2, len(q)))
        settings[0].limits[0], settings[0].tolerances[0] = SOLVERS[solver][1], tol
        arguments = problem, *map(np.ctypeslib.as_ctypes, (r, u)), settings
        start = time.perf_counter()
        library.fc3d_driver(*arguments)
        seconds = time.perf_counter() - start
        return seconds if piles.law_error(W, q, mu, r) <= ACCURACY else np.inf

    for tol in ACCURACY * 10.0 ** -np.arange(5):
        if (seconds := once(tol)) < np.inf:
            return statistics.median(once(tol) for _ in range(15)) if seconds < 0.02 else seconds
    return np.inf


def fastest_of_siconos(problem: dict[str, Any]) -> tuple[float, str]:
    """In other processes, since Siconos has no time limit and may call exit()."""
    times = []
    for solver in SOLVERS:
        with multiprocessing.get_context("fork").Pool(1) as pool:
            try:
                seconds = pool.apply_async(by_siconos, (solver, *problem.values())).get(LIMIT)
            except multiprocessing.TimeoutError:
                seconds = np.inf
        times.append((seconds, solver))
    return min(times)


def by_perpax(W: Any, q: Any, mu: Any) -> float:
    """Seconds for each problem of a batch of copies; a large one runs alone."""
    count = BATCH if len(mu) <= 25 else 1
    copies = [jax.numpy.array([a] * count) for a in (q, mu)]
    if sp.issparse(W):
        call = partial(jax.jit(partial(px.solve_contact, W)), *copies)
    else:
        call = partial(jax.jit(px.solve_contact), jax.numpy.array([W] * count), *copies)
    found = call()
    right = found.success.all() and piles.law_error(W, q, mu, np.array(found.x[-1])) <= ACCURACY
    return race({"": call}, rounds=3)[""] / count if right else np.inf


def main(folder: Path, seed: int) -> None:
    problems = {path.stem: px.io.read(path) for path in folder.glob("contact/*.npz")}
    problems = dict(sorted(problems.items(), key=lambda item: len(item[1]["mu"])))
    peers = list(map(fastest_of_siconos, problems.values()))  # before JAX starts its threads
    rows, ratios = [], []
    for (name, problem), (theirs, solver) in zip(problems.items(), peers, strict=True):
        ours, contacts = by_perpax(**problem), len(problem["mu"])
        rows.append((name, contacts, f"{1e6 * ours:.0f}", f"{1e6 * theirs:.0f}", solver))
        ratios += [theirs / ours] * (3 <= contacts <= 25)
    title = f"{statistics.geometric_mean(ratios):.2f}× Siconos on 3 to 25 contacts"
    show(title, ("", "contacts", "perpax µs", "Siconos µs", "by"), rows)
    simulations(seed)


def simulations(seed: int) -> None:
    ratios = (1e4, 1e2, 1e4, 1e3)
    scenes = {
        "sliding stacks of 2 to 4 boxes, mass ratios 1e2 to 1e4": [
            piles.simulate("stack", 2 + k % 3, 25, seed + k, ratios[k % 4]) for k in range(24)
        ],
        "piles of 200 spheres": [piles.simulate("pile", 200, 50, seed + k) for k in range(2)],
        "a linkage with a redundant joint": [linkage.simulate(150, seed + k) for k in range(4)],
    }
    rows = []
    for name, runs in scenes.items():
        solved, errors = np.array([step[-2:] for run in runs for step in run], float).T
        rows.append((name, len(solved), int(solved.sum()), f"{errors[solved > 0].max():.0e}"))
    show("Simulated steps", ("", "steps", "solved", "worst error"), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with contact/ inside")
    parser.add_argument("--seed", type=int, default=100)
    main(**vars(parser.parse_args()))
