"""A contact problem as a system of equations in the forces, and the error of a force."""

from __future__ import annotations

import functools
import math
from dataclasses import fields

from perpax._arrays.kinds import Array, Vector
from perpax._arrays.ops import (
    by_precision,
    cast,
    eps,
    finite_or,
    full,
    greatest,
    isfinite,
    max_norm,
    maximum,
    minimum,
    namespace,
    positive_or,
    record,
    sqrt,
    static,
    stop_gradient,
    total,
    where,
)
from perpax._contact.law import Projection
from perpax._contact.layout import Layout
from perpax._core.data import Data
from perpax._core.loop import Answer
from perpax._core.problem import Execution, Problem
from perpax._core.status import Fault, Status
from perpax._linalg.dense import Dense
from perpax._linalg.matrix import Matrix
from perpax._linalg.sparse import Sparse

_ROUNDING = 8  # an error of this many units of rounding in a row's terms counts as zero
_MOST_ROUNDING = 1e-2  # but never more than this share of the contact's scale
# For float64 and float32. A contact this close to touching or to sticking counts as doing so, in a
# derivative. It is ten times the error that a solved contact may have.
_TIE = 1e-7, 1e-3


@record
class Contacts(Data):
    """M is W. The forces have no bounds, as the law itself keeps them in their cones."""

    mu: Array = None
    compliance: Array = None
    layout: Layout = static(default=None)

    def faults(self) -> Vector:
        faults = cast(~_is_valid(self.compliance), self.q) * float(Fault.COMPLIANCE)
        is_valid = _is_valid(self.layout.with_joints(self.mu))
        return where(self.layout.for_each_row(is_valid), faults, float(Fault.FRICTION))

    def reported(self, answer: Answer) -> Answer:
        """With the velocities Wx + q as s."""
        W, x = self.M.mapped(lambda values: finite_or(values, 0.0)), answer.x
        s = _product(W, x) + finite_or(self.q, 0.0)
        return answer._replace(s=where(answer.status == int(Status.SOLVED), s, stop_gradient(s)))

    def problem(self, batch: int, execution: Execution | None = None) -> Problem:
        # Invalid numbers must not reach the derivatives of a parameter that the batch shares.
        mu, compliance = (where(_is_valid(a), a, 0.0) for a in (self.mu, self.compliance))
        far = full(self.q, (1, self.q.shape[-1]), math.inf)
        plain = Data(self.M, self.q, -far, far).problem(batch, execution)
        parts = {field.name: getattr(plain, field.name) for field in fields(plain)}
        layout = self.layout
        diagonal = layout.split(abs(stop_gradient(self.M.diagonal() + compliance)))
        is_joint = layout.is_joint(self.q)
        mobility = where(is_joint, diagonal[0], sum(diagonal) / layout.dimension)
        # A padding contact has zero mobility, so it takes the largest of the others.
        rho = 1 / positive_or(mobility, positive_or(greatest(mobility), 1.0))
        speed = layout.split(stop_gradient(plain.q))[0]
        approach = where(is_joint, abs(speed), -speed) * sqrt(rho)
        impact = positive_or(greatest(approach), positive_or(max_norm(approach), 1.0))
        return ContactProblem(
            **parts,
            layout=layout,
            mu=layout.with_joints(mu),
            compliance=compliance,
            rho=rho,
            force_scale=impact * sqrt(rho),
            is_padding=~(mobility > 0),
        )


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
    """The equation r − P(r − ρu) = 0, where P is the projection of `law.py`."""

    layout: Layout = static(default=None)
    compliance: Array = None  # of each row; the others are for each contact
    mu: Array = None
    rho: Array = None  # the inverse of its mean diagonal entry of W, which is roughly its mass
    force_scale: Array = None  # the force that gives it as much energy as the hardest impact has
    is_padding: Array = None  # whether its part of W's diagonal is zero

    def velocity(self, r: Vector) -> Vector:
        """The u for which the law holds."""
        return self.M.affine(self.vector(r), self.q, self.live) + self.compliance * r

    def law_at(self, r: Vector, more: Array = 0.0, tie: Array = 0.0) -> Projection:
        """At z = r − ρu, with `more` added to ρu."""
        z = r - self.layout.for_each_row(self.rho) * self.velocity(r) - more
        return Projection(self.layout, z, self.mu, tie)

    def jacobian(self, law: Projection, shift: Array = 0.0) -> Matrix:
        """I − P + P(ρW + shift), where P is the derivative of the law."""
        P, soft = law.derivative(), self.layout.split(self.compliance)
        diagonal = [self.rho * part + shift for part in soft]
        added = [
            [float(i == k) - entry + entry * diagonal[k] for k, entry in enumerate(row)]
            for i, row in enumerate(P)
        ]
        left = [[entry * self.rho for entry in row] for row in P]
        return self.layout.product_plus(left, self.M, added)

    def value(self, x: Vector) -> Array:
        return x - self._at_a_solution(x).force()

    def linearised(self, x: Vector) -> Problem:
        return self.but(M=self.jacobian(self._at_a_solution(x)))

    def _at_a_solution(self, r: Array) -> Projection:
        """The law as derivatives see it.

        A contact at rest counts as touching, even if other contacts bear all the load.
        """
        tie = by_precision(r, *_TIE) * self._scales(stop_gradient(r))[0]
        return self.law_at(r, tie=where(self.is_padding, 0.0, stop_gradient(tie)))

    def error(self, x: Vector, s: Vector | None = None) -> Array:
        scale, rounding = self._scales(x)
        residual = functools.reduce(maximum, self.layout.split(abs(x - self.law_at(x).force())))
        return max_norm(maximum(residual - rounding, 0) / scale)

    def _scales(self, r: Array) -> tuple[Array, Array]:
        """For each contact, the scale of its error, and the part of that error that rounding
        explains.

        The scale is the force that the terms of its normal row amount to. Large forces that cancel
        must not excuse an error, so it is at most `force_scale`.
        """
        layout, largest = self.layout, self.force_scale
        terms = self.times(abs(r), absolute=True) + self.compliance * abs(r) + abs(self.q)
        normal, *tangents = layout.split(terms * layout.for_each_row(self.rho))
        scale = minimum(maximum(normal, eps(r) ** 0.5 * largest), largest)
        # Friction is no larger than μ r_N, however fast the contact slides.
        most_friction = scale / eps(r) ** 0.5 + layout.split(abs(r))[0]
        across = minimum(functools.reduce(maximum, tangents), most_friction)
        return scale, minimum(_ROUNDING * eps(r) * maximum(normal, across), _MOST_ROUNDING * scale)
