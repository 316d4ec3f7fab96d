"""Handing a batch to the interpreter, from inside a JAX program."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from perpax._arrays.control import is_unit
from perpax._arrays.kinds import Array
from perpax._arrays.ops import traced_for
from perpax._interpreter.assembly import FRAME, Unsupported, encoded
from perpax._interpreter.translation import Translation
from perpax._linalg.lanes import LaneDense

D = TypeVar("D")
R = TypeVar("R")

_LANES_UP_TO = 2**21  # entries of a frame, which in lanes are 64 MB
_log = logging.getLogger("perpax")


def in_lanes(
    work: Callable[[D], R],
    data: D,
    shape: tuple[int, ...],
    alone_up_to: int = 0,
    chosen: Array | None = None,
) -> R | None:
    """`work` for each problem of a batch of `shape`, or None if the interpreter cannot run it.

    So few problems as `alone_up_to` are each run by itself, with vectors along their own entries.
    With `chosen`, as `solve_remaining` takes it, only those problems are run. The leading
    arrays of `data` are then the results so far, and the other problems keep them.
    """
    leaves, structure = jax.tree.flatten(data)
    depth = len(shape)

    def one(*leaves: Array) -> R:
        given = jax.tree.unflatten(structure, leaves)
        return work(
            jax.tree.map(lambda a: LaneDense(a.values) if is_unit(a) else a, given, is_leaf=is_unit)
        )

    kinds = [jax.ShapeDtypeStruct((1, *a.shape[depth:]), a.dtype) for a in leaves]
    with traced_for("lanes"):
        program, results = jax.make_jaxpr(one, return_shape=True)(*kinds)
    dtype = next(a.dtype for a in leaves if jax.numpy.issubdtype(a.dtype, np.floating))
    try:
        attributes = _translated(program, dtype)
    except Unsupported as lack:
        _log.info("XLA compiles this solve, as the native interpreter does not take %s", lack)
        return None

    outputs = [jax.ShapeDtypeStruct(shape + a.shape[1:], a.dtype) for a in program.out_avals]
    kept = {} if chosen is None else {i: i for i in range(len(outputs))}
    call: Any = jax.ffi.ffi_call("perpax_program", outputs, input_output_aliases=kept)
    values = call(
        *leaves,
        *([] if chosen is None else [chosen]),
        **attributes,
        depth=np.int64(depth),
        alone_up_to=np.int64(2**62 if attributes["header"][FRAME] > _LANES_UP_TO else alone_up_to),
        wide=np.bool_(dtype == np.float64),
        chooses=np.bool_(chosen is not None),
    )
    found: R = jax.tree.unflatten(jax.tree.structure(results), values)
    return found


def _translated(program: Any, dtype: Any) -> dict[str, Any]:
    if program.effects:
        raise Unsupported("side effects")
    if any(a.dtype not in (dtype, np.int32, bool) for a in program.out_avals):
        raise Unsupported("the type of a result")
    if any(a.dtype not in (dtype, np.int32, np.int64, bool) for a in program.in_avals):
        raise Unsupported("the type of an argument")
    translation = Translation(dtype)
    out = translation.out
    inputs = [out.variable(a.shape, translation.kind(a)) for a in program.in_avals]
    return encoded(out, inputs, list(map(out.contiguous, translation.run(program, inputs))))
