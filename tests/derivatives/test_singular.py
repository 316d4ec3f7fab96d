"""Derivatives at redundant constraints, when the problem is not well conditioned."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import perpax as px


def stack(masses):
    """Equal boxes on their lower corners: the contact Jacobian, and the inverse masses."""
    half, frame, count = np.array([0.15, 0.12, 0.05]), np.eye(3)[[2, 0, 1]], len(masses)
    J = np.zeros((count, 4, 3, count, 6))
    for i, (k, signs) in itertools.product(
        range(count), enumerate(itertools.product((-1, 1), repeat=2))
    ):
        for box, side in ((i, -1), (i - 1, 1))[: 1 + (i > 0)]:
            J[i, k, :, box] = -side * np.c_[frame, np.cross(half * [*signs, side], frame)]
    inverse = np.r_[1, 1, 1, 3 / (half @ half - half**2)]
    return J.reshape(12 * count, 6 * count), np.concatenate([inverse / m for m in masses])


def step(J, inverse, free):
    found = px.solve_contact((J * inverse) @ J.T, J @ free, 0.5)
    return free + inverse * (J.T @ found.x), found.status


def velocity_jacobian(masses, dtype, mode):
    arrays = [np.array(a, dtype) for a in (*stack(masses), [0, 0, -0.0981, 0, 0, 0] * len(masses))]
    if not mode.startswith("torch"):
        return JACOBIANS[mode](*map(jnp.asarray, arrays))
    torch = pytest.importorskip("torch")
    return getattr(torch.func, mode.split()[1])(step, 2, has_aux=True)(*map(torch.tensor, arrays))


JACOBIANS = {
    mode: jax.jit(getattr(jax, mode)(step, 2, has_aux=True)) for mode in ("jacfwd", "jacrev")
}


@pytest.mark.parametrize("mode", ["jacfwd", "jacrev", "torch jacfwd", "torch jacrev"])
@pytest.mark.parametrize(("dtype", "most"), [("float32", 3), ("float64", 8)])
def test_a_stack_at_rest_stays_so(dtype, most, mode):
    """The ground stops every small push. In free fall the Jacobian would be the identity."""
    for masses in ([1] * 6, *([1, 10.0**k] for k in range(-most, most + 1))):
        jacobian, status = velocity_jacobian(masses, dtype, mode)
        assert status == px.Status.SOLVED and abs(np.asarray(jacobian)).max() < 0.01, masses


@pytest.mark.parametrize(("eigenvalue", "known"), [(1e-4, True), (1e-6, False)])
def test_a_derivative_that_rounding_hides_is_not_a_number(eigenvalue, known):
    """One equation stands twice. The smaller eigenvalue is eight units of rounding."""
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]
    P, A = np.float32(turn * [1, 1, 1, eigenvalue] @ turn.T), np.float32([turn[:, 0]] * 2)
    slope = jax.jacfwd(lambda q: px.solve_qp(P, q, A=A, b=np.ones(2, "f")).x)(jnp.zeros(4, "f"))
    exact = -turn[:, 1:] / [1, 1, eigenvalue] @ turn[:, 1:].T
    np.testing.assert_allclose(slope, exact if known else np.nan * exact, rtol=0.01)
