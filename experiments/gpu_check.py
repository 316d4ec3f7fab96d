"""Compile each dense solver for an A100 and an H100, with no GPU, and hold it to a budget.

Nothing runs. The counts are of what the compiled program would launch, and of the loops and
branches inside a loop, at each of which the device waits for the host.
"""

from __future__ import annotations

import argparse
import os
import re
import sys
import time
from collections import Counter
from typing import Any

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import numpy as np
import qpax
from jax.experimental import topologies

import perpax as px
from experiments.common import show

BATCH, N = 1024, 24
CARDS = {"A100": (8, 108, 164), "H100": (9, 132, 228)}  # generation, cores, KiB shared on a core


def by(method: px.Method) -> Any:
    return lambda M, q: px.solve_lcp(M, q, method=method).x


def by_qpax(M: Any, q: Any) -> Any:
    return qpax.solve_qp(M, q, M[:0], q[:0], -np.eye(N), 0 * q)[0]


# Each with its budget of kernels in all, and of waits inside loops.
PROGRAMS = {
    "Auto": (by(px.Auto()), 285, 18),
    "Mehrotra": (by(px.Mehrotra()), 130, 5),
    "PredictorCorrector": (by(px.PredictorCorrector()), 168, 7),
    "KernelWeighted": (by(px.KernelWeighted()), 75, 2),
    "FullNewton": (by(px.FullNewton()), 90, 3),
    "WideNeighborhood": (by(px.WideNeighborhood()), 101, 4),
    "CompositeNewton": (by(px.CompositeNewton()), 88, 3),
    "solve_contact": (lambda W, q: px.solve_contact(W, q, 0.5).x, 140, 1),
    "gradient": (jax.grad(lambda M, q: px.solve_lcp(M, q).x.sum(), 1), 385, 18),
    "qpax": (by_qpax, np.inf, np.inf),
}


def imagined(card: str) -> Any:
    """A device that XLA knows only from NVIDIA's published limits."""
    generation, cores, shared = CARDS[card]
    limits = {
        "core_count": cores,
        "fpus_per_core": 64 * (generation - 7),
        "clock_rate_ghz": 1.5,
        "memory_bandwidth": 2 * 10**12,
        "device_memory_size": 79 * 2**30,
        "l2_cache_size": 40 * 2**20,
        "shared_memory_per_core": 1024 * shared,
        "shared_memory_per_block_optin": 1024 * (shared - 1),
        "shared_memory_per_block": 1024 * 48,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "threads_per_core_limit": 2048,
        **{f"registers_per_{unit}_limit": 2**16 for unit in ("core", "block")},
        **{f"block_dim_limit_{a}": 2 ** (31 if a == "x" else 16) - 1 for a in "xyz"},
        "cuda_compute_capability": f"{{ major: {generation} }}",
    }
    description = {
        "gpu_device_info": "{" + " ".join(f"{k}: {v}" for k, v in limits.items()) + "}",
        "platform_name": '"CUDA"',
        "device_description_str": f'"{card}"',
        "dnn_version_info": "{ major: 9 minor: 10 }",
        "runtime_version": "{ major: 12 minor: 9 }",
    }
    text = " ".join(f"{key}: {value}" for key, value in description.items())
    found = topologies.get_topology_desc(platform="cuda", target_config=text, topology="1x1x1")
    return jax.sharding.make_single_device_sharding(found.devices[0])


def counts(program: str) -> Counter[str]:
    blocks = dict(re.findall(r"(?ms)^(?:ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", program))

    def visit(name: str, in_loop: bool) -> Counter[str]:
        found: Counter[str] = Counter()
        for line in blocks[name].splitlines():
            found["kernels"] += bool(re.search(r" (fusion|custom-call|sort|copy)\(", line))
            found["callbacks"] += "python" in line and "callback" in line
            if kind := re.search(r" (while|conditional|call)\((?:.*?)\), (.*)", line):
                waits = kind[1] != "call" and "known_trip_count" not in line
                found["waits"] += waits and in_loop
                for inner in set(re.findall(r"%[\w.-]+", kind[2])) & blocks.keys():
                    found += visit(inner, in_loop or kind[1] == "while")
        return found

    return visit(re.findall(r"ENTRY (%\S+)", program)[0], False)


def main(cards: list[str]) -> int:
    rows, over = [], []
    for card in cards:
        place = imagined(card)
        shapes = [
            jax.ShapeDtypeStruct(s, float, sharding=place) for s in ((BATCH, N, N), (BATCH, N))
        ]
        for name, (function, kernels, waits) in PROGRAMS.items():
            start = time.process_time()
            found = counts(jax.jit(jax.vmap(function)).lower(*shapes).compile().as_text())
            seconds = f"{time.process_time() - start:.1f}"
            rows.append((card, name, found["kernels"], found["waits"], seconds))
            if not 0 < found["kernels"] <= kernels or found["waits"] > waits or found["callbacks"]:
                over.append(f"{name} on {card}")
    header = ("", "", "kernels", "waits in loops", "CPU s to compile")
    show(f"Compiled, never run: {BATCH} problems, n = {N}", header, rows)
    print(f"\nover budget: {', '.join(over)}" if over else "\nall within budget")
    return bool(over)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--card", choices=CARDS, action="append")
    sys.exit(main(parser.parse_args().card or list(CARDS)))
