"""Models as people write them: named unknowns, any units, any start, and games."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.test_util import check_grads

import perpax as px
from experiments.benchmarks import score_mcp
from tests.helpers import assert_kkt, both_backends, both_methods, host, on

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


def market(x, demand):
    """Two plants ship to three towns. A town's price may be negative."""
    cost = jnp.array([[1.0, 2, 3], [3, 1, 1.5]])
    return {
        "sales": cost + x["sales"] ** 2 - x["price"],
        "price": x["sales"].sum(axis=0) - (demand - x["price"]),
    }


def test_named_unknowns_under_transformations():
    start = {"price": [1, 1, 1], "sales": np.ones((2, 3))}

    @jax.jit
    def solve(demand):
        found = px.solve_vi(market, start, args=demand, lower={"price": -inf, "sales": 0})
        return found.x, found.s

    demands = jnp.array([[5.0, 6, -1], [3, 2, 9]])
    x, s = jax.vmap(solve)(demands)
    assert x["sales"].shape == s["sales"].shape == (2, 2, 3) and x["price"][0, 2] == pytest.approx(
        -1
    )
    for i, demand in enumerate(demands):
        F = market(jax.tree.map(lambda a, i=i: a[i], x), demand)
        assert (
            abs(F["price"]).max() < 1e-8 and abs(np.minimum(x["sales"][i], F["sales"])).max() < 1e-8
        )
    check_grads(solve, (demands[0],), 1, eps=1e-6, atol=1e-5, rtol=1e-5)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Plan:
    total: float
    parts: np.ndarray


def test_a_pytree_class_with_constraints(tmp_path):
    found = px.solve_vi(
        lambda x: Plan(x.total - 5, x.parts - np.array([[1.0, 2], [3, -4]])),
        Plan(1.0, np.ones((2, 2))),
        jac="differences",
        A_eq=Plan(-np.ones(1), np.ones((1, 2, 2))),
        b_eq=[0],
        upper=Plan(None, [inf, 1]),
        trace="iterates",
    )
    np.testing.assert_allclose(found.x.parts, [[1, 1], [3, 0]], atol=1e-7)
    assert found.x.total == pytest.approx(5) and "x.parts = " in str(found)
    assert found.iterates.x.parts.shape == (500, 2, 2)
    for suffix in ("npz", "json"):
        px.io.write(tmp_path / f"a.{suffix}", found)
        stored = px.io.read_solution(tmp_path / f"a.{suffix}")
        np.testing.assert_array_equal(stored.x["parts"], found.x.parts)
        np.testing.assert_array_equal(stored.iterates.s["total"], found.iterates.s.total)


class Pair(NamedTuple):
    a: object
    b: object


def test_a_named_tuple():
    def solve(F, x0, **options):
        return px.solve_vi(F, x0, jac="differences", **options).x

    found = solve(lambda x: Pair(x.a - 1, x.b + 2), Pair(5.0, 5.0), lower=Pair(0, -1))
    np.testing.assert_allclose([found.a, found.b], [1, -1])
    found = solve(lambda x: Pair(x[0] - 1, x[1] - 2), Pair(np.ones(2), np.ones(2)))
    np.testing.assert_allclose([found.a, found.b], [[1, 1], [2, 2]])
    with pytest.raises(ValueError, match=r"F.x.\.b must have shape \(3,\)"):
        solve(lambda x: Pair(x.a, x.a), Pair(np.ones(2), np.ones(3)))
    # With an F for vectors, it is a vector or a batch, as any tuple is.
    for x0, right in ((Pair(5.0, 5.0), [1, 2]), (Pair(np.ones(2), np.ones(2)), [[1, 2], [1, 2]])):
        found = solve(lambda x: x - np.array([1, 2]), x0)
        assert type(found) is np.ndarray
        np.testing.assert_allclose(found, right)


def test_names_that_would_collide_in_a_file(tmp_path):
    found = px.solve_vi(lambda x: x, {"a.b": 1.0, "a": {"b": 1.0}}, jac="differences")
    with pytest.raises(ValueError, match=r"both be saved as x\.a\.b"):
        px.io.write(tmp_path / "a.npz", found)


def test_other_libraries_need_a_jacobian():
    xp = pytest.importorskip("array_api_strict")
    with pytest.raises(TypeError, match="give jac"):
        px.solve_vi(lambda x: x, xp.ones(2))


def test_a_dataclass_must_be_registered():
    with pytest.raises(TypeError, match="register_dataclass"):
        px.solve_vi(lambda x: x, dataclasses.make_dataclass("Loose", ["a"])(1.0))


