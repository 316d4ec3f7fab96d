"""Array API helpers for batches.

A vector has shape (batch, n) and a per-problem number has shape (batch, 1), so that formulas
such as `x + alpha * dx` need no indexing. What the whole batch shares may have batch = 1.
"""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
import math
import sys
from collections.abc import Iterator
from typing import Any, Literal, TypeAlias, TypeVar, dataclass_transform

import array_api_compat
import jax
import jax.numpy as jnp
import numpy as np

from perpax._arrays.kinds import Array, Mask, PerProblem, Vector

Purpose: TypeAlias = Literal["xla", "lanes", "derivatives"]
T = TypeVar("T")

_namespaces: dict[type, Any] = {np.ndarray: np}
_purpose = contextvars.ContextVar("purpose", default="xla")


def namespace(a: Array) -> Any:
    """The array library that `a` belongs to."""
    kind = type(a)
    if kind not in _namespaces:
        _namespaces[kind] = jnp if is_jax(a) else array_api_compat.array_namespace(a)
    return _namespaces[kind]


def is_jax(a: object) -> bool:
    return isinstance(a, jax.Array | jax.core.Tracer)


def is_traced_for(purpose: Purpose, a: object) -> bool:
    return is_jax(a) and _purpose.get() == purpose


@contextlib.contextmanager
def traced_for(purpose: Purpose) -> Iterator[None]:
    """Say what the program that is being traced is for.

    A few operations are written differently for XLA, for the native interpreter ("lanes") and for
    automatic differentiation. They ask `is_traced_for` which form to use.
    """
    token = _purpose.set(purpose)
    try:
        yield
    finally:
        _purpose.reset(token)


def is_traced(tree: object) -> bool:
    """Whether any leaf is a tracer of JAX or is wrapped by `torch.func`, so that its value cannot
    be read.
    """
    torch = sys.modules.get("torch")
    return any(
        isinstance(leaf, jax.core.Tracer)
        or (
            torch
            and torch.is_tensor(leaf)
            and torch._C._functorch.is_functorch_wrapped_tensor(leaf)
        )
        for leaf in jax.tree.leaves(tree)
    )


def is_vmapped(tree: object) -> bool:
    """Whether `torch.func.vmap` maps some of its tensors."""
    torch = sys.modules.get("torch")

    def is_mapped(a: Any) -> bool:
        functorch = sys.modules["torch"]._C._functorch
        wrapped = functorch.is_functorch_wrapped_tensor(a)
        return wrapped and (functorch.is_batchedtensor(a) or is_mapped(functorch.get_unwrapped(a)))

    return any(torch and torch.is_tensor(a) and is_mapped(a) for a in jax.tree.leaves(tree))


def is_differentiated(a: Any) -> bool:
    """Whether JAX or PyTorch may later ask for a derivative with respect to `a`."""
    if is_traced(a) or not array_api_compat.is_torch_array(a):
        return is_traced(a)
    torch = sys.modules["torch"]
    forward = torch.autograd.forward_ad.unpack_dual(a).tangent is not None
    return forward or bool(a.requires_grad and torch.is_grad_enabled())


def static(default: Any = dataclasses.MISSING) -> Any:
    """Mark a field as part of the program's structure, so that it stays a plain Python value."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def device(a: Array) -> Any:
    return None if is_jax(a) else a.device  # JAX places constants by itself


def full(like: Array, shape: tuple[int, ...], value: float, dtype: Any = None) -> Array:
    dtype = like.dtype if dtype is None else dtype
    filled = namespace(like).full(shape, value, dtype=dtype, device=device(like))
    return varying_as(filled, like) if isinstance(like, jax.core.Tracer) else filled


def varying_as(a: Array, *others: Array) -> Array:
    """Mark `a` as varying over every `shard_map` axis over which one of the others varies.

    The state of a loop must have the same type before and after each step, and this is part of its
    type.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return a
    present, *axes = (jax.typeof(b).manual_axis_type.varying for b in (a, *others))
    lacking = frozenset[Any]().union(*axes) - present
    return jax.lax.pcast(a, tuple(lacking), to="varying") if lacking else a


