"""Unrolled steps, and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import perpax as px
from experiments.textbook import Extragradient
from tests.helpers import family

PUBLISHED = [px.PredictorCorrector(), px.KernelWeighted(theta=0.3), px.FullNewton(theta=0.2)]


PUBLISHED += [px.WideNeighborhood(), px.CompositeNewton()]


def name(method):
    return type(method).__name__


@pytest.mark.parametrize("method", PUBLISHED, ids=name)
def test_unroll(method):
    (M, q), rng, steps = family("monotone", 5, 3), np.random.default_rng(0), 3
    start = 5 + rng.random((2, 3, 5))
    traced = px.solve_lcp(M, q, method=method, x0=start[0], s0=start[1], trace="iterates")
    found = px.unroll(method, M, q, steps, x0=start[0], s0=start[1])
    np.testing.assert_allclose(found, np.array(traced.iterates)[:, :, :steps], rtol=1e-9)

    moved = {k: v for k, v in vars(method).items() if isinstance(v, float) and 0 < v < 1}
    moved.pop("beta_max", None)  # it is at its limit
    changes = [rng.standard_normal(a.shape[-rank:]) for a, rank in ((M, 2), (q, 1))]

    def gap(p, M, q, x0, s0):
        fields = {k: v * (1 + p[0] / (i + 1)) for i, (k, v) in enumerate(moved.items())}
        data = M + p[1] * changes[0], q + p[2] * changes[1]
        x, s = px.unroll(type(method)(**fields), *data, steps, x0=x0 + p[3], s0=s0 * (1 + p[4]))
        return jnp.log(x[-1] @ s[-1]) + x.sum()

    def over_the_batch(function):
        return jax.jit(lambda p: jax.vmap(function, (None, 0, 0, 0, 0))(p, M, q, *start))

    values = over_the_batch(gap)
    expected = np.stack([values(h) - values(-h) for h in 1e-6 * np.eye(5)], 1) / 2e-6
    assert not moved or abs(expected[:, 0]).max() > 1e-3
    for mode in (jax.jacfwd, jax.grad):
        np.testing.assert_allclose(over_the_batch(mode(gap))(jnp.zeros(5)), expected, 1e-5, 1e-6)


def test_unroll_from_a_default_start_and_its_mistakes():
    M, q = px.problems.lcp01()

    def gap(q, w):
        x, s = px.unroll(px.KernelWeighted(), M, q, 30, w=w)
        return x[-1] @ s[-1]

    slope = (gap(q, 1e-12) - gap(q, 0)) / 1e-12
    by_q, by_w = jax.grad(gap, (0, 1))(1.0 * q, np.zeros(len(q)))
    assert np.isfinite(by_q).all() and by_w.sum() == pytest.approx(float(slope), rel=1e-3)
    assert np.isnan(px.unroll(px.FullNewton(), M, q, 2, x0=-1).x).all()
    with pytest.raises(ValueError, match="no one step"):
        px.unroll(px.Auto(), M, q, 2)


def cubic(x, c):
    return jnp.array([[1.0, 2, 0], [-2, 1, 1], [0, -1, 1]], x.dtype) @ x + x**3 - c


C, X0 = np.array([3.0, -2, 1]), np.array([1.0, 0.5, 2])
FOR_A_VI = {
    "extragradient": (lambda p: Extragradient(p / 10), {"upper": 1.5}),
    "composite": (lambda p: px.CompositeNewton(sigma0=p), {"A": np.ones((1, 3)), "b": [1.5]}),
}


def test_unroll_vi_is_a_loop_of_extragradient_steps():
    found, x = px.unroll_vi(Extragradient(0.05), cubic, X0, 8, args=C, upper=1.5), X0.clip(0, 1.5)
    for k in range(8):
        x = (x - 0.05 * cubic((x - 0.05 * cubic(x, C)).clip(0, 1.5), C)).clip(0, 1.5)
        np.testing.assert_allclose(found.x[k], x, atol=1e-13)
        np.testing.assert_allclose(found.s[k], cubic(x, C), atol=1e-13)


def test_unroll_vi_is_a_loop_of_composite_newton_steps():
    found = px.unroll_vi(px.CompositeNewton(sigma0=0.7), cubic, X0, 5, args=C)
    x, u, sigma = X0, np.full(3, 10.0), 0.7
    for k in range(5):
        J = np.block([[jax.jacfwd(cubic)(jnp.array(x), C), -np.eye(3)], [np.diag(u), np.diag(x)]])
        z = np.r_[x, u]

        def newton(z, J=J):
            return -np.linalg.solve(J, np.r_[cubic(z[:3], C) - z[3:], z[:3] * z[3:]])

        def moved(dz, z=z, sigma=sigma):
            return z + dz * min(1, sigma / max(-dz / z))

        predictor = newton(z)
        gap = np.prod(np.split(moved(predictor), 2), axis=0).sum()
        centring = np.linalg.solve(J, np.repeat([0, (gap / (x @ u)) ** 2 * gap / 3], 3))
        x, u = np.split(moved(predictor + newton(z + predictor) + centring), 2)
        sigma = (1 + sigma) / 2
        np.testing.assert_allclose(found.x[k], x, rtol=1e-9)


@pytest.mark.parametrize("kind", FOR_A_VI)
def test_unroll_vi_against_central_differences(kind):
    method, sets = FOR_A_VI[kind]

    @jax.vmap
    def last(z):  # a parameter, the start and the argument
        return px.unroll_vi(method(z[0]), cubic, z[1:4], 4, args=z[4:], **sets).x[-1] @ X0

    rng = np.random.default_rng(0)
    z, change = np.r_[0.5, X0 / 2, C] + rng.random((2, 7)) / 10, rng.standard_normal((2, 7))
    expected = (last(z + 1e-6 * change) - last(z - 1e-6 * change)) / 2e-6
    np.testing.assert_allclose(jax.jvp(last, (z,), (change,))[1], expected, rtol=1e-6)
    reverse = jax.grad(lambda z: last(z).sum())(z)
    np.testing.assert_allclose((reverse * change).sum(axis=1), expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("method", PUBLISHED, ids=name)
def test_long_after_convergence_the_gradient_is_that_of_the_solution(method, dtype):
    M, q = (a.astype(dtype) for a in family("monotone", 5, 4))

    def last(method, q):
        return px.unroll(method, M, q, 250, x0=dtype(20), s0=dtype(20)).x[:, -1].sum()

    floats = jax.tree.map(lambda a: jnp.asarray(min(a, 1e30), dtype), method)
    in_method, in_q = jax.grad(last, (0, 1))(floats, q)
    assert np.isfinite(jax.tree.leaves(in_method)).all()
    expected = jax.grad(lambda q: px.solve_lcp(M, q).x.sum())(q)
    np.testing.assert_allclose(in_q, expected, atol=2e-2 if dtype is np.float32 else 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", FOR_A_VI)
def test_long_after_convergence_the_gradient_is_that_of_a_vis_solution(kind, dtype):
    (method, sets), x0, c = FOR_A_VI[kind], X0.astype(dtype), C.astype(dtype)
    sets = {name: dtype(value) for name, value in sets.items()}

    def last(p, c):
        return px.unroll_vi(method(p), cubic, x0, 400, args=c, **sets).x[-1] @ x0

    in_method, in_c = jax.grad(last, (0, 1))(dtype(0.7), c)
    expected = jax.grad(lambda c: px.solve_vi(cubic, x0, args=c, **sets).x @ x0)(c)
    np.testing.assert_allclose([in_method, *in_c], [0, *expected], atol=1e-3)


def test_problems_that_fail_leave_the_gradient_of_the_others():
    M = np.array([np.eye(2), [[0, 1], [-1, 0]], -np.eye(2), np.full((2, 2), np.nan)])
    q = np.array([[0.1, -0.2], [-1, -1], [1, 1], [1, 1]])

    def first(theta, count):
        method = px.KernelWeighted(theta, full_step=True)
        x = px.unroll(method, M[:count], q[:count], 6, x0=1.0, s0=1.0).x
        return x[0, -1].sum(), x

    (slope, x), (alone, _) = (jax.grad(first, has_aux=True)(0.3, count) for count in (4, 1))
    assert slope == pytest.approx(alone) and (x[:3] > 0).all() and np.isnan(x[3]).all()
