"""Loading the native code, where it was built."""

from __future__ import annotations

import ctypes
import functools
import os
from importlib.util import find_spec

import jax


@functools.cache
def unavailable() -> str:
    """Load the kernel. Returns why it cannot be used, or "" if it can."""
    if os.environ.get("PERPAX_KERNEL", "").lower() in {"0", "off", "false", "no"}:
        return "turned off by PERPAX_KERNEL"
    try:
        library = _library()
        library.perpax_use_lapack(*_lapack_addresses())
        jax.devices("cpu")  # registration is deferred, and cannot fail here, until a client exists
        for name in ("multiply", "factor", "substitute", "solve"):
            handler = jax.ffi.pycapsule(getattr(library, f"perpax_{name}"))
            jax.ffi.register_ffi_target(f"perpax_{name}", handler, platform="cpu")
    except (OSError, AttributeError, KeyError, RuntimeError) as error:
        return f"not loaded: {error}"
    return ""


def instruction_set() -> str:
    return "AVX2" if _library().perpax_uses_avx2() else "baseline"


def _library() -> ctypes.CDLL:
    spec = find_spec("perpax._native._compiled")
    if spec is None or spec.origin is None:
        raise OSError("it was not built; install again with a C++17 compiler")
    return ctypes.CDLL(spec.origin)


def _lapack_addresses() -> list[ctypes.c_void_p]:
    """SciPy's LAPACK routines, so that the kernel links against nothing."""
    from scipy.linalg import cython_lapack

    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    names = [kind + routine for kind in "sd" for routine in ("getrf", "getrs", "potrf", "potrs")]
    capsules = [cython_lapack.__pyx_capi__[name] for name in names]
    if not all(b"int *" in name_of(capsule) for capsule in capsules):
        raise OSError("SciPy's LAPACK does not use 32-bit integers")
    return [ctypes.c_void_p(address_of(capsule, name_of(capsule))) for capsule in capsules]
