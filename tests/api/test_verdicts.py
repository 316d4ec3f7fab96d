"""Every verdict is true, in whatever units the problem comes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import perpax as px
from experiments.common import lcp_error
from tests.helpers import assert_farkas, both_backends, both_methods, family, host, on

inf, single = np.inf, np.float32
PUBLISHED = [
    px.PredictorCorrector(),
    px.KernelWeighted(),
    px.FullNewton(theta=0.1),
    px.WideNeighborhood(),
    px.CompositeNewton(),
]
each_published = pytest.mark.parametrize("method", PUBLISHED, ids=lambda m: type(m).__name__)


def random_problem(kind, count, rng):
    """A solver and its arguments, for problems with one solution."""
    M, q = family("monotone", 10, count)
    if kind == "box":
        lower = np.where(rng.random(q.shape) < 0.3, -inf, rng.standard_normal(q.shape))
        upper = np.maximum(lower, -2) + rng.choice([0.1, 1, inf], q.shape)
        return px.solve_lcp, {"M": M, "q": q, "lower": lower, "upper": upper}
    if kind == "constraints":
        A, inside = rng.standard_normal((count, 8, 10)), rng.random((count, 10, 1))
        b = (A @ inside)[..., 0] + rng.random((count, 8)) * (np.arange(8) < 6)
        sets = {"A": A[:, :6], "b": b[:, :6], "A_eq": A[:, 6:], "b_eq": b[:, 6:]}
        return px.solve_avi, {
            "M": M,
            "q": q,
            **sets,
            "lower": rng.choice([0, -inf], (count, 1)) + 0 * q,
        }
    weights = (
        {"w": rng.random(q.shape) * rng.choice([0, 1, 1], q.shape)} if kind == "weights" else {}
    )
    return px.solve_lcp, {"M": M, "q": q, **weights}


def rescaled(problem, k, rng):
    rows, columns = 10 ** rng.uniform(-k, k, (2, *problem["q"].shape))
    rows = columns if "A" in problem else rows  # only that keeps a VI over a polyhedron the same
    scaled = {"M": rows[..., None] * problem["M"] * columns[:, None], "q": rows * problem["q"]}
    scaled |= {name: problem[name] / columns for name in ("lower", "upper") if name in problem}
    scaled |= {"w": problem["w"] * rows / columns} if "w" in problem else {}
    for left, right in (("A", "b"), ("A_eq", "b_eq")) if "A" in problem else ():
        units = 10 ** rng.uniform(-k, k, problem[right].shape)
        scaled |= {
            left: units[..., None] * problem[left] * columns[:, None],
            right: units * problem[right],
        }
    return scaled, columns


@both_backends
@pytest.mark.parametrize("kind", ["plain", "box", "weights", "constraints"])
@pytest.mark.parametrize(("dtype", "k"), [(single, 3), (float, 6)])
def test_units_change_nothing(kind, dtype, k, backend):
    rng = np.random.default_rng(0)
    solve, problem = random_problem(kind, 500, rng)
    expected, (scaled, columns) = solve(**problem), rescaled(problem, k, rng)
    assert expected.success.all()
    given = on(backend, {name: a.astype(dtype) for name, a in scaled.items()})
    for method in (px.Auto(), px.Mehrotra())[: 2 if backend == "numpy" else 1]:
        found = host(solve(**given, method=method))
        off = abs(found.x * columns - expected.x).max(axis=1) > 0.01 * abs(expected.x).max(axis=1)
        assert found.success.mean() >= 0.99 and not (found.success & off).any()
        assert np.all(found.success | (found.status >= px.Status.MAX_ITER))


@both_methods
@pytest.mark.parametrize(
    ("dtype", "large"),
    [(float, 1e9), (float, 1e30), (single, 1e4), (single, 1e12), (float, -1e13), (single, -1e9)],
)
def test_one_large_entry_hides_no_row(dtype, large, method):
    for x0 in (None, [0.5, max(-large, 0)]):
        found = px.solve_lcp(
            np.eye(2, dtype=dtype), np.array([-1, large], dtype), x0=x0, method=method
        )
        assert found.success
        np.testing.assert_allclose(found.x, [1, max(-large, 0)], rtol=1e-5, atol=1e-8)


@both_methods
@pytest.mark.parametrize("kind", ["plain", "box", "weights"])
@pytest.mark.parametrize(
    ("dtype", "size"), [(float, 1e8), (float, 1e30), (single, 1e4), (single, 1e15)]
)
def test_an_idle_variable_changes_nothing(dtype, size, kind, method):
    rng = np.random.default_rng(1)
    _, problem = random_problem(kind, 100, rng)
    last = {"q": size, "lower": 0, "upper": inf, "w": 0}
    wider = {
        k: np.pad(a, ((0, 0), (0, 1)), constant_values=last[k])
        for k, a in problem.items()
        if k != "M"
    }
    wider["M"] = rng.standard_normal((100, 11, 11))
    wider["M"][:, :10, :10], wider["M"][:, 10, 10] = problem["M"], 1
    found = px.solve_lcp(**{k: a.astype(dtype) for k, a in wider.items()}, method=method)
    expected, close = px.solve_lcp(**problem).x, 1e-7 if dtype is float else 2e-3
    assert found.success.all()
    assert (
        abs(found.x - np.pad(expected, ((0, 0), (0, 1))))
        <= close * abs(expected).max(axis=1, keepdims=True)
    ).all()


@both_methods
@pytest.mark.parametrize(
    ("dtype", "size"), [(float, 1e20), (float, 1e7), (single, 1e8), (single, 1e30)]
)
def test_an_idle_row_changes_nothing(dtype, size, method):
    _, problem = random_problem("constraints", 100, np.random.default_rng(2))
    expected = px.solve_avi(**problem).x
    problem["A"] = np.concatenate([problem["A"], np.tile(np.eye(1, 10), (100, 1, 1))], axis=1)
    problem["b"] = np.pad(problem["b"], ((0, 0), (0, 1)), constant_values=size)
    found = px.solve_avi(**{k: a.astype(dtype) for k, a in problem.items()}, method=method)
    assert found.success.all()
    np.testing.assert_allclose(found.x, expected, atol=1e-7 if dtype is float else 5e-3)


@both_methods
def test_a_safety_filter_with_a_penalty(method):
    rng = np.random.default_rng(0)
    wish, normal = rng.uniform(-1.5, 1.5, (2, 300, 2))
    wish[0], normal[0] = (0.6, -0.7), 0.4
    A = -np.c_[normal, np.ones(300)][:, None]
    problem = {
        "M": np.diag([1.0, 1, 0]),
        "q": np.c_[-wish, np.full(300, 1e4)],
        "A": A,
        "b": [0.6],
        "lower": [-1, -1, 0],
        "upper": [1, 1, inf],
    }
    found = px.solve_avi(**{k: np.array(a, single) for k, a in problem.items()}, method=method)
    assert found.success.all()
    np.testing.assert_allclose(found.x[0], [0.6, -0.7, 0], atol=1e-5)
    np.testing.assert_allclose(found.x, px.solve_avi(**problem).x, atol=2e-3)


@pytest.mark.parametrize("x0", [(1, 1, 100), (1, 1, 1e5), (1e15, 1e15, 2), (0, 0, 0)])
def test_a_start_loosens_no_tolerance(x0):
    found = px.solve_vi(
        lambda x: np.array([x[0] - x[1] - 1, x[1] - x[0] - 1, x[2] ** 3 - 8]),
        np.array(x0, float),
        jac=lambda x: np.array([[1, -1, 0], [-1, 1, 0], [0, 0, 3 * x[2] ** 2]]),
    )
    assert found.status == px.Status.STALLED


@both_methods
@pytest.mark.parametrize("idle", [1e12, 1e30])
def test_an_idle_row_hides_no_infeasibility(idle, method):
    M = np.array([[1.0, -1, 0], [-1, 1, 0], [1, 0, 1]])
    for x0 in (None, [1e10, 1e10, 0], [1e17, 1e17, 0]):
        assert not px.solve_lcp(M, [-1, -1, idle], x0=x0, method=method).success


@both_backends
def test_a_definite_matrix_is_never_called_infeasible(backend):
    for dtype, gaps in ((single, [1e-5, 1e-4]), (float, [1e-14, 1e-12, 1e-10])):
        M, q = (
            np.array([[[1, -1], [-1, 1 + gap]] for gap in gaps], dtype),
            np.array([-0.00981, 0], dtype),
        )
        status = host(px.solve_lcp(*on(backend, (M, q)))).status
        assert np.isin(status, (px.Status.SOLVED, px.Status.STALLED)).all()
        assert (
            px.Status.INFEASIBLE not in px.solve_lcp(M, q, upper=[inf, inf], lower=[0, -1]).status
        )


def test_certificates_lean_on_a_few_units_of_rounding():
    M, _ = family("singular", 10, 2000)
    q = np.random.default_rng(1).standard_normal((2000, 10)) - 0.3
    found = px.solve_lcp(M, q)
    refuted = found.status == px.Status.INFEASIBLE
    assert refuted.sum() > 800 and (refuted | found.success).mean() > 0.998
    y, M = found.certificate[refuted, None].astype(np.longdouble), M[refuted]
    assert np.all(y @ M <= 10 * np.finfo(float).eps * (y @ abs(M)))


@pytest.mark.parametrize(("dtype", "n"), [(single, 116), (single, 230), (float, 900)])
def test_overflow_proves_nothing(dtype, n):
    M, q = (a.astype(dtype) for a in px.problems.csizmadia(n))
    found = px.solve_lcp(M, q, method=px.PredictorCorrector())
    assert found.status not in (px.Status.NOT_SUFFICIENT, px.Status.NOT_P0) and np.isfinite(
        found.kappa
    )
    assert dtype is single or found.status == px.Status.KAPPA_EXCEEDED


@each_published
def test_a_papers_rule_is_not_enough(method):
    assert not px.solve_lcp([[0, 1], [-1, 0]], [-1e-6, -1e-6], method=method).success
    M, q = family("monotone", 10, 20)
    for a, b in ((1, 1e-7), (1e6, 1), (1e5, 1e-3)):
        found = px.solve_lcp(a * M, b * q, method=method)
        assert (
            found.success.mean() >= 0.9
            and lcp_error(a * M, b * q, found.x)[found.success].max() <= 1e-2
        )
    found = px.solve_lcp(np.eye(2), [-1, 1e9], method=method)
    assert not found.success or abs(found.x[0] - 1) < 0.03


@each_published
def test_one_stop_rule_for_all(method):
    M, q = family("monotone", 10, 10)
    found = px.solve_lcp(M, q, method=method, stop="error")
    assert found.success.all() and lcp_error(M, q, found.x).max() <= 1e-8
    assert np.all(found.residual >= 0.99 * lcp_error(M, q, found.x))


def test_a_published_method_has_the_exact_gradient():
    M, q = family("monotone", 10, 300)
    free = px.solve_lcp(M, q).x > 0
    inverse = np.linalg.inv(np.where(free[:, :, None] & free[:, None], M, np.eye(10)))
    gradient = jax.grad(lambda q: px.solve_lcp(M, q, method=px.PredictorCorrector()).x.sum())(q)
    np.testing.assert_allclose(
        gradient, -(inverse * free[:, :, None]).sum(axis=1) * free, atol=1e-8
    )


@pytest.mark.parametrize("dtype", [int, single, float])
@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_matrix])
def test_no_call_changes_its_arguments(kind, dtype):
    rng = np.random.default_rng(0)
    B = sp.csr_array(
        (rng.integers(-2, 3, (8, 8)) * (rng.random((8, 8)) < 0.4) + 3 * np.eye(8)).astype(dtype)
    )
    M, q = kind(B @ B.T), rng.standard_normal(8)
    M = kind((M.data[::-1].copy(), 7 - M.indices[::-1], M.nnz - M.indptr[::-1]), M.shape)
    M.indices[:2], M.data[:2] = M.indices[1::-1].copy(), M.data[1::-1].copy()
    M.has_sorted_indices = False
    arrays = (M.data, M.indices, M.indptr, q)
    before, dense = [a.copy() for a in arrays], M.toarray()
    for a in arrays:
        a.flags.writeable = False
    np.testing.assert_allclose(
        px.solve_lcp(M, q, x0=q).x, px.solve_lcp(dense, q, x0=q).x, atol=1e-8
    )
    assert px.solve_avi(M, q, A=M, b=abs(q)).success and px.solve_qp(M, q, M, abs(q)).success
    assert px.solve_vi(lambda x: dense @ x + q, q, jac=lambda x: M).success
    for a, copy in zip(arrays, before, strict=True):
        np.testing.assert_array_equal(a, copy)


@pytest.mark.parametrize("dtype", [jnp.int32, jnp.float64, bool])
def test_a_method_may_multiply_any_vector(dtype):
    class Probe(px.Method):
        def init(self, problem):
            return px.methods.Iterate(problem.times(jnp.ones(problem.q.shape, dtype)), problem.q)

        def step(self, problem, point):
            return point

    M = jnp.arange(9, dtype=single).reshape(3, 3)
    assert px.solve_lcp(M, -M[0], method=Probe(), max_iter=0).x.tolist() == [3, 12, 21]


@pytest.mark.parametrize(
    ("solve", "arguments", "text"),
    [
        (px.solve_lcp, {"upper": -1}, "upper is below lower at index 0; lower is 0"),
        (px.solve_lcp, {"q": [1, np.nan]}, "q holds NaN or inf at index 1"),
        (px.solve_lcp, {"M": [[1, 0], [inf, 1]]}, "M holds NaN or inf in row 1"),
        (px.solve_lcp, {"w": [1, -1]}, "w has a negative"),
        (px.solve_lcp, {"lower": [0, np.nan]}, "at index 1 a bound is NaN"),
        (px.solve_lcp, {"x0": [inf, 0]}, "x0 holds"),
        (px.solve_lcp, {"s0": [inf, 0]}, "s0 holds"),
        (px.solve_lcp, {"x0": 0, "method": px.FullNewton()}, "needs x0 > 0"),
        (px.solve_lcp, {"q": [[1, 1], [np.nan, 1]]}, "in problem 1, q holds"),
        (
            px.solve_avi,
            {"A": [[1, 1], [np.nan, 1]], "b": [1, 1]},
            "A holds NaN or a misplaced inf in row 1",
        ),
        (px.solve_avi, {"A_eq": [[1, 1]], "b_eq": [inf]}, "b_eq holds"),
    ],
)
def test_invalid_input_names_its_cause(solve, arguments, text):
    printed = str(solve(**{"M": np.eye(2), "q": -np.ones(2)} | arguments))
    assert text in printed and printed.count("holds") <= 1


def test_advice_fits():
    M, q = np.array([[0.0, 1], [-1, 0]]), -np.ones(2)
    text = str(px.solve_lcp(M.astype(single), q.astype(single), method=px.Mehrotra()))
    assert "float64" in text and "Auto()" in text
    text = str(px.solve_lcp(px.problems.csizmadia(70)[0], -np.ones(70)))
    assert "STALLED" in text and "float64" not in text and "Auto" not in text


@pytest.mark.parametrize("n", [40, 50, 100])
def test_an_enormous_solution_is_given_up_soon(n):
    M, q = px.problems.csizmadia(n)[0], np.random.default_rng(n).standard_normal((10, n))
    found = px.solve_lcp(M, q)
    assert found.iterations.max() < 1000 and not found.success.all()
    assert np.all(lcp_error(M, q, found.x)[found.success] <= 1e-6)


@both_backends
def test_tridiagonal_and_sparse_certificates(backend):
    n = 30
    lower, diagonal, q = (
        -np.ones(n - 1),
        np.r_[1, np.full(n - 2, 2.0), 1],
        np.sin(np.arange(n)) - 0.2,
    )
    M = sp.diags_array([lower, diagonal, lower], offsets=[-1, 0, 1])
    for matrix in (on(backend, px.Tridiagonal(lower, diagonal, lower)), M):
        found = host(px.solve_lcp(matrix, on(backend, q)))
        assert found.status == px.Status.INFEASIBLE
        assert_farkas(M.toarray(), q, found.certificate)
