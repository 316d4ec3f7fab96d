"""A problem for each solver and route, with the error of an answer from its definition."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import perpax as px
from experiments.piles import law_error
from experiments.textbook import Extragradient
from perpax._arrays.ops import is_jax, namespace

BATCH, N = 4, 6


class Case(NamedTuple):
    solve: Callable  # solve(*shared, vector, **options)
    shared: tuple  # the arrays that a batch shares
    vectors: np.ndarray  # a batch, in which derivatives are taken too
    error: Callable  # error(*shared, vector, found), for one problem on NumPy
    refuses: dict = {}  # noqa: RUF012  the start of a context's name, and the message
    batches: bool = True  # whether leading axes of `vector` are a batch, without `vmap`


rng = np.random.default_rng(0)
B, S = rng.standard_normal((2, N, N))
P = B @ B.T / N + np.eye(N) / 2
M = P + (S - S.T) / 4
VECTORS = 2 * rng.standard_normal((BATCH, N))


def natural(x, s, lower=0, upper=np.inf):
    return abs(x - np.clip(x - s, lower, upper)).max()


def lcp_error(M, q, found):
    return max(natural(found.x, M @ found.x + q), abs(found.s - M @ found.x - q).max())


def weighted_error(M, q, found):
    x = found.x
    return max(abs(x * (M @ x + q) - 0.1).max(), -x.min())


def solve_sparse(values, q, **options):
    where = np.nonzero(M)
    if is_jax(values):
        return px.solve_lcp(BCOO((values, np.transpose(where)), shape=M.shape), q, **options)
    values = values if isinstance(values, np.ndarray) else M.ravel()  # PyTorch has no such matrix
    return px.solve_lcp(sp.coo_array((values, where), M.shape), q, **options)


def solve_bands(below, diagonal, above, q, **options):
    return px.solve_lcp(px.Tridiagonal(below, diagonal, above), q, **options)


def bands_error(below, diagonal, above, q, found):
    return lcp_error(np.diag(below, -1) + np.diag(diagonal) + np.diag(above, 1), q, found)


def horizontal_pair():
    swapped, mixing = np.arange(N) % 2 == 0, np.linalg.qr(rng.standard_normal((N, N)))[0]
    return mixing @ np.where(swapped, np.eye(N), -M), mixing @ np.where(swapped, -M, np.eye(N))


def horizontal_error(Q, R, b, found):
    return max(abs(Q @ found.x + R @ found.s - b).max(), abs(np.minimum(found.x, found.s)).max())


def polytope(rows):
    return rng.standard_normal((rows, N)), rng.uniform(0.5, 1, rows)


def solve_qp(P, G, h, A, b, q, **options):
    return px.solve_qp(P, q, G, h, A, b, lb=-1.0, **options)


def qp_error(P, G, h, A, b, q, found):
    x, y = found.x, found.y
    force = P @ x + q + y @ G + found.y_eq @ A
    return max(natural(x, force, -1), natural(y, h - G @ x), abs(A @ x - b).max())


def qp(rows):
    shared = (P, *polytope(rows), np.ones((1, N)), np.full(1, 0.01))
    return Case(solve_qp, shared, VECTORS, qp_error)


def solve_avi(M, A, b, q, **options):
    return px.solve_avi(M, q, A=A, b=b, upper=1.0, **options)


def avi_error(M, A, b, q, found):
    x, y = found.x, found.y
    return max(natural(x, M @ x + q + y @ A, 0, 1), natural(y, b - A @ x))


def cubic(x, M, q):
    return M @ x + q + x**3


def cubic_jacobian(x, M, q):
    return M + namespace(x).eye(N, dtype=x.dtype) * (3 * x**2)[None, :]


def solve_model(M, q, x0=None, **options):
    x0 = namespace(q).ones_like(q) if x0 is None else x0
    jac = None if is_jax(q) else cubic_jacobian
    return px.solve_vi(cubic, x0, args=(M, q), jac=jac, **options)


def model_error(M, q, found):
    return natural(found.x, cubic(found.x, M, q))


def solve_contact(W, mu, q, **options):
    return px.solve_contact(W, q, mu, **options)


def contact_error(W, mu, q, found):
    return max(law_error(W, q, mu, found.x), abs(found.s - W @ found.x - q).max())


PLANAR = {"joints": 2, "dimension": 2}


def solve_planar_contact(W, mu, q, **options):
    return px.solve_contact(W, q, mu, **PLANAR, **options)


def planar_contact_error(W, mu, q, found):
    return max(law_error(W, q, mu, found.x, **PLANAR), abs(found.s - W @ found.x - q).max())


STEPS, START = 3, 9.0


def unroll(M, q, x0=START, **options):
    return px.unroll(px.KernelWeighted(kernel="log"), M, q, STEPS, x0=x0, s0=START, **options)


def unrolled_error(M, q, found):
    """Against the method's formulas: damped Newton steps towards xs = START² / 2ᵏ."""
    x, s, worst = np.full(N, START), np.full(N, START), 0
    for k in range(STEPS):
        r = M @ x + q - s
        dx = np.linalg.solve(M + np.diag(s / x), (START**2 / 2**k - x * s) / x - r)
        ds = M @ dx + r
        alpha = 0.9 / max(1, *(-dx / x), *(-ds / s))
        x, s = x + alpha * dx, s + alpha * ds
        worst = max(worst, abs(found.x[k] - x).max(), abs(found.s[k] - s).max())
    return worst


