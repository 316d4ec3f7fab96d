"""Liang and Qian: the predictor-corrector for variational inequalities."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np

import perpax as px
from experiments.common import show

# fmt: off
PUBLISHED = {
    3: 7, 4: 5, 21: 7, 28: 7, 35: 7, 48: 9, 49: 7, 50: 7, 51: 8, 52: 7, 53: 7, 76: 7, 86: 11,
    118: 14, 1: 6, 2: 7, 5: 6, 9: 6, 36: 8, 37: 9, 38: 7, 41: 7, 44: 8, 45: 7, 55: 6, 110: 8,
}
# fmt: on


@functools.cache
def _compiled(number: int) -> tuple[Any, Any]:
    F = px.problems.hock_schittkowski(number).F
    return jax.jit(F), jax.jit(jax.jacfwd(F))


def solve(number: int, method: px.Method) -> Any:
    """The problem as it stands. With `jac`, the solver runs on NumPy and compiles nothing."""
    F, jac = _compiled(number)
    arguments = px.problems.hock_schittkowski(number).arguments | {"F": F, "jac": jac}
    return px.solve_vi(**arguments, method=method)


def solve_in_papers_form(number: int, method: px.Method, from_ten: bool) -> tuple[Any, Any]:
    """x ≥ 0 and Ax ≤ b only: shift by the lower bounds or −100, and write the rest as rows."""
    problem, (F, jac) = px.problems.hock_schittkowski(number), _compiled(number)
    shift = np.where(np.isfinite(problem.lower), problem.lower, -100)
    capped = np.isfinite(problem.upper)
    blocks = [(np.eye(len(shift))[capped], problem.upper[capped])]
    if problem.A is not None:
        blocks += [(problem.A, problem.b)]
    if problem.A_eq is not None:
        blocks += [(problem.A_eq, problem.b_eq), (-problem.A_eq, -problem.b_eq)]
    A, b = map(np.concatenate, zip(*blocks, strict=True))
    x0 = np.full(len(shift), 10.0) if from_ten else np.maximum(problem.x0 - shift, 0.1)
    found = px.solve_vi(
        lambda x: F(x + shift),
        x0,
        jac=lambda x: jac(x + shift),
        A=A,
        b=b - A @ shift,
        method=method,
    )
    return found, found.x + shift


def reaches_optimum(number: int, x: Any) -> bool:
    problem = px.problems.hock_schittkowski(number)
    return bool(abs(problem.objective(x) - problem.optimum) <= 1e-4 * max(1, abs(problem.optimum)))


def least_component(steps: int) -> float:
    """Of z, after so many steps from 10e that each go at most a share σₖ to the boundary."""
    return 10 * 2.0 ** (-steps * (steps + 1) / 2)


def report(folder: Path) -> None:
    rows, method = [], px.CompositeNewton()
    for number, published in PUBLISHED.items():
        problem = px.problems.hock_schittkowski(number)
        runs = [
            solve_in_papers_form(number, px.CompositeNewton(centering="printed"), True),
            solve_in_papers_form(number, method, True),
            solve_in_papers_form(number, method, False),
            *((found, found.x) for found in (solve(number, method), solve(number, px.Auto()))),
        ]
        cells = [
            f"{run.iterations}"
            + ("" if reaches_optimum(number, x) else f" ({problem.objective(x):.4g})")
            if run.success
            else "–"
            for run, x in runs
        ]
        rows.append((number, float(problem.optimum), published, *cells))
    header = ("HS", "f*", "published", "printed rule", "from 10e", "own start", "own form", "Auto")
    show("Table 1: iterations (another local value in brackets)", header, rows)
    steps = PUBLISHED[4]
    print(
        "\nTable 1 contradicts the paper's own step rule, whatever μ is. Step k keeps at least "
        "2^−(k+1) of every component, so K steps from 10e leave each at least 10 · 2^(−K(K+1)/2). "
        f"HS4 is published with K = {steps}, which leaves {least_component(steps):.1e}. One of its "
        f"multipliers is near 4, so ‖G‖ is at least {4 * least_component(steps):.0e}, and not the "
        "published 1e-7."
    )
