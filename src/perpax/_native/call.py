"""Calling a native routine, from JAX or from NumPy. The other side is `bindings/call.h`."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import jax
import numpy as np

from perpax._arrays.kinds import Array
from perpax._arrays.ops import is_jax
from perpax._machine import most_threads
from perpax._native import library


class Routine(IntEnum):
    STAGE = 0
    DENSE = 1
    SPARSE = 2


def call_routine(
    routine: Routine,
    settings: tuple[int, ...],
    inputs: Sequence[Array | None],
    results: Sequence[tuple[tuple[int, ...], Any]],
) -> Sequence[Array]:
    """The outputs, whose shapes and dtypes `results` gives. An input that is absent is None."""
    present = [a for a in inputs if a is not None]
    if any(map(is_jax, present)):
        kinds = [jax.ShapeDtypeStruct(*result) for result in results]
        handler: Any = jax.ffi.ffi_call("perpax_call", kinds)
        return handler(
            *present,
            routine=np.int64(routine),
            settings=np.array(settings, np.int64),
            given=np.int64(sum(1 << i for i, a in enumerate(inputs) if a is not None)),
        )
    arrays = tuple(None if a is None else row_major(a) for a in inputs)
    outputs = tuple(np.empty(*result) for result in results)
    fault = library.compiled().call(routine, most_threads(), settings, arrays, outputs)
    if isinstance(fault, str):
        raise ValueError(fault)
    return outputs


def row_major(a: Array) -> Array:
    """The array itself if native code can read it, and otherwise a copy that it can."""
    return a if a.flags.c_contiguous and a.flags.aligned else np.array(a, order="C")
