"""Hands the thresholds of the first stage and of the error test to the C++ that shares them.

Each is defined once, in the Python file that explains it. `_native/first_stage/constants.h` lists
those that the C++ asks for.
"""

from __future__ import annotations

import re

import numpy as np

from perpax._auto import first_stage, start
from perpax._auto.certificates import proof
from perpax._auto.pivoting import block_steps, covering, enumeration, first_basis, lemke, rays
from perpax._core import accuracy, checks, loop, rows

_MODULES = (accuracy, checks, loop, rows, first_stage, start, proof)
_PIVOTING_MODULES = (block_steps, covering, enumeration, first_basis, lemke, rays)


def look_up(native_name: str) -> tuple[float, ...]:
    """The numbers of `_LEAST_PIVOT` or `LEAST_PIVOT`, given the name kLeastPivot."""
    private = re.sub("(?=[A-Z])", "_", native_name[1:]).upper()
    for module in _MODULES + _PIVOTING_MODULES:
        for name in (private, private[1:]):
            if hasattr(module, name):
                return tuple(np.ravel(getattr(module, name)).tolist())
    raise AttributeError(f"native code asks for {native_name}, which is not defined")
