"""The handicap: the least κ for which M is P*(κ), which is the supremum of the local κ."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from perpax._arrays.kinds import Array
from perpax._arrays.ops import to_numpy
from perpax._core.kappa import kappa_of, rounded_up
from perpax.matrices._exact import is_sufficient
from perpax.matrices._numeric import read_square


class Handicap(NamedTuple):
    """What `handicap` has found.

    Attributes:
        lower_bound: The handicap is at least this.
        witness: A direction whose local κ is that bound.
        exact: Whether the bound is the handicap itself. Then the witness may only come close to it.
    """

    lower_bound: float
    witness: Array
    exact: bool


def handicap(M: Any, *, starts: int = 256, steps: int = 600, seed: int = 0) -> Handicap:
    """The handicap of a matrix up to 2 × 2. For a larger one, a lower bound by random search.

    The search climbs from `starts` directions at once for `steps` steps. Infinity means that M is
    not sufficient.
    """
    M = to_numpy(read_square(M)[1]).astype(float)
    if M.ndim != 2 or not np.isfinite(M).all():
        raise ValueError("M must be one matrix of finite numbers")
    if starts < 1 or steps < 0:
        raise ValueError(f"starts must be positive and steps not negative; got {starts}, {steps}")
    if not M.any():
        return Handicap(0.0, np.zeros(len(M)), True)
    with np.errstate(all="ignore"):
        bound, witness = _search(M / abs(M).max(), starts, steps, np.random.default_rng(seed))
    if len(M) > 2:
        return Handicap(bound, witness, bound == math.inf)
    return Handicap(_two_by_two(M) if is_sufficient(M) else math.inf, witness, True)


def _two_by_two(M: Array) -> float:
    if len(M) == 1 or M[0, 1] == M[1, 0] == 0:
        return 0.0
    (a, b), (c, d) = M / abs(M).max()
    ratio = max(b * b, c * c) / (math.sqrt(a * d) + math.sqrt(max(a * d - b * c, 0))) ** 2
    return max(float(ratio) - 1, 0.0) / 4


def _best_pair(M: Array) -> Array:
    """The best direction with two entries, which a search seldom finds when κ is large."""
    diagonal = abs(np.diag(M))
    ratio = np.sqrt(np.nan_to_num(diagonal[:, None] / diagonal, nan=1, posinf=1e16)).clip(1e-8)
    t = np.stack([ratio, -ratio])  # the direction eᵢ + t eⱼ
    products = np.stack([np.diag(M)[:, None] + t * M, t * (M.T + t * np.diag(M))], axis=-1)
    kappa = np.nan_to_num(kappa_of(products)[..., 0], posinf=np.inf)
    sign, i, j = np.unravel_index(np.where(np.eye(len(M)), -1, kappa).argmax(), kappa.shape)
    return np.eye(len(M))[i] + t[sign, i, j] * np.eye(len(M))[j]


def _search(M: Array, starts: int, steps: int, rng: Any) -> tuple[float, Array]:
    """A random hill climb.

    Maxima tend to lie where some products vanish, so each move changes one entry of x or of Mx.
    """
    n, inverse = len(M), np.linalg.pinv(M)
    moves = np.vstack([np.eye(n), inverse.T, np.linalg.eigh(M + M.T)[1].T])
    moves /= np.maximum(abs(moves).max(axis=1, keepdims=True), 1e-300)
    images, chain = moves @ M.T, np.arange(starts)

    def score(x: Array) -> Array:
        return np.nan_to_num(kappa_of(x * rounded_up(x, x @ M.T, abs(x) @ abs(M).T)), posinf=np.inf)

    x = moves[rng.integers(len(moves), size=starts)] + rng.standard_normal((starts, n)) * (
        10 ** rng.uniform(-8, 0, (starts, 1))
    )
    best = score(x)
    for _ in range(steps):
        k, i = rng.integers(len(moves), size=starts), rng.integers(n, size=starts)
        # A random length, or the one that zeroes an entry of x or of Mx.
        lengths = (
            rng.standard_normal(starts) * 10 ** rng.uniform(-6, 0.5, starts),
            -x[chain, i] / moves[k, i],
            -(x * M[i]).sum(axis=1) / images[k, i],
        )
        length = np.choose(rng.choice(3, starts, p=(0.6, 0.1, 0.3)), lengths)
        trial = x + length[:, None] * moves[k]
        trial /= abs(trial).max(axis=1, keepdims=True)
        value = score(trial)
        better = (value > best) & np.isfinite(trial).all(axis=1, keepdims=True)
        x, best = np.where(better, trial, x), np.where(better, value, best)
    pair = _best_pair(M)[None]
    x, best = np.vstack([x, pair]), np.vstack([best, score(pair)])
    winner = int(best.argmax())
    if best[winner, 0] <= 0:
        return 0.0, np.zeros(n)
    return float(best[winner, 0]), x[winner]
