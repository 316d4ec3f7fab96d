"""A Fisher market with linear utilities, as a weighted complementarity problem."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, minimize

import perpax as px
from experiments.common import RESULTS, figure, save


def equilibrium(value: Any, budget: Any) -> tuple[Any, Any]:
    """The allocation and the prices. There is one unit of each good.

    With βᵢ the price of a unit of utility to buyer i, the pairs are: xᵢⱼ against pⱼ − βᵢvᵢⱼ, pⱼ
    against what is left of good j, and βᵢ against utility, whose product is the budget.
    """
    buyers, goods = value.shape
    sold = np.tile(np.eye(goods), buyers)
    utility = np.repeat(np.eye(buyers), goods, axis=1) * value.ravel()
    A, k = np.vstack([-sold, utility]), value.size
    M = np.block([[np.zeros((k, k)), -A.T], [A, np.zeros((len(A), len(A)))]])
    q = np.r_[np.zeros(k), np.ones(goods), np.zeros(buyers)]
    solution = px.solve_lcp(M, q, w=np.r_[np.zeros(k + goods), budget])
    print(solution)
    return solution.x[:k].reshape(value.shape), solution.x[k : k + goods]


def eisenberg_gale(value: Any, budget: Any) -> Any:
    """The utilities that maximise Σ budget · log(utility), by SciPy."""

    def loss(x: Any) -> Any:
        utility = (value * x.reshape(value.shape)).sum(axis=1)
        return -budget @ np.log(utility), -(value * (budget / utility)[:, None]).ravel()

    buyers, goods = value.shape
    supply = LinearConstraint(np.tile(np.eye(goods), buyers), 1, 1)
    start, box = np.full(value.size, 1 / buyers), [(1e-14, 1)] * value.size
    options = {"ftol": 1e-15, "maxiter": 2000}
    x = minimize(loss, start, jac=True, bounds=box, constraints=supply, options=options).x
    return (value * x.reshape(value.shape)).sum(axis=1)


def run(buyers: int = 8, goods: int = 14, folder: Path = RESULTS) -> float:
    """Returns the largest relative difference from the Eisenberg–Gale utilities."""
    rng = np.random.default_rng(0)
    value, budget = rng.uniform(0.1, 1, (buyers, goods)), rng.uniform(1, 3, buyers)
    allocation, prices = equilibrium(value, budget)

    ax, spent = figure(), allocation * prices
    for i in range(buyers):
        ax.bar(np.arange(goods) + 1, spent[i], bottom=spent[:i].sum(axis=0), label=f"buyer {i + 1}")
    ax.set(xlabel="good", ylabel="price, split by who pays it", title="Who pays for each good")
    ax.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    save(ax, "fisher_market", folder)
    return float(abs((value * allocation).sum(axis=1) / eisenberg_gale(value, budget) - 1).max())


if __name__ == "__main__":
    print(f"largest relative difference from the Eisenberg–Gale utilities: {run():.1e}")
