"""Variational inequalities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import perpax as px
from experiments.datasets import proves_empty
from experiments.papers import composite
from tests.helpers import assert_kkt, both_backends, family, host, on

inf = np.inf
SETS = ("A", "b", "A_eq", "b_eq", "lower", "upper")


def check(problem, solution):
    sets = {name: getattr(problem, name) for name in SETS}
    assert_kkt(problem.F(solution.x, *problem.args), solution, **sets)


def on_numpy(problem, **changes):
    """The same solver as on JAX, without compiling it for each F."""
    functions = {"F": jax.jit(problem.F), "jac": jax.jit(jax.jacfwd(problem.F))}
    return px.solve_vi(**problem.arguments | functions | changes)


def test_auto_on_hock_schittkowski():
    reached = set()
    for number in px.problems.HS_CONVEX + px.problems.HS_NONCONVEX:
        solution = composite.solve(number, px.Auto())
        check(px.problems.hock_schittkowski(number), solution)
        reached |= {number} if composite.reaches_optimum(number, solution.x) else set()
    assert reached >= set(px.problems.HS_CONVEX) and len(reached) >= 23


@pytest.mark.parametrize(("number", "method"), [(86, px.Auto()), (53, px.CompositeNewton())])
def test_hock_schittkowski_on_jax(number, method):
    problem = px.problems.hock_schittkowski(number)
    solution = px.solve_vi(**problem.arguments, method=method)
    assert isinstance(solution.x, jax.Array) and solution.success
    assert composite.reaches_optimum(number, solution.x)


def test_kojima_shindo_over_a_batch_of_starts():
    problem = px.problems.kojima_shindo()
    starts = np.array([np.zeros(4), np.ones(4), np.full(4, 100), [0, 1, 0, 5]])
    solutions = host(px.solve_vi(problem.F, starts))
    for i in range(4):
        check(problem, jax.tree.map(lambda a, i=i: a[i], solutions))


@pytest.mark.parametrize("method", [px.Auto(), px.Mehrotra()], ids=repr)
@pytest.mark.parametrize(
    ("F", "x0", "lower", "x"),
    [
        (lambda x: jnp.arctan(x - 10), [100], 0, [10]),
        (lambda x: jnp.arctan(x - 10), [100], -inf, [10]),
        (lambda x: jnp.log(x) + jnp.array([5, -5, 0]), [10, 0, -1], 0, np.exp([-5, 5, 0])),
        (lambda x: jnp.log(x - 3), [100], -inf, [4]),
        (lambda x: jnp.log(x), [-5], -inf, [1]),
        (lambda x: jnp.sqrt(x) + jnp.array([1, -2]), [1, 1], 0, [0, 4]),
        (lambda x: jnp.exp(x) - 2, [30, -20], -inf, np.log([2, 2])),
        (lambda x: x**3 - 8, [0], -inf, [2]),
        (lambda x: 1e9 * (x**3 + x - 10), [1], 0, [2]),
        (lambda x: 1e-9 * (x**3 + x - 10), [1], 0, [2]),
        (lambda x: jnp.tanh((x - 1e5) / 1e4), [1], 0, [1e5]),
        (lambda x: (x - 1) ** 2 - 1.01, [0], 0, [1 + 1.01**0.5]),
    ],
)
def test_awkward_functions(F, x0, lower, x, method):
    solution = on_numpy(px.problems.VI(F, x0, lower=lower), method=method)
    assert solution.success
    np.testing.assert_allclose(solution.x, x, rtol=1e-6, atol=1e-8)


def test_nash_cournot():
    solution = on_numpy(px.problems.nash_cournot())
    np.testing.assert_allclose(solution.x, [36.9325, 41.8181, 43.7066, 42.6592, 39.1790], atol=1e-3)


def test_functions_without_a_solution():
    assert on_numpy(px.problems.VI(lambda x: x * jnp.nan, [1])).status == px.Status.INVALID_INPUT
    assert not on_numpy(px.problems.VI(lambda x: -1 - x**2, [1])).success
    empty = on_numpy(px.problems.VI(jnp.exp, [1], A=[[1]], b=[-1]))
    assert empty.status == px.Status.INFEASIBLE and empty.certificate.tolist() == [0, 1]


@pytest.mark.parametrize("method", [px.Auto(), px.Mehrotra(), px.CompositeNewton()], ids=repr)
@pytest.mark.parametrize(
    ("sets", "x"),
    [
        ({"lower": -inf}, [2, 1]),
        ({"A": np.zeros((0, 2)), "b": []}, [2, 1]),
        ({"A": [[1, 1], [1, 1], [2, 2], [0, 0], [1, 0]], "b": [2, 2, 4, 0, 9]}, [1.5, 0.5]),
        ({"A": [[1, 1], [5, 5]], "b": [2, inf]}, [1.5, 0.5]),
        ({"A_eq": [[1, 1], [1, 1], [0, 0]], "b_eq": [2, 2, 0], "lower": -inf}, [1.5, 0.5]),
        ({"A": [[1, 1]], "b": [0]}, [0, 0]),
        ({"A": [[1, 0], [-1, 0], [0, 1], [0, -1]], "b": [3, -3, 4, -4]}, [3, 4]),
        ({"A_eq": [[1, -1]], "b_eq": [0], "upper": [1, inf]}, [1, 1]),
    ],
)
def test_awkward_sets(sets, x, method):
    published = isinstance(method, px.CompositeNewton)  # whose tolerance is absolute
    solution = px.solve_avi(
        np.eye(2), [-2, -1], **sets, method=method, tol=1e-13 if published else None
    )
    assert solution.success
    np.testing.assert_allclose(solution.x, x, atol=1e-3 if published else 1e-7)


@pytest.mark.parametrize(("row", "force"), [(1e-9, 1), (1e9, 1), (1, 1e-12), (1, 1e12)])
def test_units_do_not_matter(row, force):
    sets = {"A": [[row, row]], "b": [2 * row], "lower": [-inf, 0.75]}
    solution = px.solve_avi(force * np.eye(2), [-2 * force, -force], **sets)
    assert solution.success
    np.testing.assert_allclose(solution.x, [1.25, 0.75], atol=1e-7)


@both_backends
def test_random_affine_problems(backend):
    rng = np.random.default_rng(0)
    M, q = family("monotone", 6, 40)
    inside, A, A_eq = rng.random(6), rng.standard_normal((40, 4, 6)), rng.standard_normal((2, 6))
    sets = {"A": A, "b": A @ inside + rng.random(4), "A_eq": A_eq, "b_eq": A_eq @ inside}
    sets["b"][0] = -1e3  # an empty set among them
    solution = host(px.solve_avi(**on(backend, {"M": M, "q": q, **sets}), upper=2))
    for i in range(40):
        own = sets | {"A": A[i], "b": sets["b"][i], "lower": 0, "upper": 2}
        one = jax.tree.map(lambda a, i=i: a[i], solution)
        if i == 0:
            assert one.status == px.Status.INFEASIBLE and proves_empty(one.certificate, **own)
        else:
            assert_kkt(M[i] @ one.x + q[i], one, **own)


def test_degenerate_zero_sum_games():
    rng = np.random.default_rng(0)
    for P in [np.zeros((3, 3)), np.ones((3, 3)), *rng.integers(-1, 2, (20, 3, 3))]:
        M = np.block([[0 * P, P], [-P.T, 0 * P]])
        solution = px.solve_avi(M, np.zeros(6), A_eq=np.kron(np.eye(2), np.ones(3)), b_eq=[1, 1])
        row, column = solution.x[:3], solution.x[3:]
        assert solution.success and row.sum() == pytest.approx(1) == column.sum()
        assert (row @ P).max() - (P @ column).min() <= 1e-7


def test_linear_programs_against_highs():
    rng, seen = np.random.default_rng(1), set()
    for _ in range(60):
        c, A, b = rng.integers(-3, 4, 4), rng.integers(-3, 4, (4, 4)), rng.integers(-3, 4, 4)
        solution = px.solve_avi(np.zeros((4, 4)), c, A=A, b=b)
        status, d = px.Status(solution.status), solution.certificate[:4]
        seen.add(status)
        assert (status == px.Status.INFEASIBLE) == (linprog(0 * c, A, b).status == 2)
        if status == px.Status.SOLVED:
            assert c @ solution.x == pytest.approx(linprog(c, A, b).fun, abs=1e-7)
        elif status == px.Status.UNBOUNDED:
            assert d.min() >= 0 and (A @ d).max() <= 1e-9 and c @ d < -1e-6
        else:
            assert proves_empty(solution.certificate, A, b, A[:0], b[:0], lower=0, upper=inf)
    assert seen == {px.Status.SOLVED, px.Status.INFEASIBLE, px.Status.UNBOUNDED}
    assert px.solve_avi([[0]], [-1]).status == px.Status.UNBOUNDED
    assert px.solve_avi([[0]], [1], lower=-inf).status == px.Status.UNBOUNDED


def test_mistakes():
    with pytest.raises(ValueError, match=r"F must return shape \(2,\)"):
        px.solve_vi(jnp.sum, jnp.ones(2))
    with pytest.raises(ValueError, match=r"jac must return shape \(2, 2\)"):
        px.solve_vi(np.sin, np.ones(2), jac=np.cos)
    with pytest.raises(TypeError, match="pass `jac`"):
        px.solve_vi(np.sin, np.ones(2))
    with pytest.raises(ValueError, match="A and b must be given together"):
        px.solve_avi(np.eye(2), [1, 1], A=[[1, 1]])
    with pytest.raises(ValueError, match="A_eq must have 2 columns"):
        px.solve_avi(np.eye(2), [1, 1], A_eq=[[1]], b_eq=[1])
    for sets in (
        {"A": [[1]], "b": [-inf]},
        {"A_eq": [[1]], "b_eq": [inf]},
        {"A": [[np.nan]], "b": [1]},
    ):
        assert px.solve_avi([[1]], [1], **sets).status == px.Status.INVALID_INPUT


def test_a_changed_closure_is_seen():
    target = {"value": 2.0}

    def F(x):
        return x - target["value"]

    for value in (2.0, 3.0):
        target["value"] = value
        found = px.solve_vi(F, jnp.ones(1), method=px.CompositeNewton())
        np.testing.assert_allclose(found.x, value, atol=1e-4)
