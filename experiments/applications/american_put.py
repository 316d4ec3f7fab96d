"""An American put: one tridiagonal LCP for each time step, and Greeks by autodiff."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import perpax as px
from experiments.common import RESULTS, figure, save, show

STRIKE, EXPIRY = 100.0, 1.0
MARKET = (100.0, 0.25, 0.05)  # spot, volatility, interest rate


def values(volatility: Any, rate: Any, n: int) -> tuple[Any, Any]:
    """A grid of log-prices and today's value on it, by second-order backward differences."""
    grid = jnp.log(STRIKE) + jnp.linspace(-1.5, 1.5, n)
    h, dt, payoff = 3 / (n - 1), EXPIRY / n, jnp.maximum(STRIKE - jnp.exp(grid), 0)
    spread, drift = volatility**2 / (2 * h * h), (rate - volatility**2 / 2) / (2 * h)
    M = px.Tridiagonal(
        dt * (drift - spread), jnp.full(n, 1.5 + dt * (2 * spread + rate)), -dt * (drift + spread)
    )

    def step(history: Any, _: None) -> Any:
        now, before = history
        # Holding must be worth at least the payoff. The last step's value is a warm start.
        value = px.solve_lcp(M, before / 2 - 2 * now, lower=payoff, x0=now, tol=1e-11).x
        return (value, now), None

    return grid, jax.lax.scan(step, (payoff, payoff), length=n)[0][0]


def price(spot: Any, volatility: Any, rate: Any, n: int) -> Any:
    grid, value = values(volatility, rate, n)
    i = jnp.argmin(abs(grid - jnp.log(spot)))
    t = (jnp.log(spot) - grid[i]) / (grid[1] - grid[0])  # on the parabola through three nodes
    at_spot = value[i] * (1 - t * t) + (value[i + 1] * (t + 1) + value[i - 1] * (t - 1)) * t / 2
    return at_spot, (grid, value)


def binomial(spot: float, volatility: float, rate: float, steps: int = 4000) -> float:
    up, growth = np.exp(volatility * np.sqrt(EXPIRY / steps)), np.exp(rate * EXPIRY / steps)
    p, value = (growth - 1 / up) / (up - 1 / up), np.zeros(steps + 2)
    for k in range(steps, -1, -1):
        exercise = STRIKE - spot * up ** np.arange(-k, k + 1, 2)
        value = np.maximum((p * value[1:] + (1 - p) * value[:-1]) / growth, exercise)
    return float(value[0])


def run(n: int = 801, folder: Path = RESULTS) -> float:
    """Returns the largest relative difference from the tree, in the price and the Greeks."""
    with_greeks = jax.value_and_grad(price, (0, 1, 2), has_aux=True)
    (value, (grid, curve)), greeks = jax.jit(with_greeks, static_argnums=3)(*MARKET, n)
    market = np.array(MARKET)
    bumps = np.diag(market / 100)
    tree = [(binomial(*(market + b)) - binomial(*(market - b))) / (2 * b.sum()) for b in bumps]
    ours, tree = np.array([value, *greeks]), np.array([binomial(*MARKET), *tree])
    names = ("price", "delta", "vega", "rho")
    show("American put", ("", "perpax", "binomial tree"), zip(names, ours, tree, strict=True))

    ax, spots = figure(), np.linspace(60, 150, 10)
    ax.plot(np.exp(grid), curve, label="value")
    ax.plot(np.exp(grid), np.maximum(STRIKE - np.exp(grid), 0), "--", label="payoff")
    ax.plot(spots, [binomial(s, *MARKET[1:], 500) for s in spots], "k.", label="binomial tree")
    ax.set(
        xlim=(55, 155),
        ylim=(-1, 46),
        xlabel="price of the stock",
        ylabel="price of the option",
        title="American put, strike 100",
    )
    ax.legend()
    save(ax, "american_put", folder)
    return float(abs(ours / tree - 1).max())


if __name__ == "__main__":
    print(f"largest relative difference from the tree: {run():.1e}")
