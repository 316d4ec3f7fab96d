"""What a solve has established."""

from __future__ import annotations

from enum import IntEnum
from typing import Any


class Status(IntEnum):
    """The verdict on one problem. It compares with arrays: `solution.status == Status.SOLVED`."""

    SOLVED = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    NOT_P0 = 3
    NOT_SUFFICIENT = 4
    KAPPA_EXCEEDED = 5
    MAX_ITER = 6
    STALLED = 7
    INVALID_INPUT = 8

    @classmethod
    def _missing_(cls, value: Any) -> Status | None:
        """Let `Status(solution.status)` work: from Python 3.13, an enum looks up no arrays."""
        scalar = getattr(value, "shape", None) == ()
        return next((status for status in cls if scalar and value == int(status)), None)


RUNNING = -1  # never leaves the loop

ADVICE = {
    Status.INFEASIBLE: "no point satisfies the constraints; `certificate` proves it",
    Status.UNBOUNDED: "there is no solution: `certificate` is a ray along which F keeps pushing",
    Status.NOT_P0: "`certificate` shows that M is not P0; try method=Auto()",
    Status.NOT_SUFFICIENT: "`certificate` shows that M is not sufficient; try method=Auto()",
    Status.KAPPA_EXCEEDED: "`certificate` has a local kappa above kappa_max; raise kappa_max",
    Status.MAX_ITER: "x is the best point seen; raise max_iter or loosen tol",
    Status.STALLED: "x is the best point seen; try float64, another x0, a looser tol, or Auto() "
    "on a dense matrix",
    Status.INVALID_INPUT: "look for NaN or inf in the data, lower > upper, w < 0, a start where "
    "the method or F is undefined, or a parameter out of range",
}
