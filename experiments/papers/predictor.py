"""Darvay and Füstös: the predictor-corrector with κ certificates."""

from __future__ import annotations

import time
from functools import partial
from pathlib import Path

import jax
import numpy as np

import perpax as px
from experiments.common import figure, lcp_error, save, show

KAPPA = {10: 347.53, 50: 4.65e16, 100: 1.89e34}
SECONDS = {10: 0.12, 20: 0.19, 50: 0.59, 100: 2.05, 200: 9.9, 500: 132.0}  # on a 1.9 GHz machine
solve = partial(px.solve_lcp, method=px.PredictorCorrector())


def first_kappa(n: int) -> float:
    """The local κ of the first predictor direction on Csizmadia's matrix, in closed form."""
    return 4 / 7 * ((2.25**n - 1) / 5 - (1.5**n - 1))


def report(folder: Path) -> None:
    runs = {n: solve(*px.problems.csizmadia(n)) for n in range(10, 111, 10)}
    rows = [(n, kappa, float(runs[n].kappa), runs[n].iterations) for n, kappa in KAPPA.items()]
    show(
        "Largest local κ on Csizmadia's matrix", ("n", "published", "obtained", "iterations"), rows
    )
    ax = figure()
    ax.semilogy(list(runs), [2.0 ** (2 * n - 8) - 0.25 for n in runs], "--", label="handicap")
    ax.semilogy(list(runs), [run.kappa for run in runs.values()], ".-", label="largest local κ")
    ax.semilogy(list(KAPPA), list(KAPPA.values()), "ko", fillstyle="none", label="published")
    ax.set(xlabel="n", ylabel="κ", title="Csizmadia's matrix")
    ax.legend()
    save(ax, "kappa", folder)

    rows, compiled = [], jax.jit(solve)
    for n, published in SECONDS.items():
        problems = [px.problems.random_sufficient(jax.random.key(seed), n) for seed in range(10)]
        jax.block_until_ready(compiled(*problems[0]))
        start = time.perf_counter()
        found = [jax.block_until_ready(compiled(*problem)) for problem in problems]
        seconds = (time.perf_counter() - start) / len(problems)
        error = max(lcp_error(*p, one.x) for p, one in zip(problems, found, strict=True))
        counts, solved = [int(one.iterations) for one in found], np.sum([o.success for o in found])
        span = f"{min(counts)} to {max(counts)}"
        rows.append((n, "≤ 6", span, published, f"{seconds:.2g}", solved, f"{error:.0e}"))
    header = (
        "n",
        "published iterations",
        "obtained",
        "published s",
        "obtained s",
        "solved",
        "error",
    )
    show("Ten sufficient matrices of each size (the paper's own are not available)", header, rows)
