"""`solve_contact`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from perpax._arrays.kinds import Array
from perpax._arrays.ops import constant, finite_or, is_jax, isfinite, namespace, some, total, where
from perpax._contact.law import for_each_row
from perpax._contact.method import Coulomb
from perpax._contact.problem import Contacts
from perpax._core.status import Fault, Status
from perpax._inputs.reader import Reader
from perpax._inputs.types import ArrayLike, MatrixLike, Number, Options
from perpax._linalg.dense import Dense
from perpax._linalg.sparse import Sparse
from perpax._results.solution import ORIGINS, Origin, Solution
from perpax._run.path import solve


def solve_contact(
    W: MatrixLike,
    q: ArrayLike,
    mu: ArrayLike,
    *,
    x0: ArrayLike | None = None,
    compliance: ArrayLike = 0,
    tol: Number | None = None,
    max_iter: Number | None = None,
    trace: bool = False,
) -> Solution:
    """Find forces x and velocities s = Wx + q that obey Coulomb's law at each contact.

    Args:
        W: Shape (..., 3c, 3c), dense or sparse, with the rows (normal, tangent, tangent) of each
            contact in turn. It may be singular and slightly nonsymmetric.
        q: The velocities with no contact force, of shape (..., 3c).
        mu: The coefficient of friction: a number, or shape (..., c).
        x0: Forces to start from, such as the last step's.
        compliance: A number, or one for each contact or each row. The law then holds between x and
            s + compliance · x.

    The other options are those of `solve_lcp`.

    Examples:
        >>> import numpy as np, perpax as px
        >>> px.solve_contact(np.eye(3), [-1, 3, 4], 0.5).x.round(6)
        array([ 1. , -0.3, -0.4])
    """
    options = Options(Coulomb(), tol, max_iter, 0.0, trace, "method")
    reader = Reader(
        {"M": W, "q": q, "mu": mu, "x0": x0, "compliance": compliance},
        options.arrays(),
        names={"M": "W"},
    )
    W = reader.rectangular("W", W)
    n = W.shape[-1]
    if W.shape[-2] != n or n % 3:
        raise ValueError(f"W must be square, with 3 rows for each contact, not {tuple(W.shape)}")
    q, mu = reader.vector("q", q, n, scalar=False), reader.vector("mu", mu, n // 3)
    soft = reader.array("compliance", compliance)
    by_contact = soft.ndim > 0 and soft.shape[-1] == n // 3
    soft = for_each_row(soft) if by_contact else reader.vector("compliance", soft, n)
    try:
        np.broadcast_shapes(*(tuple(a.shape[:-1]) for a in (q, mu, soft)))
    except ValueError:
        raise ValueError("the batch axes of q, mu and compliance do not broadcast") from None

    with np.errstate(all="ignore"):
        data, faults = _run(_posed, q)(W if reader.sparse else Dense(W), q, mu, soft)
        found = solve(reader, data, options, reader.optional("x0", x0, n))
        solution: Solution = _run(_with_velocities, q)(found, W, q, faults)
    ORIGINS[solution] = Origin(contacts=True)
    return solution


def _run(function: Callable[..., Any], like: Array) -> Callable[..., Any]:
    return jax.jit(function) if is_jax(like) else function


def _posed(W: Dense | Sparse, q: Array, mu: Array, soft: Array) -> tuple[Contacts, Array]:
    """A bad μ or compliance makes q invalid, and `_with_velocities` then names the true cause."""
    good_mu, good_soft = (isfinite(a) & (a >= 0) for a in (mu, soft))
    faults = where(good_soft, 0 * constant(finite_or(q, 0.0)), float(Fault.COMPLIANCE))
    faults = where(for_each_row(good_mu), faults, float(Fault.FRICTION))
    far = namespace(q).full_like(q[(0,) * (q.ndim - 1)] if math.prod(q.shape) else q, math.inf)
    mu, soft = where(good_mu, mu, 0.0), where(good_soft, soft, 0.0)
    q = where(faults == 0, q, math.nan)
    return Contacts(W, q, -far, far, mu=mu, compliance=soft), faults


def _with_velocities(found: Solution, W: Array, q: Array, faults: Array) -> Solution:
    x, status = found.x, found.status[..., None]
    if isinstance(W, Sparse):
        pushed = _sparse_product(W.mapped(lambda values: finite_or(values, 0.0)), x)
    else:
        pushed = total(finite_or(W, 0.0) * x[..., None, :])[..., 0]
    s = pushed + finite_or(q, 0.0)
    blamed = (status == int(Status.INVALID_INPUT)) & some(faults != 0)
    return replace(
        found,
        s=where(status == int(Status.SOLVED), s, constant(s)),
        certificate=where(blamed, faults, found.certificate),
    )


def _sparse_product(W: Sparse, x: Array) -> Array:
    def one(values: Array, rows: Array, columns: Array, x: Array) -> Array:
        matrix = Sparse(values[None], rows[None], columns[None], W.shape)
        return matrix.times(x[None], None)[0]

    vectorize = jax.numpy.vectorize if is_jax(x) else np.vectorize
    return vectorize(one, signature="(e),(e),(e),(n)->(n)")(W.values, W.rows, W.columns, x)
