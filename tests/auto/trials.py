"""Seeded batches that strain the default method, each in its own way. They run on NumPy."""

import numpy as np

import perpax as px
from tests.helpers import family


def _rng():
    return np.random.default_rng(0)


def lcps(name, n=12, count=200, spread=0, dtype=float, warm=False, w=None, **options):
    """`spread` is how many powers of ten the units of rows and variables vary by."""
    rng, (M, q) = _rng(), family(name, n, count)
    rows, columns = 10 ** rng.uniform(-spread, spread, (2, count, n))
    M, q = (a.astype(dtype) for a in (rows[..., None] * M * columns[:, None], rows * q))
    if warm:
        options["x0"] = px.solve_lcp(M, q).x
        q = q * (1 + warm * rng.standard_normal(q.shape)).astype(dtype)
    if w is not None:
        options["w"] = 10 ** rng.uniform(-w, w, q.shape) * (rng.random(q.shape) < 0.8)
    return px.solve_lcp(M, q, **options)


def integers(n=8, count=400, dtype=float, box=False, spread=0, **options):
    """Full of ties and of singular blocks, and often infeasible."""
    rng = _rng()
    B, C = rng.integers(-1, 2, (2, count, n, n))
    M, q = B[..., : n // 2] @ B[..., : n // 2].mT + C - C.mT, rng.integers(-2, 3, (count, n))
    rows, columns = 10 ** rng.uniform(-spread, spread, (2, count, n))
    if box:
        options["lower"] = rng.choice([-np.inf, -1, 0], (count, n)).astype(dtype)
        options["upper"] = rng.choice([np.inf, 1e-3, 2], (count, n)).astype(dtype)
    M, q = rows[..., None] * M * columns[:, None] / 10, rows * q / 10
    return px.solve_lcp(M.astype(dtype), q.astype(dtype), **options)


def general(n=20, count=100, spread=0, **options):
    """Solvable, with a matrix of no class."""
    rng = _rng()
    M, v = rng.standard_normal((count, n, n)) + 2 * np.eye(n), rng.standard_normal((count, n))
    M = M * 10 ** rng.uniform(-spread, spread, (count, 1, n))
    q = np.maximum(-v, 0) - (M @ np.maximum(v, 0)[..., None])[..., 0]
    return px.solve_lcp(M, q, **options)


def games(n=10, count=100, **options):
    A, B = _rng().integers(1, 6, (2, count, n, n))
    return px.solve_lcp(np.block([[0 * A, A], [B, 0 * B]]), -np.ones(2 * n), **options)


def qps(n=8, count=200, rank=4, spread=0, dtype=float, empty=False, warm=False, far=1, **options):
    """With a singular P, a repeated equation, and more active rows than unknowns."""
    rng = _rng()
    B, A, E = (rng.standard_normal((count, m, n)) for m in (rank, 2 * n, 3))
    E[:, 2] = E[:, 0] / 3 + E[:, 1] / 7
    x, y = far * rng.standard_normal((count, n, 1)), rng.standard_normal((count, 2 * n, 1))
    b = A @ x + np.maximum(-y - 0.5, 0)
    if empty:
        A[:, 0], b[:, 0] = -A[:, 1] / 3 - A[:, 2] / 7, -b[:, 1] / 3 - b[:, 2] / 7 - 0.1
    q = -B.mT @ B @ x - A.mT @ np.maximum(y, 0)
    unit = 10 ** rng.uniform(-spread, spread, (count, 1, n))
    data = (B * unit).mT @ (B * unit), (q.mT * unit)[:, 0], A * unit, b[..., 0]
    data = [a.astype(dtype) for a in (*data, E * unit, (E @ x)[..., 0])]
    x0 = {"x0": ((x.mT + warm * (warm < 1)) / unit)[:, 0].astype(dtype)} if warm else {}
    return px.solve_qp(*data, **x0, **options)


def scalars(F, slope, n=3, count=60, spread=2, **options):
    """Unknowns that do not interact, from starts of any size and sign."""
    rng = _rng()
    x0 = rng.standard_normal((count, n)) * 10 ** rng.uniform(-spread, spread, (count, n))
    return px.solve_vi(F, x0, jac=lambda x: np.diag(slope(x)), **options)


def boxes(name, n=12, count=400, dtype=float, **options):
    """Widths from 1e-6 to 100, with a few free variables."""
    rng, (M, q) = _rng(), family(name, n, count)
    free = rng.random(q.shape) < 0.3
    lower, upper = (np.where(free, np.inf, 10 ** rng.uniform(-6, 2, q.shape)) for _ in "lu")
    bounds = {"lower": -lower.astype(dtype), "upper": upper.astype(dtype)}
    return px.solve_lcp(M.astype(dtype), q.astype(dtype), **bounds, **options)


def lopsided(name, n=12, count=200, powers=12, dtype=float, idle=False, **options):
    """The entries of q differ by many powers of ten. If `idle`, only the positive ones grow."""
    M, q = family(name, n, count)
    grown = q * 10 ** _rng().uniform(0, powers, q.shape)
    q = np.where(q > 0, grown, q) if idle else grown
    return px.solve_lcp(M.astype(dtype), q.astype(dtype), **options)


def weighted_boxes(name):
    M, q = family(name, 12, 200)
    return px.solve_lcp(M, q, w=10 ** _rng().uniform(-6, 6, q.shape), upper=3.0)


def two_scales(name, **options):
    """Two problems side by side, one of them 1e12 times smaller."""
    M, q = (a.copy() for a in family(name, 12, 200))
    M[:, :6, 6:] = M[:, 6:, :6] = 0
    q[:, :6] *= 1e-12
    return px.solve_lcp(M, q, **options)


def mostly_skew(n=320, **options):
    C = _rng().standard_normal((2, n, n))
    return px.solve_lcp(np.eye(n) + C - C.mT, _rng().standard_normal(n), **options)


def opposed_rows(gap, side, **options):
    """x₁ ≤ side and x₁ ≥ side + gap, beside a row of size one."""
    G, h = np.array([[1.0, 0], [-1, 0], [0, 1]]), np.array([side, -side - gap, 1])
    return px.solve_qp(np.eye(2), np.ones(2), G, h, **options)


def simplices(n=12, **options):
    """Most of them have their least point inside."""
    M, q = family("spd", n, 100)
    return px.solve_qp(M + np.eye(n), q / 100, A=np.ones(n), b=[1.0], lb=0.0, **options)


def flat_valleys(**options):
    """The gradient of a convex function that curves in one direction only."""
    a, x0 = np.array([1, 1 / 3, 1 / 7]), _rng().standard_normal((40, 3))
    F, jac = lambda x: a * np.sinh(a @ x - 1), lambda x: np.outer(a, a) * np.cosh(a @ x - 1)
    return px.solve_vi(F, x0, jac=jac, **options)
