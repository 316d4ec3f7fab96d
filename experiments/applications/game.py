"""Nash equilibria of random bimatrix games, each as one LCP."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

import perpax as px
from experiments.common import RESULTS, figure, save


def equilibria(A: Any, B: Any) -> tuple[Any, Any]:
    """Mixed strategies for a batch of games in which the players pay the positive costs A and B."""
    m, n = A.shape[-2:]
    M = np.zeros((len(A), m + n, m + n))
    M[:, :m, m:], M[:, m:, :m] = A, B.mT
    x, y = np.split(px.solve_lcp(M, -np.ones(m + n)).x, [m], axis=1)
    return x / x.sum(axis=1, keepdims=True), y / y.sum(axis=1, keepdims=True)


def run(
    sizes: tuple[int, ...] = (5, 10, 20, 40), games: int = 200, folder: Path = RESULTS
) -> float:
    """Returns the most that any player could save by deviating."""
    rng, ax, regrets = np.random.default_rng(0), figure(), []
    for size in sizes:
        A, B = rng.uniform(0.01, 1, (2, games, size, size))
        x, y = equilibria(A, B)
        for own, costs in ((x, np.einsum("gij,gj->gi", A, y)), (y, np.einsum("gij,gi->gj", B, x))):
            regrets.append((own * costs).sum(axis=1) - costs.min(axis=1))
        counts = np.bincount((x > 0).sum(axis=1))
        ax.plot(np.arange(1, len(counts)), counts[1:], ".-", label=f"{size} strategies each")
    ax.set(xlabel="strategies that the first player mixes", ylabel="games")
    ax.set_title(f"The equilibria found in {games} random games of each size")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend()
    save(ax, "game", folder)
    return float(np.max(regrets))


if __name__ == "__main__":
    print(f"the most that a player could save: {run():.1e}")
