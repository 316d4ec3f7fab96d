"""A horizontal LCP: x, s ≥ 0 with Qx + Rs = b and xs = w.

It is a box-constrained problem in z = (x, s), whose matrix holds Q and R as the caller gave them:

    x ≥ 0,  complementary to  c·s
    s free, complementary to  Qx + Rs − b

The positive vector c gives s the units of b. So the error test, the certificates and the derivative
rule of that form serve horizontal problems too.
"""

from __future__ import annotations

import math

from perpax._arrays.kinds import Array, Vector
from perpax._arrays.ops import (
    cast,
    finite_or,
    full,
    identity,
    isfinite,
    join,
    max_norm,
    maximum,
    positive_or,
    record,
    stop_gradient,
    total,
    where,
)
from perpax._core.data import Data
from perpax._core.loop import Answer
from perpax._core.problem import Execution, Problem
from perpax._core.status import Fault, Status
from perpax._linalg.dense import Dense


@record
class Horizontal(Data):
    """The field M holds Q, and q holds b. Weights and starts have an entry for each entry of z."""

    R: Array = None

    @property
    def size(self) -> int:
        return 2 * int(self.q.shape[-1])

    @property
    def Q(self) -> Array:
        assert isinstance(self.M, Dense)
        return self.M.array

    def as_box(self) -> Data:
        assert isinstance(self.M, Dense)
        Q, R, n = self.Q, self.R, self.q.shape[-1]
        c, zero = self.slack_scale(), full(R, (1, n), 0)
        top = join(full(R, (1, n, n), 0), c[:, None, :] * identity(R))
        M = self.M.of(join(top, join(Q, R), axis=1))
        w = None if self.w is None else self.w * join(c, zero)
        infinite = zero + math.inf
        return Data(M, join(zero, -self.q), join(zero, -infinite), join(infinite, infinite), w)

    def slack_scale(self) -> Vector:
        """The vector c, which holds the largest magnitude in each column of R."""
        columns = max_norm(finite_or(stop_gradient(self.R), 0.0).mT)[..., 0]
        return positive_or(columns, positive_or(max_norm(columns), 1.0))

    def problem(self, batch: int, execution: Execution | None = None) -> Problem:
        return self.as_box().problem(batch, execution)

    def faults(self) -> Vector:
        finite = isfinite(total(abs(self.Q) + abs(self.R))[..., 0]) & isfinite(self.q)
        faults = cast(~finite, self.q) * float(Fault.EQUATION)
        return join(faults, faults)

    def reported(self, answer: Answer) -> Answer:
        n = self.q.shape[-1]
        x, s = answer.x[..., :n], answer.x[..., n:]
        # s may be negative within the tolerance. Clip it, but keep its derivative.
        s = s + stop_gradient(maximum(-s, 0))
        of_x, of_s = answer.certificate[..., :n], answer.certificate[..., n:]
        faults = where((of_x == 0) & (of_s == float(Fault.X0)), float(Fault.S0), of_x)
        certificate = where(answer.status == int(Status.INVALID_INPUT), faults, of_x)
        certificate = where(answer.status == int(Status.INFEASIBLE), -of_s, certificate)
        return answer._replace(x=x, s=s, certificate=certificate)
