"""The caller's arrays, and the `Problem` that they make."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from perpax._arrays.kinds import Array
from perpax._arrays.ops import (
    anywhere,
    arange,
    broadcast,
    cast,
    full,
    is_jax,
    is_traced,
    join,
    record,
    static,
    where,
)
from perpax._core.bounds import Box, Orthant
from perpax._core.field import Field
from perpax._core.loop import Answer
from perpax._core.problem import Execution, Nonlinear, Problem
from perpax._linalg.blocks import Blocks
from perpax._linalg.dense import Dense
from perpax._linalg.matrix import Matrix
from perpax._linalg.sparse import Sparse


@record
class Data:
    """Everything that the solution depends on. None means absent, or the default bounds."""

    M: Matrix
    q: Array
    lower: Array | None = None
    upper: Array | None = None
    w: Array | None = None
    field: Field | None = None  # added to Mx + q
    A: Array | None = None  # the inequalities, then the equalities
    b: Array | None = None
    inequalities: int = static(default=0)
    variational: bool = static(default=False)
    may_fix: bool = static(default=False)  # whether a nonlinear F may have fixed variables

    @property
    def size(self) -> int:
        return int(self.q.shape[-1] + (0 if self.b is None else self.b.shape[-1]))

    def faults(self) -> Array | None:
        """The `Fault` of each row, for arguments that cannot be checked once they are part of the
        `Problem`.
        """
        return None

    def reported(self, answer: Answer) -> Answer:
        """The answer in terms of the caller's unknowns.

        It is differentiable, and takes any batch axes.
        """
        return answer

    def in_blocks(self) -> Data:
        """The same data, for a problem whose M and A are never joined into one dense matrix."""
        assert isinstance(self.M, Dense)
        return replace(self, M=Blocks(self.M))

    def problem(self, batch: int, execution: Execution | None = None) -> Problem:
        """The problem for `batch` problems, as yet without an error test.

        It is differentiable in the data.
        """
        M, q, w = self.M, self.q, self.w
        lower: Array = self.lower
        upper: Array = self.upper
        n = q.shape[-1]
        if self.b is not None:
            # A constraint with b = +inf is never active. Its row is cleared, and its multiplier is
            # fixed at zero.
            inequality = arange(q, self.b.shape[-1]) < self.inequalities
            absent = inequality & (self.b == math.inf)
            M, q = M.bordered(_without_rows(self.A, absent)), join(q, where(absent, 0.0, self.b))
            zero = full(q, absent.shape, 0)
            lower = join(
                full(q, (1, n), 0) if lower is None else lower, where(inequality, zero, -math.inf)
            )
            upper = join(
                full(q, (1, n), math.inf) if upper is None else upper, where(absent, zero, math.inf)
            )
        q = q + full(q, (batch, 1), 0)
        fixed = self.lower == self.upper if self.may_fix else None
        unset: dict[str, Any] = dict.fromkeys(("x0", "s0", "error_test", "tol", "max_iter"))
        return Problem(
            M=M,
            q=q,
            bounds=Orthant() if lower is None else Box(lower, upper),
            w=None if w is None else broadcast(w, q),
            nonlinear=None if self.field is None else Nonlinear(self.field, n, fixed),
            live=full(q, (batch, 1), 1) > 0,
            primal=n,
            variational=self.variational,
            execution=execution or Execution(batch, batch, batch),
            **unset,
        )


def _without_rows(A: Any, absent: Array) -> Any:
    """A with zeros in the `absent` rows, so that they affect no scaling.

    A NaN is kept, to be reported.
    """
    if not (is_jax(absent) or is_traced(absent) or anywhere(absent)):
        return A
    if isinstance(A, Sparse):
        return A.without_rows(absent)
    return A * cast(~absent, A)[..., None]
