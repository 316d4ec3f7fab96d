"""`solve_qp`: its arguments, names and warnings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import perpax as px
from tests.helpers import assert_kkt, host

inf = np.inf


@pytest.mark.parametrize("form", [np.array, sp.csc_matrix, jnp.array, list])
def test_solve_qp(form):
    P, G = np.array([[2.0, 2], [0, 2]]), np.array([[1.0, 0]])  # only P's symmetric part counts
    with pytest.warns(UserWarning, match="P is triangular"):
        found = px.solve_qp(form(P.tolist()), [4, -1], form(G.tolist()), [-4], np.ones(2), -1.0)
    found = host(found)
    np.testing.assert_allclose(found.x, [-4, 3], atol=1e-9)
    assert_kkt(
        (P + P.T) / 2 @ found.x + [4, -1], found, A=G, b=[-4], A_eq=[[1, 1]], b_eq=[-1], lower=-inf
    )


def test_solve_qp_has_free_variables_and_its_own_names():
    assert px.solve_qp(np.eye(2), np.array([1.0, -1])).x.tolist() == [-1, 1]
    assert px.solve_qp(np.eye(2), [1, -1], lb=0, ub=0.5).x.tolist() == [0, 0.5]
    with pytest.raises(ValueError, match="G and h must be given together"):
        px.solve_qp(np.eye(2), [1, 1], [[1, 1]])
    with pytest.raises(ValueError, match="P must be square"):
        px.solve_qp(np.ones((2, 3)), [1, 1])
    with pytest.raises(ValueError, match=r"do not broadcast: P \(3,\), q \(4,\)"):
        px.solve_qp(np.ones((3, 2, 2)), np.ones((4, 2)))
    assert "calls it G" in str(px.solve_qp(np.eye(2), [1, 1], [[np.nan, 1]], [1]))
    assert "calls it b" in str(px.solve_qp(np.eye(2), [1, 1], [1, 1], 1, [1, 1], np.nan))


@pytest.mark.parametrize(
    "P", [[[2, 3], [-1, 2]], np.array([[2, 3], [-1, 2]])], ids=["list", "array"]
)
def test_whole_numbers_in_p_leave_the_precision_alone(P):
    x = px.solve_qp(P, np.float32([-4, 1])).x
    assert x.dtype == np.float32
    np.testing.assert_allclose(x, [3, -2], rtol=1e-5)


@pytest.mark.parametrize("form", [np.array, sp.csc_matrix, jnp.array])
def test_an_indefinite_p_draws_a_warning_and_a_singular_one_does_not(form):
    with pytest.warns(UserWarning, match="not positive semidefinite") as said:
        px.solve_qp(form([[2.0, 4], [4, 2]]), np.zeros(2), A=np.ones((1, 2)), b=np.ones(1))
    assert said[0].filename == __file__
    B = np.float32(np.random.default_rng(0).standard_normal((6, 2)))
    assert px.solve_qp(form((B @ B.T).astype(float)), np.ones(6), lb=0).success


@pytest.mark.parametrize("nothing", [[], np.array([]), np.zeros((0, 0))], ids=repr)
def test_an_empty_array_means_no_constraints(nothing):
    found = px.solve_qp(np.eye(3), [1, -2, 3], nothing, nothing, np.ones((1, 3)), [1])
    np.testing.assert_allclose(found.x, [0, 3, -2], atol=1e-12)
    assert px.solve_qp(np.eye(1), [1], A=nothing, b=nothing).x.tolist() == [-1]


def test_solve_qp_takes_lists_of_traced_numbers():
    slope = jax.grad(lambda a: px.solve_qp(np.eye(2), [1, -2], [[0, a]], [1]).x[1])(2.0)
    assert slope == pytest.approx(-1 / 4)


def test_a_jitted_qp_may_close_over_a_jax_array():
    P = jax.numpy.eye(2)
    x = jax.jit(lambda q: px.solve_qp(P, q, lb=0).x)(np.array([1.0, -3]))
    np.testing.assert_allclose(x, [0, 3])
