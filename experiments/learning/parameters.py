"""Learn θ and ρ of `KernelWeighted` by descent through its steps, against a grid search.

A grid does well on two numbers. It cannot search a θ for each iteration, and descent can.
"""

from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import perpax as px
from experiments.common import RESULTS, figure, save, show

START = {"x0": 100.0, "s0": 100.0}
NEAR_ONE = [0.95, 0.98, 0.99, 0.995, 0.999]
GRID = {"theta": [*np.arange(1, 10) / 10, 0.85, *NEAR_ONE], "rho": [0.5, 0.7, 0.8, 0.9, *NEAR_ONE]}
STEPS = 14


def scheduled(thetas, rho):
    """`KernelWeighted` with `thetas[k]` in iteration k, and the last of them from then on."""

    def theta_at(k):
        return jnp.asarray(thetas)[jnp.minimum(k, len(thetas) - 1).astype(int)]

    return Scheduled(rho, theta_at)


class Scheduled(px.Method):
    rho: float
    theta_at: Callable  # it may close over traced values

    def init(self, problem):
        point = px.KernelWeighted().init(problem)
        return point._replace(memory=(point.memory, 0))

    def step(self, problem, point):
        (c, _, t, r), k = point.memory
        theta = self.theta_at(k)
        point = px.KernelWeighted(rho=self.rho).step(
            problem, point._replace(memory=(c, theta, t, r))
        )
        return point._replace(memory=(point.memory, k + 1))

    def stop_rule(self, problem, point):
        return px.KernelWeighted().stop_rule(problem, point._replace(memory=point.memory[0]))

    def default_tol(self):
        return px.KernelWeighted().default_tol()


def problems(seed, count, n=10):
    keys = jax.random.split(jax.random.key(seed), count)
    return jax.vmap(lambda key: px.problems.sufficient(key, n))(keys)


def constant(thetas, rho):
    return px.KernelWeighted(thetas[0], rho=rho)


def method_of(kind, logits):
    values = 0.999 * jax.nn.sigmoid(logits)  # as far as the grid goes
    return kind(values[1:], values[0])


def learn(kind, thetas, data, rounds):
    """Logits of ρ and the θs, for the least gap and infeasibility after some steps."""
    M, q = data

    def loss(logits):
        x, s = (a[:, -1] for a in px.unroll(method_of(kind, logits), M, q, STEPS, **START))
        residual = jnp.einsum("bij,bj->bi", M, x) + q - s
        return jnp.log((x * s).sum(-1) + abs(residual).sum(-1)).mean()

    logits = jnp.zeros(1 + thetas)
    optimiser = optax.chain(optax.clip(1), optax.adam(optax.cosine_decay_schedule(0.3, rounds)))
    state, gradient = optimiser.init(logits), jax.jit(jax.grad(loss))
    for _ in range(rounds):
        updates, state = optimiser.update(gradient(logits), state)
        logits = optax.apply_updates(logits, updates)
    return logits


def run(count=200, rounds=200, folder: Path = RESULTS) -> float:
    """Returns the learned schedule's mean iterations on new problems, over the grid's best's."""
    training, unseen = problems(0, count), problems(1, 5 * count)

    def solve(data, theta, rho):
        return px.solve_lcp(*data, method=px.KernelWeighted(theta, rho=rho), **START)

    best, schedule = (
        px.sweep(solve, training, GRID).best(),
        learn(scheduled, STEPS, training, rounds),
    )
    methods = {
        "the grid's best": px.KernelWeighted(**best),
        "learned θ and ρ": method_of(constant, learn(constant, 1, training, rounds)),
        "learned θ for each iteration": method_of(scheduled, schedule),
    }
    found = {name: px.solve_lcp(*unseen, method=m, **START) for name, m in methods.items()}
    means = {name: float(s.iterations.mean()) for name, s in found.items()}
    rows = [
        (
            name,
            float(getattr(m, "theta", np.nan)),
            float(m.rho),
            float(found[name].success.mean()),
            means[name],
        )
        for name, m in methods.items()
    ]
    show("On problems that none has seen", ("", "θ", "ρ", "solved", "mean iterations"), rows)

    ax = figure()
    ax.plot(0.999 * jax.nn.sigmoid(schedule[1:]), "o-", label="learned")
    ax.axhline(best["theta"], color="black", linestyle="--", label="the grid's best")
    ax.set(xlabel="iteration", ylabel="θ", title="A θ for each iteration of KernelWeighted")
    ax.legend(frameon=False)
    save(ax, "parameters", folder)
    return means["learned θ for each iteration"] / means["the grid's best"]


if __name__ == "__main__":
    run()
