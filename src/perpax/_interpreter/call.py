"""Handing a batch to the interpreter, from inside a JAX program."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, TypeVar

import jax
import numpy as np

from perpax._arrays.control import selects_its_rows
from perpax._arrays.kinds import Array
from perpax._arrays.ops import traced_for
from perpax._interpreter import rules  # noqa: F401  importing them fills the table
from perpax._interpreter.assembly import Unsupported
from perpax._interpreter.encoding import Encoded, encoded
from perpax._interpreter.matrix import LaneDense
from perpax._interpreter.translation import Translation
from perpax._jaxprs.walk import with_original_lines

D = TypeVar("D")
R = TypeVar("R")

# a larger frame, which in the widest lanes would take over 64 MB, is not run in lanes
_LANES_UP_TO = 2**20
_ALWAYS = 2**62
_DECLINED = "XLA compiles this solve, as the native interpreter does not take %s%s"
# The tests set this, so that an exception in the translator fails them and does not fall back to
# XLA.
RAISES_ERRORS = False
_log = logging.getLogger("perpax")


def in_lanes(
    work: Callable[[D], R],
    data: D,
    shape: tuple[int, ...],
    alone_up_to: int = 0,
    chosen: Array | None = None,
) -> R | None:
    """Apply `work` to each problem of a batch of `shape`. Returns None if the interpreter cannot
    run it.

    A batch of at most `alone_up_to` problems is run one problem at a time, with SIMD along its
    vectors.

    If `chosen` is given, in the form that `solve_remaining` takes, only those problems are run. The
    leading arrays of `data` must then be the results so far, which the other problems keep.
    """
    leaves, structure = jax.tree.flatten(data)
    depth = len(shape)

    def one(*leaves: Array) -> R:
        given = jax.tree.unflatten(structure, leaves)
        return work(
            jax.tree.map(
                lambda a: LaneDense(a.values) if selects_its_rows(a) else a,
                given,
                is_leaf=selects_its_rows,
            )
        )

    dtype = next(a.dtype for a in leaves if jax.numpy.issubdtype(a.dtype, np.floating))
    shared = [math.prod(a.shape[:depth]) == 1 < math.prod(shape) for a in leaves]
    lines = with_original_lines() if _log.isEnabledFor(logging.INFO) else nullcontext()
    try:
        with traced_for("lanes"), lines:
            kinds = [jax.ShapeDtypeStruct((1, *a.shape[depth:]), a.dtype) for a in leaves]
            program, results = jax.make_jaxpr(one, return_shape=True)(*kinds)
            attributes, frame_length = _translated(program, dtype, shared)
    except Unsupported as lack:
        _log.info(_DECLINED, lack, f", at {lack.line}" if lack.line else "")
        return None
    except Exception as error:  # if the caller's code is at fault, tracing it for XLA raises again
        if RAISES_ERRORS:
            raise
        _log.info(_DECLINED, f"a function on which it raised {error!r}", "")
        return None

    outputs = [
        jax.ShapeDtypeStruct(shape + a.shape[1:], _as_stored(a.dtype, dtype))
        for a in program.out_avals
    ]
    kept = {} if chosen is None else {i: i for i in range(len(outputs))}
    call: Any = jax.ffi.ffi_call("perpax_program", outputs, input_output_aliases=kept)
    values = call(
        *(a.astype(_as_stored(a.dtype, dtype)) for a in leaves),
        *([] if chosen is None else [chosen]),
        **attributes,
        depth=np.int64(depth),
        alone_up_to=np.int64(_ALWAYS if frame_length > _LANES_UP_TO else alone_up_to),
        wide=np.bool_(dtype == np.float64),
        chooses=np.bool_(chosen is not None),
    )
    values = [a.astype(aval.dtype) for a, aval in zip(values, program.out_avals, strict=True)]
    found: R = jax.tree.unflatten(jax.tree.structure(results), values)
    return found


def _as_stored(dtype: Any, floats: Any) -> Any:
    """The dtype in which an array is passed.

    Native code takes booleans, int32, and numbers as wide as a lane.
    """
    if dtype in (np.bool_, np.int32):
        return dtype
    return floats if dtype.kind == "f" else np.dtype(f"i{floats.itemsize}")


def _translated(program: Any, dtype: Any, shared: Sequence[bool]) -> Encoded:
    if program.effects:
        raise Unsupported("side effects, such as printing")
    to = Translation(dtype)
    for aval in (*program.in_avals, *program.out_avals):
        if to.kind_of(aval) and aval.dtype.itemsize > dtype.itemsize:
            raise Unsupported(f"an array of {aval.dtype} in a solve in {dtype}")
    inputs = list(map(to.variable, program.in_avals))
    inputs = [to.out.shared(a, k) if shared[k] else a for k, a in enumerate(inputs)]
    return encoded(to.out, inputs, list(map(to.out.contiguous, to.run(program, inputs))))
