"""Sparse and tall QPs: the large problems of Maros and Mészáros, MPC batches, and many rows."""

from __future__ import annotations

import argparse
import csv
import multiprocessing
import statistics
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import piqp
import scipy.io
import scipy.linalg
import scipy.sparse as sp

import perpax as px
from experiments.benchmarks import peers
from experiments.benchmarks.timing import race, timed
from experiments.common import show
from experiments.datasets import QP

LIMIT = 20  # seconds for one problem, which a failure counts as


def load(path: Path, optimum: float) -> QP:
    d = scipy.io.loadmat(path)
    q, low, high = (d[name].ravel().astype(float) for name in "qlu")
    low[low <= -9e19], high[high >= 9e19] = -np.inf, np.inf
    P, A = (sp.csr_array(d[name], dtype=float) for name in "PA")
    return QP(P, q, float(d["r"].item()), A, low, high, optimum)


def attempt(solver: str, problem: QP) -> tuple[float, bool, bool]:
    """The seconds, whether the answer is right, and whether perpax said that it is."""

    def once() -> tuple[Any, bool]:
        if solver == "PIQP":
            return peers.by_piqp(**arguments)[0], False
        found = px.solve_avi(**arguments)
        return found.x, bool(found.success)

    arguments = problem.arguments()
    px.solve_lcp(sp.eye_array(2), [-1, 1])  # to load what any first call does
    (x, claimed), seconds = timed(once)
    return seconds, problem.is_optimal(x) and (claimed or solver == "PIQP"), claimed


def within_the_limit(solver: str, problem: QP) -> tuple[float, bool, bool]:
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(attempt, (solver, problem)).get(LIMIT)
        except multiprocessing.TimeoutError:
            return LIMIT, False, False


def maros(folder: Path) -> None:
    with open(folder / "maros" / "index.csv") as index:
        optima = {row["name"]: float(row["objective_published"]) for row in csv.DictReader(index)}
    rows, ratios = [], []
    for name, optimum in optima.items():
        problem = load(folder / "maros" / f"{name}.mat", optimum)
        ours, right, claimed = within_the_limit("perpax", problem)
        theirs, also_right, _ = within_the_limit("PIQP", problem)
        verdict = "right" if right else "WRONGLY SOLVED" if claimed else "no"
        rows.append(
            (name, f"{ours:.3f}", verdict, f"{theirs:.3f}", "right" if also_right else "no")
        )
        ratios.append(ours / theirs)
    means = (statistics.geometric_mean(part) for part in (ratios, ratios[::2], ratios[1::2]))
    title = "Time over PIQP's: {:.1f} in the mean; {:.1f} on the odd rows and {:.1f} on the even"
    show(title.format(*means), ("", "perpax s", "", "PIQP s", ""), rows)


def chain(masses: int, steps: int, count: int, seed: int) -> tuple[dict[str, Any], Any]:
    """Steering masses on springs to rest, with a force on every other one, from `count` states."""
    states, forces = 2 * masses, masses // 2
    springs = np.diff(np.eye(masses), 2, axis=0, prepend=0, append=0)
    rates = np.zeros((states + forces,) * 2)
    rates[:masses, masses:states], rates[masses:states, :masses] = np.eye(masses), springs
    rates[masses:states, states:] = np.eye(masses)[:, ::2]
    step = scipy.linalg.expm(rates / 2)[:states]
    carry, push = np.split(np.where(abs(step) < 1e-6, 0, step), [states], axis=1)
    dynamics = sp.eye_array(steps * states) - sp.kron(sp.eye_array(steps, k=-1), carry)
    A = sp.csc_matrix(sp.hstack([dynamics, -sp.kron(sp.eye_array(steps), push)]))
    A.eliminate_zeros()
    first = np.random.default_rng(seed).uniform(-1, 1, (count, states)) @ carry.T
    limit = np.repeat([4, 0.5], [steps * states, steps * forces])
    P = sp.identity(len(limit), format="csc")
    shared = {"P": P, "q": 0 * limit, "A": A, "lb": -limit, "ub": limit}
    return shared, np.pad(first, ((0, 0), (0, (steps - 1) * states)))


def loop_over_piqp(shared: dict[str, Any], sides: Any) -> Any:
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-8
    P, q, A, lb, ub = shared.values()
    solver.setup(P, q, A, sides[0], None, None, None, lb, ub)

    def one(b: Any) -> Any:
        solver.update(b=b)
        solver.solve()
        return np.array(solver.result.x)

    return lambda: np.array(list(map(one, sides)))


def batches(seed: int) -> None:
    rows = []
    for masses, steps, count in ((4, 10, 512), (6, 20, 256), (10, 40, 64)):
        shared, sides = chain(masses, steps, count, seed)
        solve = jax.jit(jax.vmap(lambda b, shared=shared: px.solve_qp(**shared, b=b)))
        calls = {"perpax": partial(solve, sides), "PIQP": loop_over_piqp(shared, sides)}
        found, expected = (call() for call in calls.values())
        assert found.success.all() and np.allclose(found.x, expected, atol=1e-3)
        ours, theirs = race(calls, rounds=5).values()
        rows.append((len(shared["q"]), f"{1e6 * ours / count:.0f}", f"{theirs / ours:.2f}×"))
    show("MPC batches under jit(vmap)", ("n", "µs a problem", "against PIQP"), rows)


def tall(seed: int) -> None:
    rng, rows = np.random.default_rng(seed), []
    for n in (5, 50):
        calls = {}
        for m in (500, 5000, 50_000):
            G, q = rng.standard_normal((m, n)), 3 * rng.standard_normal(n)
            calls[str(m)] = partial(px.solve_qp, np.eye(n), q, G, np.ones(m))
            x, y = (found := calls[str(m)]()).x, found.y
            assert max(abs(x + q + y @ G).max(), abs(np.minimum(y, 1 - G @ x)).max()) < 1e-8
        rows.append((n, *(f"{1e3 * t:.1f}" for t in race(calls).values())))
    show("Milliseconds for a dense QP with many rows", ("n", "500", "5,000", "50,000"), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="with maros/ inside")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.folder:
        maros(arguments.folder)  # first, as it forks, which JAX does not survive
    batches(arguments.seed), tall(arguments.seed)
