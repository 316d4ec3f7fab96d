"""A function among a method's fields that closes over traced values, such as a swept number.

A method is traced long after the call that made it, when such values are gone. So the function is
traced at once, for each shape that a method has, and what it closes over travels with the data.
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
    """It stands for the function in a batch of one problem."""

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
    """None if the function closes over nothing that is traced, and so can stay as it is."""
    arrays: list[Array] = []
    programs = []
    for shape in dict.fromkeys([(), (1, 1), (1, n)]):
        with contextlib.suppress(TypeError, ValueError, LookupError, AttributeError):
            programs.append((shape, trace(function, jax.ShapeDtypeStruct(shape, dtype), arrays)[0]))
    if not is_traced(arrays):
        return None
    return Closure(tuple(arrays), programs[0][1], None, tuple(programs), jnp.dtype(dtype))
