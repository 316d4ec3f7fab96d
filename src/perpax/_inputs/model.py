"""Turning the caller's F, and its Jacobian or sparsity pattern if given, into a `Field`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import array_api_compat
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from perpax._arrays.kinds import Array
from perpax._arrays.ops import by_precision, is_jax, is_traced, is_vmapped, pseudo_random, to_numpy
from perpax._core.data import Data
from perpax._core.field import Field
from perpax._inputs.constraints import with_constraints
from perpax._inputs.jacobian import by_colours, by_differences, found_pattern, given_pattern
from perpax._inputs.reader import Reader, as_array, is_sparse
from perpax._jaxprs.tracing import trace
from perpax._linalg.dense import Dense
from perpax._linalg.matrix import Matrix
from perpax._linalg.sparse import Sparse
from perpax._machine import memory

_DENSE_COPIES = 8  # how many n × n matrices a solve holds at once
_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Model(NamedTuple):
    """F(x, *args) and its Jacobian, for one vector x."""

    F: Callable[..., Any]
    jac: Callable[..., Any] | None
    differences: bool
    sparsity: Any
    args: tuple[Any, ...]

    @property
    def has_jacobian(self) -> bool:
        return self.jac is not None or self.differences

    def read(self, reader: Reader, x0: Array, upper: Array | None) -> tuple[Matrix, Field]:
        """A zero matrix of the Jacobian's kind, and the field.

        A sparse Jacobian makes `reader` sparse too.
        """
        n = x0.shape[-1]
        reader.sparse |= self.sparsity is not None
        if self.sparsity is None and self.jac is None:
            _require_room(n, x0)
        field = (self._on_jax if is_jax(x0) else self._on_host)(reader, x0, upper)
        if reader.sparse:
            return reader.rectangular("M", sp.coo_array((n, n))), field
        return Dense(reader.zeros(n, n)), field

    def _why_untraceable(self) -> str:
        text = (
            "JAX cannot trace F. Write it with jax.numpy, and jnp.where in place of `if`; or "
            'pass NumPy arrays and jac="differences"; or pass `jac` and NumPy arrays'
        )
        labelled = next((a for a in jax.tree.leaves(self.args) if hasattr(a, "iloc")), None)
        if labelled is None:
            return text
        kind = type(labelled).__name__
        return f"`args` holds a pandas {kind}, which may need .to_numpy(). {text}"

    def _value(self, reader: Reader, x: Array) -> Array:
        return _shaped("F", reader.array("F", self.F(x, *self.args)), x, 1)

    def _given_jacobian(self, x: Array) -> Any:
        assert self.jac is not None
        return self.jac(x, *self.args)

    def _matrix(self, reader: Reader, x: Array, J: Any) -> Any:
        reader.sparse |= is_sparse(J)
        if not isinstance(J, Sparse):
            J = reader.rectangular(
                "jac", _shaped("jac", J if is_sparse(J) else as_array("jac", J), x, 2)
            )
        return J

    def _on_host(self, reader: Reader, x0: Array, upper: Array | None) -> Field:
        if self.sparsity is True:
            raise ValueError('with jac="differences", give the pattern itself as `sparsity`')
        pattern = None if self.sparsity is None else given_pattern(self.sparsity, x0.shape[-1])
        # Tensors that `torch.func` has wrapped become arrays of the field, so that a `vmap` can
        # batch them.
        leaves, structure = jax.tree.flatten(self.args)
        wrapped = {i: a for i, a in enumerate(leaves) if is_traced(a)}

        def given(arrays: tuple[Array, ...]) -> Model:
            if not arrays:
                return self
            replaced = dict(enumerate(leaves)) | dict(zip(wrapped, arrays, strict=True))
            return self._replace(args=jax.tree.unflatten(structure, replaced.values()))

        def value(x: Array, *arrays: Array) -> Array:
            return _copy(given(arrays)._value(reader, x))

        def jacobian(x: Array, *arrays: Array) -> Any:
            if self.jac is None:
                J = by_differences(lambda x: value(x, *arrays), upper, pattern)(x)
            else:
                J = given(arrays)._given_jacobian(x)
            return jax.tree.map(_copy, self._matrix(reader, x, J))

        arrays = tuple(wrapped.values())
        if math.prod(x0.shape[:-1]):  # a first call checks the shapes, and finds a sparse Jacobian
            with np.errstate(all="ignore"):
                first = x0[(0,) * (x0.ndim - 1) + (...,)]
                if is_vmapped(value(first, *arrays)) and not is_vmapped((x0, arrays)):
                    raise TypeError("F closes over a tensor that vmap maps; pass it in `args`")
                jacobian(first, *arrays)
        if not array_api_compat.is_torch_array(x0):
            return Field(arrays, value, jacobian)
        from perpax._core.torch_field import TorchField

        return TorchField(arrays, value, jacobian, set())

    def _on_jax(self, reader: Reader, x0: Array, upper: Array | None) -> Field:
        x, arrays = jax.ShapeDtypeStruct(x0.shape[-1:], x0.dtype), list[Array]()
        try:
            program, _ = trace(partial(self._value, reader), x, arrays)
        except (*_UNTRACEABLE, TypeError) as error:
            if not isinstance(error, _UNTRACEABLE) and "item assignment" not in str(error):
                raise
            raise TypeError(self._why_untraceable()) from error
        arrays_of_F, pattern = list(arrays), None
        jac: Any = None if self.jac is None else self._given_jacobian

        def F(x: Array) -> Array:
            return program(x, *arrays_of_F)

        if self.sparsity is not None:
            pattern = (
                found_pattern(program, arrays_of_F, x)
                if self.sparsity is True
                else given_pattern(self.sparsity, x.shape[0])
            )
        if self.differences:
            jac = by_differences(F, upper, pattern)
        elif pattern is not None:
            jac = by_colours(F, pattern)
            if self.sparsity is not True:
                _require_complete(jac, F, x0, arrays_of_F)
        elif jac is None and (program.has_rules or reader.sparse):
            # Trace the Jacobian now, so that it uses the custom rules as they are at this call.
            jac = jax.jacfwd(F)
        if jac is None:
            return Field(tuple(arrays), program, None)
        jacobian, _ = trace(lambda x: self._matrix(reader, x, jac(x)), x, arrays)
        return Field(tuple(arrays), program, jacobian)


def _copy(a: Array) -> Array:
    """A copy, in any array library.

    The caller's function may return the same buffer at each call.
    """
    return 1 * a


def _shaped(name: str, value: Any, x: Array, axes: int) -> Any:
    if tuple(value.shape) != (expected := tuple(x.shape) * axes):
        raise ValueError(
            f"{name} must return shape {expected} for x of shape {tuple(x.shape)}, "
            f"not {tuple(value.shape)}"
        )
    return value


def _require_room(n: int, like: Array) -> None:
    needed = _DENSE_COPIES * n * n * by_precision(like, 8, 4)
    if needed > memory():
        raise ValueError(
            f"a dense Jacobian of {n:,} unknowns needs about {needed / 1e9:,.0f} GB, of "
            f"{memory() / 1e9:,.0f} GB. Pass sparsity=True, or a `jac` that returns a sparse matrix"
        )


def _require_complete(
    jac: Callable[[Array], Sparse], F: Callable[[Array], Array], x0: Array, arrays: Any
) -> None:
    """Raise an error if the Jacobian has entries outside the pattern.

    Under a transformation this cannot be tested, and the solve fails instead.
    """
    if is_traced((x0, arrays)) or not x0.size:
        return
    x = x0.reshape(-1, x0.shape[-1])[0]
    x = x + 0.01 * (abs(x) + 1) * pseudo_random(x[None], 1)[0]
    values, slope = jac(x).values, jax.jvp(F, (x,), (jnp.ones_like(x),))[1]
    if not is_traced(values) and jnp.isfinite(slope).all() and jnp.isnan(values).any():
        raise ValueError("the Jacobian of F has entries outside `sparsity`; try sparsity=True")


def read_model(reader: Reader, model: Model, x0: Any, sets: dict[str, Any]) -> tuple[Data, Array]:
    """The problem with its bounds and constraints, and its start."""
    start = reader.array("x0", x0)
    if start.ndim == 0:
        raise ValueError("x0 must have shape (..., n), not ()")
    n = start.shape[-1]
    zero, field = model.read(reader, start, reader.bounds(sets["lower"], sets["upper"], n)[1])
    data = with_constraints(reader, zero, reader.zeros(n), sets)
    return replace(data, field=field, may_fix=_may_fix(data)), start


def _may_fix(data: Data) -> bool:
    if data.lower is None:
        return False
    return is_traced((data.lower, data.upper)) or bool(
        np.any(to_numpy(data.lower) == to_numpy(data.upper))
    )
