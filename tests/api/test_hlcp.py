"""Horizontal problems."""

import jax
import numpy as np
import pytest

import perpax as px
from tests.helpers import both_backends, family, host, on

TABLE = {20: 0.7, 30: 0.6, 40: 0.5, 50: 0.5}  # n and θ


PUBLISHED = [px.PredictorCorrector(), px.KernelWeighted(theta=0.3), px.FullNewton(theta=0.2)]


PUBLISHED += [px.WideNeighborhood(), px.CompositeNewton()]


def name(method):
    return type(method).__name__


def test_a_horizontal_problem_has_the_published_counts():
    counts = []
    for n, theta in TABLE.items():
        (C, q), U = (
            px.problems.csizmadia(n),
            np.linalg.qr(np.random.default_rng(n).random((n, n)))[0],
        )
        found = px.solve_hlcp(-U @ C, U, U @ q, w=0.005, method=px.KernelWeighted(theta=theta))
        assert found.success and np.allclose(found.x * found.s, 0.005, atol=1e-6)
        counts.append(int(found.iterations))
    assert counts == [18, 22, 26, 29]


def horizontal(count, n=6):
    """Sufficient pairs in which neither Q nor R is invertible, with a planted solution."""
    rng, (M, q) = np.random.default_rng(0), family("singular", n, count)
    swapped, U = np.arange(n) % 2 == 0, rng.standard_normal((count, n, n))
    M = M + 0.1 * np.diag(np.arange(n) > 1)
    M[:, :2], M[:, :, :2], q = 0, 0, np.c_[abs(q[:, :2]) + 0.1, q[:, 2:]]
    Q, R = np.where(swapped, np.eye(n), -M), np.where(swapped, -M, np.eye(n))
    return U @ Q, U @ R, (U @ q[..., None])[..., 0]


def assert_horizontal(Q, R, b, found, w=0, tol=1e-6):
    x, s = host((found.x, found.s))
    assert host(found.success).all() and min(x.min(), s.min()) >= 0
    assert abs((Q @ x[..., None] + R @ s[..., None])[..., 0] - b).max() <= tol
    assert abs(x * s - w).max() <= tol


@pytest.mark.parametrize("backend", ["numpy", "jax", "torch", "array_api_strict"])
def test_singular_pairs(backend):
    Q, R, b = horizontal(20)
    assert (np.linalg.matrix_rank(np.r_[Q, R]) < 6).all()
    for w in (None, 0.1):
        assert_horizontal(Q, R, b, px.solve_hlcp(*on(backend, (Q, R, b)), w=w), w or 0)


@pytest.mark.parametrize("method", [*PUBLISHED, px.Mehrotra()], ids=name)
def test_every_method_takes_a_horizontal_problem(method):
    Q, R, b = horizontal(5)
    found = px.solve_hlcp(Q, R, b, method=method, stop="error", x0=30, s0=20, trace="iterates")
    assert_horizontal(Q, R, b, found)
    np.testing.assert_allclose(found.iterates.x[0, found.iterations[0] - 1], found.x[0], atol=1e-5)


def test_horizontal_derivatives():
    (M, q), rng = (a[0] for a in family("monotone", 4, 3)), np.random.default_rng(1)
    data = np.c_[-M[:, :2], np.eye(4)[:, 2:]], np.c_[np.eye(4)[:, :2], -M[:, 2:]] * [1, 1, 99, 1], q
    change = [rng.standard_normal(a.shape) for a in data]

    def along(t, w=0.1):
        found = px.solve_hlcp(*(a + t * d for a, d in zip(data, change, strict=True)), w=w)
        return found.x.sum() + 2 * found.s.sum()

    expected = (along(1e-6) - along(-1e-6)) / 2e-6
    for mode in (jax.grad, jax.jacfwd):
        assert jax.jit(mode(along))(0.0) == pytest.approx(expected, rel=1e-5)


@both_backends
def test_horizontal_failures(backend):
    two, zero = np.eye(2), np.diag([1.0, 0])
    for data, text in (
        ((zero, zero, np.ones(2)), "no choice of one column"),
        ((two, -two, np.array([1, np.nan])), "Q, R or b holds NaN or inf in row 1"),
    ):
        assert text in str(px.solve_hlcp(*on(backend, data)))
    Q, R, b = np.array([[1.0, 0], [1, -1]]), np.array([[0.0, 0], [0, 1]]), np.array([-1.0, 1])
    found = host(px.solve_hlcp(*on(backend, (Q, R, b))))
    z = found.certificate
    assert found.status == px.Status.INFEASIBLE and min(*z @ Q, *z @ R) >= -1e-12 > b @ z
    with pytest.raises(ValueError, match="square and of one size"):
        px.solve_hlcp(two, np.eye(3), [1, 1])


@pytest.mark.parametrize("exchanged", [False, True])
def test_csizmadias_matrix_beside_the_identity(exchanged):
    M, q = px.problems.csizmadia(120)
    pair = (np.eye(120), -M) if exchanged else (-M, np.eye(120))
    assert_horizontal(*pair, q, px.solve_hlcp(*pair, q))


def test_small_problems_in_integers():
    """The reduction turns their exact zeros into rounding errors."""
    rng, (count, n) = np.random.default_rng(0), (600, 4)
    B, T = rng.integers(-2, 3, (count, n, 2)) * 1.0, rng.integers(-3, 4, (count, n, n)) * 1.0
    v = rng.integers(-3, 4, (count, n)) * (rng.random((count, n)) < 0.7)
    Q, R = T @ B @ B.mT, -T
    b = (Q @ np.maximum(v, 0)[..., None] + R @ np.maximum(-v, 0)[..., None])[..., 0]
    regular = abs(np.linalg.det(T)) > 0.5
    assert_horizontal(
        Q[regular], R[regular], b[regular], px.solve_hlcp(Q[regular], R[regular], b[regular])
    )
