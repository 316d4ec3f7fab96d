"""Dense matrices through the compiled kernel (kernel.cc), where it was built and loads."""

from __future__ import annotations

import ctypes
import functools
import os
from importlib.util import find_spec
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from perpax._backend.arrays import Array, record
from perpax._backend.control import take_leaf
from perpax._backend.dense import Dense
from perpax._backend.matrix import Solver

_VECTOR_BYTES = 32
# Measured crossovers with LAPACK: for a batch that fills the lanes, and for one that does not.
LANES_UP_TO = 384
_IDLE_LANES_UP_TO = 64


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
    spec = find_spec("perpax._backend._kernel")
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


def _call(name: str, result: Any, *arrays: Array, **flags: Any) -> Any:
    call: Any = jax.ffi.ffi_call(f"perpax_{name}", result)
    return call(*arrays, **flags)


def _like(a: Array) -> Any:
    return jax.ShapeDtypeStruct(a.shape, a.dtype)


def _lanes(d: Array) -> int:
    """How many problems share a vector register. One means LAPACK."""
    (batch, n), lanes = d.shape, _VECTOR_BYTES // d.dtype.itemsize
    return int(lanes) if n <= (LANES_UP_TO if 2 * batch > lanes else _IDLE_LANES_UP_TO) else 1


@record
class KernelDense(Dense):
    """Problem b uses `values[index[b]]`, so selecting problems copies no matrix."""

    index: Array

    cheap_blocks = True

    @classmethod
    def of(cls, values: Array) -> Self:
        return cls(values, jnp.arange(len(values), dtype=jnp.int32))

    @property
    def array(self) -> Array:
        return take_leaf(self.values, self.index)

    def take(self, rows: Array) -> Self:
        return type(self)(self.values, take_leaf(self.index, rows))

    def diagonal(self) -> Array:
        n = self.values.shape[-1]
        flat = self.values.reshape(-1, n * n)
        return take_leaf(jax.lax.slice_in_dim(flat, 0, None, n + 1, axis=1), self.index)

    def times(
        self, x: Array, live: Array, *, transposed: bool = False, absolute: bool = False
    ) -> Array:
        return self._multiply(x, jnp.zeros(0, x.dtype), live, transposed, absolute)

    def affine(self, x: Array, q: Array, live: Array) -> Array:
        return self._multiply(x, q, live, False, False)

    def _multiply(self, x: Array, q: Array, live: Array, transposed: bool, absolute: bool) -> Array:
        flags = {"transposed": np.bool_(transposed), "absolute": np.bool_(absolute)}
        return _call("multiply", _like(x), self.values, self.index, live, x, q, **flags)

    def factor(self, d: Array, keep: Array, live: Array) -> Solver:
        (batch, n), lanes = d.shape, _lanes(d)
        groups = -(-batch // lanes)
        shapes = (
            jax.ShapeDtypeStruct((groups, n * (n + 1), lanes), d.dtype),
            jax.ShapeDtypeStruct((groups, lanes, 2 * n + 2), jnp.int32),
        )
        lu, order = _call("factor", shapes, self.values, self.index, live, d, keep)
        return lambda rhs: _call("substitute", _like(rhs), lu, order, live, rhs)

    def solve(self, d: Array, keep: Array, live: Array, rhs: Array) -> Array:
        return self.solve_affine(d, keep, live, rhs, jnp.zeros(0, rhs.dtype))[0]

    def solve_affine(
        self, d: Array, keep: Array, live: Array, rhs: Array, q: Array
    ) -> tuple[Array, Array]:
        arrays = (self.values, self.index, live, d, keep, rhs, q)
        x, s = _call("solve", (_like(rhs), _like(q)), *arrays, lanes=np.int64(_lanes(d)))
        return x, s
