"""Large sparse problems on JAX, against NumPy and against dense matrices."""

from __future__ import annotations

import resource
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import perpax as px
from experiments.benchmarks.timing import race
from experiments.common import lcp_error, show


def stencil(side: int = 200) -> None:
    (L, q), h2 = px.problems.obstacle(side), 1 / (side + 1) ** 2

    def F(u: Any, c: Any) -> Any:
        p = jnp.pad(u.reshape(side, side), 1)
        around = p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2]
        return 4 * u - around.ravel() + q + c * h2 * u**3

    def on_numpy(c: float) -> Any:
        return px.solve_vi(
            lambda u: L @ u + q + c * h2 * u**3,
            0 * q,
            jac=lambda u: L + sp.diags_array(3 * c * h2 * u**2),
        ).x

    on_jax = jax.jit(lambda c: px.solve_vi(F, 0 * q, args=c, sparsity=True).x)
    x, slope = on_jax(50.0), jax.jit(jax.grad(lambda c: on_jax(c).sum()))(50.0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    assert abs(np.minimum(x, F(x, 50.0))).max() < 1e-10
    np.testing.assert_allclose(slope, (on_numpy(50.01) - on_numpy(49.99)).sum() / 0.02, rtol=1e-4)
    ours, theirs = race({"jit": partial(on_jax, 50.0), "NumPy": partial(on_numpy, 50.0)}).values()
    rows = [(f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.2f}", f"{peak:.2f}")]
    show(f"A nonlinear obstacle, {side} × {side}", ("jit s", "NumPy s", "ratio", "peak GB"), rows)


def against_dense() -> None:
    M, q = px.problems.obstacle(40)
    sides, pattern = q * np.linspace(0.5, 2, 8)[:, None] - 1e-4, BCOO.from_scipy_sparse(M)

    def loss(M: Any, sides: Any) -> Any:
        return jnp.sum(px.solve_lcp(M, sides).x ** 2)

    def of_values(values: Any, sides: Any) -> Any:
        return loss(BCOO((values, pattern.indices), shape=M.shape), sides)

    calls = {
        "sparse": partial(jax.jit(jax.value_and_grad(of_values, (0, 1))), pattern.data, sides),
        "dense": partial(jax.jit(jax.value_and_grad(loss, (0, 1))), jnp.array(M.toarray()), sides),
    }
    np.testing.assert_allclose(*(call()[1][1] for call in calls.values()), atol=1e-6, rtol=1e-6)
    sparse, dense = race(calls).values()
    rows = [(f"{sparse:.2f}", f"{dense:.2f}", f"{dense / sparse:.1f}")]
    show("Value and gradient, n = 1,600, 8 right sides", ("sparse s", "dense s", "ratio"), rows)


def banded() -> None:
    calls, memory = {}, {}
    for n in (20_000, 200_000):
        M = sp.diags_array([-0.5, -1, 3.2, -1, -0.4], offsets=range(-2, 3), shape=(n, n))
        q, matrix = np.sin(np.arange(n) / 20) + 0.3, BCOO.from_scipy_sparse(M)
        program = jax.jit(px.solve_lcp).lower(matrix, q).compile()
        assert lcp_error(M, q, program(matrix, q).x) <= 1e-6
        calls[n], memory[n] = (
            partial(program, matrix, q),
            program.memory_analysis().temp_size_in_bytes,
        )
    rows = [(n, f"{1e3 * t:.0f}", f"{memory[n] / 1e6:.0f}") for n, t in race(calls).items()]
    show("Five bands", ("n", "ms", "working MB"), rows)


if __name__ == "__main__":
    for part in (stencil, against_dense, banded):
        part()
