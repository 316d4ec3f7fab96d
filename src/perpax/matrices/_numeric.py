"""Floating-point tools. They take batches, in the caller's array library."""

from __future__ import annotations

from typing import Any

import numpy as np

from perpax._arrays.kinds import Array
from perpax._arrays.ops import device, eps, max_norm, to_numpy, where
from perpax._core.kappa import kappa_of
from perpax._inputs.reader import Reader


def read_square(M: Any, **others: Any) -> tuple[Reader, Array]:
    reader = Reader({"M": M, **others})
    M = reader.array("M", M)
    if M.ndim < 2 or M.shape[-1] != M.shape[-2]:
        raise ValueError(f"M must be square, not of shape {tuple(M.shape)}")
    return reader, M


def local_kappa(M: Any, d: Any) -> Array:
    """−Σp / (4 Σp⁺) with p = d · (Md): a lower bound on the handicap of M.

    It is infinite if d shows that M is not sufficient, and zero if p is.
    """
    reader, M = read_square(M, d=d)
    d = reader.vector("d", d, M.shape[-1], scalar=False)
    return kappa_of(d * reader.xp.sum(M * d[..., None, :], axis=-1))[..., 0]


def is_monotone(M: Any, tol: float | None = None) -> Array:
    """Whether xᵀMx ≥ −tol ‖M‖ xᵀx for all x. By default `tol` allows only for rounding."""
    reader, M = read_square(M)
    xp = reader.xp
    tol = 10 * eps(M) if tol is None else tol
    size = max_norm(xp.sum(abs(M) + abs(M.mT), axis=-1) / 2) if M.shape[-1] else 0.0
    return xp.all(xp.linalg.eigvalsh((M + M.mT) / 2) >= -tol * size, axis=-1)


def principal_pivot(M: Any, indices: Any) -> Array:
    """Exchange xᵢ and (Mx)ᵢ for i in `indices`. This keeps the handicap.

    The block of M on `indices`, a list or a mask, must be nonsingular.
    """
    reader, M = read_square(M)
    xp, n = reader.xp, M.shape[-1]
    chosen, indices = np.zeros(n, bool), to_numpy(indices)
    try:
        chosen[indices if indices.size else []] = True
    except IndexError as error:
        raise ValueError(f"indices do not fit a matrix of size {n}: {error}") from None
    rows = xp.asarray(chosen[:, None], device=device(M))
    identity = xp.eye(n, dtype=M.dtype, device=device(M))
    inputs, outputs = where(rows, M, identity), where(rows, identity, M)
    try:
        return xp.linalg.solve(inputs.mT, outputs.mT).mT
    except np.linalg.LinAlgError:
        raise ValueError("the block of M on these indices is singular") from None
