"""The product of the problems and the contexts. `make test` runs the cells that compile little."""

import itertools

import jax
import pytest

from tests.conformance.contexts import CONTEXTS
from tests.conformance.problems import CASES
from tests.helpers import python

SLOW_TO_COMPILE = ("sparse", "tridiagonal", "tall")


def is_quick(problem, context):
    if "NumPy" in context.split(", ")[:2] or context in ("torch", "torch.autocast"):
        return True
    return context == "jit, closed over JAX arrays" and problem not in SLOW_TO_COMPILE


def run_cell(problem, context):
    case = CASES[problem]
    refusal = next(
        (text for start, text in case.refuses.items() if context.startswith(start)), None
    )
    if refusal is None:
        return CONTEXTS[context](case)
    with pytest.raises((TypeError, NotImplementedError), match=refusal):
        CONTEXTS[context](case)


@pytest.mark.parametrize(
    ("problem", "context"),
    [
        pytest.param(*cell, marks=() if is_quick(*cell) else pytest.mark.slow)
        for cell in itertools.product(CASES, CONTEXTS)
    ],
)
def test_cell(problem, context):
    if context.startswith("sharded") and jax.device_count() < 2:
        code = f"from {__name__} import run_cell; run_cell({problem!r}, {context!r})"
        python("-c", "import tests.conftest;" + code, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")
    else:
        run_cell(problem, context)
