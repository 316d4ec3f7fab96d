"""Solve a few thousand random sufficient LCPs, and check the answers."""

from __future__ import annotations

import argparse
import time

import jax
import numpy as np

import perpax as px
from perpax._cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-n",
        "--n",
        type=options.positive,
        default=20,
        help="unknowns in each problem (default: 20)",
    )
    parser.add_argument(
        "--count", type=options.positive, default=4096, help="how many problems (default: 4096)"
    )
    options.add_seed(parser)


def run(arguments: argparse.Namespace) -> int:
    jax.config.update("jax_enable_x64", True)
    n, count = arguments.n, arguments.count
    if count * n * n > px.io.MAX_ENTRIES:
        raise ValueError(f"count x n x n must be at most {px.io.MAX_ENTRIES:,}")
    keys = jax.random.split(jax.random.key(arguments.seed), count)
    M, q = jax.jit(jax.vmap(lambda key: px.problems.random_sufficient(key, n)))(keys)

    start = time.perf_counter()
    solve = jax.jit(jax.vmap(px.solve_lcp)).lower(M, q).compile()
    compiling = time.perf_counter() - start
    jax.block_until_ready(solve(M, q))
    start = time.perf_counter()
    solution = jax.block_until_ready(solve(M, q))
    seconds = time.perf_counter() - start

    M, q, x = map(np.asarray, (M, q, solution.x))
    size = abs(M).sum(axis=2).max(axis=1, keepdims=True)
    residual = np.minimum(size * x, np.einsum("bij,bj->bi", M, x) + q)
    errors = abs(residual).max(axis=1) / abs(q).max(axis=1)
    print(f"Random sufficient LCPs on {jax.default_backend()}")
    print(solution)
    print(
        f"error, recomputed from M and q: median {np.median(errors):.1e}, worst {errors.max():.1e}"
    )
    print(
        f"throughput: {count / seconds:,.0f} problems a second, after {compiling:.1f} s to compile"
    )
    return 0 if solution.success.all() else 1
