"""The result of every solver call."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from perpax._arrays.ops import Array, is_traced, record, to_numpy
from perpax._core.status import ADVICE, Status


class Trace(NamedTuple):
    """Entry k describes the point after iteration k + 1. Entries after the last are NaN."""

    gap: Array
    residual: Array
    step_length: Array


@record
class Solution:
    """A pytree whose fields all start with the batch axes.

    Attributes:
        x: The solution or, after a failure, the best finite point seen.
        s: Mx + q. For a VI, F(x) + Aᵀy + A_eqᵀy_eq: the multipliers of the bounds.
        y: The multipliers of Ax ≤ b. Empty if there are none.
        y_eq: The multipliers of A_eq x = b_eq. Empty if there are none.
        status: A `Status` code.
        iterations: Newton steps and pivots, in all stages together.
        residual: The error that was compared with `tol`.
        certificate: The vector behind a negative verdict, otherwise zero.
        kappa: The largest local κ seen. Zero for methods that do not measure it.
        trace: A `Trace` if one was asked for, otherwise None.
    """

    x: Array
    s: Array
    y: Array
    y_eq: Array
    status: Array
    iterations: Array
    residual: Array
    certificate: Array
    kappa: Array
    trace: Trace | None

    @property
    def success(self) -> Array:
        return self.status == int(Status.SOLVED)

    def __repr__(self) -> str:
        fields = (self.x, self.status, self.iterations, self.residual)
        if is_traced(fields) or not all(hasattr(field, "device") for field in fields):
            return f"Solution(x={self.x}, status={self.status}, ...)"
        x, status, iterations, residual = map(to_numpy, fields)
        if status.dtype.kind != "i":  # a tangent, or the result of a tree map
            return f"Solution(x={x}, ...)"
        codes, counts = np.unique(status, return_counts=True)
        found = {Status(code): count for code, count in zip(codes, counts, strict=True)}
        if status.ndim == 0:
            verdict = Status(int(status)).name
            lines = [
                f"{verdict} after {iterations} iterations, residual {residual:.1e}",
                "x = " + np.array2string(x, precision=6, threshold=12, prefix="x = "),
            ]
        else:
            tally = ", ".join(f"{count} {code.name}" for code, count in found.items())
            lines = [f"{status.size} problems of size {x.shape[-1]}, batch {status.shape}: {tally}"]
            if (solved := status == Status.SOLVED).any():
                lines.append(
                    f"solved: median {np.median(iterations[solved]):g} iterations, "
                    f"most {iterations[solved].max()}, worst residual {residual[solved].max():.1e}"
                )
        return "\n".join(lines + [f"{c.name}: {ADVICE[c]}" for c in found if c in ADVICE])
