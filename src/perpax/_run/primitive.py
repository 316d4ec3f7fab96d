"""A JAX primitive that collects every enclosing `vmap`, and calls one function on the whole batch.

`custom_vmap` with `platform_dependent` could do the same, but would trace the solver once for each
`vmap` and each platform. A primitive is traced once, when the batch and the platform are known.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax._src.dispatch import prim_requires_devices_during_lowering  # JAX has no public name for it
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from perpax._arrays.kinds import Array
from perpax._core.field import Field
from perpax._jaxprs.tracing import Program
from perpax._linalg.sparse import Sparse
from perpax._linalg.xla import XlaDense
from perpax._run.chunks import batch_shape
from perpax._run.devices import on_each_shard, partitioned, result_type
from perpax._run.platform import Platform
from perpax._run.protections import protected

D = TypeVar("D")
R = TypeVar("R")

_primitive = Primitive("perpax")
_primitive.multiple_results = True


def call_batched(function: Callable[[Platform, D, int], R], data: D, result: R) -> R:
    """`function(platform, data, depth)`, where `depth` leading axes of `data` are the batch.

    Every leaf of `data` and of `result`, which gives the shapes of the output, has a leading axis
    of length 1. Each `vmap` adds another, of length 1 on the leaves that it does not map.
    """
    leaves, structure = jax.tree.flatten(data)
    outputs, output_structure = jax.tree.flatten(result)
    shapes = tuple((out.shape[1:], out.dtype) for out in outputs)
    nodes = jax.tree.leaves(data, is_leaf=lambda node: isinstance(node, Field | Sparse))
    sparse = any(isinstance(node, Sparse) for node in nodes)
    fields = [node.function for node in nodes if isinstance(node, Field)]
    programs = [function for function in fields if isinstance(function, Program)]
    whole = any(program.on_mesh for program in programs)
    effects = frozenset[Any]().union(*(program.ordered_effects for program in programs))
    values = _bind(_OnLeaves(function, structure, whole, effects, sparse), shapes, *leaves)
    returned: R = jax.tree.unflatten(output_structure, values)
    return returned


@dataclass(frozen=True)
class _OnLeaves:
    """The function, on the leaves of its data.

    Equal programs compare equal, so that JAX's compilation cache finds them.
    """

    function: Callable[..., Any]
    structure: Any
    whole: bool  # whether F is tied to the caller's mesh, so that it cannot run on one shard
    effects: frozenset[Any]  # the ordered effects of the caller's functions, such as printing
    sparse: bool

    def __call__(self, platform: Platform, depth: int, *leaves: Array) -> list[Array]:
        data = jax.tree.unflatten(self.structure, leaves)
        with protected(leaves[0]):
            return jax.tree.leaves(
                self.function(platform, platform.with_sparse_algebra(data), depth)
            )


@partial(jax.jit, static_argnums=(0, 1))
def _bind(function: _OnLeaves, shapes: Any, *leaves: Array) -> Any:
    return _primitive.bind(*leaves, function=function, shapes=shapes, depth=1)


def users_steps(equation: Any) -> Any:
    """The jaxpr of a solve by a user's method, traced now. It is None for any other equation.

    The equation holds only the method's class. Its code may read global values that have changed
    since it was last traced.
    """
    if equation.primitive is not _primitive:
        return None
    function, depth = equation.params["function"], equation.params["depth"]
    kinds = [
        jax.ShapeDtypeStruct((1, *a.aval.shape[depth:]), a.aval.dtype) for a in equation.invars
    ]
    method = getattr(jax.tree.unflatten(function.structure, kinds), "method", None)
    if method is None or method._is_built_in():
        return None
    return jax.make_jaxpr(partial(function, Platform(XlaDense), 1))(*kinds)


def _run(*leaves: Array, function: Any, shapes: Any, depth: int) -> Any:
    return function(Platform.of_jax(jax.default_backend() == "cpu"), depth, *leaves)


def _shapes(*leaves: Any, function: Any, shapes: Any, depth: int) -> Any:
    return [result_type(leaves, depth, shape, dtype) for shape, dtype in shapes], function.effects


def _add_axis(leaves: Any, axes: Any, *, depth: int, **params: Any) -> tuple[Any, list[int]]:
    leaves = [
        a[None] if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(leaves, axes, strict=True)
    ]
    values = _primitive.bind(*leaves, depth=depth + 1, **params)
    return values, [0] * len(values)


def _lower(cpu: bool, ctx: Any, *leaves: Any, function: Any, shapes: Any, depth: int) -> Any:
    exported = ctx.module_context.lowering_parameters.for_export
    platform = Platform.of_jax(cpu, exported)
    if exported and function.sparse:
        raise NotImplementedError(
            "a sparse solve cannot be exported, as it is factored on the host"
        )
    double = any(a.dtype == jnp.float64 for a in ctx.avals_in)
    # The solver is traced without a mesh, so the types of its arrays have no sharding.
    inputs, outputs = (
        [jax.core.ShapedArray(a.shape, a.dtype) for a in side]
        for side in (ctx.avals_in, ctx.avals_out)
    )

    def run(*leaves: Array) -> Any:
        if 0 in batch_shape(leaves, depth):
            return [jnp.zeros(out.shape, out.dtype) for out in outputs]
        with jax.enable_x64(wide):
            return function(platform, depth, *leaves)

    wide = double or jax.config.read("jax_enable_x64")
    devices = getattr(ctx.module_context.axis_context, "num_devices", 1)
    mesh = ctx.avals_out[0].sharding.mesh
    splits = math.prod(batch_shape(inputs, depth)) > 1 and not function.whole
    with jax.enable_x64(wide):
        if splits and mesh.explicit_axes:
            with jax.sharding.use_abstract_mesh(mesh):
                return mlir.lower_fun(on_each_shard(run, depth, ctx.avals_out[0]))(ctx, *leaves)
        with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            lowered = (
                partitioned(run, depth, inputs, outputs)
                if splits and devices > 1 and not exported
                else run
            )
            inner = ctx.replace(avals_in=inputs, avals_out=outputs)
            values = mlir.lower_fun(lowered)(inner, *leaves)
            ctx.set_tokens_out(inner.tokens_out)
            return values


prim_requires_devices_during_lowering.add(_primitive)
_primitive.def_impl(_run)
_primitive.def_effectful_abstract_eval(_shapes)
batching.primitive_batchers[_primitive] = _add_axis
mlir.register_lowering(_primitive, partial(_lower, False))
mlir.register_lowering(_primitive, partial(_lower, True), platform="cpu")
