"""Recover five firms' costs from the outputs that they chose in a batch of markets."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import optax

import perpax as px
from experiments.common import RESULTS, figure, save

TRUE_COST = jnp.array([10.0, 8, 6, 4, 2])


def outputs(cost: Any, demand: Any) -> Any:
    return px.solve_vi(**px.problems.nash_cournot(cost, demand=demand).arguments).x


def run(markets: int = 64, steps: int = 400, noise: float = 1e-3, folder: Path = RESULTS) -> float:
    """Returns the largest relative error in a cost."""
    demand = jnp.geomspace(500, 20_000, markets)
    observe = jax.vmap(outputs, (None, 0))
    observed = observe(TRUE_COST, demand)
    observed *= 1 + noise * jax.random.normal(jax.random.key(0), observed.shape)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.5, steps))

    def loss(cost: Any) -> Any:
        return jnp.mean((observe(cost, demand) - observed) ** 2)

    def step(carry: Any, _: None) -> Any:
        cost, state = carry
        update, state = optimiser.update(jax.grad(loss)(cost), state)
        return (cost + update, state), cost

    guess = jnp.full(5, 5.0)
    (cost, _), history = jax.lax.scan(step, (guess, optimiser.init(guess)), length=steps)

    ax = figure()
    ax.plot(history, label=[f"firm {i + 1}" for i in range(5)])
    ax.hlines(TRUE_COST, 0, steps, "grey", ":", label="true cost")
    ax.set(xlabel="step", ylabel="cost", title=f"Costs learnt from {markets} Cournot equilibria")
    ax.legend(ncols=3, loc="upper right", fontsize=8)
    ax.set_ylim(0, 13)
    save(ax, "cournot", folder)
    return float(abs(cost / TRUE_COST - 1).max())


if __name__ == "__main__":
    print(f"largest error in a cost: {run():.3%}")
