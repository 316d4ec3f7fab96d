"""A function among a method's fields that closes over traced values, such as a swept parameter.

The method's steps are traced long after the call that made it, and by then those tracers are no
longer valid. So the function is traced at once, for each shape of argument that a method may pass.
The values that it closes over become arrays of the request.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from perpax._arrays.kinds import Array
from perpax._arrays.ops import is_traced, record, static
from perpax._core.field import Field
from perpax._jaxprs.tracing import Program, trace


@record
class Closure(Field):
    """The traced function. It works on a batch of one problem only."""

    programs: tuple[tuple[tuple[int, ...], Program], ...] = static()
    dtype: Any = static()

    def __call__(self, t: Array) -> Array:
        t = jnp.asarray(t, self.dtype)
        if (program := dict(self.programs).get(t.shape)) is None:
            raise TypeError(
                "a function field that closes over a traced value takes one argument: a number, "
                f"a number for each problem, or a vector for each. It cannot take shape {t.shape}"
            )
        return program(t, *(a[0] for a in self.arrays))


def closure_of(function: Callable[..., Any], n: int, dtype: Any) -> Closure | None:
    """The function as a `Closure`, or None if it closes over nothing that is traced."""
    arrays: list[Array] = []
    programs = []
    for shape in dict.fromkeys([(), (1, 1), (1, n)]):
        with contextlib.suppress(TypeError, ValueError, LookupError, AttributeError):
            programs.append((shape, trace(function, jax.ShapeDtypeStruct(shape, dtype), arrays)[0]))
    if not is_traced(arrays):
        return None
    return Closure(tuple(arrays), programs[0][1], None, tuple(programs), jnp.dtype(dtype))
