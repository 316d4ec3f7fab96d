"""Batches of problems whose verdict and answer are known.

Their data are small whole numbers, and so are exact in float32 however degenerate they are.
"""

from dataclasses import dataclass

import numpy as np

import perpax as px


@dataclass(frozen=True)
class Batch:
    """Find x in {Gx ≤ h, Ax = b, lower ≤ x ≤ upper} for F(x) = Mx + q + cubic · x³.

    A contact problem has `mu`, and only M and q besides. All arrays start with the batch axis.
    """

    M: np.ndarray
    q: np.ndarray
    change: np.ndarray  # the direction in q along which derivatives are taken
    G: np.ndarray
    h: np.ndarray
    A: np.ndarray
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    back: np.ndarray  # the matrix that takes x to the unknowns of the problem as it was drawn
    cubic: np.ndarray | None = None
    mu: np.ndarray | None = None
    mixing: np.ndarray | None = None  # with it, it is solved as mixing · (Mx − s) = −mixing · q
    swapped: np.ndarray | None = None  # where x and s then change places
    sparse: bool = False


def times(A, x):
    return (A @ x[..., None])[..., 0]


def _unconstrained(M, q, change, lower):
    count, n = q.shape
    rows, sides, far = np.zeros((count, 0, n)), np.zeros((count, 0)), np.full(q.shape, np.inf)
    back = np.broadcast_to(np.eye(n), M.shape)
    return {"M": M, "q": q, "change": change, "G": rows, "h": sides, "A": rows, "b": sides} | {
        "lower": np.full(q.shape, lower),
        "upper": far,
        "back": back,
    }


def _whole(rng, most, *shape):
    return rng.integers(-most, most + 1, shape).astype(float)


def _pairs(rng, shape, share, ties):
    """Complementary vectors. The first is positive in about this share of the entries."""
    first, sizes = rng.random(shape) < share, rng.integers(1, 4, shape)
    sizes = sizes * (rng.random(shape) >= ties)
    return 1.0 * first * sizes, 1.0 * ~first * sizes


def lcp(rng, count, n, verdict, smooth):
    """Monotone. Unless it is to be `smooth`, M is singular and the solution has ties."""
    B, S = _whole(rng, 2, count, n, n // 2), _whole(rng, 1, count, n, n)
    if verdict == px.Status.INFEASIBLE:  # rows 0 and 1 will add up to s₀ + s₁ = −1
        B[:, 1], S = -B[:, 0], 0 * S
    M = B @ B.mT + (S - S.mT + np.eye(n)) * smooth
    x, s = _pairs(rng, (count, n), 0.5, 0 if smooth else 0.3)
    q = s - times(M, x)
    if verdict == px.Status.INFEASIBLE:
        q[:, 1] = -q[:, 0] - 1
    return Batch(**_unconstrained(M, q, _whole(rng, 2, count, n), 0.0)), x


def program(rng, count, n, verdict, smooth, curved=True, cubic=False):
    """A convex QP or an LP. Unless it is to be `smooth`, its solution is degenerate."""
    B = _whole(rng, 2, count, n, n // 2) * curved
    G, A, x = _whole(rng, 3, count, 2 * n, n), _whole(rng, 2, count, 1, n), _whole(rng, 3, count, n)
    y, slack = _pairs(rng, (count, 2 * n), 0.6, 0.3)
    if smooth:  # the active rows are independent, and an LP has as many as make a vertex
        active = n // 3 if curved else n - 1
        y, slack = _pairs(rng, (count, 2 * n), 1.0 * (np.arange(2 * n) < active), 0)
        G[:, :n], A = np.triu(G[:, :n], 1) + 3 * np.eye(n), np.eye(n)[None, -1:] + 0 * A
    if verdict == px.Status.UNBOUNDED:  # along the first axis, which is then turned
        B[:, 0], A[..., 0], G[..., 0] = 0, 0, -abs(G[..., 0])
    M = B @ B.mT + np.eye(n) * smooth * curved
    h, q = times(G, x) + slack, -times(M, x) - times(G.mT, y) - A[:, 0] - cubic * x**3
    if verdict == px.Status.INFEASIBLE:
        G[:, -1], h[:, -1] = -G[:, :3].sum(axis=1), -h[:, :3].sum(axis=1) - 1
    b = times(A, x)
    if verdict == px.Status.UNBOUNDED:
        q[:, 0], turn = -1, np.eye(n) + np.eye(n, k=1) * rng.integers(0, 2, (count, 1, n))
        M, q, G, A = turn.mT @ M @ turn, times(turn.mT, q), G @ turn, A @ turn
    parts = _unconstrained(M, q, _whole(rng, 2, count, n), -np.inf) | {
        "G": G,
        "h": h,
        "A": A,
        "b": b,
    }
    return Batch(**parts, cubic=np.ones(q.shape) if cubic else None), x


def contacts(rng, count, n, verdict, smooth):
    """Every contact sticks, well within its cone, so the velocities are zero and stay so."""
    J = _whole(rng, 2, count, 3 * (n // 2), n)
    J[:, :, 0] = np.tile([3.0, 0, 0], n // 2)
    x = np.tile([8.0, 0, 0], n // 2) + _whole(rng, 1, count, 3 * (n // 2))
    W, change = J @ J.mT, times(J, _whole(rng, 2, count, n))
    return Batch(
        **_unconstrained(W, -times(W, x), change, -np.inf), mu=np.full((count, n // 2), 0.75)
    ), x


def _lp(*arguments):
    return program(*arguments, curved=False)


def _model(*arguments):
    return program(*arguments, cubic=True)


_ALL = (px.Status.SOLVED, px.Status.INFEASIBLE, px.Status.UNBOUNDED)
#: Each kind's generator, and the verdicts that it can plant.
KINDS = {
    "LCP": (lcp, _ALL[:2]),
    "horizontal": (lcp, _ALL[:2]),
    "QP": (program, _ALL),
    "LP": (_lp, _ALL),
    "contact": (contacts, _ALL[:1]),
    "model": (_model, _ALL[:2]),
}