def zeros_like(a: Array) -> Array:
    return full(a, a.shape, 0)


def ones_like(a: Array) -> Array:
    return full(a, a.shape, 1)


def nowhere(like: Array) -> Mask:
    """A mask of the shape of `like` that is false in every entry."""
    return full(like, like.shape, False, namespace(like).bool)


def expanded(a: Array, like: Array) -> Array:
    """`a`, which may be a number, repeated along every axis on which `like` is longer."""
    return a + zeros_like(like)


def per_problem(like: Array, value: float, dtype: Any = None) -> PerProblem:
    """`value` once for each problem of the batch `like`."""
    return full(like, (like.shape[0], 1), value, dtype)


def arange(like: Array, n: int, dtype: Any = None) -> Array:
    xp = namespace(like)
    return xp.arange(n, dtype=xp.int32 if dtype is None else dtype, device=device(like))


def positions(like: Array, n: int) -> Array:
    """0, …, n − 1, of the integer type that the library of `like` indexes with."""
    return arange(like, n, None if is_jax(like) else namespace(like).int64)


def identity(like: Array) -> Array:
    """The identity matrix that fits the last axis of `like`."""
    index = arange(like, like.shape[-1])
    return cast(index[:, None] == index, like)


def eps(a: Array) -> float:
    return float(namespace(a).finfo(a.dtype).eps)


def by_precision(a: Array, double: T, single: T) -> T:
    """`double` if `a` is float64, and `single` if it is float32."""
    return double if eps(a) < 1e-10 else single


def _as_array(value: Array, like: Array) -> Array:
    return full(like, (), value) if isinstance(value, int | float) else value


def where(mask: Mask, a: Array, b: Array) -> Array:
    """The entries of `a` where `mask` is true, and of `b` elsewhere."""
    return namespace(mask).where(mask, a, b)


def maximum(a: Array, b: Array) -> Array:
    """The entrywise maximum. Either argument may be a Python number."""
    if isinstance(a, int | float):
        return max(a, b) if isinstance(b, int | float) else maximum(b, a)
    return namespace(a).maximum(a, _as_array(b, a))


def minimum(a: Array, b: Array) -> Array:
    """The entrywise minimum. Either argument may be a Python number."""
    if isinstance(a, int | float):
        return min(a, b) if isinstance(b, int | float) else minimum(b, a)
    return namespace(a).minimum(a, _as_array(b, a))


def clip(a: Array, low: Array, high: Array) -> Array:
    return minimum(maximum(a, low), high)


def sqrt(a: Array) -> Array:
    """The entrywise square root."""
    # The derivative at zero is infinite, and would turn other derivatives into NaN.
    if is_traced_for("derivatives", a):
        return where(a > 0, jnp.sqrt(where(a > 0, a, 1)), jnp.sqrt(stop_gradient(a)))
    return namespace(a).sqrt(a)


def isfinite(a: Array) -> Array:
    return namespace(a).isfinite(a)


def cast(a: Array, like: Array) -> Array:
    return namespace(a).astype(a, like.dtype)


def broadcast(a: Array, like: Array) -> Array:
    return namespace(a).broadcast_to(a, like.shape)


def join(*parts: Array, axis: int = -1) -> Array:
    """Concatenate, repeating the parts that the batch shares."""
    xp, batch = namespace(parts[0]), max(part.shape[0] for part in parts)
    return xp.concat([xp.broadcast_to(p, (batch, *p.shape[1:])) for p in parts], axis=axis)


def pick(a: Array, index: Array) -> Array:
    """Entry `index` of each problem's vector."""
    return take_along(a, index, -1)


def arg_greatest(a: Array) -> Array:
    """The index of each problem's first largest entry. A mask counts as zeros and ones."""
    xp = namespace(a)
    return xp.argmax(xp.astype(a, xp.int8) if a.dtype == xp.bool else a, axis=-1, keepdims=True)


