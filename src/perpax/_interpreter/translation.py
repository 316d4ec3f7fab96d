"""From the jaxpr of a function of one problem to instructions for the interpreter."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from perpax._interpreter.assembly import Unsupported, Value
from perpax._interpreter.numbers import Numbers
from perpax._interpreter.table import RULES
from perpax._jaxprs.walk import calls_jax_itself, evaluate, source_line


class Translation(Numbers):
    def run(self, program: Any, inputs: Sequence[Value]) -> list[Value]:
        return evaluate(program, inputs, self.constant, self._equation)

    def traced(self, function: Callable[..., Any], equation: Any, *operands: Value) -> list[Value]:
        """Translate an equation through a JAX function that expresses it in simpler operations."""
        program = jax.make_jaxpr(function)(*(atom.aval for atom in equation.invars))
        return self.run(program, operands)

    def _equation(self, equation: Any, operands: list[Value]) -> list[Value]:
        try:
            return self._by_rule(equation, operands)
        except Unsupported as lack:
            if not lack.line or calls_jax_itself(equation):
                lack.line = source_line(equation)
            raise

    def _by_rule(self, equation: Any, operands: list[Value]) -> list[Value]:
        name, results = equation.primitive.name, [variable.aval for variable in equation.outvars]
        if (rule := RULES.get(name)) is None:
            raise Unsupported(name)
        for atom in equation.invars:
            if self.class_of(atom.aval) not in rule.classes:
                raise Unsupported(f"{name} of {atom.aval.dtype} in a solve in {self.out.dtype}")
        parameters = rule.parameters(equation)
        if not any(aval.size for aval in results):
            return [self.constant(np.empty(aval.shape), aval) for aval in results]
        found = rule.translate(self, equation, *operands, **parameters)
        found = found if equation.primitive.multiple_results else [found]
        return [self.typed(a, aval) for a, aval in zip(found, results, strict=True)]
