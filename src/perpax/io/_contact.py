"""Frictional contact problems, from their local form or their global one."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from perpax._arrays.kinds import Array
from perpax.io._contents import Contents
from perpax.io._errors import ReadError, check_size

_DENSE_UP_TO = 200  # rows; a dense solve is the quicker one up to about here
_INVERTS_UP_TO = 64  # rows of one body's mass matrix; a larger one is factored


def contact_problem(
    path: object,
    W: Any,
    q: Array,
    mu: Array,
    joints: Any = 0,
    dimension: Any = None,
    compliance: Any = None,
) -> Contents:
    """The arguments of `solve_contact`. Two rows for each of several mu make a planar problem."""
    q, mu, joints = _flat(q), _flat(mu), _whole(path, "joints", joints)
    rows = len(q) - joints
    if dimension is None:
        dimension = 2 if rows == 2 * len(mu) > 0 else 3
    if (dimension := _whole(path, "dimension", dimension)) not in (2, 3):
        raise ReadError(path, f"has dimension {dimension}; contacts have 2 or 3")
    contacts, spare = divmod(rows, dimension)
    if W.shape != (len(q),) * 2 or rows < 0 or spare or len(mu) not in (1, contacts):
        sizes = f"W has shape {W.shape}, q has {len(q)} entries and mu has {len(mu)}"
        raise ReadError(path, f"{sizes}; each contact needs {dimension} rows and one mu")
    if len(q) <= _DENSE_UP_TO:
        W = W.toarray() if sp.issparse(W) else W
    elif sp.issparse(W) or np.count_nonzero(W) < W.size / 10:
        W = sp.csr_array(W)
    arrays = {"W": W, "q": q, "mu": np.broadcast_to(mu, contacts).copy()}
    if compliance is not None:
        if len(soft := _flat(compliance)) not in (1, contacts, len(q)):
            raise ReadError(path, f"compliance has {len(soft)} entries, but W has {len(q)} rows")
        arrays["compliance"] = soft[0] if len(soft) == 1 else soft
    options = {"joints": (joints, 0), "dimension": (dimension, 3)}
    return Contents(
        arrays | {name: value for name, (value, usual) in options.items() if value != usual}
    )


def _flat(a: Any) -> Array:
    return np.ravel(a.toarray() if sp.issparse(a) else a)


def _whole(path: object, name: str, value: Any) -> int:
    numbers = _flat(value)
    if len(numbers) != 1 or not (numbers[0] >= 0 and float(numbers[0]).is_integer()):
        raise ReadError(path, f"{name} must be one whole number that is not negative")
    return int(numbers[0])


def condensed(path: object, M: Any, H: Any, f: Array, w: Array) -> tuple[Any, Array]:
    """W and q for the global form, in which Mv = Hr + f and u = Hᵀv + w.

    Those are W = HᵀM⁻¹H and q = HᵀM⁻¹f + w. W stays sparse, as M has a block for each body.
    """
    if M.shape != (len(f),) * 2 or H.shape != (len(f), len(w)):
        sizes = f"M has shape {M.shape}, H {H.shape}, f {len(f)} entries and w {len(w)}"
        raise ReadError(path, f"{sizes}, which do not fit together")
    M, H = sp.csr_array(M), sp.csr_array(H)
    M.eliminate_zeros()
    try:
        responses = _solved(path, M, sp.hstack([H, sp.csr_array(f[:, None])], format="csr"))
    except (RuntimeError, np.linalg.LinAlgError):
        raise ReadError(path, "has a singular mass matrix M") from None
    both = sp.csr_array(H.T @ responses)
    return both[:, :-1], _flat(both[:, -1:]) + w


def _solved(path: object, M: Any, sides: Any) -> Any:
    """M⁻¹ times the sparse `sides`, one connected block of M at a time."""
    _, body = connected_components(M, directed=False)
    sizes, by_body = np.bincount(body), np.argsort(body, kind="stable")
    order, parts = [], []
    for size in map(int, np.unique(sizes)):
        bodies = by_body[sizes[body[by_body]] == size].reshape(-1, size)
        order.append(bodies.ravel())
        if size <= _INVERTS_UP_TO:
            places = np.repeat(bodies, size, axis=1).ravel(), np.tile(bodies, size).ravel()
            inverses = np.linalg.inv(M[places].reshape(-1, size, size))
            count = np.arange(len(bodies) + 1)
            parts.append(sp.bsr_array((inverses, count[:-1], count)) @ sides[bodies.ravel()])
        else:
            parts += [_solved_by_lu(path, M[rows][:, rows], sides[rows]) for rows in bodies]
    return sp.vstack(parts, format="csr")[np.argsort(np.concatenate(order))]


def _solved_by_lu(path: object, M: Any, sides: Any) -> Any:
    used = np.unique(sides.indices)
    check_size(path, (M.shape[0], len(used)))
    solved = sp.csr_array(splu(sp.csc_array(M)).solve(sides[:, used].toarray()))
    return sp.csr_array((solved.data, used[solved.indices], solved.indptr), sides.shape)
