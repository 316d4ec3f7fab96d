"""The implicit derivative, against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import perpax as px
from tests.helpers import family

inf = np.inf
M, q = jnp.asarray(px.problems.lcp01()[0]) + 0.3 * jnp.eye(4), jnp.array([-8.0, -6, -4, 3])
rng = np.random.default_rng(0)
A, A_eq = np.eye(3, 4) + rng.random((3, 4)) / 9, np.array([[0.1, 0.2, 1, 1.1]])
INSIDE = np.array([0.3, 0.1, 0.2, 0.4])
SETS = (A, A @ INSIDE + [0.01, 9, 9], A_eq, A_eq @ INSIDE, np.full(4, 0.05), np.full(4, 0.42))


def outputs(solution):
    return solution.x, solution.s, solution.y, solution.y_eq


def check(function, arguments, order=1):
    check_grads(jax.jit(function), arguments, order, eps=1e-6, atol=1e-5, rtol=1e-5)


def named(A, b, A_eq, b_eq, lower, upper):
    return {"A": A, "b": b, "A_eq": A_eq, "b_eq": b_eq, "lower": lower, "upper": upper}


def test_lcp_to_second_order():
    assert 0 < (px.solve_lcp(*map(np.asarray, (M, q))).x > 0).sum() < 4
    check(lambda M, q: outputs(px.solve_lcp(M, q, method=px.Mehrotra())), (M, q), order=2)


def test_weights_to_second_order():
    def solve(M, q, w):
        return outputs(px.solve_lcp(M, q, w=w, method=px.KernelWeighted(), tol=1e-13))

    check(solve, (M, q, jnp.array([0.1, 1, 2, 0.01])), order=2)


def test_constraints_and_bounds():
    exact = px.solve_avi(np.asarray(M), np.asarray(q), **named(*SETS))
    assert exact.y.any() and not exact.y.all() and np.isin(exact.x, (0.05, 0.42)).any()
    check(lambda M, q, *sets: outputs(px.solve_avi(M, q, **named(*sets))), (M, q, *SETS))


def test_args_and_closures_to_second_order():
    def solve(parameters, weight, *sets):
        def F(x, p, power):
            return p["M"] @ x + p["rest"][0] + weight * x**power

        options = {"method": px.CompositeNewton(), "tol": 1e-13}
        return outputs(px.solve_vi(F, INSIDE, args=(parameters, 3), **named(*sets), **options))

    check(solve, ({"M": M, "rest": [q]}, 0.5, *SETS), order=2)


def test_tridiagonal():
    def solve(M, q, upper):
        return outputs(px.solve_lcp(M, q, upper=upper))

    bands = px.Tridiagonal(-jnp.ones(3), jnp.full(4, 3.0), jnp.full(3, -0.5))
    check(solve, (bands, jnp.array([-9.0, 1, -1, 5]), jnp.full(4, 2.0)))


def test_jacobians_of_a_batch():
    M, q = family("spd", 5, 6)
    free = px.solve_lcp(M, q).x > 0
    both = free[:, :, None] & free[:, None, :]
    expected = -np.linalg.inv(np.where(both, M, np.eye(5))) * both

    def solve(M, q):
        return px.solve_lcp(M, q, method=px.WideNeighborhood(), tol=1e-12).x

    for jacobian in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.vmap(jacobian(solve, 1))(M, q), expected, atol=1e-7)


def test_failed_problems_contribute_nothing():
    matrices = jnp.array([[[2.0, 0], [0, 1]], [[0, 1], [-1, 0]], [[jnp.nan, 0], [0, 1]]])

    def loss(shift):
        solution = px.solve_lcp(
            matrices + shift * jnp.eye(2) * jnp.array([1, 0, 1])[:, None, None],
            jnp.array([-4.0, -1]) * (1 + shift),
        )
        return jnp.sum(solution.x**2) + solution.s.sum(), solution.status

    gradient, status = jax.grad(loss, has_aux=True)(0.0)
    assert status.tolist() == [px.Status.SOLVED, px.Status.INFEASIBLE, px.Status.INVALID_INPUT]
    assert gradient == pytest.approx(4)  # x = (4(1 + t)/(2 + t), 1)


def test_a_nan_constraint_reaches_no_second_derivative():
    def loss(t):
        A = t + jnp.array([0, jnp.nan])[:, None, None]
        method = px.CompositeNewton()
        return px.solve_avi(jnp.eye(1) * t, [-9], A=A, b=[2], method=method, tol=1e-12).x.sum()

    assert jax.hessian(loss)(1.0) == pytest.approx(4)  # x = 2/t


def test_a_failed_nonlinear_problem_contributes_nothing():
    def loss(a):
        def solve(c):
            F = lambda x: x - jnp.sqrt(a * c)  # noqa: E731
            return px.solve_vi(F, jnp.ones(1), method=px.CompositeNewton(), tol=1e-12).x

        return jax.vmap(solve)(jnp.array([4.0, -1.0])).sum()

    assert jax.grad(loss)(1.0) == pytest.approx(1)


def test_degenerate_and_non_unique_solutions():
    matrices = jnp.array(
        [[[1.0, 1], [1, 1]], [[1, 0], [0, 1]], [[0, 0], [0, 0]], [[1e-9, 0], [0, 1e9]]]
    )
    sides = jnp.array([[-1.0, -1], [0, -1], [0, 0], [-1, -1]])

    def solve(M, q):
        return px.solve_lcp(M, q, method=px.Mehrotra()).x

    jacobians = jax.vmap(jax.jacrev(solve, 1))(matrices, sides)
    np.testing.assert_allclose(jacobians[0], -np.linalg.pinv(matrices[0]), atol=1e-4)
    np.testing.assert_allclose(jacobians[1:3], [[[0, 0], [0, -1]], np.zeros((2, 2))])
    np.testing.assert_allclose(jacobians[3], -np.linalg.inv(matrices[3]))


def test_smoothing():
    def solve(q, **options):
        return px.solve_lcp(jnp.eye(2), q, method=px.Mehrotra(), **options).x

    q = jnp.array([1.0, -2])
    x, tangent = jax.jvp(lambda q: solve(q, smoothing=0.1), (q,), (jnp.ones(2),))
    np.testing.assert_allclose(x, [0, 2], atol=1e-10)
    np.testing.assert_allclose(tangent, (q / jnp.sqrt(q**2 + 0.4) - 1) / 2, rtol=1e-8)


def test_smoothing_at_a_vertex_of_a_linear_program():
    def share(c):
        simplex = {"A_eq": [[1, 1]], "b_eq": [1], "method": px.Mehrotra()}
        return px.solve_avi(jnp.zeros((2, 2)), jnp.array([c, 0]), **simplex, smoothing=0.1).x[0]

    value, slope = jax.value_and_grad(share)(1.0)
    central = (1.2 - np.sqrt(1.04)) / 2  # where c = μ/x − μ/(1 − x)
    assert value == 0 and slope == pytest.approx(-10 / (central**-2 + (1 - central) ** -2))


def test_a_zero_weight_has_a_one_sided_derivative():
    def solve(w):
        return outputs(px.solve_lcp(jnp.eye(2), [2, -4], w=w, method=px.Mehrotra()))[:2]

    _, (dx, ds) = jax.jvp(solve, (jnp.zeros(2),), (jnp.ones(2),))
    np.testing.assert_allclose([dx, ds], [[0.5, 0.25]] * 2)


def tensors(*arrays):
    torch = pytest.importorskip("torch")
    return torch, [torch.tensor(np.array(a), requires_grad=True) for a in arrays]


def test_torch_gradcheck():
    torch, (tM, tq, w, *sets) = tensors(M, q, [0.1, 1, 2, 0.01], *SETS)
    gradcheck = torch.autograd.gradcheck
    assert gradcheck(
        lambda M, q: outputs(px.solve_lcp(M, torch.stack([q, -q, 2 * q])))[:2], (tM, tq)
    )
    assert gradcheck(lambda M, q, w: outputs(px.solve_lcp(M, q, w=w, tol=1e-13))[:2], (tM, tq, w))
    assert gradcheck(lambda *given: outputs(px.solve_qp(*given)), (tM, tq, *sets))


def test_torch_has_the_same_rule():
    torch, (tq, weight) = tensors([[1.0, -2], [np.nan, 1]], 0.5)
    px.solve_lcp(torch.eye(2, dtype=tq.dtype), tq, smoothing=0.1).x.sum().backward()
    smoothed = (np.array([1, -2]) / np.sqrt([1.4, 4.4]) - 1) / 2
    np.testing.assert_allclose(tq.grad, [smoothed, [0, 0]], rtol=1e-7)
    start = torch.ones(1, dtype=tq.dtype)
    root = px.solve_vi(
        lambda x: weight * x**3 - 4, start, jac=lambda x: torch.diag(3 * weight * x**2)
    ).x
    assert torch.autograd.grad(root.sum(), weight, retain_graph=True)[0] == pytest.approx(-4 / 3)
    with pytest.raises(RuntimeError, match="second derivatives on JAX only"):
        torch.autograd.grad(root.sum(), weight, create_graph=True)[0].backward()
