"""Named unknowns."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import perpax as px

inf = np.inf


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
