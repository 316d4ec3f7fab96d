"""Count the nonlinear complementarity problems solved: from any start, and in any units."""

from __future__ import annotations

import argparse
import zlib
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from jax.flatten_util import ravel_pytree

import perpax as px
from experiments.benchmarks.mcp_models import PROBLEMS
from experiments.common import show


def built_in() -> dict[str, dict[str, Any]]:
    def flat(problem: px.problems.VI) -> dict[str, Any]:
        x0, tree = ravel_pytree(problem.x0)
        lower = jax.tree.broadcast(problem.lower, problem.x0)
        lower = jax.tree.map(lambda bound, x: bound + 0 * x, lower, problem.x0)
        return {
            "F": lambda x: ravel_pytree(problem.F(tree(x)))[0],
            "starts": [np.array(x0)],
            "lower": np.array(ravel_pytree(lower)[0]),
            "upper": np.full(len(x0), np.inf),
            "jac": None,
        }

    return {name: flat(px.problems.mcp(name)) for name in px.problems.MCP_NAMES}


def trials(name: str, problem: dict[str, Any], seed: int) -> Iterator[tuple[str, Any, Any, Any]]:
    """The kind of each, its start, and the scales of its equations and variables."""
    rng, first = np.random.default_rng(zlib.crc32(name.encode()) + seed), problem["starts"][0]
    lower, upper, one = problem["lower"], problem["upper"], np.ones(len(first))
    starts = np.maximum(1, abs(first)) * 10 ** rng.uniform(-1, 1, (10, len(one)))
    signs, box = rng.choice([-1, 1], starts.shape), np.isfinite(lower) & np.isfinite(upper)
    starts = np.where(np.isinf(lower), starts * signs, starts + np.nan_to_num(lower, neginf=0))
    starts[:, box] = rng.uniform(lower[box], upper[box], (10, box.sum()))
    yield from (("listed starts", x0, one, one) for x0 in problem["starts"])
    yield from (("random starts", x0, one, one) for x0 in starts)
    yield from (("rescaled", first, *10 ** rng.uniform(-3, 3, (2, len(one)))) for _ in range(3))


def outcomes(name: str, problem: dict[str, Any], seed: int) -> Iterator[tuple[str, bool, Any]]:
    """Judged by the natural residual in the original units: 1e-6, or 1e-4 if rescaled."""
    F, lower, upper = jax.jit(problem["F"]), problem["lower"], problem["upper"]
    jac = problem["jac"] or jax.jit(jax.jacfwd(problem["F"]))
    for kind, x0, rows, columns in trials(name, problem, seed):

        def scaled_jacobian(z: Any, r: Any, c: Any) -> Any:
            J = jac(c * z)
            return r[:, None] * (J if sp.issparse(J) else np.asarray(J)) * c

        found = px.solve_vi(
            lambda z, r, c: r * np.asarray(F(c * z)),
            x0 / columns,
            args=(rows, columns),
            jac=scaled_jacobian,
            lower=lower / columns,
            upper=upper / columns,
        )
        x = columns * found.x
        residual = abs(np.clip(np.asarray(F(x)), x - upper, x - lower)).max()
        yield kind, bool(residual <= (1e-4 if kind == "rescaled" else 1e-6)), found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", help="not needed, and ignored")
    parser.add_argument("--seed", type=int, default=0, help="for other starts and scales")
    arguments, results = parser.parse_args(), defaultdict(list)
    for name, problem in PROBLEMS.items():
        for kind, right, found in outcomes(name, problem, arguments.seed):
            results[kind].append((name, right, bool(found.success), int(found.iterations)))
    rows = []
    for kind, outcome in results.items():
        names, right, claimed, iterations = map(np.array, zip(*outcome, strict=True))
        missed = ", ".join(dict.fromkeys(names[~(right & claimed)]))
        counts = len(names), (right & claimed).sum(), (claimed & ~right).sum()
        rows.append((kind, *counts, np.median(iterations), missed))
    show(
        f"{len(PROBLEMS)} problems",
        ("trials", "count", "solved", "false claims", "median iterations", "missed"),
        rows,
    )


if __name__ == "__main__":
    main()
