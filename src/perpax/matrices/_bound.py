"""An upper bound on the handicap, from a diagonal scaling that makes M monotone.

If DM + MᵀD is semidefinite for a positive diagonal D, then Σ dᵢxᵢ(Mx)ᵢ ≥ 0 for every x. So the
negative products are at most max D / min D times the positive ones, and that ratio bounds 1 + 4κ.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse import csgraph

from perpax._arrays.kinds import Array
from perpax._arrays.ops import to_numpy
from perpax.matrices._handicap import handicap
from perpax.matrices._numeric import read_square

_SEARCHES_UP_TO = 500  # each Newton step of the search takes a few n³ operations
_ROUNDING = 16 * np.finfo(float).eps
_GAP = 1e-3  # relative; the search stops this near the best ratio
_NEARLY_ZERO = 1e-7  # relative; the search leaves eigenvalues of about this size in place of zeros
_POLISHING_STEPS = 5  # each doubles the correct digits
# Of the barrier method: the weights of the objective in turn, the limits for each weight, and the
# squared Newton decrement at which a point counts as centred.
_WEIGHTS = 10.0 ** np.arange(-2, 17)
_NEWTON_STEPS, _HALVINGS, _CENTRED = 50, 40, 1e-2


def handicap_bound(M: Any) -> float:
    """A proved upper bound on the handicap of M, or infinity if none was found.

    It is (max D / min D − 1)/4 for a positive diagonal D that makes DM monotone. That is checked by
    eigenvalues, so where DM + MᵀD is singular the bound holds up to the rounding of M. A sufficient
    matrix need not have such a D. Blocks of more than 500 rows get no search for one.
    """
    M = to_numpy(read_square(M)[1]).astype(float)
    if M.ndim != 2 or not np.isfinite(M).all():
        raise ValueError("M must be one matrix of finite numbers")
    count, labels = csgraph.connected_components(M != 0, directed=False)
    blocks = (M[np.ix_(labels == k, labels == k)] for k in range(count))
    return max(map(_of_block, blocks), default=0.0)


def _of_block(M: Array) -> float:
    if len(M) <= 2:
        return handicap(M, starts=1, steps=0).lower_bound
    d = next((d for d in _scalings(M) if _is_monotone(d[:, None] * M)), None)
    return math.inf if d is None else float(d.max() / d.min() - 1) / 4


def _scalings(M: Array) -> Iterator[Array]:
    yield np.ones(len(M))
    diagonal = M.diagonal()
    if (diagonal == 0).any():
        yield _forced_by_zeros(M)
    elif (diagonal > 0).all() and len(M) <= _SEARCHES_UP_TO:
        unit = diagonal**-0.5  # scaling rows and columns alike changes no D
        yield from _by_barrier(unit[:, None] * M * unit)


def _is_monotone(A: Array) -> bool:
    """In units where the diagonal is one, so that no tiny row hides in the rounding of others."""
    S, terms, kept = A + A.T, abs(A) + abs(A.T), A.diagonal() > 0
    if (abs(S[~kept]) > _ROUNDING * terms[~kept]).any():
        return False
    unit = S.diagonal()[kept] ** -0.5
    S, terms = (unit[:, None] * B[np.ix_(kept, kept)] * unit for B in (S, terms))
    return bool((np.linalg.eigvalsh(S) >= -_ROUNDING * terms.sum(axis=1).max(initial=0)).all())


def _forced_by_zeros(M: Array) -> Array:
    """Where mᵢᵢ = 0, semidefiniteness needs dᵢmᵢⱼ = −dⱼmⱼᵢ for every j."""
    zero = M.diagonal() == 0
    linked = (zero[:, None] | zero) & (M * M.T < 0)
    count, labels = csgraph.connected_components(linked)
    d = np.ones(len(M))
    for part in range(count):
        order, parent = csgraph.breadth_first_order(linked, np.argmax(labels == part))
        for j in order[1:]:
            d[j] = -d[parent[j]] * M[parent[j], j] / M[j, parent[j]]
        d[order] /= d[order].min()
    return d


def _by_barrier(M: Array) -> Iterator[Array]:
    """Two semidefinite programs: find any d < 1 with DM + MᵀD definite, and then maximise the least
    entry of d.
    """
    n, d = len(M), np.full(len(M), 0.5)
    for z, _ in _central_path(M, np.r_[d, -abs(M).sum()], margin=True):
        if z[n] > 0:
            path = _central_path(M, np.r_[z[:n], z[:n].min() / 2], margin=False)
            yield next((z for z, gap in path if gap <= _GAP * z[n]), z)[:n]
            yield z[:n]
            return
    yield from _on_the_boundary(M, z[:n] / z[:n].max())


def _on_the_boundary(M: Array, d: Array) -> Iterator[Array]:
    """If DM + MᵀD is at best singular, the search only comes near d.

    Gauss–Newton steps then make it vanish on the eigenvectors N whose eigenvalues lie below the
    widest gap.
    """
    sizes = abs(np.linalg.eigvalsh(d[:, None] * M + M.T * d))
    sizes = np.maximum(sizes, _NEARLY_ZERO * sizes.max())
    nullity = 1 + int(np.argmax(sizes[1:] / sizes[:-1]))
    across = scipy.linalg.null_space(d[None])  # a multiple of d is no better than d
    for _ in range(_POLISHING_STEPS):
        values, vectors = np.linalg.eigh(d[:, None] * M + M.T * d)
        N = vectors[:, :nullity]
        G = M @ N
        H = (N @ N.T) * (G @ G.T) + (N @ G.T) * (G @ N.T)
        gradient = (N * G) @ values[:nullity]
        d = d - across @ np.linalg.lstsq(across.T @ H @ across, across.T @ gradient, 1e-12)[0]
        if not (d > 0).all():
            return
        yield d


def _central_path(M: Array, z: Array, margin: bool) -> Iterator[tuple[Array, float]]:
    """The barrier method for maximising t over z = (d, t). It yields each central point and its
    duality gap.

    If `margin` is true, t is a lower bound on the eigenvalues of DM + MᵀD. Otherwise it is one on
    d.
    """
    n = len(M)
    rows = np.block([[np.eye(n), np.full((n, 1), margin - 1.0)], [-np.eye(n), np.zeros((n, 1))]])
    offsets = np.repeat([0.0, 1], n)

    def factor(z: Array) -> Any:
        return scipy.linalg.cho_factor(z[:n, None] * M + M.T * z[:n] - margin * z[n] * np.eye(n))

    def value(z: Array, weight: float) -> float:
        try:
            roots = np.r_[factor(z)[0].diagonal() ** 2, rows @ z + offsets]
        except np.linalg.LinAlgError:
            return math.inf
        return float(-weight * z[n] - np.log(roots).sum()) if (roots > 0).all() else math.inf

    for weight in _WEIGHTS:
        for _ in range(_NEWTON_STEPS):
            inverse, slack = scipy.linalg.cho_solve(factor(z), np.eye(n)), rows @ z + offsets
            G = M @ inverse
            gradient = np.r_[-2 * G.diagonal(), margin * inverse.trace() - weight]
            gradient -= rows.T @ (1 / slack)
            mixed = -2 * margin * (G * inverse).sum(axis=1, keepdims=True)
            H = np.block(
                [
                    [2 * (G * G.T + inverse * (G @ M.T)), mixed],
                    [mixed.T, margin * (inverse**2).sum()],
                ]
            )
            H += rows.T @ (rows / slack[:, None] ** 2)
            if not (H.diagonal() > 0).all():  # rounding has taken over
                return
            unit = H.diagonal() ** -0.5
            step = -unit * np.linalg.lstsq(unit[:, None] * H * unit, unit * gradient)[0]
            here, fall = value(z, weight), -gradient @ step
            lengths = (a for a in 0.5 ** np.arange(_HALVINGS) if value(z + a * step, weight) < here)
            if fall < _CENTRED or (length := next(lengths, None)) is None:
                break
            z = z + length * step
        yield z, 3 * n / weight
