"""`solve_contact`."""

from __future__ import annotations

import numbers

import numpy as np

from perpax._arrays.kinds import Array
from perpax._arrays.ops import full, namespace
from perpax._contact.layout import Layout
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
    joints: int = 0,
    dimension: int = 3,
) -> Solution:
    """Find forces x and velocities s = Wx + q that obey Coulomb's law at each contact.

    Args:
        W: Shape (..., n, n), dense or sparse, with the rows (normal, tangent, tangent) of each of
            c contacts in turn, and then those of the joints. It may be singular and slightly
            nonsymmetric.
        q: The velocities with no contact force, of shape (..., n).
        mu: The coefficient of friction: a number, or shape (..., c).
        x0: Forces to start from, such as the last step's.
        compliance: A number, or one for each contact or each row. The law then holds between x and
            s + compliance · x. One for each contact leaves the joints rigid.
        joints: How many of the last rows are bilateral constraints, with s = 0 and a force of
            either sign. They may be redundant.
        dimension: 2 for a planar problem, whose contacts have the rows (normal, tangent).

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
    layout = _layout(tuple(W.shape), joints, dimension)
    q, mu = reader.vector("q", q, n, scalar=False), reader.vector("mu", mu, layout.contacts)
    soft = reader.array("compliance", compliance)
    by_contact = soft.ndim > 0 and soft.shape[-1] == layout.contacts
    soft = _by_row(layout, soft) if by_contact else reader.vector("compliance", soft, n)
    try:
        np.broadcast_shapes(*(tuple(a.shape[:-1]) for a in (q, mu, soft)))
    except ValueError:
        raise ValueError("the batch axes of q, mu and compliance do not broadcast") from None

    data = Contacts(W if reader.sparse else Dense(W), q, mu=mu, compliance=soft, layout=layout)
    return solve(reader, data, options, reader.optional("x0", x0, n))


def _layout(shape: tuple[int, ...], joints: int, dimension: int) -> Layout:
    if not (isinstance(dimension, numbers.Integral) and dimension in (2, 3)):
        raise ValueError(f"dimension must be 2 or 3, not {dimension!r}")
    n = shape[-1]
    if not (isinstance(joints, numbers.Integral) and 0 <= joints <= n):
        raise ValueError(f"joints must be a fixed number of rows, from 0 to {n}, not {joints!r}")
    if shape[-2] != n or (n - joints) % dimension:
        rows = f"{dimension} rows for each contact" + (
            f" and {joints} for joints" if joints else ""
        )
        raise ValueError(f"W must be square, with {rows}, not {shape}")
    return Layout(int(dimension), int((n - joints) // dimension), int(joints))


def _by_row(layout: Layout, by_contact: Array) -> Array:
    """With any batch axes, and zeros for the joints."""
    xp, batch = namespace(by_contact), by_contact.shape[:-1]
    rows = xp.stack([by_contact] * layout.dimension, axis=-1)
    rows = xp.reshape(rows, (*batch, layout.contact_rows))
    if not layout.joints:
        return rows
    return xp.concat([rows, full(rows, (*batch, layout.joints), 0)], axis=-1)
