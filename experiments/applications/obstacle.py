"""A membrane pulled over a hemisphere: one large sparse LCP, and its derivative."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq

import perpax as px
from experiments.common import RESULTS, figure, save


def run(side: int = 300, folder: Path = RESULTS) -> float:
    """Returns the largest distance from the exact solution, which is radial."""
    t = np.linspace(-2, 2, side + 2)
    r = np.hypot(*np.meshgrid(t, t))
    obstacle = np.where(r < 1, np.sqrt(abs(1 - r * r)), -1.0)
    edge = brentq(lambda a: a * a * (1 - np.log(a / 2)) - 1, 0.1, 1)  # where contact ends
    outside = -(edge**2) * np.log(np.maximum(r, edge) / 2) / np.sqrt(1 - edge**2)
    exact = np.where(r < edge, obstacle, outside)

    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    rim = exact.copy()
    rim[1:-1, 1:-1] = 0
    pull = rim[:-2, 1:-1] + rim[2:, 1:-1] + rim[1:-1, :-2] + rim[1:-1, 2:]
    floor = obstacle[1:-1, 1:-1]

    def membrane(lift: Any) -> Any:
        M = sp.kronsum(line, line)
        return px.solve_lcp(M, -pull.ravel(), lower=floor.ravel() + lift).x.reshape(side, side)

    height, rise = jax.jvp(membrane, (0.0,), (1.0,))
    # It rises with the obstacle where it touches, and is harmonic elsewhere.
    padded = np.pad(rise, 1)
    bend = 4 * rise - padded[2:, 1:-1] - padded[:-2, 1:-1] - padded[1:-1, 2:] - padded[1:-1, :-2]
    np.testing.assert_allclose(np.where(height == floor, rise - 1, bend), 0, atol=1e-8)

    left, middle, right = figure(3)
    left.figure.colorbar(left.contourf(t[1:-1], t[1:-1], height, 20), label="height")
    middle.figure.colorbar(
        middle.contourf(t[1:-1], t[1:-1], rise, 20, cmap="magma"), label="rise for a unit of lift"
    )
    middle.set(aspect=1, xlabel="x", ylabel="y", title="Derivative in the obstacle's height")
    left.contour(t[1:-1], t[1:-1], height == floor, [0.5], colors="red")
    left.set(aspect=1, xlabel="x", ylabel="y", title="Height, with the edge of contact in red")
    right.fill_between(t, -0.1, obstacle[side // 2], color="lightgrey", label="obstacle")
    right.plot(t[1:-1], height[side // 2 - 1], label="membrane")
    right.plot(t[:: side // 20 + 1], exact[side // 2, :: side // 20 + 1], "k.", label="exact")
    right.set(ylim=(-0.1, 1.1), xlabel="x", ylabel="height", title="Cross-section at y = 0")
    right.legend()
    save(left, "obstacle", folder)
    return float(abs(height - exact[1:-1, 1:-1]).max())


if __name__ == "__main__":
    print(f"largest distance from the exact solution: {run():.1e}")
