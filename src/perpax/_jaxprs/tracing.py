"""Splitting a user's JAX function into a program and the arrays that it reads.

The function is traced on every call, so a changed closure is always seen. Its numbers become
inputs, and its operations become a cache key. So it is compiled again only when its operations
change.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Literal, Var

from perpax._arrays.kinds import Array
from perpax._arrays.ops import is_jax, is_traced, varying_as
from perpax._cache import digest
from perpax._jaxprs.cost import Cost, cost_of
from perpax._jaxprs.walk import (
    called,
    calls_jax_itself,
    evaluate,
    inner_programs,
    open_jaxpr,
)


@dataclass(frozen=True)
class Program:
    """A function of x and a field's arrays. Programs with equal keys compute the same values.

    Custom derivative rules are Python code, which no key can describe. Whoever differentiates a
    program that `has_rules` must use this very object, and never an equal one from a cache.
    """

    key: Hashable
    has_rules: bool
    on_mesh: bool  # whether it has inner programs, such as loops, that are tied to a mesh
    ordered_effects: frozenset[Any]  # such as that of printing in order
    cost: Cost
    run: Callable[..., Any] = field(compare=False)

    def __call__(self, x: Array, *arrays: Array) -> Any:
        return self.run(x, *arrays)


def trace(function: Callable[[Array], Any], x: Any, arrays: list[Array]) -> tuple[Program, Any]:
    """The program of `function` for an x like this one, and the shapes that it returns.

    The arrays that the program reads are appended to `arrays`.
    """
    with jax.default_matmul_precision("highest"):
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    listing, structure = _Listing(arrays), jax.tree.structure(shapes)
    outputs = list(map(listing.slot, listing.add(closed, [("x", 0)])))
    packs = {dtype: len(arrays) + i for i, dtype in enumerate(listing.numbers)}
    arrays += [np.array(numbers, dtype) for dtype, numbers in listing.numbers.items()]
    steps, fixed = listing.steps, listing.fixed

    def run(x: Array, *arrays: Array) -> Any:
        slots: dict[Any, Any] = {"x": [x], "array": arrays, "fixed": fixed, "result": []}
        slots |= {dtype: jnp.unstack(arrays[i]) for dtype, i in packs.items()}
        for equation, inputs in steps:
            slots["result"] += apply(equation, [slots[kind][i] for kind, i in inputs])
        return jax.tree.unflatten(structure, [slots[kind][i] for kind, i in outputs])

    names: set[str] = set()
    operations = tuple((_describe_equation(e, names), tuple(inputs)) for e, inputs in steps)
    key = (operations, tuple(outputs), tuple(packs.items()), _describe(fixed, names), structure)
    inner = any(inner_programs(e) for e, _ in steps)
    on_mesh = inner and any(v.aval.sharding.mesh.explicit_axes for e, _ in steps for v in e.outvars)
    ordered = frozenset(e for e in closed.effects if "Ordered" in type(e).__name__)
    has_rules = any(name.startswith(("custom_vjp", "custom_jvp")) for name in names)
    # a solve calls it in many places, and this traces it once
    function = run if has_rules else jax.jit(run)
    if any(name.startswith("custom_vjp") for name in names):
        function = _with_forward_mode(run)
    return Program(key, has_rules, on_mesh, ordered, cost_of(closed), function), shapes


def apply(equation: Any, operands: list[Array]) -> list[Array]:
    """Apply one equation under the current mesh, and not the one that it was traced under.

    A solve has no mesh.
    """
    primitive, mesh = equation.primitive, jax.sharding.get_abstract_mesh()
    if primitive.name == "sharding_constraint":  # it is about the caller's layout, not the values
        return operands
    parameters = {
        k: None if k in ("sharding", "out_sharding") else v for k, v in equation.params.items()
    }
    line = source_info_util.user_context(equation.source_info.traceback)
    with equation.ctx.manager, jax.sharding.use_abstract_mesh(mesh), line:
        operands = [varying_as(a, *operands) for a in operands]
        result = primitive.bind(*operands, **primitive.get_bind_params(parameters))
    return list(result) if primitive.multiple_results else [result]


def detached(equation: Any) -> Any:
    """A copy of an equation whose inner programs have fresh variables, and copies of the user's
    NumPy arrays.
    """

    def copied(program: Any) -> Any:
        if type(program) is tuple:
            return tuple(map(copied, program))
        if not hasattr(program, "eqns"):
            return program
        jaxpr, fresh = open_jaxpr(program), dict[Any, Any]()

        def renamed(atoms: Any) -> list[Any]:
            return [fresh.setdefault(a, Var(a.aval)) if type(a) is Var else a for a in atoms]

        parts = {name: renamed(getattr(jaxpr, name)) for name in ("constvars", "invars", "outvars")}
        equations = [
            detached(e).replace(invars=renamed(e.invars), outvars=renamed(e.outvars))
            for e in jaxpr.eqns
        ]
        jaxpr = jaxpr.replace(eqns=equations, **parts)
        if not hasattr(program, "consts"):
            return jaxpr
        consts = [a if is_jax(a) else np.array(a) for a in program.consts]
        return ClosedJaxpr(jaxpr, consts)

    return equation.replace(params={k: copied(v) for k, v in equation.params.items()})


class _Listing:
    """The equations of a jaxpr in one list, with each `jit` inlined. A slot is (kind, index)."""

    def __init__(self, arrays: list[Array]) -> None:
        self.arrays = arrays
        self.numbers: dict[str, list[Any]] = {}
        self.fixed: list[Any] = []
        self.steps: list[tuple[Any, list[Any]]] = []
        self._results = 0

    def add(self, program: Any, inputs: list[Any]) -> list[Any]:
        return evaluate(program, inputs, self._constant, self._equation)

    def _equation(self, equation: Any, operands: list[Any]) -> list[Any]:
        if equation.primitive.name == "jit":  # other calls carry rules for derivatives
            first = len(self.steps)
            results = self.add(called(equation), operands)
            if calls_jax_itself(equation):
                line = {"source_info": equation.source_info}
                self.steps[first:] = [(e.replace(**line), at) for e, at in self.steps[first:]]
            return results
        if equation.primitive.name == "pvary":  # `apply` puts back those that are needed
            return operands
        if equation.primitive.name == "convert_element_type" and type(operands[0]) is np.ndarray:
            # A Python number is float64 until it meets a float32. Convert it here, as the
            # interpreter declines a program that mixes the two.
            result = equation.outvars[0].aval
            if jnp.issubdtype(result.dtype, jnp.floating):
                with np.errstate(over="ignore"):
                    return [operands[0].astype(result.dtype)]
        self.steps.append((detached(equation), list(map(self.slot, operands))))
        first, self._results = self._results, self._results + len(equation.outvars)
        return [("result", i) for i in range(first, self._results)]

    def _constant(self, value: Any, aval: Any) -> Any:
        """The slot of a constant.

        A float scalar is returned as it is, and gets a slot only where it is used.
        """
        kind, store = "array", self.arrays
        if not is_jax(value):
            value = np.asarray(value, aval.dtype)
            if not value.ndim and jnp.issubdtype(value.dtype, jnp.floating):
                return value
            if not value.ndim:
                kind, store = "fixed", self.fixed
        store.append(value)
        return kind, len(store) - 1

    def slot(self, operand: Any) -> tuple[str, int]:
        if type(operand) is not np.ndarray:
            return operand
        numbers = self.numbers.setdefault(operand.dtype.name, [])
        numbers.append(operand)
        return operand.dtype.name, len(numbers) - 1


def _describe_equation(equation: Any, names: set[str]) -> Hashable:
    """`names` collects the primitives that are met."""
    name, parameters = equation.primitive.name, equation.params
    names.add(name)
    if name.startswith(("custom_jvp", "custom_vjp")):
        parameters = {"call_jaxpr": parameters["call_jaxpr"]}
    if name == "reduce":  # its jaxpr says what the Python function does
        parameters = {k: v for k, v in parameters.items() if k != "computation"}
    described = tuple((k, _describe(v, names)) for k, v in parameters.items())
    return equation.primitive, described, tuple(v.aval for v in equation.outvars)


def describe(value: Any, with_constants: bool = True) -> Hashable:
    """Something hashable that is equal for two values only if they mean the same."""
    return _describe(value, set(), with_constants)


def _describe(value: Any, names: set[str], with_constants: bool = True) -> Hashable:
    if hasattr(value, "eqns"):
        jaxpr = open_jaxpr(value)
        made = [*jaxpr.constvars, *jaxpr.invars, *(v for e in jaxpr.eqns for v in e.outvars)]
        number = {v: i for i, v in enumerate(made)}
        atoms = [*(a for e in jaxpr.eqns for a in e.invars), *jaxpr.outvars]
        return (
            tuple(_describe_equation(e, names) for e in jaxpr.eqns),
            tuple(
                _describe(np.asarray(a.val), names) if isinstance(a, Literal) else number[a]
                for a in atoms
            ),
            _describe(list(getattr(value, "consts", ())), names) if with_constants else (),
        )
    if isinstance(value, list | tuple):
        return tuple(_describe(part, names) for part in value)
    if hasattr(value, "__array__") and not isinstance(value, type) and not is_traced(value):
        is_key = is_jax(value) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        return digest(jax.random.key_data(value) if is_key else value)
    try:
        hash(value)
    except TypeError:
        return object()
    described: Hashable = value
    return described


def _with_forward_mode(run: Callable[..., Any]) -> Callable[..., Any]:
    """A `custom_vjp` has no forward mode, but the transpose of its pullback is one."""
    function = jax.custom_jvp(run)

    def rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
        moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

        def of_moving(values: dict[int, Array]) -> Any:
            return run(*(values.get(i, a) for i, a in enumerate(primals)))

        value, pullback = jax.vjp(of_moving, {i: primals[i] for i in moving})
        _, pushforward = jax.vjp(pullback, jax.tree.map(jnp.zeros_like, value))
        return value, pushforward((moving,))[0]

    function.defjvp(rule, symbolic_zeros=True)
    return function