def take_along(a: Array, index: Array, axis: int) -> Array:
    if is_jax(a):  # On a GPU, checking the indices would take more kernels than the gather itself.
        return jnp.take_along_axis(a, index, axis, "promise_in_bounds")
    return namespace(a).take_along_axis(a, index, axis=axis)


def total(a: Vector) -> PerProblem:
    """The sum of each problem's vector."""
    return namespace(a).sum(a, axis=-1, keepdims=True)


def mean(a: Vector) -> PerProblem:
    """The mean of each problem's vector."""
    return total(a) / a.shape[-1]


def dot(a: Vector, b: Vector) -> PerProblem:
    """The inner product of each problem's two vectors."""
    return total(a * b)


def norm(a: Vector) -> PerProblem:
    """The Euclidean norm of each problem's vector."""
    return sqrt(total(a * a))


def greatest(a: Vector) -> PerProblem:
    """The largest entry of each problem's vector."""
    if a.shape[-1] == 0:
        return per_problem(a, -math.inf)
    return namespace(a).max(a, axis=-1, keepdims=True)


def least(a: Vector) -> PerProblem:
    """The smallest entry of each problem's vector."""
    if a.shape[-1] == 0:
        return per_problem(a, math.inf)
    return namespace(a).min(a, axis=-1, keepdims=True)


def max_norm(a: Vector) -> PerProblem:
    """The largest magnitude in each problem's vector."""
    return greatest(abs(a)) if a.shape[-1] else per_problem(a, 0)


def every(mask: Mask) -> Mask:
    """For each problem, whether all of its entries are true."""
    return namespace(mask).all(mask, axis=-1, keepdims=True)


def some(mask: Mask) -> Mask:
    """For each problem, whether any of its entries is true."""
    return namespace(mask).any(mask, axis=-1, keepdims=True)


def anywhere(mask: Mask) -> Mask:
    """Whether `mask` holds for any problem of the batch."""
    return namespace(mask).any(mask)


def positive_or(a: Array, fallback: Array) -> Array:
    return where(a > 0, a, fallback)


def finite_or(a: Array, fallback: Array) -> Array:
    return where(isfinite(a), a, fallback)


def reciprocal(a: Array) -> Array:
    """1/a where a is positive, and zero elsewhere."""
    return where(a > 0, 1 / a, 0.0)


def select(mask: Mask, new: T, old: T) -> T:
    """`new` for the problems in `mask` and `old` for the others, leaf by leaf."""

    def leaf(a: Array, b: Array) -> Array:
        return a if a is b else where(mask if a.ndim == 2 else mask[..., None], a, b)

    chosen: T = jax.tree.map(leaf, new, old)
    return chosen


def pseudo_random(like: Array, seed: Array = 0) -> Array:
    """A reproducible vector with entries in [1, 2), for breaking ties and symmetry.

    It is the fractional part of a quadratic in the index, whose coefficients are near irrational
    numbers. Unlike a random generator, that gives the same vector in every array library.
    """
    i = arange(like, like.shape[-1], like.dtype)[None, :] + 1
    return 1 + (i * (0.6180339887 + 0.4142135624 * seed) + i * i * 0.0137507764) % 1


def pseudo_random_signed(like: Array) -> Array:
    """A reproducible vector in [−0.45, 0.55).

    Its mean is not zero, so it is not orthogonal to a vector of ones.
    """
    return pseudo_random(like) - 1.45


def to_numpy(a: Array) -> Array:
    """A copy on the host, for printing and saving."""
    if array_api_compat.is_torch_array(a):
        host = a.detach().cpu()
        return (host.float() if str(a.dtype) == "torch.bfloat16" else host).numpy()
    if type(a).__module__.startswith("array_api_strict"):
        return np.from_dlpack(a.to_device(namespace(a).Device("CPU_DEVICE")))
    return np.asarray(a)


def stop_gradient(a: Array) -> Array:
    """The value of `a`, with a derivative of zero."""
    if array_api_compat.is_torch_array(a):
        return a.detach()
    return jax.lax.stop_gradient(a) if is_jax(a) else a
