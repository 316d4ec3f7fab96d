"""Darvay and Máthé: the kernel-function method for weighted problems."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import perpax as px
from experiments.common import figure, save, show

# The paper does not give its weights. These have the norm and minimum that its Table 1 implies.
WEIGHTS = np.array([0.0037202, 0.00565185, 0.00565185, 0.00565185])
TABLE_1 = {0.1: 139, 0.01: 1445, 1e-3: 14498, 1e-4: 145029}
LONG_RUNS = {1e-5: (1450342, 107), 1e-6: (14503470, 1035), None: (37573477, 3006)}
TABLE_2 = {  # n: (θ, iterations)
    20: (0.7, 18),
    30: (0.6, 22),
    40: (0.5, 26),
    50: (0.5, 29),
    100: (0.3, 48),
    200: (0.2, 84),
    300: (0.2, 121),
    400: (0.2, 158),
    500: (0.09, 195),
}


@jax.jit
def full_steps(theta: Any) -> px.Solution:
    method = px.KernelWeighted(theta=theta, full_step=True, kappa=0.75)
    return px.solve_lcp(*map(jax.numpy.asarray, px.problems.csizmadia(4)), w=WEIGHTS, method=method)


def damped(n: int, w: Any = 0.005, **parameters: Any) -> px.Solution:
    return px.solve_lcp(*px.problems.csizmadia(n), w=w, method=px.KernelWeighted(**parameters))


def least_over_theta(n: int) -> tuple[int, float]:
    """The fewest iterations on Cₙ over θ from 0.05 to 0.9, and the first θ with them."""
    thetas = np.r_[np.arange(5, 10) / 100, np.arange(1, 10) / 10]
    found = damped(n, theta=thetas)
    counts = np.where(found.success, found.iterations, np.inf)
    return int(counts.min()), float(thetas[counts.argmin()])


def report(folder: Path) -> None:
    rows = [(theta, count, full_steps(theta).iterations) for theta, count in TABLE_1.items()]
    title = "Table 1: Algorithm 1 on C₄. w is fitted to these counts, so a match is no check"
    show(title, ("θ", "published", "obtained with the fitted w"), rows)
    rng = np.random.default_rng(0)
    rows = []
    for n, (theta, count) in TABLE_2.items():
        counts = [damped(n, w, theta=theta).iterations for w in (0.005, rng.random(n) / 100)]
        rows.append((n, theta, count, *counts, *least_over_theta(n)))
    header = ("n", "θ", "published", "w = 0.005", "w ~ U(0, 0.01)", "least over θ", "first at θ")
    show("Table 2: Algorithm 2 on Cₙ. The size of w is fitted", header, rows)

    zetas, ax = np.linspace(0.05, 0.9, 18), figure()
    for kernel, style in (("paper", "o-"), ("log", "x")):
        ax.plot(
            zetas, damped(10, zeta=zetas, kernel=kernel).iterations, style, label=f"{kernel} kernel"
        )
    ax.set(xlabel="ζ", ylabel="iterations", title="The ζ rule on C₁₀ with w = 0.005e")
    ax.legend()
    save(ax, "zeta", folder)

    lows, axes = np.arange(10) / 10, figure(2)
    found = damped(10, lows[:, None] + rng.random((10, 10)) / 10, zeta=0.1)
    for ax, name, values in zip(axes, "xs", (found.x, found.s), strict=True):
        ax.plot(lows + 0.05, values, ".-", label=[f"${name}_{{{i + 1}}}$" for i in range(10)])
        ax.set(xlabel="middle of the interval of width 0.1 that w is drawn from", ylabel=name)
        ax.set_title(f"{name} on C₁₀, with ζ = 0.1")
        ax.legend(ncols=2, fontsize=8)
    save(ax, "weights", folder)


def report_long_runs() -> None:
    rows = []
    for theta, (count, seconds) in LONG_RUNS.items():
        start = time.perf_counter()
        found = jax.block_until_ready(full_steps(theta))
        status, took = px.Status(int(found.status)).name, round(time.perf_counter() - start)
        rows.append((theta or "θ_min", count, found.iterations, status, seconds, took))
    header = ("θ", "published", "obtained", "status", "published s", "obtained s")
    show("Table 1: the long runs, with the fitted w", header, rows)
