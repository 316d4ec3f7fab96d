"""Derivatives where forces, multipliers or optima are not unique.

Each kind of problem maps a batch of parameters to an output that is unique. Wherever its left and
right differences agree, autodiff must agree with them.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import perpax as px
from perpax._arrays.ops import namespace
from tests.helpers import on

COUNT = 200


def times(A, x):
    return (A @ x[..., None])[..., 0]


def corners(rng):
    """The rows that give each corner's normal and four tangent speeds, and the inverse inertia."""
    half = rng.uniform(0.2, 1, (COUNT, 1, 3))
    arms = half * np.array([[x, y, -1] for x in (1, -1) for y in (1, -1)])
    axes = np.array([[0, 0, 1], [1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]], float)
    torques = np.cross(arms[:, :, None], axes)
    rows = np.concatenate([np.broadcast_to(axes, torques.shape), torques], -1)
    inertia = ((half**2).sum(-1, keepdims=True) - half**2)[:, 0] / 3
    return (
        rows[:, :, 0],
        rows[:, :, 1:].reshape(COUNT, 16, 6),
        np.c_[np.ones((COUNT, 3)), 1 / inertia],
    )


def box(rng, speed):
    """Stewart and Trinkle's LCP for one step, from the free velocity to the final one."""
    normal, tangent, inverse = corners(rng)
    J, E = np.concatenate([normal, tangent, 0 * normal], 1), np.kron(np.eye(4), np.ones((4, 1)))
    M = J * inverse[:, None] @ J.mT
    M[:, 4:20, 20:], M[:, 20:, 4:20] = E, -E.T
    M[:, 20:, :4] = rng.uniform(0.2, 0.6, (COUNT, 1, 1)) * np.eye(4)
    free = np.zeros((COUNT, 6))
    free[:, :2], free[:, 2] = speed * rng.standard_normal((COUNT, 2)), -0.1

    def step(v, M, J, inverse):
        return v + inverse * times(J.mT, px.solve_lcp(M, times(J, v)).x)

    return step, free, (M, J, inverse)


def at_rest(rng):
    return box(rng, 0.003 * (rng.random((COUNT, 1)) < 0.5))


def sliding(rng):
    return box(rng, 1.0)


def frictionless(rng):
    normal, _, inverse = corners(rng)
    W, free = np.eye(6) / inverse[:, None], np.tile([0, 0, -0.1, 0, 0, 0], (COUNT, 1))
    return lambda v, W, G: px.solve_qp(W, -times(W, v), G, 0 * G[..., 0]).x, free, (W, -normal)


def dependent_rows(rng, curvature=1.0):
    """Three active rows, a copy, a sum and a difference of them, and two idle ones."""
    B, base = rng.standard_normal((2, COUNT, 5, 5))
    mix = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [2, 0, 0], [1, 1, 0], [0, 1, -1]], float)
    G = np.concatenate([mix @ base[:, :3], base[:, 3:]], 1)
    P, x = curvature * (B @ B.mT + np.eye(5)), rng.standard_normal((COUNT, 5))
    y = rng.random((COUNT, 8)) * (rng.random((COUNT, 8)) < 0.6) * (np.arange(8) < 6)
    slack, order = np.tile(np.arange(8) >= 6, (COUNT, 1)) * 1.0, rng.permutation(8)

    def solve(p, P, G, slack):  # moving the apex keeps the rows dependent
        return px.solve_qp(P, p[..., :5], G, times(G, p[..., 5:]) + slack).x

    return solve, np.c_[-times(P, x) - times(G.mT, y), x], (P, G[:, order], slack[:, order])


def integer_lp(rng):
    G = rng.integers(-1, 3, (COUNT, 6, 4)).astype(float)
    x, y = rng.integers(0, 2, (COUNT, 4)), rng.integers(0, 2, (COUNT, 6))
    slack = (y == 0) * rng.integers(0, 2, y.shape)
    cost = (x == 0) * rng.integers(0, 2, x.shape) - times(G.mT, y)
    return G, cost, times(G, x) + slack


def tied_lp_value(rng):
    G, cost, h = integer_lp(rng)

    def value(p, G, cost, h):
        cost, h = cost * (1 + p[..., :1]) + p[..., 2:], h * (1 + p[..., 1:2])
        x = px.solve_qp(0 * G.mT @ G, cost, G, h, lb=0, ub=3).x
        return namespace(x).sum(cost * x, axis=-1, keepdims=True)

    return value, np.zeros((COUNT, 6)), (G, cost, h)


def tied_lp_vertex(rng):
    """A generic cost makes x unique, but too many constraints meet there."""
    G, cost, h = integer_lp(rng)

    def vertex(p, G, h):
        return px.solve_qp(0 * G.mT @ G, p[..., 1:], G, h * p[..., :1], lb=0, ub=3).x

    return vertex, np.c_[np.ones(COUNT), cost + 0.1 * rng.random(cost.shape)], (G, h)


def in_mixed_units(rng):
    solve, p, (P, G, slack) = dependent_rows(rng)
    units = 10 ** rng.uniform(-4, 4, slack.shape)
    return solve, p, (P, units[..., None] * G, units * slack)


KINDS = [at_rest, sliding, frictionless, dependent_rows, in_mixed_units]
KINDS += [tied_lp_value, tied_lp_vertex]


def forward(function, p, data):
    return jax.jit(jax.vmap(jax.jacfwd(function)))(p, *data)


def reverse(function, p, data):
    return jax.jit(jax.vmap(jax.jacrev(function)))(p, *data)


def backward_on_torch(function, p, data):
    p, data = on("torch", (p, data))
    out = function(p.requires_grad_(), *data)
    grad = pytest.importorskip("torch").autograd.grad
    return np.stack([grad(part.sum(), p, retain_graph=True)[0] for part in out.T], 1)


def share_right(kind, mode, seed):
    function, p, data = kind(np.random.default_rng(seed))
    here, steps = function(p, *data), 1e-6 * np.eye(p.shape[1])
    left, right = (
        np.stack([(function(p + sign * h, *data) - here) / (sign * 1e-6) for h in steps], -1)
        for sign in (-1, 1)
    )
    smooth = np.isclose(left, right, rtol=1e-5, atol=1e-5).all(axis=1, keepdims=True)
    assert smooth.mean() > 0.3
    close = np.isclose(mode(function, p, data), left, rtol=1e-4, atol=1e-4)
    return (close | ~smooth).all(axis=(1, 2)).mean()


@pytest.mark.parametrize("mode", [forward, reverse, backward_on_torch])
@pytest.mark.parametrize("kind", KINDS)
def test_autodiff_agrees_with_differences(kind, mode):
    assert share_right(kind, mode, seed=0) >= 0.99


def test_a_true_kink_keeps_its_side_beside_a_redundant_pair():
    M = jnp.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 2]])
    found = jax.jacfwd(lambda q: px.solve_lcp(M, q).x)(jnp.array([-1.0, -1, 0]))
    np.testing.assert_allclose(found[:2].sum(axis=0) @ np.array([1, 1, 0]), -1, rtol=1e-8)
    assert not found[2].any()


def test_an_infinite_slope_on_a_bound_spoils_no_other_row():
    def F(x, c):
        return jnp.array([1 + jnp.sqrt(x[0]), 2 * x[1] - c + jnp.sqrt(x[0])])

    assert jax.grad(lambda c: px.solve_vi(F, jnp.ones(2), args=c).x[1])(3.0) == pytest.approx(0.5)
