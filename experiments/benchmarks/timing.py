"""Timing contenders against each other on a noisy machine."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def race(contenders: Mapping[str, Callable[[], Any]], rounds: int = 7) -> dict[str, float]:
    """Median seconds a call. The contenders take turns, so that noise falls on all alike."""
    samples: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, function in contenders.items():
            if sum(samples[name]) > 4:  # enough of a slow one
                continue
            time.sleep(0.1)  # until the last contender's threads stop spinning
            turn = [timed(function)[1]]
            while sum(turn) < 0.05:
                turn.append(timed(function)[1])
            samples[name].append(statistics.median(turn))
    return {name: statistics.median(times) for name, times in samples.items()}
