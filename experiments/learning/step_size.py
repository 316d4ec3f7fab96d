"""Learn the step size of the extragradient method by descent through `unroll_vi`."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import perpax as px
from experiments.common import RESULTS, figure, save, show
from experiments.textbook import Extragradient

STEPS, N = 30, 10


def F(x, M, q):
    return M @ x + q + jnp.tanh(x)


def problems(seed, count):
    keys = jax.random.split(jax.random.key(seed), count)
    return jax.vmap(lambda key: px.problems.monotone(key, N))(keys)


@jax.jit
def loss(log_size, Ms, qs):
    """The mean logarithm of the natural residual after the last step."""

    def left(M, q):
        x, s = px.unroll_vi(Extragradient(jnp.exp(log_size)), F, jnp.ones(N), STEPS, args=(M, q))
        return jnp.log10(jnp.sum(jnp.minimum(x[-1], s[-1]) ** 2) + 1e-30) / 2

    return jax.vmap(left)(Ms, qs).mean()


def run(count=200, rounds=100, folder: Path = RESULTS) -> float:
    """Returns how many digits the learned size is behind a fine grid's best, on new problems."""
    training, unseen = problems(0, count), problems(1, 5 * count)
    log_size, optimiser = jnp.log(0.01), optax.adam(optax.cosine_decay_schedule(0.2, rounds))
    state, gradient, path = optimiser.init(log_size), jax.jit(jax.grad(loss)), []
    for _ in range(rounds):
        updates, state = optimiser.update(jnp.sign(gradient(log_size, *training)), state)
        log_size = optax.apply_updates(log_size, updates)
        path.append(float(jnp.exp(log_size)))

    lipschitz = 1 + np.linalg.norm(training[0], 2, axis=(1, 2)).max()
    best = min(np.geomspace(0.01, 1, 100), key=lambda size: loss(jnp.log(size), *training))
    sizes = {"learned": path[-1], "the theory's 1/L": 1 / lipschitz, "a grid's best": best}
    left = {name: float(loss(jnp.log(size), *unseen)) for name, size in sizes.items()}
    rows = [(name, float(size), 10 ** left[name]) for name, size in sizes.items()]
    show(f"On new problems, after {STEPS} steps", ("", "step size", "residual"), rows)

    ax = figure()
    ax.semilogy(path)
    ax.set(xlabel="gradient step", title="The extragradient method's step size as it is learned")
    save(ax, "step_size", folder)
    return left["learned"] - left["a grid's best"]


if __name__ == "__main__":
    run()
