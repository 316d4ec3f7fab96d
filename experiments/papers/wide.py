"""The wide-neighbourhood method APF+."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import jax
import numpy as np

import perpax as px
from experiments.common import figure, save, show

VALUES = {"theta": (0.04, 0.07, 0.2, 0.5), "gamma": (0.9, 0.6, 0.3, 0.01)}
PUBLISHED = {
    ("lcp01", "theta"): (19, 20, 20, 20),
    ("lcp02", "theta"): (30, 31, 32, 33),
    ("lcp01", "gamma"): (20, 20, 21, 21),
    ("lcp02", "gamma"): (32, 32, 33, 34),
}
FIT = {"rho": 0.7, "beta0": 0.2}  # the closest found for the parameters that the study leaves out


def series(problem: str, parameter: str, **others: Any) -> px.Solution:
    method = px.WideNeighborhood(**{parameter: np.array(VALUES[parameter])}, **others)
    return px.solve_lcp(*getattr(px.problems, problem)(), x0=1, s0=1, method=method)


def sufficient(n: int) -> px.Solution:
    keys = jax.random.split(jax.random.key(0), 10)
    M, q = jax.vmap(lambda key: px.problems.random_sufficient(key, n))(keys)
    return px.solve_lcp(np.asarray(M), np.asarray(q), method=px.WideNeighborhood())


def report(folder: Path) -> None:
    rows, axes = [], dict(zip(VALUES, figure(2), strict=True))
    for (problem, parameter), published in PUBLISHED.items():
        fit, plain = (series(problem, parameter, **p).iterations.tolist() for p in (FIT, {}))
        rows.append((problem, parameter, VALUES[parameter], list(published), fit, plain))
        ax, colour = axes[parameter], f"C{int(problem[-1])}"
        for counts, style, label in ((published, "o", "published"), (plain, ".-", "defaults")):
            ax.plot(VALUES[parameter], counts, colour + style, label=f"{problem}, {label}")
        ax.set(xlabel={"theta": "θ", "gamma": "γ"}[parameter], ylabel="iterations", ylim=(0, 36))
        ax.legend()
    show(
        "Tables 1 to 4",
        ("problem", "varying", "values", "published", "fitted ρ and β₀", "defaults"),
        rows,
    )
    save(ax, "wide", folder)
    counts = {n: sufficient(n).iterations for n in (10, 20)}
    rows = [(n, "≤ 24", f"{c.min()} to {c.max()}") for n, c in counts.items()]
    show(
        "Sufficient matrices (the study's are not available)", ("n", "published", "obtained"), rows
    )
