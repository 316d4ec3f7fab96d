"""What a sweep costs. Each measurement has its own process, for its peak memory and devices."""

from __future__ import annotations

import json
import os
import resource
import subprocess
import sys
import time
from typing import Any

import jax
import numpy as np

import perpax as px
from experiments.common import show

GRID = {"theta": np.linspace(0.05, 0.5, 10), "gamma": np.linspace(0.3, 0.9, 10)}
CASES = {  # matrices, devices, cores, whether to loop in Python
    "100,000 solves": (1000, 1, None, False),
    "a million solves": (10_000, 1, None, False),
    "a million, on one core": (10_000, 1, 1, False),
    "a million, on two devices": (10_000, 2, None, False),
    "100,000, Python loop over a jitted solve": (1000, 1, None, True),
}


def solve(key: Any, theta: Any, gamma: Any) -> px.Solution:
    M, q = px.problems.random_sufficient(key, 10)
    return px.solve_lcp(M, q, method=px.WideNeighborhood(theta=theta, gamma=gamma))


def measure(count: int, loop: bool) -> dict[str, float]:
    """Compilation is included."""
    keys, start = jax.random.split(jax.random.key(0), count), time.perf_counter()
    if loop:
        one = jax.jit(solve)
        points = [(t, g) for t in GRID["theta"] for g in GRID["gamma"]]
        solved = np.mean([bool(one(key, *point).status == 0) for key in keys for point in points])
    else:
        solved = px.sweep(solve, keys, GRID).values.success.mean()
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {"seconds": round(seconds, 1), "peak GB": round(peak / 1e6, 2), "solved": float(solved)}


def in_a_process(count: int, devices: int, cores: int | None, loop: bool) -> dict[str, float]:
    pinned = [] if cores is None else ["taskset", "-c", f"0-{cores - 1}"]
    command = [*pinned, sys.executable, "-m", __spec__.name, str(count), str(int(loop))]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
    return json.loads(subprocess.check_output(command, env=environment))


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(json.dumps(measure(int(sys.argv[1]), bool(int(sys.argv[2])))))
    else:
        rows = [(name, *in_a_process(*case).values()) for name, case in CASES.items()]
        show("WideNeighborhood, n = 10, 10 × 10 grid", ("", "seconds", "peak GB", "solved"), rows)
