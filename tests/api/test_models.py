"""Nonlinear models as people write them, in any units and from any start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import perpax as px
from experiments.benchmarks import score_mcp
from tests.helpers import assert_kkt, host, on

inf = np.inf


@pytest.mark.parametrize("name", px.problems.MCP_NAMES)
def test_classics_from_any_start_and_in_any_units(name):
    problem = score_mcp.built_in()[name]
    assert px.problems.mcp(name).source
    for trial, (kind, right, found) in enumerate(score_mcp.outcomes(name, problem, seed=1)):
        assert right and found.success, (kind, trial)
        if name == "ehl_kost":  # its random starts take seconds each
            break


def test_the_classics_have_their_published_figures():
    def solve(name):
        return px.solve_vi(**px.problems.mcp(name).arguments, jac="differences").x

    np.testing.assert_allclose(solve("josephy"), [1.5**0.5, 0, 0, 0.5], atol=1e-7)
    np.testing.assert_allclose(solve("nash")[:3], [7.4415, 4.0978, 2.5906], atol=1e-3)
    np.testing.assert_allclose(
        solve("oligomcp")["output"], [36.93, 41.82, 43.71, 42.66, 39.18], atol=1e-2
    )
    cost = 0.09 * np.array([[2.5, 1.7, 1.8], [2.5, 1.8, 1.4]])
    assert (cost * solve("transmcp")["shipments"]).sum() == pytest.approx(153.675)


def test_a_steep_function_keeps_its_progress():
    found = px.solve_vi(
        lambda x: (x - 1) * np.exp((x - 1) ** 2), np.array([15.0]), jac="differences"
    )
    assert found.success and found.x == pytest.approx(1)


def test_starts_where_neither_x0_nor_ones_will_do():
    """The KKT system of Hock and Schittkowski's problem 80. Its Jacobian is singular at ones."""

    def lagrangian(z):
        a, b, c, d, e = x = z[:5]
        rows = jnp.array([x @ x - 10, b * c - 5 * d * e, a**3 + b**3 + 1])
        return jnp.exp(x.prod()) - z[5:] @ rows

    F, jac = jax.jit(jax.grad(lagrangian)), jax.jit(jax.hessian(lagrangian))
    for x0 in np.random.default_rng(0).uniform(-20, 20, (6, 8)):
        found = px.solve_vi(F, x0, jac=jac, lower=-inf)
        assert found.success and abs(F(found.x)).max() <= 1e-6


def test_josephy_from_its_listed_starts():
    F = px.problems.mcp("josephy").F
    starts = [[0] * 4, [1] * 4, [100] * 4, [1, 0, 1, 0], [1, 0, 0, 0], [0, 1, 1, 0], [0, 1, 0, 1]]
    found = px.solve_vi(jax.jit(F), np.array(starts, float), jac=jax.jit(jax.jacfwd(F)))
    assert found.success.all() and found.iterations.max() <= 40


@pytest.mark.parametrize("jac", [None, "differences"])
def test_an_economy_with_no_numeraire(jac):
    def F(z):
        level, price, activity, endowment = (
            z[0],
            z[1:],
            np.array([1.0, -1, -1]),
            np.array([0.0, 500, 300]),
        )
        demand = np.array([0.9, 0.1, 0]) * (endowment @ price) / price
        return jnp.r_[-activity @ price, endowment + activity * level - demand]

    found = host(px.solve_vi(F, np.ones(4), jac=jac))
    assert found.success and found.x[0] == pytest.approx(300)
    np.testing.assert_allclose(found.x[1:] / found.x[2], [6, 1, 5], rtol=1e-6)


@pytest.mark.parametrize(
    "F",
    [
        np.sin,
        lambda x: x if x[0] > 0 else -x,
        lambda x: x * float(x[0]),
        lambda x: x.__setitem__(0, 1),
    ],
)
def test_an_untraceable_function_is_shown_the_ways_out(F):
    with pytest.raises(TypeError, match=r"jax\.numpy.*differences.*`jac`"):
        px.solve_vi(F, np.ones(2))


def test_differences_stay_within_the_bounds():
    found = px.solve_vi(lambda x: x - 3 - np.sqrt(2 - x), np.ones(1), upper=2, jac="differences")
    assert found.success and found.x == 2 and isinstance(found.x, np.ndarray)


def test_f_may_reuse_its_buffer():
    out = np.empty(2)
    found = px.solve_vi(lambda x: np.subtract(x**3, 8, out=out), np.ones(2), jac="differences")
    np.testing.assert_allclose(found.x, 2)


def test_a_cold_softmax():
    scores, A = np.random.default_rng(1).standard_normal((50, 6)), np.ones((1, 6))

    def layer(s):
        return px.solve_vi(lambda x: 0.01 * jnp.log(x) - s, jnp.ones(6) / 6, A_eq=A, b_eq=[1])

    found = jax.jit(jax.vmap(layer))(scores)
    assert found.success.all()
    np.testing.assert_allclose(found.x, jax.nn.softmax(100 * scores), atol=1e-7)


@pytest.mark.parametrize("backend", ["numpy", "jax", "torch", "array_api_strict"])
def test_newtons_method_finishes_an_easy_model(backend, monkeypatch):
    """The later stages are not so much as traced."""
    monkeypatch.setattr("perpax._auto.auto.interior_point", None)
    x0, c, A, b = on(
        backend, (np.ones(3), np.array([8.0, 27, -1]), np.ones((1, 3)), np.array([4.0]))
    )
    found = host(px.solve_vi(lambda x: x**3 - c, x0, jac="differences", A=A, b=b))
    assert_kkt(found.x**3 - host(c), found, A=np.ones((1, 3)), b=[4])
    assert found.iterations <= 7
