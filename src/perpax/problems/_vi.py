"""Nonlinear variational inequalities."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from perpax._arrays.kinds import Array


@dataclass(frozen=True)
class VI:
    """A VI, with the objective and its optimum if F is a gradient, and where it comes from."""

    F: Callable[..., Array]
    x0: Array
    A: Array | None = None
    b: Array | None = None
    A_eq: Array | None = None
    b_eq: Array | None = None
    lower: Array = 0.0
    upper: Array = math.inf
    args: tuple[Any, ...] = ()
    objective: Callable[[Array], Array] | None = None
    optimum: float | None = None
    source: str = ""

    @property
    def arguments(self) -> dict[str, Any]:
        """What `solve_vi` takes."""
        return {k: v for k, v in vars(self).items() if k not in ("objective", "optimum", "source")}


def _kojima_shindo(x: Array) -> Array:
    a, b, c, d = x
    return jnp.stack(
        [
            3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
            2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
            3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
            a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
        ]
    )


def kojima_shindo() -> VI:
    """Not monotone. Its solutions are (1, 0, 3, 0) and the degenerate (√6/2, 0, 0, 1/2)."""
    return VI(
        _kojima_shindo, np.zeros(4), source="MCPLIB kojshin; Kojima and Shindo, JORSJ 29 (1986)"
    )


def _marginal_loss(output: Array, cost: Array, beta: Array, demand: Array, gamma: Array) -> Array:
    supply = output.sum()
    price = (demand / supply) ** (1 / gamma)
    return cost + (output / 5) ** (1 / beta) - price * (1 - output / (gamma * supply))


def nash_cournot(
    cost: Any = (10, 8, 6, 4, 2),
    beta: Any = (1.2, 1.1, 1.0, 0.9, 0.8),
    demand: Any = 5000.0,
    gamma: Any = 1.1,
) -> VI:
    """Firms choose outputs x, at marginal cost `cost` + (x/5)^(1/β) and price (demand/Σx)^(1/γ).

    The defaults are the five firms of Murphy, Sherali and Soyster's oligopoly.
    """
    cost, beta = (np.array(v, float) if isinstance(v, tuple | list) else v for v in (cost, beta))
    return VI(_marginal_loss, [10.0] * len(cost), args=(cost, beta, demand, gamma))
