"""Time small QPs in batches, single solves, and compiling, checking every answer."""

from __future__ import annotations

import argparse
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from quantecon.optimize import lcp_lemke

import perpax as px
from experiments.benchmarks import peers, workloads
from experiments.benchmarks.timing import race, timed
from experiments.common import lcp_error, show

FIRST_CALLS: dict[str, Callable[..., Any]] = {
    "perpax LCP": lambda P, q, G, h: px.solve_lcp(P, q).x,
    "qpax LCP": lambda P, q, G, h: peers.by_qpax(P, q),
    "perpax QP": lambda P, q, G, h: px.solve_avi(P, q, A=G, b=h, lower=-np.inf).x,
    "qpax QP": peers.qp_by_qpax,
    "perpax VI": lambda P, q, G, h: px.solve_vi(lambda x: P @ x + q + x**3, q).x,
}


def qps() -> None:
    rows = []
    for n, count in ((4, 4096), (12, 1024), (40, 128)):
        problem = workloads.strictly_convex_qps(n, count)
        on_device = jax.device_put(problem)
        calls = {
            name: partial(jax.jit(jax.vmap(FIRST_CALLS[name])), *on_device)
            for name in ("perpax QP", "qpax QP")
        } | {"DAQP": partial(peers.qps_by_daqp, *problem)}
        for most in range(10, 31):  # qpax gets the fewest iterations that reach our accuracy
            qpax = jax.jit(jax.vmap(partial(peers.qp_by_qpax, most=most)))
            calls["qpax QP"] = partial(qpax, *on_device)
            if abs(qpax(*on_device) - calls["DAQP"]()).max() <= 1e-5:
                break
        answers = [np.asarray(call()) for call in calls.values()]
        wrong = [int((~(abs(x - answers[2]).max(axis=1) <= 1e-5)).sum()) for x in answers[:2]]
        ours, qpax, daqp = race(calls).values()
        rows.append(
            (n, f"{1e6 * ours / count:.2f}", f"{daqp / ours:.1f}×", f"{qpax / ours:.0f}×", *wrong)
        )
    show(
        "Strictly convex QPs with 2n inequalities",
        ("n", "µs", "DAQP", "qpax", "perpax differs from DAQP", "qpax does"),
        rows,
    )


def one_at_a_time(M: Any, q: Any) -> dict[str, float]:
    """Microseconds a solve, in a Python loop over different problems, and in a `scan`."""
    pairs, on_device = list(zip(M, q, strict=True)), jax.device_put((M, q))
    device_pairs = jax.device_put(pairs)
    scan = jax.jit(lambda *both: jax.lax.map(lambda p: px.solve_lcp(*p).x, both))

    def loop(solve: Callable[..., Any], pairs: list[Any]) -> list[Any]:
        return [solve(*pair) for pair in pairs]

    def waiting(function: Callable[..., Any]) -> Callable[..., Any]:
        compiled = jax.jit(function)
        return lambda M, q: compiled(M, q).block_until_ready()

    calls = {
        "Lemke": partial(loop, lambda M, q: lcp_lemke(M, q).z, pairs),
        "NumPy": partial(loop, lambda M, q: px.solve_lcp(M, q).x, pairs),
        "scan": partial(scan, *on_device),
        "jit": partial(loop, waiting(lambda M, q: px.solve_lcp(M, q).x), device_pairs),
        "linalg.solve": partial(loop, waiting(jnp.linalg.solve), device_pairs),
    }
    for name in ("NumPy", "scan", "jit"):
        assert lcp_error(M, q, np.array(calls[name]())).max() <= 1e-6, name
    calls["Lemke"](), calls["linalg.solve"]()
    # The results are dropped inside the timed call, where waiting for a list of them would count.
    seconds = race({name: lambda call=call: call()[-1] for name, call in calls.items()})
    return {name: 1e6 * time / len(q) for name, time in seconds.items()}


def singles() -> None:
    counts = {8: 2000, 32: 1000, 128: 200}  # enough that starting the scan does not count
    times = {n: one_at_a_time(*workloads.random_batch("monotone", n, k)) for n, k in counts.items()}
    rows = [(n, *(f"{t:.1f}" for t in row.values())) for n, row in times.items()]
    show("One monotone problem at a time, in µs", ("n", *times[8]), rows)


def real_singles(folder: Path) -> None:
    ratios = {}
    for name, (M, q) in workloads.real_problems(folder).items():
        M = np.ascontiguousarray(M)
        assert lcp_error(M, q, px.solve_lcp(M, q).x) <= 1e-6, name
        if lcp_error(M, q, lcp_lemke(M, q).z) <= 1e-6:
            calls = [lambda f=f, M=M, q=q: f(M, q) and None for f in (px.solve_lcp, lcp_lemke)]
            ours, theirs = race(dict(enumerate(calls)), rounds=1).values()
            ratios[name] = theirs / ours
    mean, losses = (
        np.exp(np.log([*ratios.values()]).mean()),
        {k: r for k, r in ratios.items() if r < 1},
    )
    print(
        f"\n{len(ratios)} real problems, one at a time from NumPy: geometric mean {mean:.2f}× Lemke"
    )
    print("slower than Lemke:", ", ".join(f"{k} {r:.2f}×" for k, r in losses.items()) or "none")


def first_calls() -> None:
    """Each in a fresh process, so that nothing has been traced or compiled before."""
    command = [sys.executable, "-m", __spec__.name, "--first-call"]
    seconds = {
        name: median(float(subprocess.check_output([*command, name])) for _ in range(3))
        for name in FIRST_CALLS
    }
    show(
        "The first jitted call, n = 12",
        ("solver", "seconds"),
        [(k, f"{t:.2f}") for k, t in seconds.items()],
    )


def main() -> None:
    parts = {"qps": qps, "singles": singles, "compiling": first_calls}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="with lcp/ inside")
    parser.add_argument("--parts", nargs="*", choices=parts, default=list(parts))
    parser.add_argument("--first-call", choices=FIRST_CALLS, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.first_call:
        problem = jax.device_put([a[0] for a in workloads.strictly_convex_qps(12, 1)])
        jax.jit(jnp.sin)(1.0)
        return print(timed(partial(jax.jit(FIRST_CALLS[arguments.first_call]), *problem))[1])
    for part in arguments.parts:
        parts[part]()
    if arguments.folder:
        real_singles(arguments.folder)


if __name__ == "__main__":
    main()
