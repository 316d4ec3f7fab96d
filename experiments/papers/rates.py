"""The rates of convergence of APF+ and of the composite Newton method."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

import perpax as px
from experiments.common import show


def last_residuals(method: px.Method) -> Any:
    """The paper's measure in the last four iterations on lcp01, down to rounding."""
    found = px.solve_lcp(*px.problems.lcp01(), x0=1, s0=1, method=method, tol=1e-13, trace=True)
    return found.trace.residual[: int(found.iterations)][-4:]


def report(folder: Path) -> None:
    rows = [
        (
            kind.__name__,
            superlinear,
            np.array2string(last_residuals(kind(superlinear=superlinear)), precision=1),
        )
        for kind in (px.WideNeighborhood, px.CompositeNewton)
        for superlinear in (False, True)
    ]
    show("The last iterations on lcp01", ("method", "superlinear", "residuals"), rows)
