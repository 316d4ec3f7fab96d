"""The table of what the interpreter takes. Whatever is not listed is declined, and goes to XLA.

A rule names its primitives, the classes of their operands, and every parameter: those that it reads
are its keyword-only arguments, `requires` gives others the only value that it implements, and those
in `ignores` cannot change a result. So a parameter that a later JAX adds is declined too.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from perpax._interpreter.assembly import Unsupported

F = TypeVar("F", bound=Callable[..., Any])

# Classes of types, as `Numbers.class_of` names them.
FLOATS, INTEGERS, TRUTHS, NUMBERS, ORDERED, ANY_TYPE = "f", "i", "b", "fi", "fib", "fibg"
LAYOUT = ("sharding", "out_sharding")  # inside a solve there is one device


class Rule(NamedTuple):
    translate: Callable[..., Any]  # translate(translation, equation, *operands, **parameters)
    classes: str
    reads: frozenset[str]
    requires: Mapping[str, Any]
    ignores: frozenset[str]

    def parameters(self, equation: Any) -> dict[str, Any]:
        """Those that `translate` takes, once all have been checked."""
        for key, value in equation.params.items():
            known = key in self.reads or key in self.ignores
            if not (known or (key in self.requires and value == self.requires[key])):
                raise Unsupported(f"{equation.primitive.name} with this `{key}`")
        return {key: value for key, value in equation.params.items() if key in self.reads}


RULES: dict[str, Rule] = {}


def rule(
    names: str, classes: str, requires: Mapping[str, Any] | None = None, ignores: Sequence[str] = ()
) -> Callable[[F], F]:
    def register(translate: F) -> F:
        arguments = inspect.signature(translate).parameters.values()
        reads = frozenset(a.name for a in arguments if a.kind is a.KEYWORD_ONLY)
        entry = Rule(translate, classes, reads, requires or {}, frozenset(ignores))
        RULES.update(dict.fromkeys(names.split(), entry))
        return translate

    return register
