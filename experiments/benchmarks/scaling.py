"""How the cost grows: with the batch, with gradients, and with large structured matrices."""

from __future__ import annotations

import argparse
import resource
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import perpax as px
from experiments.benchmarks import peers
from experiments.benchmarks.timing import race, timed
from experiments.benchmarks.workloads import random_batch
from experiments.common import lcp_error, show


def batch(kind: str, n: int, count: int) -> Any:
    return jax.device_put(random_batch(kind, n, count))


def _checked(problems: dict[Any, Any], solve: Any, error: Any) -> list[tuple[Any, ...]]:
    """Time one solver on a small problem and a large one."""
    programs = {size: jax.jit(solve).lower(*p).compile() for size, p in problems.items()}
    calls = {size: partial(programs[size], *p) for size, p in problems.items()}
    seconds, rows = race(calls, rounds=15), []
    for size, problem in problems.items():
        memory = programs[size].memory_analysis().temp_size_in_bytes / 1e6
        worst, ratio = error(*problem, calls[size]().x).max(), seconds[size] / min(seconds.values())
        rows.append(
            (size, f"{1e3 * seconds[size]:.1f}", f"{ratio:.1f}", f"{memory:.1f}", f"{worst:.0e}")
        )
    return rows


def batches() -> None:
    problems = {count: batch("monotone", 32, count) for count in (512, 5120, 51200)}
    rows = _checked(problems, jax.vmap(px.solve_lcp), lcp_error)
    show("Monotone batches, n = 32", ("batch", "ms", "ratio", "working MB", "error"), rows)


def tridiagonal() -> None:
    def problem(n: int) -> tuple[Any, Any]:
        side = -jnp.ones(n - 1)
        return px.Tridiagonal(side, jnp.full(n, 2.1), side), jnp.sin(jnp.arange(n) / 20) + 0.3

    def error(M: Any, q: Any, x: Any) -> Any:
        s = np.convolve(x, [-1, 2.1, -1], "same") + q
        return abs(np.minimum(4.1 * x, s)) / abs(q).max()

    rows = _checked({n: problem(n) for n in (10_000, 100_000)}, px.solve_lcp, error)
    show("Tridiagonal", ("n", "ms", "ratio", "working MB", "error"), rows)


def gradients() -> None:
    problem = batch("spd", 32, 512)

    def with_gradient(solve: Any) -> Any:
        loss = jax.value_and_grad(lambda M, q: jnp.sum(solve(M, q) ** 2), (0, 1))
        return partial(jax.jit(jax.vmap(loss)), *problem)

    calls = {
        "perpax, solve only": partial(jax.jit(jax.vmap(px.solve_lcp)), *problem),
        "perpax": with_gradient(lambda M, q: px.solve_lcp(M, q).x),
        "qpax": with_gradient(partial(peers.by_qpax, differentiable=True)),
    }
    M, q = map(np.asarray, problem)
    x = np.asarray(calls["perpax, solve only"]().x)
    free = x > 0  # the exact gradient in q comes from the block of M on these
    block = np.where(free[:, :, None] & free[:, None, :], M, np.eye(32))
    exact = -np.linalg.solve(block, 2 * x[..., None])[..., 0]
    errors = {"perpax, solve only": lcp_error(M, q, x).max()}
    for name in ("perpax", "qpax"):
        errors[name] = np.median(abs(calls[name]()[1][1] - exact).max(1) / abs(exact).max(1))
    seconds = race(calls, rounds=15)
    base = seconds["perpax, solve only"]
    rows = [
        (k, f"{1e3 * t:.1f}", f"{t / base:.2f}", f"{errors[k]:.0e}") for k, t in seconds.items()
    ]
    show(
        "Value and gradient in M and q, 512 spd problems, n = 32",
        ("", "ms", "ratio", "error"),
        rows,
    )


def sparse() -> None:
    rows = []
    for name, wind in (("obstacle", 0.0), ("convection–diffusion", 100.0)):
        M, q = px.problems.obstacle(300, wind)
        calls = {"perpax": lambda M=M, q=q: px.solve_lcp(M, q).x}
        if not wind:
            # PIQP's tolerances are absolute, and this is the loosest that passes the check.
            scaled, zero = q / abs(q).max(), np.zeros(len(q))
            calls["PIQP"] = lambda M=M, q=q, scaled=scaled, zero=zero: (
                abs(q).max() * peers.by_piqp(M, scaled, 1e-7, lower=zero)[0]
            )
        for solver, call in list(calls.items()) * 2:
            x, seconds = timed(call)
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
            rows.append(
                (name, solver, f"{seconds:.1f}", f"{lcp_error(M, q, x):.0e}", f"{peak:.2f}")
            )
    show("90,000 unknowns", ("problem", "solver", "seconds", "error", "peak GB so far"), rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (sparse, tridiagonal, gradients, batches)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().only:
        parts[name]()
