"""An estimate of what one evaluation of a user's function F(x) takes, from its jaxpr."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from perpax._jaxprs.walk import all_equations, evaluate


class Cost(NamedTuple):
    """Sizes are in entries. What is inside a loop counts once."""

    multiplications: int = 0  # in matrix products
    largest_product: int = 0
    largest_matrix: int = 0  # of the arrays that depend on x, and have more than one long axis


def cost_of(program: Any) -> Cost:
    """The program's only input is x."""
    products = [e for e in all_equations(program) if e.primitive.name == "dot_general"]
    matrices = [0]

    def depends_on_x(equation: Any, operands: list[bool]) -> list[bool]:
        shapes = [variable.aval.shape for variable in equation.outvars if any(operands)]
        matrices.extend(math.prod(s) for s in shapes if math.prod(s) > max(s, default=1))
        return [any(operands)] * len(equation.outvars)

    evaluate(program, [True], lambda *_: False, depends_on_x)
    return Cost(
        sum(e.outvars[0].aval.size * _depth(e) for e in products),
        max((e.outvars[0].aval.size for e in products), default=0),
        max(matrices),
    )


def _depth(product: Any) -> int:
    (summed, _), _ = product.params["dimension_numbers"]
    return math.prod(product.invars[0].aval.shape[axis] for axis in summed)
