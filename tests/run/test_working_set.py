"""Problems with far more inequalities than variables."""

import jax
import numpy as np
import pytest

import perpax as px


def tall(n, m, seed):
    rng = np.random.default_rng(seed)
    return 3 * rng.standard_normal(n), rng.standard_normal((m, n)), rng.uniform(0.5, 1, m)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
@pytest.mark.parametrize(("n", "m", "curvature"), [(5, 1500, 1), (30, 4000, 1), (4, 2000, 0)])
def test_many_rows(transform, n, m, curvature):
    (q, G, h), P = tall(n, m, n), curvature * np.eye(n)
    found = transform(lambda q: px.solve_qp(P, q, G, h))(q)
    x, y = np.asarray(found.x), np.asarray(found.y)
    assert found.success and y.shape == (m,)
    assert abs(P @ x + q + y @ G).max() < 1e-8 and abs(np.minimum(y, h - G @ x)).max() < 1e-8


def test_many_rows_with_no_solution():
    q, G, h = tall(5, 2000, 0)
    G[-1], h[-1] = -G[7], -h[7] - 0.1
    found = px.solve_qp(np.eye(5), q, G, h)
    proof = found.certificate[5:]
    assert found.status == px.Status.INFEASIBLE
    assert proof.min() >= 0 and abs(proof @ G).max() < 1e-8 * -(proof @ h)

    G[:, 0] = -abs(G[:, 0])
    found = px.solve_qp(np.zeros((5, 5)), -np.eye(5)[0], G, abs(h))
    ray = found.certificate[:5]
    assert found.status == px.Status.UNBOUNDED and ray[0] > 0 and (G @ ray).max() <= 1e-9

    G[1234, 2] = np.nan
    found = px.solve_qp(np.eye(5), q, G, abs(h))
    assert found.status == px.Status.INVALID_INPUT and found.certificate[5 + 1234]


def test_the_gradient_with_many_rows():
    q, G, h = tall(5, 1500, 1)
    change = np.random.default_rng(2).standard_normal(1500)

    def loss(h):
        return px.solve_qp(np.eye(5), q, G, h).x.sum()

    expected = (loss(h + 1e-6 * change) - loss(h - 1e-6 * change)) / 2e-6
    assert jax.grad(loss)(h) @ change == pytest.approx(expected, rel=1e-5)


def test_an_earlier_ray_serves_when_the_last_round_stalls():
    """In float32 the small problem's own feasible point can lie too far out to be verified."""
    solve = jax.jit(px.solve_qp)
    for seed in range(30):
        rng = np.random.default_rng(seed)
        B, G, q = rng.normal(size=(6, 6)), rng.normal(size=(1200, 6)), 10 * rng.normal(size=6)
        B[0], q[0], G[:, 0] = 0, -1, -abs(G[:, 0])
        found = solve(*map(np.float32, (B @ B.T, q, G, 1 + rng.random(1200))))
        assert found.status == px.Status.UNBOUNDED, seed
