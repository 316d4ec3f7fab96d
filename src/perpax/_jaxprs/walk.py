"""Going through a jaxpr, and through those inside it."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
from jax.extend import source_info_util
from jax.extend.core import Literal

V = TypeVar("V")

# The primitives whose values are those of one inner program.
CALLS = frozenset(
    {"jit", "closed_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call"}
)


def open_jaxpr(program: Any) -> Any:
    """The equations of a program, without its constants. JAX 0.12 has one class for both."""
    return getattr(program, "jaxpr", program)


def called(equation: Any) -> Any:
    """The inner program of one of `CALLS`."""
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]


def evaluate(
    program: Any,
    inputs: Sequence[V],
    constant: Callable[[Any, Any], V],
    rule: Callable[[Any, list[V]], Sequence[V]],
) -> list[V]:
    """The outputs of a program, for values of any kind.

    `constant(array, its type)` makes such a value, and `rule(equation, operands)` gives the results
    of one equation.
    """
    jaxpr = open_jaxpr(program)
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, array in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
        values[variable] = constant(array, variable.aval)

    def read(atom: Any) -> V:
        return constant(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = rule(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def inner_programs(equation: Any) -> list[Any]:
    """Those among an equation's parameters, such as the body of a `jit` or a loop."""
    return [p for p in jax.tree.leaves(list(equation.params.values())) if hasattr(p, "eqns")]


def all_programs(program: Any) -> Iterator[Any]:
    """A program, and all those inside it."""
    yield program
    for equation in open_jaxpr(program).eqns:
        for inner in inner_programs(equation):
            yield from all_programs(inner)


def all_equations(program: Any) -> Iterator[Any]:
    return (equation for part in all_programs(program) for equation in open_jaxpr(part).eqns)


def source_line(equation: Any) -> str:
    """The file and line, outside JAX, that made this equation."""
    return source_info_util.summarize(equation.source_info)


def calls_jax_itself(equation: Any) -> bool:
    """Whether the equation calls one of JAX's functions, such as `jnp.sort`.

    JAX traces each of those once, so the source lines inside it are those of its first caller.
    """
    if equation.primitive.name != "jit":
        return False
    return str(Path(jax.__file__).parent) in open_jaxpr(called(equation)).debug_info.func_src_info


@contextlib.contextmanager
def with_original_lines() -> Iterator[None]:
    """A context in which each equation records the source line that made it.

    While JAX lowers a primitive, it gives everything that is traced the line of that primitive. It
    has no public way to turn that off.
    """
    state = getattr(sys.modules.get("jax._src.source_info_util"), "_source_info_context", None)
    with contextlib.ExitStack() as stack:
        if state is not None:
            stack.callback(setattr, state, "context", state.context)
            state.context = source_info_util.new_source_info()
        yield
