"""Mehrotra's method on Csizmadia's problem."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

import perpax as px
from experiments.common import figure, save, show
from experiments.textbook import Textbook
from perpax.methods import Iterate, Problem

SIZES = (10, 20, 50, 100, 200, 500)


class WithCrossover(Textbook):
    """After each step, solve for the variables with x > s and stop if that is a solution."""

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        point = super().step(problem, point)
        x = problem.M.solve(np.zeros_like(point.x), point.x > point.s, problem.live, -problem.q)
        exact = problem.error(x) <= problem.tol
        return Iterate(np.where(exact, x, point.x), np.where(exact, problem.value(x), point.s))


def _from_q(q: Any) -> dict[str, Any]:
    return {"s0": np.maximum(abs(q), 1)}


def _central(q: Any) -> dict[str, Any]:
    return _from_q(q) | {"x0": 1 / _from_q(q)["s0"]}


VARIANTS = {  # the method, its start, and the iterations of a separate implementation of ours
    "ω = 1": (Textbook(), None, (1431, None, None, None, None, None)),
    "ω = α": (Textbook(power=1), None, (11, 34, None, None, None, None)),
    "ω = 0": (Textbook(weight=0), None, (16, 19, 29, 46, 81, 184)),
    "ω = α²": (Textbook(power=2), None, (12, 16, 26, 43, 77, 181)),
    "ω = 1, from s = max(abs(q), 1)": (Textbook(), _from_q, (9, 9, 9, 8, 9, None)),
    "ω = 1, from s = max(abs(q), 1) and x = 1/s": (Textbook(), _central, (9, 9, 8, 8, 8, 7)),
    "ω = α², with crossover": (WithCrossover(power=2), None, (1, 1, 1, 1, 1, 1)),
}


def iterations(variant: str, n: int) -> int | None:
    (method, start, _), (M, q) = VARIANTS[variant], px.problems.csizmadia(n)
    limit = 2000 if n == 10 else 400
    found = px.solve_lcp(M, q, method=method, max_iter=limit, **(start(q) if start else {}))
    return int(found.iterations) if found.success else None


def report(folder: Path) -> None:
    rows, ax = [], figure(height=5)
    for variant, (*_, reference) in VARIANTS.items():
        counts = [iterations(variant, n) for n in SIZES]
        pairs = zip(counts, reference, strict=True)
        rows.append((variant, *(f"{ours or '–'} ({theirs or '–'})" for ours, theirs in pairs)))
        ax.loglog(SIZES, np.array(counts, float), "o-", label=variant)
    show(
        "Iterations (in brackets, our own separate implementation; nothing is published)",
        ("n", *map(str, SIZES)),
        rows,
    )
    ax.set(xlabel="n", ylabel="iterations", title="Mehrotra's method on Csizmadia's problem")
    key = "ω weighs the second-order term. The start is x = s = e unless stated."
    ax.figure.legend(title=key, title_fontsize=9, fontsize=8, ncols=2, loc="outside lower center")
    save(ax, "csizmadia", folder)
