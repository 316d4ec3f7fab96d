"""Coulomb friction, checked against the law itself."""

import csv
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import perpax as px
from experiments import piles
from experiments.applications import linkage, thrown_box
from perpax._contact import method


def assert_law(W, q, mu, found, tol=1e-6):
    """No pull, no passing through, and friction that opposes sliding with all its strength."""
    assert np.all(np.asarray(found.success))
    W, q, x = (np.asarray(a, float) for a in (W, q, found.x))
    np.testing.assert_allclose(found.s, W @ x + q, atol=tol * abs(q).max())
    scale = np.sqrt(np.maximum(np.diag(W)[::3], 1e-300))[:, None]
    r, u = x.reshape(-1, 3) * scale, (W @ x + q).reshape(-1, 3) / scale
    r, u = (a / abs(q.reshape(-1, 3) / scale).max() for a in (r, u))
    speed = np.linalg.norm(u[:, 1:], axis=1)
    assert abs(np.minimum(r[:, 0], u[:, 0])).max() < tol
    assert (np.linalg.norm(r[:, 1:], axis=1) <= mu * r[:, 0] + tol).all()
    assert abs(speed[:, None] * r[:, 1:] + (mu * r[:, 0])[:, None] * u[:, 1:]).max() < 10 * tol


def problem(seed, contacts=5, freedoms=12):
    """Redundant contacts that all open under some motion, so that there is a solution."""
    rng = np.random.default_rng(seed)
    J = rng.standard_normal((3 * contacts, freedoms))
    J[:, 0] = np.tile([3.0, 0, 0], contacts)
    return J @ J.T, J @ np.r_[-1, rng.standard_normal(freedoms - 1)], rng.uniform(0, 1, contacts)


def each(found):
    return [jax.tree.map(lambda a, i=i: a[i], found) for i in range(len(found.status))]


@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-6), ("float32", 2e-3)])
@pytest.mark.parametrize("solve", [px.solve_contact, jax.jit(jax.vmap(px.solve_contact))])
def test_batches(solve, dtype, tol):
    W, q, mu = (np.array(a, dtype) for a in zip(*map(problem, range(40)), strict=True))
    found = solve(W, q, mu)
    assert found.x.dtype == dtype
    for arguments in zip(W, q, mu, each(found), strict=True):
        assert_law(*arguments, tol)


def test_sparse_matrices():
    W, q, mu = problem(0)
    assert_law(W, q, mu, px.solve_contact(sp.csr_array(W), q, mu))
    sides = np.outer([1, 2, 3, 4, 5], q)
    for found in (
        px.solve_contact(sp.csr_array(W), sides, mu),
        jax.jit(px.solve_contact)(BCOO.fromdense(W), sides, mu),
    ):
        for q, one in zip(sides, each(found), strict=True):
            assert_law(W, q, mu, one)
    slopes = [
        jax.grad(lambda mu, A=A: px.solve_contact(A, q, mu).s.sum())(mu)
        for A in (W, sp.csr_array(W))
    ]
    np.testing.assert_allclose(*slopes, atol=1e-6)


def test_a_feather_beside_an_anvil_is_right_in_its_own_units():
    W = np.kron(np.diag([1e-6, 1e6]), np.eye(3))
    found = px.solve_contact(W, [-1, 3, 4] * 2, 0.5)
    np.testing.assert_allclose(found.x, np.kron([1e6, 1e-6], [1, -0.3, -0.4]), rtol=1e-7)


def test_no_friction_padding_compliance_and_warm_starts():
    W, q, mu = problem(1)
    smooth = px.solve_contact(W, q, 0)
    np.testing.assert_allclose(smooth.s[::3], px.solve_lcp(W[::3, ::3], q[::3]).s, atol=1e-7)
    plain, padded = (px.solve_contact(np.pad(W, (0, k)), np.pad(q, (0, k)), 0.3) for k in (0, 6))
    np.testing.assert_allclose(padded.x, np.pad(plain.x, (0, 6)), atol=1e-7)
    assert padded.success and px.solve_contact(W, q, 0.3, x0=plain.x).iterations == 0
    soft = px.solve_contact(W, q, mu, compliance=mu)
    same = px.solve_contact(W + np.diag(np.repeat(mu, 3)), q, mu)
    assert_law(W + np.diag(np.repeat(mu, 3)), q, mu, same)
    np.testing.assert_allclose([soft.x, soft.s], [same.x, W @ same.x + q], atol=1e-7)
    assert px.solve_contact(np.zeros((0, 0)), [], 0.5).success


