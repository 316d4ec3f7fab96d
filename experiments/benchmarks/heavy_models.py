"""Models whose F costs far more than a Newton system of their size. A batch shares their data.

The solver was tuned on the first three, and not on the others.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Model = tuple[str, Any, Any, tuple[Any, ...]]


def network(rng: np.random.Generator, n: int = 20, width: int = 256, count: int = 256) -> Model:
    """A monotone layer with one hidden tanh layer."""
    W, bias = rng.normal(size=(width, n)) / n**0.5, rng.normal(size=width)

    def F(x: Any, gain: Any, q: Any) -> Any:
        return x / 2 + gain * jnp.tanh(W @ x + bias) @ W * (n / width) + q

    args = rng.uniform(0.5, 2, count), rng.normal(size=(count, n))
    return f"network of width {width}", F, np.ones(n), args


def regression(rng: np.random.Generator, n: int = 15, rows: int = 5000, count: int = 64) -> Model:
    """Logistic regression with nonnegative weights, for many pairs of penalties."""
    A = rng.normal(size=(rows, n))
    labels = (A @ rng.normal(size=n) + 2 * rng.logistic(size=rows) > 0).astype(float)

    def F(x: Any, ridge: Any, lasso: Any) -> Any:
        return (jax.nn.sigmoid(A @ x) - labels) @ A / rows + ridge * x + lasso

    args = rng.uniform(0.01, 0.1, count), rng.uniform(0, 0.02, (count, n))
    return f"regression with {rows:,} rows", F, np.full(n, 0.1), args


def demand(rng: np.random.Generator, n: int = 30, types: int = 200, count: int = 128) -> Model:
    """Bertrand prices when each type of consumer chooses by a softmax, or buys nothing."""
    tastes, thrift = rng.normal(size=(types, n)), rng.uniform(0.7, 1.5, (types, 1))

    def F(p: Any, quality: Any, cost: Any) -> Any:
        utility = jnp.pad(quality + tastes - thrift * p, ((0, 0), (0, 1)))
        shares = jax.nn.softmax(utility, axis=1)[:, :n]
        return p - cost - shares.sum(0) / (thrift * shares * (1 - shares)).sum(0)

    return "softmax demand", F, np.ones(n), tuple(rng.uniform(0, 2, (2, count, n)))


def congestion(rng: np.random.Generator, n: int = 40, links: int = 400, count: int = 128) -> Model:
    """Routes over many links, whose delays grow with powers that are not whole numbers."""
    uses, powers = (rng.random((links, n)) < 0.1).astype(float), rng.uniform(2, 4, links)

    def F(flow: Any, capacity: Any, worth: Any) -> Any:
        load = jax.nn.softplus(uses @ flow / capacity)
        return (1 + load**powers) @ uses / 40 + flow / 2 - worth

    args = rng.uniform(3, 6, (count, links)), rng.uniform(1, 5, (count, n))
    return "congestion", F, np.ones(n), args


def gravity(rng: np.random.Generator, n: int = 25, count: int = 256) -> Model:
    """Wages that balance trade among regions, each of which buys from all with a constant
    elasticity.
    """
    distance = 1 + rng.uniform(0, 1, (n, n)) * (1 - np.eye(n))

    def F(wage: Any, skill: Any, rent: Any) -> Any:
        appeal = skill[:, None] * ((0.1 + wage[:, None]) * distance) ** -3.5
        return wage - (appeal / appeal.sum(0)) @ (0.7 * wage + rent)

    return "gravity", F, np.ones(n), tuple(rng.uniform(0.5, 1.5, (2, count, n)) * [[[1]], [[0.3]]])


def heavy_models(seed: int) -> Iterator[Model]:
    """A name, F, the start, and a batch of arguments."""
    rng = np.random.default_rng(seed)
    return (model(rng) for model in (network, regression, demand, congestion, gravity))
