"""Learn θ and ρ of `KernelWeighted` by descent through its steps, against a grid search."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import perpax as px
from experiments.common import RESULTS, figure, save, show

START = {"x0": 100.0, "s0": 100.0}
GRID = {"theta": np.linspace(0.1, 0.9, 9), "rho": np.linspace(0.5, 0.95, 10)}


def problems(seed, count, n=10):
    keys = jax.random.split(jax.random.key(seed), count)
    return jax.vmap(lambda key: px.problems.sufficient(key, n))(keys)


def loss(logits, M, q, steps=16):
    """The mean logarithm of the gap and the infeasibility that are left after some steps."""
    theta, rho = jax.nn.sigmoid(logits)
    x, s = (a[:, -1] for a in px.unroll(px.KernelWeighted(theta, rho=rho), M, q, steps, **START))
    residual = jnp.einsum("bij,bj->bi", M, x) + q - s
    return jnp.log((x * s).sum(-1) + abs(residual).sum(-1)).mean()


def iterations(data, theta, rho):
    return px.solve_lcp(*data, method=px.KernelWeighted(theta, rho=rho), **START)


def run(count=200, rounds=100, folder: Path = RESULTS) -> float:
    """Returns the learned point's mean iterations on new problems, over the grid's best's."""
    training, unseen = problems(0, count), problems(1, 5 * count)
    logits, optimiser = jnp.zeros(2), optax.chain(optax.clip(1), optax.adam(0.05))
    state, gradient, path = optimiser.init(logits), jax.jit(jax.grad(loss)), []
    for _ in range(rounds):
        updates, state = optimiser.update(gradient(logits, *training), state)
        logits = optax.apply_updates(logits, updates)
        path.append(jax.nn.sigmoid(logits))

    points = {"learned": dict(zip(GRID, path[-1].tolist(), strict=True))}
    points["the grid's best"] = px.sweep(iterations, training, GRID).best()
    found = {name: iterations(unseen, **point) for name, point in points.items()}
    means = {name: float(s.iterations.mean()) for name, s in found.items()}
    rows = [(k, *points[k].values(), float(s.success.mean()), means[k]) for k, s in found.items()]
    show("On problems that neither has seen", ("", "θ", "ρ", "solved", "mean iterations"), rows)

    ax = figure()
    ax.plot(np.array(path), label=["θ", "ρ"])
    ax.set(xlabel="gradient step", title="KernelWeighted's parameters as they are learned")
    ax.legend(frameon=False)
    save(ax, "parameters", folder)
    return means["learned"] / means["the grid's best"]


if __name__ == "__main__":
    run()
