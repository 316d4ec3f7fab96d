"""Learn the tolls that remove Braess's paradox."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import optax

import perpax as px
from experiments.common import RESULTS, figure, save

LINKS = ("1→3", "1→4", "3→2", "3→4 (the shortcut)", "4→2")
SLOPE, FREE_TIME = jnp.array([10.0, 1, 1, 1, 10]), jnp.array([0.0, 50, 50, 10, 0])
# Six travellers leave node 1, and none stays at node 3 or 4.
BALANCE = {"A_eq": [[1, 1, 0, 0, 0], [1, 0, -1, -1, 0], [0, 1, 0, 1, -1]], "b_eq": [6, 0, 0]}
SYSTEM_OPTIMUM = 498.0  # three on each outer route, at 83 each


def total_time(tolls: Any) -> Any:
    flow = px.solve_avi(jnp.diag(SLOPE), FREE_TIME + tolls, **BALANCE, smoothing=0.01).x
    return flow @ (SLOPE * flow + FREE_TIME)


def run(steps: int = 60, folder: Path = RESULTS) -> float:
    """Returns the total travel time under the learnt tolls."""
    optimiser = optax.adam(0.2)

    def step(carry: Any, _: None) -> Any:
        tolls, state = carry
        time, gradient = jax.value_and_grad(total_time)(tolls)
        update, state = optimiser.update(gradient, state)
        return (jnp.maximum(tolls + update, 0), state), (time, tolls)

    none = jnp.zeros(5)
    _, (times, history) = jax.lax.scan(step, (none, optimiser.init(none)), length=steps)

    left, right = figure(2)
    left.plot(times, label="selfish routing with tolls")
    left.axhline(SYSTEM_OPTIMUM, color="grey", linestyle=":", label="system optimum")
    for link, tolls, style in zip(LINKS, history.T, ("-", "-", "--", "--", ":"), strict=True):
        right.plot(tolls, style, linewidth=2.5, label=f"link {link}")
    for ax, name in ((left, "total travel time"), (right, "toll")):
        ax.set(xlabel="step of Adam", ylabel=name)
        ax.legend()
    left.figure.suptitle("Tolls that remove Braess's paradox")
    save(left, "braess", folder)
    return float(times[-1])


if __name__ == "__main__":
    print(f"total travel time: {run():.6f}; the system optimum is {SYSTEM_OPTIMUM}")
