"""Games, and starts that are solutions already."""

import numpy as np
import pytest

import perpax as px
from tests.helpers import both_backends, both_methods, host, on

inf = np.inf


def game(A, B):
    m, n = A.shape[-2:]
    M = np.zeros((*A.shape[:-2], m + n, m + n))
    M[..., :m, m:], M[..., m:, :m] = A, B.mT
    return M, -np.ones(m + n)


@pytest.mark.parametrize(
    ("m", "n"), [(5, 5), (10, 10), (20, 20), (40, 40), (5, 40), (20, 10), (1, 3)]
)
def test_bimatrix_games(m, n):
    rng = np.random.default_rng(m * n)
    costs = [rng.uniform(0.01, 1, (2, 200, m, n))] + [rng.integers(1, 4, (2, 200, m, n))] * (
        m <= 10
    )
    for A, B in costs:
        found = px.solve_lcp(*game(A, B))
        assert found.success.all()
        x, y = (v / v.sum(axis=1, keepdims=True) for v in np.split(found.x, [m], axis=1))
        for own, prices in ((x, np.einsum("bij,bj->bi", A, y)), (y, np.einsum("bij,bi->bj", B, x))):
            assert np.all((own * prices).sum(axis=1) <= prices.min(axis=1) + 1e-7)


@both_backends
@both_methods
def test_a_start_on_an_equilibrium_stays(backend, method):
    M, _ = game(-np.array([[3, 3], [2, 5], [0, 6]]), -np.array([[3, 2], [2, 6], [3, 1]]))
    sets = {"A_eq": np.array([[1.0, 1, 1, 0, 0], [0, 0, 0, 1, 1]]), "b_eq": np.ones(2)}
    starts = np.array(
        [[1, 0, 0, 1, 0], [0.8, 0.2, 0, 2 / 3, 1 / 3], [0, 1 / 3, 2 / 3, 1 / 3, 2 / 3]]
    )
    found = px.solve_avi(on(backend, M), np.zeros(5), x0=starts, **sets, method=method)
    np.testing.assert_allclose(found.x, starts, atol=1e-8)
    if backend == "numpy":
        found = px.solve_vi(lambda x: M @ x, starts, jac=lambda x: M, **sets, method=method)
        np.testing.assert_allclose(found.x, starts, atol=1e-8)


@both_methods
@pytest.mark.parametrize("active", [2, 4, 7, 9])
def test_a_planted_solution_stays(active, method):
    """M is indefinite, so there are others. From 5 active rows on, y is not unique."""
    rng = np.random.default_rng(active)
    M, A = rng.standard_normal((100, 5, 5)), rng.standard_normal((100, 9, 5))
    x, binds = rng.random((100, 5)) * (np.arange(5) > 0), np.arange(9) < active
    y, s = (
        rng.random((100, 9)) * binds * (rng.random((100, 9)) < 0.7),
        rng.random((100, 5)) * (x == 0),
    )
    q = s - np.einsum("bij,bj->bi", M, x) - np.einsum("bki,bk->bi", A, y)
    b = np.einsum("bkj,bj->bk", A, x) + rng.random((100, 9)) * ~binds
    found = px.solve_avi(M, q, A=A, b=b, upper=3, x0=x, method=method)
    assert found.success.all()
    np.testing.assert_allclose(found.x, x, atol=1e-7)
    plain = px.solve_avi(M, q, A=A, b=b, upper=3, x0=x, method=method, trace=True)
    np.testing.assert_allclose(plain.x, x, atol=1e-7)
    for i in range(20):
        found = px.solve_vi(
            lambda z, i=i: M[i] @ z + q[i] + (z - x[i]) ** 3,
            x[i],
            jac=lambda z, i=i: M[i] + np.diag(3 * (z - x[i]) ** 2),
            A=A[i],
            b=b[i],
            method=method,
        )
        np.testing.assert_allclose(found.x, x[i], atol=1e-7)


@pytest.mark.parametrize("backend", ["numpy", "jax", "torch", "array_api_strict"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_degenerate_vertex_stays_on_every_backend(backend, dtype):
    """Four rows meet at (1, 1), and the shortest multipliers there have a negative entry."""
    M, A = -np.eye(2), np.array([[1, 0], [0, 1], [1, 1], [-1, 3]])
    arrays = {"M": M, "q": [-9, 0.9], "A": A, "b": A.sum(axis=1), "x0": [1, 1]}
    given = on(backend, {name: np.array(a, dtype) for name, a in arrays.items()})
    for method in (px.Auto(), px.Mehrotra()):
        found = host(px.solve_avi(**given, lower=-5, method=method))
        assert found.x.dtype == dtype and found.x.tolist() == [1, 1] and found.iterations == 0
        assert found.y.min() >= 0
        np.testing.assert_allclose(A.T @ found.y, [10, 0.1], atol=1e-4)
