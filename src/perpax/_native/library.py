"""Loading the native code, where it was built."""

from __future__ import annotations

import contextlib
import functools
import importlib
import logging
import os
import warnings
from importlib.util import find_spec
from typing import Any

import jax
from scipy.linalg import cython_blas, cython_lapack

from perpax._machine import most_threads

INSTRUCTION_SETS = ("baseline", "AVX2", "AVX-512")
_MODULE = "perpax._native._compiled"
_NOT_BUILT = "not loaded: it was not built; install again with a C++17 compiler"


@functools.cache
def _load() -> tuple[Any, str]:
    if is_turned_off():
        return None, "turned off by PERPAX_KERNEL"
    if find_spec(_MODULE) is None:
        return None, _NOT_BUILT
    try:
        return _module(), ""
    except (ImportError, OSError, AttributeError) as error:
        return None, _give_up(error)


def register_handlers() -> None:
    """Register the native code with XLA on import, as a compiled program that is loaded from a file
    needs it.

    JAX's public function defers the registration until its CPU backend starts, where a failure
    would end the user's program. If the private one fails here, `unavailable` later tries the
    public one, and warns.
    """
    if not is_turned_off():
        with contextlib.suppress(ImportError, OSError, AttributeError, TypeError, RuntimeError):
            register = importlib.import_module("jaxlib._jax").register_custom_call_target
            for name, handler in _module().handlers().items():
                register(f"perpax_{name}", handler, "Host", api_version=1)


def is_turned_off(variable: str = "PERPAX_KERNEL") -> bool:
    return os.environ.get(variable, "").lower() in {"0", "off", "false", "no"}


def _module() -> Any:
    module = importlib.import_module(_MODULE)
    module.use_lapack(cython_lapack.__pyx_capi__ | cython_blas.__pyx_capi__)
    module.limit_threads(most_threads())
    if (name := os.environ.get("PERPAX_INSTRUCTION_SET")) and not module.use_instruction_set(name):
        warnings.warn(
            f"PERPAX_INSTRUCTION_SET is {name!r}, but must be one of {', '.join(INSTRUCTION_SETS)} "
            f"that this processor has. perpax uses {module.instruction_set()}.",
            stacklevel=2,
        )
    # The files that define the constants import this one, so they are imported late.
    module.use_constants(importlib.import_module("perpax._auto.constants").look_up)
    return module


def _give_up(error: Exception) -> str:
    text = f"perpax's native code was built but does not load, so solves are slower: {error}"
    warnings.warn(text, stacklevel=2)
    return f"not loaded: {error}"


def compiled() -> Any:
    """The module, or None. Using it does not start JAX."""
    return _load()[0]


@functools.cache
def mention_absence() -> None:
    """Say once that the native code is missing.

    It is logged, so that a program that turns warnings into errors still runs.
    """
    if _load()[1] == _NOT_BUILT:
        text = "perpax runs without its native code, which is several times as fast on a CPU"
        logging.getLogger("perpax").warning("%s (%s)", text, _NOT_BUILT)


@functools.cache
def unavailable() -> str:
    """Make the native code known to JAX. Returns why it cannot be used, or "" if it can."""
    module, reason = _load()
    if module is None:
        return reason
    try:
        jax.devices("cpu")  # registration is deferred, and cannot fail here, until a client exists
        for name, handler in module.handlers().items():
            jax.ffi.register_ffi_target(f"perpax_{name}", handler, platform="cpu")
    except RuntimeError as error:
        return _give_up(error)
    return ""
