"""Turning what the caller passed into arrays of one library and dtype, or a clear error."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import array_api_compat
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from perpax._arrays.kinds import Array
from perpax._arrays.ops import (
    device,
    is_differentiated,
    is_jax,
    is_traced,
    namespace,
    to_numpy,
    where,
)
from perpax._linalg.dense import Dense
from perpax._linalg.matrix import Matrix
from perpax._linalg.sparse import Sparse
from perpax._linalg.tridiagonal import Bands, Tridiagonal
from perpax._machine import warn
from perpax._run.devices import sharded_alike

# A smaller array of zeros is sent from the host, which saves compiling a program to make it.
_WORTH_COMPILING = 2**16


def is_sparse(a: Any) -> bool:
    """Whether `a` is a sparse matrix of SciPy or of JAX."""
    return bool(sp.issparse(a)) or type(a).__module__.startswith("jax.experimental.sparse")


def unlabelled(a: Any) -> Any:
    """A pandas Series or DataFrame as NumPy. Anything else stays as it is."""
    if not hasattr(a, "iloc"):
        return a
    values = a.to_numpy()
    # Columns of pandas' nullable types give objects, unless a float is asked for.
    kinds = {getattr(dtype, "kind", "O") for dtype in (a.dtypes if a.ndim > 1 else [a.dtype])}
    is_numeric = values.dtype == object and kinds <= set("biuf")
    return a.to_numpy(float, na_value=math.nan) if is_numeric else values


def as_array(name: str, value: Any) -> Array:
    """An array of the library and dtype that `value` already has, or else NumPy's."""
    value = unlabelled(value)
    if hasattr(value, "dtype") and not isinstance(value, np.generic | np.matrix):
        return value
    try:
        return (jnp if is_traced(value) else np).asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None


def _arrays_in(value: Any) -> list[Any]:
    return [leaf for leaf in map(unlabelled, jax.tree.leaves(value)) if hasattr(leaf, "dtype")]


def require_same_order(data: Mapping[str, Any]) -> None:
    """Entries are matched by position, which would be wrong if their labels say otherwise."""
    seen: dict[frozenset[Any], tuple[str, Any]] = {}
    for name, value in data.items():
        for labels in value.axes if hasattr(value, "iloc") else ():
            other, first = seen.setdefault(frozenset(labels), (name, labels))
            if len(first) == len(labels) and not first.equals(labels):
                raise ValueError(f"{name} has the labels of {other} in another order; reindex it")


def _has_float64(xp: Any, place: Any) -> bool:
    try:
        xp.zeros(0, dtype=xp.float64, device=place)
    except (TypeError, ValueError, RuntimeError):
        return False
    return True


def _bits(a: Any) -> int:
    """The floating-point width of `a`, or 0 if it has no say in the dtype, as integers and weak
    types do not.
    """
    if getattr(a, "weak_type", False) or isinstance(a, np.generic) or tuple(a.shape) == (0,):
        return 0
    name = str(a.dtype)
    return 0 if "float" not in name else 64 if name.endswith(("64", "128")) else 32


