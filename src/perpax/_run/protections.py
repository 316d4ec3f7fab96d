"""The settings that every solver runs under, whatever the caller has chosen for their own code."""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import array_api_compat
import jax
import numpy as np

from perpax._arrays.kinds import Array
from perpax._arrays.ops import is_jax

F = TypeVar("F", bound=Callable[..., Any])


@contextlib.contextmanager
def protected(like: Array) -> Iterator[None]:
    """A context for work on arrays of the library of `like`.

    Matrix products have full precision, type promotion follows the standard rules, and a
    floating-point error gives a status and not a warning.
    """
    if is_jax(like):
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            yield
    elif array_api_compat.is_torch_array(like):
        autocast_off = sys.modules["torch"].autocast(like.device.type, enabled=False)
        with autocast_off, np.errstate(all="ignore"):
            yield
    else:
        with np.errstate(all="ignore"):
            yield


def not_compiled_by_torch(solver: F) -> F:
    """`torch.compile` cannot trace a solver, so this tells it to call the solver uncompiled."""
    modules, uncompiled = sys.modules, list[Callable[..., Any]]()

    @functools.wraps(solver)
    def either(*arguments: Any, **options: Any) -> Any:
        if "torch._dynamo" not in modules:
            return solver(*arguments, **options)
        if not uncompiled:
            uncompiled.append(modules["torch"].compiler.disable(solver))
        return uncompiled[0](*arguments, **options)

    return cast(F, either)
