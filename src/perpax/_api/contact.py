"""`solve_contact`."""

from __future__ import annotations

import numpy as np

from perpax._contact.law import for_each_row
from perpax._contact.method import Coulomb
from perpax._contact.problem import Contacts
from perpax._inputs.reader import Reader
from perpax._inputs.types import ArrayLike, MatrixLike, Number, Options
from perpax._linalg.dense import Dense
from perpax._results.solution import Solution
from perpax._run.path import solve
from perpax._run.protections import not_compiled_by_torch


@not_compiled_by_torch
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

    data = Contacts(W if reader.sparse else Dense(W), q, mu=mu, compliance=soft)
    return solve(reader, data, options, reader.optional("x0", x0, n))
