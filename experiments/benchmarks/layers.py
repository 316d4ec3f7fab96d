"""Forward and backward through a batch of QPs on PyTorch, against qpth.

qpth asks for a NumPy that is too old for JAX, so install `cvxpy`, and then `qpth` with
`--no-deps`.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import torch
from qpth.qp import QPFunction

import perpax as px
from experiments.benchmarks import workloads
from experiments.benchmarks.timing import race
from experiments.common import show


def by_qpth(most: int, *problem: Any) -> Any:
    none = problem[1].new_zeros(0)
    return QPFunction(verbose=-1, maxIter=most, check_Q_spd=False)(*problem, none, none)


def gradients(layer: Any, problem: Any) -> list[Any]:
    tensors = [torch.tensor(a, requires_grad=True) for a in problem]
    return [a.numpy() for a in torch.autograd.grad(layer(*tensors).sin().sum(), tensors)]


def main() -> None:
    rows = []
    for n in (10, 50):
        problem = workloads.strictly_convex_qps(n, 128)
        ours = partial(gradients, lambda *qp: px.solve_qp(*qp).x, problem)
        found, step = ours(), np.random.default_rng(0).standard_normal(problem[1].shape)
        ends = (
            px.solve_qp(problem[0], problem[1] + h * step, *problem[2:]).x for h in (1e-7, -1e-7)
        )
        differences = np.subtract(*map(np.sin, ends)).sum(axis=1) / 2e-7
        assert np.allclose((found[1] * step).sum(axis=1), differences, atol=1e-5)
        for most in range(6, 21):  # qpth gets the fewest iterations that give 95% of the gradients
            theirs = partial(gradients, partial(by_qpth, most), problem)
            misses = [
                abs(a - b).reshape(128, -1).max(1) for a, b in zip(found, theirs(), strict=True)
            ]
            if (agree := np.mean(np.max(misses, axis=0) < 1e-4)) >= 0.95:
                break
        seconds, peer = race({"perpax": ours, "qpth": theirs}).values()
        rows.append((n, f"{1e3 * seconds:.1f}", f"{peer / seconds:.1f}×", most, f"{agree:.0%}"))
    header = ("n", "perpax ms", "against qpth", "its iterations", "gradients that agree")
    show("128 QPs with 2n inequalities", header, rows)


if __name__ == "__main__":
    main()
