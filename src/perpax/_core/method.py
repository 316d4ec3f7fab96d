"""The base class of all methods.

A method is its parameters and two functions, `init` and `step`.
"""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import numpy as np

from perpax._arrays.kinds import Array
from perpax._arrays.ops import is_jax, is_traced, static, to_numpy
from perpax._core.closure import Closure, closure_of
from perpax._core.field import Field
from perpax._core.loop import Answer, Iterate, finalised, iterate, verified
from perpax._core.problem import Problem

EVERYTHING = frozenset({"weights", "bounds", "constraints", "a nonlinear F"})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Method:
    """Subclass this, list the parameters as dataclass fields, and write `init` and `step`.

    Subclasses are frozen pytrees. Inside a solve, each numeric field has shape (batch, 1).
    """

    #: Which of "weights", "bounds", "constraints" and "a nonlinear F" the method can take.
    handles: ClassVar[frozenset[str]] = frozenset()
    #: How many iterations a trace has room for when `max_iter` is not given.
    trace_length: ClassVar[int] = 500
    #: `stop_rule(problem, point)` replaces the usual error as what `tol` bounds.
    stop_rule: ClassVar[Callable[..., Array] | None] = None
    #: The names under which `step` gives `records`, for the trace.
    recorded: ClassVar[tuple[str, ...]] = ()
    # Whether the active variables of its answers are exactly on their bounds. If not, the
    # derivative rule first moves the answer to such a point.
    _ends_exactly: ClassVar[bool] = False

    def init(self, problem: Problem) -> Iterate:
        """The first point of each problem."""
        raise NotImplementedError

    def step(self, problem: Problem, point: Iterate) -> Iterate:
        """One iteration, from `point` to the next."""
        raise NotImplementedError

    def requirements(self) -> dict[str, Array]:
        """Conditions on the parameters.

        Each key describes a condition, for the error message, and its value says whether it holds.
        """
        return {}

    def default_tol(self) -> float | None:
        """The tolerance if the caller gives none. None means the usual one for the dtype."""
        return None

    def default_max_iter(self, problem: Problem) -> Array:
        """The limit on iterations if the caller gives none."""
        return 500

    def solve(self, problem: Problem, answer: Answer) -> Answer:
        """Run the loop. Only a method made of several stages overrides this."""
        answer = iterate(self, problem, answer, regroup=True)
        has_stop_rule = self.stop_rule is not None and not problem.ignores_stop_rule
        return (finalised if has_stop_rule else verified)(problem, answer)

    def _is_built_in(self) -> bool:
        return type(self).__module__.startswith("perpax.")

    def _functions(self) -> dict[str, Callable[..., Any]]:
        return {name: value for name, value in vars(self).items() if callable(value)}

    def _closure(self) -> Any:
        """A pytree that holds a tracer if any function among the parameters closes over one."""
        return [closure_of(function, 2, np.float32) for function in self._functions().values()]

    def _prepared(self, like: Array) -> Self:
        """The method with its functions turned into data, for a call whose vectors have the shape
        and dtype of `like`.
        """
        if not (is_jax(like) and self._functions()):
            return self
        method = copy.copy(self)
        vars(method).update({k: self._as_data(f, like) or f for k, f in self._functions().items()})
        return method

    def _as_data(self, function: Callable[..., Any], like: Array) -> Field | None:
        return closure_of(function, like.shape[-1], like.dtype)

    def _takes_one_problem(self) -> bool:
        return any(isinstance(value, Closure) for value in vars(self).values())

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if isinstance(value, list | tuple):
                object.__setattr__(self, field.name, value := np.asarray(value))
            if not (_is_static(field, value) or value is None or _is_real(value)):
                raise TypeError(f"{field.name} must be a real number, not {value!r}")
        for text, holds in self.requirements().items():
            if not is_traced(holds) and not np.all(to_numpy(holds)):
                raise ValueError(f"{type(self).__name__} needs {text}; got {self!r}")

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)
        jax.tree_util.register_pytree_node(cls, _flatten, lambda *parts: _unflatten(cls, *parts))


def _is_real(value: object) -> bool:
    if hasattr(value, "dtype"):
        return "complex" not in str(value.dtype)
    return isinstance(value, int | float)


def _is_static(field: dataclasses.Field[Any], value: object) -> bool:
    """Flags, strings and functions determine the program, so they belong to the pytree's structure
    and are not leaves.
    """
    declared = field.metadata.get("static") or isinstance(field.default, bool | str)
    return (bool(declared) or callable(value)) and not isinstance(value, Field)


def _flatten(method: Any) -> tuple[list[Any], Any]:
    names, leaves, fixed = [], [], []
    for field in dataclasses.fields(method):
        value = getattr(method, field.name)
        if _is_static(field, value):
            fixed.append((field.name, value))
        else:
            names.append(field.name)
            leaves.append(value)
    return leaves, (tuple(names), tuple(fixed))


def _unflatten(cls: type[Method], structure: Any, leaves: Any) -> Method:
    # JAX rebuilds pytrees with placeholders as leaves, which would fail the checks in
    # __post_init__.
    names, fixed = structure
    method = object.__new__(cls)
    vars(method).update(zip(names, leaves, strict=True), **dict(fixed))
    return method


class Stage(Method):
    """One stage of a built-in method.

    Its fields are working data, so they are not checked as parameters.
    """

    def __post_init__(self) -> None:
        pass
