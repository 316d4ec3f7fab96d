"""Check answers and speed on this machine's device, and print a report."""

from __future__ import annotations

import argparse
import platform
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import perpax as px
from perpax._cli import info, options

_SIZE = 24
_ALLOWED = {"float64": 1e-6, "float32": 1e-2}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--count", type=options.positive, default=1024, help="problems of a kind (default: 1024)"
    )


def _cases(count: int) -> dict[str, tuple[Callable[..., Any], Any, Any, Any]]:
    """Each is a function, its two arguments and its right value, from a planted solution."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((count, _SIZE, _SIZE))
    M = A @ A.mT / _SIZE + np.eye(_SIZE)
    inside = rng.random((count, _SIZE)) < 0.5
    x, s = (rng.uniform(0.5, 2, inside.shape) * mask for mask in (inside, ~inside))
    q = s - np.einsum("bij,bj->bi", M, x)
    block = np.where(inside[:, None] & inside[..., None], M, np.eye(_SIZE))
    slope = -np.linalg.solve(block, 1.0 * inside[..., None])[..., 0]
    rows = -np.eye(_SIZE, dtype=int)

    def by(method: px.Method) -> Callable[..., Any]:
        return lambda M, q: px.solve_lcp(M, q, method=method, stop="error").x

    return {
        "LCP": (by(px.Auto()), M, q, x),
        "Mehrotra": (by(px.Mehrotra()), M, q, x),
        "QP": (lambda M, q: px.solve_qp(M, q, rows, jnp.zeros_like(q)).x, M, q, x),
        "nonlinear": (
            lambda M, q: px.solve_vi(lambda z: M @ z + z**3 + q, jnp.zeros_like(q)).x,
            M,
            q - x**3,
            x,
        ),
        "gradient": (jax.grad(lambda M, q: px.solve_lcp(M, q).x.sum(), 1), M, q, slope),
    }


def run(arguments: argparse.Namespace) -> int:
    jax.config.update("jax_enable_x64", True)
    info.run(arguments)
    print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}")
    print(f"\n{arguments.count} problems of each kind, with n = {_SIZE}")
    print(f"{'':20}{'error':>9}{'first call, s':>15}{'µs a problem':>14}")
    failures = 0
    for dtype, allowed in _ALLOWED.items():
        for name, (function, M, q, right) in _cases(arguments.count).items():
            solve, seconds = jax.jit(jax.vmap(function)), []
            data = jax.device_put((M.astype(dtype), q.astype(dtype)))
            for _ in range(4):
                start = time.perf_counter()
                found = np.asarray(solve(*data))
                seconds.append(time.perf_counter() - start)
            error, each = abs(found - right).max(), 1e6 * min(seconds) / arguments.count
            failures += not error <= allowed
            verdict = "" if error <= allowed else "  WRONG"
            print(f"{name:12}{dtype:8}{error:9.0e}{seconds[0]:15.1f}{each:14.1f}{verdict}")
    print(f"\n{failures} wrong" if failures else "\nall right")
    return int(failures > 0)