def test_a_dataclass_that_converts_to_an_array_is_a_vector():
    @dataclasses.dataclass
    class Start:
        def __array__(self, dtype=None, copy=None):
            return np.ones(2)

    np.testing.assert_allclose(px.solve_vi(lambda x: x - 2, Start(), jac="differences").x, [2, 2])


@pytest.mark.parametrize(
    ("F", "options", "text"),
    [
        (lambda x: {"a": x["a"]}, {}, "F.x. must have the structure of x0"),
        (lambda x: {"a": x["a"], "b": x["b"][:1]}, {}, r"\['b'\] must have shape \(2,\)"),
        (lambda x: x, {"lower": {"c": 0}}, "lower"),
        (lambda x: x, {"upper": np.ones(3)}, "upper must be a number or follow"),
    ],
)
def test_mistakes_with_names(F, options, text):
    with pytest.raises(ValueError, match=text):
        px.solve_vi(F, {"a": 1.0, "b": np.ones(2)}, **options)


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


def test_f_may_reuse_its_buffer():
    out = np.empty(2)
    found = px.solve_vi(lambda x: np.subtract(x**3, 8, out=out), np.ones(2), jac="differences")
    np.testing.assert_allclose(found.x, 2)


def test_solve_qp_takes_lists_of_traced_numbers():
    slope = jax.grad(lambda a: px.solve_qp(np.eye(2), [1, -2], [[0, a]], [1]).x[1])(2.0)
    assert slope == pytest.approx(-1 / 4)


def test_pandas():
    pd = pytest.importorskip("pandas")
    M, q = pd.DataFrame([[2, 1], [1, 2]], ["a", "b"], ["a", "b"]), pd.Series({"a": -4.0, "b": 1})
    assert px.solve_lcp(M, q, upper=0 * q + 9).x.tolist() == [2, 0]
    np.testing.assert_allclose(px.solve_qp(M, q).x, [3, -2])
    np.testing.assert_allclose(px.solve_vi(lambda x: x - 2, q, jac="differences").x, 2)
    with pytest.raises(ValueError, match="q has the labels of M in another order"):
        px.solve_lcp(M, q[::-1])
    with pytest.raises(ValueError, match="q has the labels of P in another order"):
        px.solve_qp(M, q[::-1])
    with pytest.raises(ValueError, match="G has the labels of P in another order"):
        px.solve_qp(M, q, q[::-1], 1)
    with pytest.raises(ValueError, match=r"upper\['u'\] has the labels of x0\['u'\] in another"):
        px.solve_vi(lambda x: x, {"u": q}, upper={"u": q[::-1]})


def supply(x):
    return {
        "output": np.array([2.0, 5]) + x["output"] - x["price"],
        "price": x["output"].sum() - 8 / x["price"],
    }


NAMED = {"output": np.ones(2), "price": 1.0}


def test_a_bound_may_name_some_unknowns():
    found = px.solve_vi(supply, NAMED, lower={"price": 1}, upper={"output": 1.0}, jac="differences")
    assert found.x["price"] == pytest.approx(2 + 12**0.5)
    with pytest.raises(ValueError, match="follow the structure"):
        px.solve_vi(supply, NAMED, upper={"outptu": 1.0}, jac="differences")


@pytest.mark.parametrize("jac", ["differences", None])
def test_failures_name_their_unknowns(jac):
    def printed(F, **options):
        return str(px.solve_vi(F, NAMED, jac=jac, **options)).splitlines()[-1]

    assert "F for `output[1]` is NaN" in printed(
        lambda x: x | {"output": x["output"] * np.r_[1, np.nan]}
    )
    assert "upper is below lower for `price`" in printed(supply, upper={"price": -1})
    worst = printed(lambda x: {"output": x["output"] - 1, "price": -1 + 0 * x["price"]})
    assert worst.startswith("  price = ") and worst.endswith("in [0, inf] has F = -1")


@pytest.mark.parametrize("options", [{}, {"sparsity": True}, {"method": px.Mehrotra()}], ids=str)
def test_a_fixed_variables_equation_may_be_undefined(options):
    def solve(c):
        def F(x):
            return jnp.array([jnp.log(x[0] - 2), x[1] ** 2 - c * x[0]])

        return px.solve_vi(F, jnp.ones(2), lower=[1, 0], upper=[1, inf], **options).x[1]

    np.testing.assert_allclose(jax.value_and_grad(solve)(4.0), [2, 1 / 4])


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
