"""The solver that a JAX user would write for x ≥ 0, F(x) ≥ 0, xF(x) = 0, and models for it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def newton(F: Callable[..., Any], x0: Any, *args: Any) -> Any:
    """Damped Newton on Fischer and Burmeister's function, with implicit derivatives."""

    def equations(x: Any) -> Any:
        value = F(x, *args)
        return x + value - jnp.sqrt(x**2 + value**2 + 1e-30)

    def root(equations: Any, x: Any) -> Any:
        def is_open(residual: Any) -> Any:
            return jnp.abs(residual).max() > 1e-8

        def iteration(state: Any) -> Any:
            count, x, residual = state
            dx = -jnp.linalg.solve(jax.jacfwd(equations)(x), residual)

            def trial(alpha: Any) -> Any:
                return alpha, equations(x + alpha * dx)

            def too_long(last: Any) -> Any:
                falls = last[1] @ last[1] <= (1 - 1e-4 * last[0]) * (residual @ residual)
                return ~falls & (last[0] > 1e-8) & is_open(residual)

            alpha, after = jax.lax.while_loop(too_long, lambda last: trial(last[0] / 2), trial(1.0))
            return count + 1, x + alpha * dx, after

        start = 0, x, equations(x)
        return jax.lax.while_loop(lambda s: is_open(s[2]) & (s[0] < 50), iteration, start)[1]

    def linear(apply: Any, b: Any) -> Any:
        return jnp.linalg.solve(jax.jacfwd(apply)(b), b)

    return jax.lax.custom_root(equations, x0, root, linear)


def oligopoly(x: Any, cost: Any, demand: Any) -> Any:
    total = x.sum()
    price = (demand / total) ** (1 / 1.1)
    return cost + (x / 5 + 1e-9) ** 1.1 - price * (1 - x / (1.1 * total))


def cubic(x: Any, M: Any, q: Any) -> Any:
    return M @ x + q + x**3 / 10


def logit_prices(p: Any, quality: Any, cost: Any) -> Any:
    """Bertrand competition under logit demand: each margin is 1/(1 − share)."""
    appeal = jnp.exp(quality - p)
    return p - cost - 1 / (1 - appeal / (1 + appeal.sum()))


def routes(flow: Any, uses: Any, free_time: Any, worth: Any) -> Any:
    """Traffic with elastic demand on each route, and the usual quartic delay on each link."""
    delay = free_time * (1 + 0.15 * (uses @ flow / 4) ** 4)
    return delay @ uses - worth + flow / 2


def models(seed: int) -> Iterator[tuple[str, Any, Any, tuple[Any, ...]]]:
    """A name, F, the start, and a batch of arguments."""
    rng = np.random.default_rng(seed)
    markets = rng.uniform(2, 10, (2048, 5)), rng.uniform(2000, 8000, 2048)
    yield "oligopoly", oligopoly, np.full(5, 10.0), markets
    for n, count in ((10, 2048), (40, 256), (150, 16)):
        B, S = rng.standard_normal((2, count, n, n))
        M = B @ B.mT / n + (S - S.mT) / n**0.5
        yield "cubic", cubic, np.ones(n), (M, rng.standard_normal((count, n)))
    yield "logit", logit_prices, np.ones(15), tuple(rng.uniform(0, 3, (2, 1024, 15)))
    uses = (rng.random((512, 30, 24)) < 0.2).astype(float)
    roads = uses, rng.uniform(0.5, 2, (512, 30)), rng.uniform(4, 12, (512, 24))
    yield "routes", routes, np.ones(24), roads
