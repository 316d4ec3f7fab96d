"""What a solve has established."""

from __future__ import annotations

from enum import IntEnum
from typing import Any


class Status(IntEnum):
    """The verdict on one problem. It compares with arrays: `solution.status == Status.SOLVED`.

    Attributes:
        SOLVED: x is finite, within its bounds, and meets `tol` on the caller's data.
        INFEASIBLE: No point is feasible, and `certificate` proves it.
        UNBOUNDED: An affine VI or a QP is feasible but has no solution, as `certificate` proves.
        NOT_P0: `certificate` shows that M has a negative principal minor.
        NOT_SUFFICIENT: `certificate` shows that M is not sufficient.
        KAPPA_EXCEEDED: `certificate` has a local κ above the method's `kappa_max`.
        MAX_ITER: The limit on iterations was reached. Nothing is established.
        STALLED: The method could make no more progress. Nothing is established.
        INVALID_INPUT: The data or a parameter cannot be used. Printing the solution says why.
    """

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
        """Let `Status(solution.status)` work.

        From Python 3.13 on, an enum does not look up an array by itself.
        """
        scalar = getattr(value, "shape", None) == ()
        return next((status for status in cls if scalar and value == int(status)), None)


RUNNING = -1  # the status of a problem inside the loop; no caller sees it


class Fault(IntEnum):
    """Why the input is invalid.

    With `INVALID_INPUT`, `certificate` has one of these codes in each row at fault.
    """

    MATRIX = 1
    VECTOR = 2
    BOUND = 3
    CROSSED = 4
    WEIGHT = 5
    X0 = 6
    S0 = 7
    UNDEFINED = 8
    PARAMETER = 9
    START = 10
    EQUATION = 11
    PAIR = 12
    FRICTION = 13
    COMPLIANCE = 14