class Reader:
    """Chooses the array library and dtype from all the arguments, then converts each one."""

    def __init__(
        self,
        data: Mapping[str, Any],
        others: Any = (),
        use_jax: bool = False,
        names: Mapping[str, str] | None = None,
    ) -> None:
        self.names = names or {}
        self.sparse = any(is_sparse(data.get(name)) for name in ("M", "A", "A_eq"))
        data = {self.called(name): value for name, value in data.items()}
        named = [(name, a) for name, value in data.items() for a in _arrays_in(value)]
        arrays = [a for _, a in named]
        require_same_order(data)
        foreign = [
            a
            for a in arrays + _arrays_in(others)
            if not (isinstance(a, np.ndarray | np.generic) or sp.issparse(a))
        ]
        self.xp: Any = jnp if use_jax else namespace(foreign[0]) if foreign else np
        if use_jax and foreign and not any(map(is_jax, foreign)):
            raise TypeError("this call runs on JAX, so its arrays must be JAX's or NumPy's")
        if any(namespace(a) is not self.xp for a in foreign):
            raise TypeError("the arguments come from different array libraries; use one")
        if self.sparse and self.xp is not np and self.xp is not jnp:
            raise TypeError("sparse matrices run on NumPy and JAX only")
        self.device = device(foreign[0]) if foreign else None
        bits = max(map(_bits, arrays), default=0)
        if self.xp is jnp and not jax.config.read("jax_enable_x64"):
            if wide := [name for name, a in named if _bits(a) == 64]:
                warn(
                    f"{wide[0]} is float64 but JAX is in 32-bit mode, so it is cut to float32. "
                    'Call jax.config.update("jax_enable_x64", True) to keep its precision.'
                )
            bits = 32
        elif foreign and self.xp is not jnp and not _has_float64(self.xp, self.device):
            bits = 32
        self.dtype = self.xp.float32 if bits == 32 else self.xp.float64

    def called(self, name: str) -> str:
        """The caller's name for an argument of `solve_avi`."""
        return self.names.get(name, name)

    def array(self, name: str, value: Any) -> Array:
        if is_sparse(value):
            value = value.toarray() if sp.issparse(value) else value.todense()
        elif np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries")
        value = as_array(name, value)
        _require_real(name, value)
        if self.xp is jnp or self.xp is np:
            return self.xp.asarray(value, dtype=self.dtype)
        if isinstance(value, np.ndarray):  # narrowed on the host, as the device may have no float64
            host = np.array(value, np.float32 if self.dtype == self.xp.float32 else np.float64)
            return self.xp.asarray(host, device=self.device)
        return self.xp.astype(array_api_compat.to_device(value, self.device), self.dtype)

    def vector(self, name: str, value: Any, n: int, scalar: bool = True) -> Array:
        """An array of shape (..., n). One number stands for n equal ones if `scalar`."""
        a = self.array(name, value)
        if a.ndim == 0 and scalar:
            return self.xp.broadcast_to(a, (n,))
        if a.ndim == 0 or a.shape[-1] != n:
            hint = "; a column needs .ravel()" if tuple(a.shape) == (n, 1) else ""
            raise ValueError(f"{name} must have shape (..., {n}), not {tuple(a.shape)}{hint}")
        return a

    def optional(self, name: str, value: Any, n: int) -> Array | None:
        return None if value is None else self.vector(name, value, n)

    def bounds(self, lower: Any, upper: Any, n: int) -> tuple[Array | None, Array | None]:
        """Both bounds, or None twice for 0 ≤ x. None stands for no bound."""
        lower, upper = without_none(lower, -math.inf), without_none(upper, math.inf)
        plain = _all_equal(lower, 0) and _all_equal(upper, math.inf)
        if plain and type(lower) in (int, float) and type(upper) is float:
            return None, None  # return before making any array, which JAX would compile
        box = (
            self.vector(self.called("lower"), lower, n),
            self.vector(self.called("upper"), upper, n),
        )
        return (None, None) if plain and box[0].ndim == box[1].ndim == 1 else box

    def stacked(self, parts: Sequence[Array], problem_axes: int, names: str) -> Array:
        """Concatenate vectors, or the rows of matrices, whose batch axes broadcast."""
        if len(parts) == 1:
            return parts[0]
        try:
            batch = np.broadcast_shapes(*(tuple(a.shape[:-problem_axes]) for a in parts))
        except ValueError:
            raise ValueError(f"the batch axes of {names} do not broadcast") from None
        parts = [self.xp.broadcast_to(a, batch + tuple(a.shape[-problem_axes:])) for a in parts]
        if self.xp is jnp:
            parts = sharded_alike(parts)
        return self.xp.concat(parts, axis=-problem_axes)

    def zeros(self, *shape: int) -> Array:
        if self.xp is jnp and math.prod(shape) <= _WORTH_COMPILING:
            return jax.device_put(np.zeros(shape, self.dtype))
        return self.xp.zeros(shape, dtype=self.dtype, device=self.device)

    def rectangular(self, name: str, value: Any) -> Any:
        """A dense array of shape (..., rows, columns) or, if any matrix is sparse, a `Sparse`."""
        if is_sparse(value):
            _require_real(name, value)
            if not sp.issparse(value):
                return self._from_jax_sparse(name, value)
        elif self.sparse and not is_traced(value):
            value = to_numpy(as_array(name, value))
            _require_real(name, value)
        else:
            value = self.array(name, value)
        if value.ndim < 2 or (self.sparse and value.ndim > 2 and self.xp is np):
            raise ValueError(f"{name} must be a matrix, not of shape {tuple(value.shape)}")
        if not self.sparse:
            return value
        if is_traced(value) or value.ndim > 2:
            rows, columns = np.indices(value.shape[-2:], np.int32).reshape(2, -1)
            values = self.array(name, value).reshape(*value.shape[:-2], len(rows))
            matrix = Sparse(values, rows, columns, value.shape[-2:])
        else:
            matrix = Sparse.from_scipy(value, self.dtype)
        return jax.tree.map(self.xp.asarray, matrix)

    def _from_jax_sparse(self, name: str, M: Any) -> Sparse:
        M = M.to_bcoo() if hasattr(M, "to_bcoo") else M
        if not hasattr(M, "n_sparse") or M.n_sparse != 2 or M.n_dense:
            raise ValueError(f"{name} must be a BCOO or BCSR with two sparse axes, the last ones")
        shape = M.shape[-2:]
        rows, columns = (M.indices[..., axis].astype(np.int32) for axis in (0, 1))
        rows, columns = (
            where(i < 0, i + size, i) for i, size in zip((rows, columns), shape, strict=True)
        )
        # JAX pads these matrices with positions past the end, which count for nothing.
        real = (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
        values = jnp.broadcast_to(self.array(name, M.data), (*M.shape[:-2], M.nse))
        values, rows, columns = (where(real, a, 0) for a in (values, rows, columns))
        return Sparse(values, rows, columns, shape)

    def matrix(self, M: Any) -> tuple[Matrix, int]:
        """M and its size."""
        if isinstance(M, Tridiagonal):
            return self._bands(M)
        M = self.rectangular(name := self.called("M"), M)
        if M.shape[-1] != M.shape[-2]:
            raise ValueError(f"{name} must be square, not of shape {tuple(M.shape)}")
        return M if self.sparse else Dense(M), M.shape[-1]

    def _bands(self, M: Tridiagonal) -> tuple[Matrix, int]:
        if self.xp is not np and self.xp is not jnp:
            raise TypeError("Tridiagonal runs on JAX and NumPy only")
        diagonal = self.array("M.diagonal", M.diagonal)
        if diagonal.ndim == 0:
            raise ValueError("M.diagonal must have shape (..., n), not ()")
        n = diagonal.shape[-1]
        lower = self.vector("M.lower", M.lower, max(n - 1, 0))
        return Bands(lower, diagonal, self.vector("M.upper", M.upper, max(n - 1, 0))), n


def without_none(bound: Any, absent: float) -> Any:
    """None is no bound, alone or as an entry of a list."""
    if bound is None:
        return absent
    if isinstance(bound, np.ndarray) and bound.dtype == object:
        bound = bound.tolist()
    is_nested = isinstance(bound, list | tuple)
    return [without_none(entry, absent) for entry in bound] if is_nested else bound


def _require_real(name: str, a: Any) -> None:
    if "complex" in str(a.dtype):
        raise TypeError(f"{name} is complex; complementarity needs real numbers")
    if getattr(a.dtype, "kind", "f") in "OSUMm":
        raise TypeError(f"{name} must hold real numbers, not {a.dtype}")


def _all_equal(value: Any, number: float) -> bool:
    return not is_differentiated(value) and bool(np.all(to_numpy(unlabelled(value)) == number))