def test_failures_are_statuses():
    W, q, mu = problem(2)
    assert px.solve_contact(np.zeros((3, 3)), [-1, 0, 0], 0.5).status == px.Status.STALLED
    assert px.solve_contact(W, q, mu, max_iter=1).status == px.Status.MAX_ITER
    third = np.arange(5) == 3
    for arguments, options, text in [
        ((W, q, np.where(third, -1, mu)), {}, "mu is negative, NaN or inf at the contact of row 9"),
        (
            (W, q, np.where(third, np.nan, mu)),
            {},
            "mu is negative, NaN or inf at the contact of row 9",
        ),
        ((W, q, mu), {"compliance": -1.0 * third}, "compliance is .* at row 9"),
        ((W, np.where(np.arange(15) == 4, np.nan, q), mu), {}, "q holds NaN or inf at index 4"),
        ((W + np.diag([0, np.nan] + [0] * 13), q, mu), {}, "W holds NaN or inf in row 1"),
    ]:
        found = px.solve_contact(*arguments, **options)
        assert found.status == px.Status.INVALID_INPUT and re.search(text, repr(found))
    with pytest.raises(ValueError, match="3 rows for each contact"):
        px.solve_contact(np.eye(4), np.ones(4), 0.5)
    mixed = jax.grad(lambda q: px.solve_contact(W, q, jnp.array([mu, -mu])).s.sum())(q)
    np.testing.assert_allclose(
        mixed, jax.grad(lambda q: px.solve_contact(W, q, mu).s.sum())(q), atol=1e-6
    )


@jax.jit(static_argnums=2)
def box_velocity(change, speed, steps):
    """After these steps, if the mass, the velocity, a push and μ change as given."""

    def step(velocity, _):
        pushed = velocity + 0.01 * change[1:7]
        W, q, free, response = thrown_box.contact_problem(
            jnp.array([0, 0, 0.03]), jnp.eye(3), pushed
        )
        found = px.solve_contact(W * (1 + change[0]), q, 0.4 + change[7])
        return free + (1 + change[0]) * response @ found.x, found.s

    start = jnp.zeros(6).at[:2].set(speed * jnp.array([0.6, 0.8]))
    return jax.lax.scan(step, start, length=steps)[1].sum(0)


@pytest.mark.parametrize("steps", [1, 30])
def test_gradients_of_a_box_at_rest_stopping_and_sliding(steps):
    h, zero, compared = 1e-4, jnp.zeros(8), 0
    backward = jax.jit(jax.jacrev(box_velocity), static_argnums=2)
    for speed in (0.0, 0.02, 0.5, 3.0):
        here, found = box_velocity(zero, speed, steps), backward(zero, speed, steps)
        for k, e in enumerate(np.eye(8)):
            left, right = ((box_velocity(d * e, speed, steps) - here) / d for d in (-h, h))
            if np.allclose(left, right, rtol=1e-3, atol=1e-4):
                np.testing.assert_allclose(found[:, k], (left + right) / 2, rtol=1e-3, atol=2e-4)
                compared += 1
    assert compared >= 28


def test_a_box_on_two_of_its_corners_has_the_gradient_of_one_on_four():
    W, q, *_ = thrown_box.contact_problem(jnp.array([0, 0, 0.03]), jnp.eye(3), jnp.zeros(6))
    start = np.kron([1, 0, 0, 1], [0.0981 / 2, 0, 0])
    slope = jax.jacobian(lambda push: px.solve_contact(W, q + W @ push, 0.4, x0=start).s)
    assert abs(slope(np.zeros(12))).max() < 1e-5 * abs(W).max()


@pytest.mark.parametrize("kind", ["stack", "pile"])
def test_simulations(kind):
    solved, errors = np.array(list(piles.simulate(kind, 4, 40, seed=11))).T
    assert solved.all() and errors.max() < 1e-6


@pytest.mark.slow
def test_the_public_problems(data):
    with open(data / "contact" / "index.csv") as index:
        names = [row["name"] for row in csv.DictReader(index)]
    solved = 0
    for name in names:
        problem = px.io.read(data / "contact" / f"{name}.npz")
        found = px.solve_contact(**problem)
        assert not found.success or piles.law_error(*problem.values(), found.x) <= 1e-6
        solved += found.success
    assert solved >= len(names) - 1


def test_a_heavy_box_slides_on_light_ones():
    solved, errors = np.array(list(piles.simulate("stack", 3, 8, seed=2, mass_ratio=1e4))).T
    assert solved.all() and errors.max() < 1e-6