def unroll_model(M, q, x0=None, **options):
    x0 = namespace(q).ones_like(q) if x0 is None else x0
    return px.unroll_vi(Extragradient(0.05), cubic, x0, STEPS, args=(M, q), **options)


def unrolled_model_error(M, q, found):
    x, worst = np.ones(N), 0
    for k in range(STEPS):
        x = np.maximum(x - 0.05 * cubic(np.maximum(x - 0.05 * cubic(x, M, q), 0), M, q), 0)
        worst = max(worst, abs(found.x[k] - x).max(), abs(found.s[k] - cubic(x, M, q)).max())
    return worst


PRESSING = VECTORS - 3 * (np.arange(N) % 3 == 0)
ONLY_JAX = {"torch": "runs on JAX"}
NO_OPTIONS = {"max_iter": "unexpected keyword", "trace": "unexpected keyword"}
CASES = {
    "dense": Case(px.solve_lcp, (M,), VECTORS, lcp_error),
    "another method": Case(
        partial(px.solve_lcp, method=px.WideNeighborhood(), stop="error"), (M,), VECTORS, lcp_error
    ),
    "weighted": Case(partial(px.solve_lcp, w=0.1), (M,), VECTORS, weighted_error),
    "sparse": Case(
        solve_sparse,
        (M.ravel(),),
        VECTORS,
        lambda values, q, found: lcp_error(values.reshape(N, N), q, found),
        {"torch": "sparse matrices run on NumPy and JAX only", "export": "cannot be exported"},
    ),
    "tridiagonal": Case(
        solve_bands,
        (-np.ones(N - 1), np.full(N, 3.0), -np.ones(N - 1) / 2),
        VECTORS,
        bands_error,
        ONLY_JAX,
    ),
    "horizontal": Case(px.solve_hlcp, horizontal_pair(), VECTORS, horizontal_error),
    "affine VI": Case(solve_avi, (M, *polytope(3)), VECTORS, avi_error),
    "QP": qp(8),
    "tall": qp(1100),
    "nonlinear": Case(solve_model, (M,), VECTORS, model_error, batches=False),
    "contact": Case(solve_contact, (P, np.array([0.3, 0.8])), PRESSING, contact_error),
    "planar contact with joints": Case(
        solve_planar_contact, (P, np.array([0.3, 0.8])), PRESSING, planar_contact_error
    ),
    "unrolled": Case(unroll, (M,), VECTORS, unrolled_error, ONLY_JAX | NO_OPTIONS),
    "unrolled VI": Case(
        unroll_model, (M,), VECTORS, unrolled_model_error, ONLY_JAX | NO_OPTIONS, batches=False
    ),
}
