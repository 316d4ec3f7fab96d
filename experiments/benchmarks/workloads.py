"""The batches that the benchmarks time."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import jax
import numpy as np

import perpax as px

KINDS = (*px.problems.FAMILIES, "ill-conditioned", "skew", "positive")


def batch_size(n: int) -> int:
    """About 4 MB of matrices, within reason."""
    return 1 if n >= 1000 else int(np.clip(2**19 // n**2, 16, 4096))


def random_batch(kind: str, n: int, count: int, seed: int = 0) -> tuple[Any, Any]:
    if kind in px.problems.FAMILIES:
        keys = jax.random.split(jax.random.key(n + seed), count)
        return tuple(map(np.array, jax.vmap(lambda key: px.problems.FAMILIES[kind](key, n))(keys)))
    rng = np.random.default_rng(n + seed)
    S, q = rng.standard_normal((count, n, n)), rng.standard_normal((count, n))
    if kind == "ill-conditioned":  # definite, with condition 1e5
        Q = np.linalg.qr(S)[0]
        return Q * np.logspace(-5, 0, n) @ Q.mT, q
    return (S - S.mT + 0.1 * np.eye(n) if kind == "skew" else abs(S) + np.eye(n)), q


def real_problems(folder: Path) -> dict[str, tuple[Any, Any]]:
    """The public plain LCPs with n from 8 to 300."""
    problems = {path.stem: px.io.read(path) for path in sorted(folder.glob("lcp/*.npz"))}
    chosen = {name: (p["M"], p["q"]) for name, p in problems.items() if 8 <= len(p["q"]) <= 300}
    return dict(sorted(chosen.items(), key=lambda item: len(item[1][1])))


def copies(M: Any, q: Any, count: int, seed: int = 0) -> tuple[Any, Any]:
    """One problem as a batch, by symmetric permutations and scalings by exp(U(−0.2, 0.2))."""
    rng = np.random.default_rng(seed)
    order = rng.permuted(np.tile(np.arange(len(q)), (count, 1)), axis=1)
    d = np.exp(rng.uniform(-0.2, 0.2, order.shape))
    return d[:, :, None] * M[order[:, :, None], order[:, None, :]] * d[:, None, :], d * q[order]


def strictly_convex_qps(n: int, count: int) -> tuple[Any, ...]:
    """P, q, G and h, with 2n inequalities around a feasible point."""
    rng = np.random.default_rng(n)
    B, G = rng.standard_normal((count, n, n)), rng.standard_normal((count, 2 * n, n))
    h = (G @ rng.standard_normal((count, n, 1)))[..., 0] + rng.random((count, 2 * n))
    return B @ B.mT / n + 0.1 * np.eye(n), rng.standard_normal((count, n)), G, h