def mechanism(seed, dimension, contacts=3, joints=4, freedoms=14):
    """The last joint repeats the sum of two others."""
    rng = np.random.default_rng(seed)
    J = rng.normal(size=(dimension * contacts + joints, freedoms))
    J[-1] = J[-2] + J[-3]
    return J, rng.normal(size=freedoms), rng.uniform(0.2, 0.9, contacts)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array, jnp.asarray])
def test_redundant_joints(storage, dimension):
    for seed in range(6):
        J, v, mu = mechanism(seed, dimension)
        W, q, options = J @ J.T, J @ v, {"joints": 4, "dimension": dimension}
        found = px.solve_contact(storage(W), q, mu, **options)
        assert found.success and piles.law_error(W, q, mu, found.x, **options) < 1e-7


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array, jnp.asarray])
def test_the_interior_point_stage_alone(storage, dimension, monkeypatch):
    """With joints, a contact without friction, and one that is only padding."""
    for name in ("_NEWTON_STEPS", "_FIRST_PROXIMAL_STEPS", "_FINISHING_STEPS", "_PROXIMAL_STEPS"):
        monkeypatch.setattr(method, name, 0)
    jax.clear_caches()
    for seed in range(4):
        J, v, mu = mechanism(seed, dimension, contacts=4)
        J[:dimension], mu[1] = 0, 0
        W, q, options = J @ J.T, J @ v, {"joints": 4, "dimension": dimension}
        found = px.solve_contact(storage(W), q, mu, **options)
        assert found.success and piles.law_error(W, q, mu, found.x, **options) < 1e-7
        assert not found.x[:dimension].any()
    jax.clear_caches()


def test_a_planar_problem_is_a_spatial_one_with_no_second_tangent():
    J, v, mu = mechanism(0, 2, joints=3)
    J = J[:6]
    spatial = np.insert(J, [2, 4, 6], 0, axis=0)
    planar = px.solve_contact(J @ J.T, J @ v, mu, dimension=2, compliance=[0.1, 0, 0.2])
    expected = px.solve_contact(spatial @ spatial.T, spatial @ v, mu, compliance=[0.1, 0, 0.2])
    np.testing.assert_allclose(planar.x, np.delete(expected.x, [2, 5, 8]), atol=1e-7)


def test_joints_alone_and_bad_layouts():
    found = px.solve_contact(2 * np.eye(2), [4, -2], 0.5, joints=2)
    np.testing.assert_allclose(found.x, [-2, 1], atol=1e-8)
    assert not px.solve_contact(np.ones((2, 2)), [1, 2], 0.5, joints=2).success  # they contradict
    for options, text in [
        ({"joints": 5}, "from 0 to 4"),
        ({"joints": 1.0}, "a fixed number"),
        ({"dimension": 4}, "2 or 3"),
        ({"joints": 1, "dimension": 2}, "2 rows for each contact and 1 for joints"),
    ]:
        with pytest.raises(ValueError, match=text):
            px.solve_contact(np.eye(4), np.ones(4), 0.5, **options)


@pytest.mark.parametrize("dimension", [2, 3])
def test_gradients_through_redundant_joints(dimension):
    J, v, mu = mechanism(1, dimension)
    v, mu = v - J[0] / 3, mu / 4

    def velocity(parameters):
        v_free, friction, inverse_mass = jnp.split(parameters, [14, 17])
        W, options = J * inverse_mass @ J.T, {"joints": 4, "dimension": dimension, "tol": 1e-12}
        return v_free + inverse_mass * (px.solve_contact(W, J @ v_free, friction, **options).x @ J)

    at, each = np.r_[v, mu, np.linspace(0.5, 2, 14)], jax.jit(jax.vmap(velocity))
    expected = (each(at + 1e-5 * np.eye(31)) - each(at - 1e-5 * np.eye(31))).T / 2e-5
    assert abs(expected[:, 14:17]).max() > 1e-3  # a contact slides
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(mode(velocity))(at), expected, atol=1e-6)


def test_a_linkage_stays_closed_and_above_the_ground():
    poses, solved, errors = zip(*linkage.simulate(120, seed=3), strict=True)
    assert all(solved) and max(errors) < 1e-6
    gaps, rows = linkage.pins(poses[-1])
    assert abs(gaps).max() < 1e-9 and np.linalg.matrix_rank(rows, 1e-8) == linkage.JOINTS - 1
    lowest = min(pose[bar, 1] - abs(np.sin(pose[bar, 2])) / 2 for pose in poses for bar in (0, 1))
    assert abs(lowest) < 1e-3
