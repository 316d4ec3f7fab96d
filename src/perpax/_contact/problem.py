"""A contact problem as a system of equations in the forces, and the error of a force."""

from __future__ import annotations

import math
from dataclasses import fields

from perpax._arrays.kinds import Array, Vector
from perpax._arrays.ops import (
    arange,
    by_precision,
    cast,
    constant,
    eps,
    finite_or,
    full,
    greatest,
    isfinite,
    max_norm,
    maximum,
    minimum,
    namespace,
    pick,
    positive_or,
    record,
    sqrt,
    total,
    where,
)
from perpax._contact.law import Parts, Projection, for_each_row, largest
from perpax._core.data import Data
from perpax._core.loop import Answer
from perpax._core.problem import Execution, Problem
from perpax._core.status import Fault, Status
from perpax._linalg.dense import Dense
from perpax._linalg.matrix import Matrix
from perpax._linalg.sparse import Sparse

_ROUNDING = 8  # units of it, in the terms of a row
_TIE = 1e-7, 1e-3  # in float64 and float32: ten times the error that a solved contact may have


@record
class Contacts(Data):
    """M is W. The forces have no bounds, as the law itself keeps them in their cones."""

    mu: Array = None
    compliance: Array = None

    def faults(self) -> Vector:
        faults = cast(~_is_valid(self.compliance), self.q) * float(Fault.COMPLIANCE)
        return where(for_each_row(_is_valid(self.mu)), faults, float(Fault.FRICTION))

    def reported(self, answer: Answer) -> Answer:
        """With the velocities Wx + q as s."""
        W, x = self.M.mapped(lambda values: finite_or(values, 0.0)), answer.x
        s = _product(W, x) + finite_or(self.q, 0.0)
        return answer._replace(s=where(answer.status == int(Status.SOLVED), s, constant(s)))

    def problem(self, batch: int, execution: Execution | None = None) -> Problem:
        # Invalid numbers must not reach the derivatives of a parameter that the batch shares.
        mu, compliance = (where(_is_valid(a), a, 0.0) for a in (self.mu, self.compliance))
        far = full(self.q, (1, self.q.shape[-1]), math.inf)
        plain = Data(self.M, self.q, -far, far).problem(batch, execution)
        parts = {field.name: getattr(plain, field.name) for field in fields(plain)}
        mobility: Array = sum(Parts.of(abs(constant(self.M.diagonal() + compliance)))) / 3
        # A contact that is only padding takes the others' units.
        rho = 1 / positive_or(mobility, positive_or(greatest(mobility), 1.0))
        approach = -Parts.of(constant(plain.q)).normal * sqrt(rho)
        size = positive_or(greatest(approach), positive_or(max_norm(approach), 1.0))
        unit = where(mobility > 0, size * sqrt(rho), -size * sqrt(rho))
        return ContactProblem(**parts, mu=mu, compliance=compliance, rho=rho, unit=unit)


def _is_valid(coefficient: Array) -> Array:
    return isfinite(coefficient) & (coefficient >= 0)


def _product(W: Matrix, x: Array) -> Array:
    """Wx, with any batch axes."""
    if isinstance(W, Dense):
        return total(W.values * x[..., None, :])[..., 0]
    assert isinstance(W, Sparse)

    def one(values: Array, rows: Array, columns: Array, x: Array) -> Array:
        return Sparse(values[None], rows[None], columns[None], W.shape).times(x[None], None)[0]

    vectorized = namespace(x).vectorize(one, signature="(e),(e),(e),(n)->(n)")
    return vectorized(W.values, W.rows, W.columns, x)


@record
class ContactProblem(Problem):
    """The map is r less the force that the law asks for at r − ρu."""

    mu: Array = None
    compliance: Array = None
    rho: Array = None  # each contact's mass, roughly
    unit: Array = None  # its force if it took the hardest impact's energy; negated for padding

    def trial(self, r: Array, more: Array = 0.0) -> Array:
        """z = r − ρu, with `more` added to ρu."""
        u = self.M.affine(self.vector(r), self.q, self.live) + self.compliance * r
        return r - for_each_row(self.rho) * u - more

    def jacobian(self, law: Projection, shift: Array = 0.0) -> Matrix:
        """I − P + P(ρW + shift), where P is the derivative of the law."""
        rho, columns, index = for_each_row(self.rho), law.columns(), arange(self.q, self.n)
        own = Parts.of(rho * self.compliance + shift)
        blocks = [
            where(index % 3 == k, 1 - P, -P) + P * for_each_row(own[k])
            for k, P in enumerate(columns)
        ]
        return _by_blocks(self.M, [P * rho for P in columns], blocks)

    def value(self, x: Vector) -> Array:
        return x - self._at_a_solution(x).force()

    def linearised(self, x: Vector) -> Problem:
        return self.but(M=self.jacobian(self._at_a_solution(x)))

    def _at_a_solution(self, r: Array) -> Projection:
        """For derivatives. A contact at rest stays so, even if the others bear all its load."""
        tie = by_precision(r, *_TIE) * self._own_units(constant(r))[0]
        return Projection(self.trial(r), self.mu, where(self.unit > 0, constant(tie), 0.0))

    def error(self, x: Vector, s: Vector | None = None) -> Array:
        own, rounding = self._own_units(x)
        miss = largest(abs(x - Projection(self.trial(x), self.mu).force()))
        return max_norm(maximum(miss - rounding, 0) / own)

    def _own_units(self, r: Array) -> tuple[Array, Array]:
        """For each contact, the force that the terms of its normal row amount to; and rounding.

        Forces that cancel must not excuse an error, so the first is at most the largest impact's.
        """
        terms = self.times(abs(r), absolute=True) + self.compliance * abs(r) + abs(self.q)
        terms = Parts.of(terms * for_each_row(self.rho))
        most, r_normal = abs(self.unit), Parts.of(abs(r)).normal
        own = minimum(maximum(terms.normal, eps(r) ** 0.5 * most), most)
        # Friction is no larger than μ r_N, however fast the contact slides.
        across = minimum(maximum(terms.first, terms.second), own / eps(r) ** 0.5 + r_normal)
        return own, minimum(_ROUNDING * eps(r) * maximum(terms.normal, across), own / 100)


def _by_blocks(W: Matrix, left: list[Array], added: list[Array]) -> Matrix:
    """LW + D for block-diagonal L and D, each given as the three columns of its blocks."""
    xp, n = namespace(left[0]), left[0].shape[-1]
    index = arange(left[0], n)
    if isinstance(W, Dense):
        rows = xp.reshape(W.array, (-1, n // 3, 1, 3, n))
        product = sum(
            xp.reshape(L, (-1, n // 3, 3, 1)) * rows[:, :, :, k, :] for k, L in enumerate(left)
        )
        J = xp.reshape(product, (-1, n, n))
        for k, D in enumerate(added):
            J = J + where((index - index % 3 + k)[:, None] == index, D[:, :, None], 0.0)
        return W.of(J)
    assert isinstance(W, Sparse)
    index, first, stacked = (
        xp.astype(index, xp.int32)[None],
        W.rows - W.rows % 3,
        xp.concat(left, axis=-1),
    )
    places = [W.rows % 3 * n + first + i + full(W.rows, (len(stacked), 1), 0) for i in range(3)]
    parts = [
        Sparse(pick(stacked, at) * W.values, first + i, W.columns, W.shape, W.native)
        for i, at in enumerate(places)
    ]
    parts += [Sparse(D, index, index - index % 3 + k, W.shape) for k, D in enumerate(added)]
    return Sparse.assembled(W.shape, *((part, 0, 0) for part in parts))
