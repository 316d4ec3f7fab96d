"""What a type checker makes of results and of the arrays inside a method."""

import pytest

PROGRAM = """
import jax
import numpy as np
import perpax as px
from perpax._arrays.kinds import Mask, PerProblem, Vector

def fine(x: Vector, alpha: PerProblem, a: jax.Array) -> tuple[Vector, Mask, PerProblem, Mask]:
    return x + alpha * x, (x > 0) & (alpha < 1), px.methods.dot(a, np.ones(2)), a > 0

def wrong(x: Vector, live: Mask) -> PerProblem:
    live * 2  # refused
    ~x  # refused
    px.solve_lcp(np.eye(2), np.ones(2)).x.no_such_thing  # refused
    return x  # refused
"""


@pytest.mark.slow
def test_mixing_them_up_is_an_error():
    report = pytest.importorskip("mypy.api").run(
        ["--config-file=", "--follow-imports=silent", "-c", PROGRAM]
    )[0]
    refused = {int(line.split(":")[1]) for line in report.splitlines() if ": error:" in line}
    assert refused == {i for i, line in enumerate(PROGRAM.split("\n"), 1) if "# refused" in line}, (
        report
    )
