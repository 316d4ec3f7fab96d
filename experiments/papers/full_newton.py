"""Haddou: the full-step infeasible method."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import jax
import numpy as np

import perpax as px
from experiments.common import figure, save, show


def tridiagonal(n: int) -> tuple[Any, Any]:
    return 4 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1), -np.ones(n)


CASES = [  # name, problem, start, and what we compute from the published formula for the bound
    ("lcp01", px.problems.lcp01(), (3, 15), 913.9),
    ("lcp02", px.problems.lcp02(), (3, 597), 2836.7),
    ("lcp01", px.problems.lcp01(), (1, 1), 731.2),
    ("lcp02", px.problems.lcp02(), (1, 1), 1937.9),
    ("T5", tridiagonal(5), (1, 1), 927.3),
    ("T10", tridiagonal(10), (1, 1), 1937.9),
    ("T20", tridiagonal(20), (1, 1), 4042.1),
    ("T50", tridiagonal(50), (1, 1), 10655.0),
]
OUTSIDE_THEORY = {
    "C15": px.problems.csizmadia(15),
    "C20": px.problems.csizmadia(20),
    "M = −I": (-np.eye(2), np.ones(2)),
    "infeasible": (np.array([[0.0, 1], [-1, 0]]), -np.ones(2)),
}


def solve(problem: Any, start: Any = (1, 1), theta: float | None = None) -> px.Solution:
    return px.solve_lcp(*problem, x0=start[0], s0=start[1], method=px.FullNewton(theta=theta))


def predicted(problem: Any, start: Any) -> int:
    """The count at which the gap and the residual, falling by 1 − θ each time, reach 1e-6."""
    (M, q), (x, s) = problem, start
    first = max(len(q) * x * s, np.linalg.norm(x * M.sum(axis=1) + q - s))
    return math.ceil(math.log(first / 1e-6) / -math.log(1 - 1 / (12 * len(q))))


def random_starts(n: int) -> tuple[px.Solution, px.Solution]:
    """Ten problems with large solutions, from a small start and from a large one."""
    rng = np.random.default_rng(n)
    B, q = rng.standard_normal((10, n, n)), 10 * rng.standard_normal((10, n))
    M = B @ B.mT / n + np.eye(n)
    dual = np.maximum(100 * abs(M.sum(axis=2)).max(axis=1), abs(q).max(axis=1))
    return solve((M, q), theta=0.5), solve((M, q), (100, dual[:, None] * np.ones(n)), theta=0.5)


def report(folder: Path) -> None:
    rows = [
        (name, z, bound, predicted(p, z), solve(p, z).iterations) for name, p, z, bound in CASES
    ]
    header = ("problem", "(ζp, ζd)", "the bound's formula", "our prediction", "obtained")
    show(
        "Iterations (the slides give a formula and no counts, so all numbers are ours)",
        header,
        rows,
    )

    sizes, ax = (5, 10, 20, 50, 100), figure()
    counts = {
        label: [int(solve(jax.device_put(tridiagonal(n)), theta=theta).iterations) for n in sizes]
        for label, theta in (("θ = 1/(12n)", None), ("θ = 0.5", 0.5))
    }
    show("Exercise: growth with n", ("n", *counts), zip(sizes, *counts.values(), strict=True))
    for label, values in counts.items():
        ax.loglog(sizes, values, "o-", label=label)
    ax.set(xlabel="n", ylabel="iterations", title="Full Newton steps on tridiag(−1, 4, −1)")
    ax.legend()
    save(ax, "full_newton", folder)

    rows = []
    for n in (10, 50, 100):
        small, large = random_starts(n)
        span = f"{large.iterations.min()} to {large.iterations.max()}"
        rows.append((n, small.success.sum(), large.success.sum(), span))
    show("Exercise: the start", ("n", "of 10, solved from e", "from 100e", "iterations"), rows)
    runs = {name: solve(problem) for name, problem in OUTSIDE_THEORY.items()}
    rows = [(name, px.Status(int(run.status)).name, run.iterations) for name, run in runs.items()]
    show("Exercise: outside the theory", ("problem", "status", "iterations"), rows)
