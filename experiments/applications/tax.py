"""A general equilibrium with a tax, and what a little more of that tax costs."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import perpax as px
from experiments.common import RESULTS, figure, save

# Two sectors make one good each from labour and capital, and one household buys both.
SHARES = np.array([[0.7, 0.3], [0.3, 0.7]])  # of each factor in each sector's costs
ENDOWMENT, TASTE = np.array([100.0, 100]), np.array([0.5, 0.5])


def markets(x: dict[str, Any], tax: Any) -> dict[str, Any]:
    """Each condition stands under the unknown that it is complementary to."""
    rates = jnp.zeros((2, 2)).at[0, 1].set(tax)  # on capital, in the first sector only
    paid = x["wage"] * (1 + rates)
    cost = jnp.prod(paid**SHARES, axis=1)
    hired = SHARES * (cost * x["output"])[:, None] / paid
    return {
        "output": cost - x["price"],
        "price": x["output"] - TASTE * x["income"] / x["price"],
        "wage": ENDOWMENT - hired.sum(axis=0),
        "income": x["income"] - x["wage"] @ ENDOWMENT - (rates * x["wage"] * hired).sum(),
    }


def welfare(tax: Any) -> Any:
    """The household's utility. Labour is the numéraire: its wage is fixed at 1."""
    start = {"output": np.full(2, 100.0), "price": np.ones(2), "wage": np.ones(2), "income": 200.0}
    fixed = {"lower": {"wage": np.array([1.0, 0])}, "upper": {"wage": np.array([1, np.inf])}}
    return jnp.prod(px.solve_vi(markets, start, args=tax, **fixed).x["output"] ** TASTE)


def closed_form(tax: Any) -> Any:
    """Each factor is divided in proportion to what the sectors spend on it, net of tax."""
    spent = TASTE[:, None] * SHARES / jnp.ones((2, 2)).at[0, 1].add(tax)
    hired = ENDOWMENT * spent / spent.sum(axis=0)
    return jnp.prod(jnp.prod((hired / SHARES) ** SHARES, axis=1) ** TASTE)


def run(count: int = 21, folder: Path = RESULTS) -> float:
    """Returns the largest difference from the closed form, in utility and in its derivative."""
    taxes = jnp.linspace(0, 1, count)
    found, exact = (jax.jit(jax.vmap(jax.value_and_grad(f)))(taxes) for f in (welfare, closed_form))
    names = ("utility", "derivative of utility in the tax")
    for ax, name, ours, theirs in zip(figure(2), names, found, exact, strict=True):
        ax.plot(taxes, theirs, "k", linewidth=0.8, label="closed form")
        ax.plot(taxes, ours, ".", label="equilibrium from solve_vi")
        ax.set(xlabel="tax on capital in the first sector", ylabel=name)
        ax.legend()
    ax.figure.suptitle("A tax on one sector's capital")
    save(ax, "tax", folder)
    return float(abs(np.array(found) - np.array(exact)).max())


if __name__ == "__main__":
    print(f"largest difference from the closed form: {run():.1e}")
