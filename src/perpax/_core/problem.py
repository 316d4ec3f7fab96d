"""The one form that every method sees: a batch of box-constrained complementarity problems.

A VI takes this form through its KKT conditions. Its unknown is (x, y, y_eq), and its map is
(F(x) + Aᵀy + A_eqᵀy_eq, b − Ax, b_eq − A_eq x), with y ≥ 0 and y_eq free.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple, Protocol

from perpax._arrays.kinds import Array, Mask, PerProblem, Vector
from perpax._arrays.ops import (
    arange,
    broadcast,
    cast,
    finite_or,
    join,
    pick,
    record,
    static,
    where,
    zeros_like,
)
from perpax._core.bounds import Bounds
from perpax._core.field import Field
from perpax._linalg.dense import Dense
from perpax._linalg.matrix import Matrix
from perpax._linalg.sparse import Sparse


class Execution(NamedTuple):
    """What `_run/route.py` has chosen for the stages of a method.

    Only some problems of a chunk need a later stage. They are packed into smaller batches, whose
    width depends on how many problems are expected to need that stage.
    """

    common_width: int  # for a stage that most problems need
    regroup_width: int  # for a loop that replaces finished problems by waiting ones
    rare_width: int  # for a stage that few problems need
    second_pass_width: int | None = None  # for what `Auto`'s first stage left; None is the chunk
    native: bool = False  # whether the native first stage can take this kind of matrix
    all_covers_first: bool = False  # whether the first stage tries every covering vector


class ErrorTest(Protocol):
    """Measures how far a point is from a solution; see `accuracy.py`."""

    def error(self, problem: Problem, x: Vector, s: Vector) -> PerProblem: ...


@record
class Nonlinear:
    """F, which is added to the first n equations. Scaling turns it into rows · F(columns · x)."""

    field: Field
    n: int = static()
    fixed: Array | None = None  # variables with equal bounds; their equations need not be defined
    rows: Vector | None = None  # None stands for ones
    columns: Vector | None = None

    def value(self, z: Vector) -> Vector:
        F = self.field.value(self._x(z))
        F = F if self.fixed is None else where(self.fixed, finite_or(F, 0.0), F)
        F = F if self.rows is None else self.rows * F
        return F if z.shape[-1] == self.n else join(F, zeros_like(z[:, self.n :]))

    def added_to(self, M: Matrix, z: Vector) -> Matrix:
        """M plus the Jacobian of F at z. M holds only the constraints."""
        J = self.field.derivative(self._x(z))
        if isinstance(J, Sparse) and isinstance(M, Sparse):
            J = replace(J, native=M.native)
        if isinstance(J, Sparse) and self.fixed is not None:
            unused = pick(self.fixed, J.rows) | pick(self.fixed, J.columns)
            J = J.mapped(lambda values: where(unused, finite_or(values, 0.0), values))
        elif self.fixed is not None:
            J = where(self.fixed[:, :, None] | self.fixed[:, None, :], finite_or(J, 0.0), J)
        J = M.of(J) if isinstance(M, Dense) else J
        J = J if self.rows is None else J.scaled(self.rows, self.columns)
        matrix: Matrix = J if z.shape[-1] == self.n else M.plus(J)
        return matrix

    def _x(self, z: Vector) -> Vector:
        return z[:, : self.n] if self.columns is None else self.columns * z[:, : self.n]


@record
class Problem:
    """Find x within `bounds`, complementary to s = Mx + q. Vectors have shape (batch, n).

    A method of your own may rely on `q`, `w`, `x0`, `s0` (None unless given), `n`, `tol`, `live`,
    `times`, `value`, `project` and `error`.
    """

    M: Matrix
    q: Vector
    bounds: Bounds
    w: Vector | None
    nonlinear: Nonlinear | None
    x0: Array  # a vector, or None; a nonlinear problem always has one
    s0: Array
    live: Mask  # the problems still being solved; linear algebra skips the others
    error_test: ErrorTest
    tol: PerProblem
    max_iter: PerProblem
    primal: int = static()  # how many leading unknowns are not multipliers
    variational: bool = static()
    execution: Execution = static()
    ignores_stop_rule: bool = static(default=False)  # whether to ignore the method's own stop rule
    has_max_iter: bool = static(default=False)  # whether `max_iter` is the caller's
    has_trace: bool = static(default=False)  # whether the caller has asked for a trace
    x0_has_multipliers: bool = static(default=True)  # otherwise x0 is padded with zeros

    @property
    def n(self) -> int:
        return int(self.q.shape[-1])

    @property
    def reports_each_iterate(self) -> bool:
        """Whether any iterate may reach the caller, through a trace or through `max_iter`.

        Each must then be measured.
        """
        return self.has_max_iter or self.has_trace

    @property
    def runs_natively(self) -> bool:
        """Whether the native first stage may be used. It cannot record a trace."""
        return self.execution.native and not self.has_trace

    def is_primal(self) -> Mask:
        """Which unknowns are variables, as opposed to multipliers."""
        return arange(self.q, self.n) < self.primal

    def primal_part(self, v: Vector) -> Vector:
        """`v` with zeros in place of the multipliers."""
        return v if self.primal == self.n else where(self.is_primal(), v, 0.0)

    def but(self, **changes: Any) -> Problem:
        """A copy with these fields changed."""
        return replace(self, **changes)

    def vector(self, v: Vector) -> Vector:
        """`v` with the shape and dtype of q."""
        return broadcast(v if v.dtype == self.q.dtype else cast(v, self.q), self.q)

    def times(self, x: Vector, *, transposed: bool = False, absolute: bool = False) -> Vector:
        """Mx. On request it uses Mᵀ, or the magnitudes of the entries, in place of M."""
        return self.M.times(self.vector(x), self.live, transposed=transposed, absolute=absolute)

    def value(self, x: Vector) -> Vector:
        """Mx + q, or the map of a nonlinear problem."""
        if self.nonlinear is not None and self.primal == self.n:  # M and q are zero
            return self.nonlinear.value(self.vector(x))
        s = self.M.affine(self.vector(x), self.q, self.live)
        return s if self.nonlinear is None else s + self.nonlinear.value(x)

    def project(self, x: Vector) -> Vector:
        """The point within the bounds that is nearest to x."""
        return self.bounds.project(self.vector(x))

    def linearised(self, x: Vector) -> Problem:
        """The problem whose M is the Jacobian at x."""
        if self.nonlinear is None:
            return self
        return self.but(M=self.nonlinear.added_to(self.M, x), nonlinear=None)

    def error(self, x: Vector, s: Vector | None = None) -> PerProblem:
        """The error that `tol` bounds, at the point within the bounds that is nearest to x.

        If x is known to be within them, pass s = value(x) to save computing it again.
        """
        if s is None:
            x = self.project(x)
            s = self.value(x)
        return self.error_test.error(self, x, s)
