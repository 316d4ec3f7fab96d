"""`Auto` and `Mehrotra` on plain, weighted and box problems."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import perpax as px
from experiments.common import lcp_error
from tests.helpers import (
    assert_farkas,
    assert_solved,
    both_backends,
    both_methods,
    by_enumeration,
    family,
    host,
    on,
)

inf = np.inf


@both_backends
def test_twenty_thousand_of_each_family(backend):
    for name in px.problems.FAMILIES:
        M, q = family(name, 10, 20_000)
        assert_solved(M, q, px.solve_lcp(*on(backend, (M, q))))
        if backend == "jax":
            for a, b in ((1e12, 1), (1e-12, 1), (1, 1e12), (1, 1e-12)):
                assert_solved(a * M, b * q, px.solve_lcp(*on(backend, (a * M, b * q))))


def test_mehrotra_alone_never_jams():
    for name in px.problems.FAMILIES:
        M, q = family(name, 10, 20_000)
        solution = px.solve_lcp(*on("jax", (M, q)), method=px.Mehrotra())
        assert_solved(M, q, solution)
        assert solution.iterations.max() < 60


@both_backends
def test_float32(backend):
    for name in px.problems.FAMILIES:
        M, q = (a.astype(np.float32) for a in family(name, 10, 500))
        solution = px.solve_lcp(*on(backend, (M, q)))
        assert solution.x.dtype == solution.residual.dtype == np.float32
        assert_solved(M, q, solution, tol=1e-3)


@both_methods
@pytest.mark.parametrize("make", [px.problems.murty, px.problems.fathi, px.problems.csizmadia])
def test_classics_at_any_scale(make, method):
    M, q = make(40)
    for a, b in ((1, 1), (1e12, 1), (1e-12, 1), (1, 1e12), (1, 1e-12)):
        assert_solved(a * M, b * q, px.solve_lcp(a * M, b * q, method=method))


@both_backends
def test_small_integer_problems_against_enumeration(backend):
    """Any matrix at all, with ties, zero rows and singular blocks."""
    rng = np.random.default_rng(0)
    M, q = rng.integers(-2, 3, (300, 4, 4)), rng.integers(-2, 3, (300, 4))
    solution = host(px.solve_lcp(*on(backend, (M, q))))
    assert np.isfinite(solution.x).all()
    for i, status in enumerate(solution.status):
        feasible = linprog(np.zeros(4), -M[i], q[i]).status == 0
        assert (status == px.Status.INFEASIBLE) == (not feasible)
        if status == px.Status.SOLVED:
            assert lcp_error(M[i], q[i], solution.x[i]) <= 1e-8
        else:
            assert not by_enumeration(M[i], q[i])
        if not feasible:
            assert_farkas(M[i], q[i], solution.certificate[i])


@both_methods
def test_unique_solutions_against_enumeration(method):
    M, q = family("sufficient", 6, 50)
    expected = [by_enumeration(*problem)[0] for problem in zip(M, q, strict=True)]
    np.testing.assert_allclose(px.solve_lcp(M, q, method=method).x, expected, rtol=1e-7, atol=1e-8)


@both_backends
@pytest.mark.parametrize("name", ["singular", "lp"])
def test_infeasible_problems_get_certificates(name, backend):
    M, _ = family(name, 10, 500)
    q = np.random.default_rng(1).standard_normal((500, 10)) - 0.3
    for a, b in ((1, 1), (1e12, 1), (1, 1e-12)):
        solution = host(px.solve_lcp(*on(backend, (a * M, b * q))))
        infeasible = solution.status == px.Status.INFEASIBLE
        assert 100 < infeasible.sum() < 490
        for i in np.flatnonzero(infeasible):
            assert_farkas(M[i], q[i], solution.certificate[i])
        rest = jax.tree.map(lambda field, keep=~infeasible: field[keep], solution)
        assert_solved(a * M[~infeasible], b * q[~infeasible], rest)


@both_backends
def test_bad_problems_leave_their_neighbours_alone(backend):
    M, q = (a.copy() for a in family("monotone", 10, 500))
    clean = host(px.solve_lcp(*on(backend, (M, q))))
    M[3, 2, 1], q[4, 0], M[5], q[5], M[6, 0, 0] = np.nan, inf, 0, -1, -inf
    mixed = host(px.solve_lcp(*on(backend, (M, q))))
    invalid, infeasible = px.Status.INVALID_INPUT, px.Status.INFEASIBLE
    assert list(mixed.status[3:7]) == [invalid, invalid, infeasible, invalid]
    assert np.isfinite(mixed.x).all()
    for name in ("x", "status", "iterations"):
        a, b = (np.delete(getattr(s, name), range(3, 7), axis=0) for s in (clean, mixed))
        np.testing.assert_allclose(a, b, rtol=1e-12)


@both_methods
@pytest.mark.parametrize(
    ("M", "q", "bounds", "x"),
    [
        ([[2]], [-3], {}, [1.5]),
        ([[0]], [0], {}, [0]),
        ([[0, 0], [0, 0]], [1, 2], {}, [0, 0]),
        ([[1, 2], [3, 4]], [0, 0], {}, [0, 0]),
        ([[0, 0], [0, 1]], [1, -1], {}, [0, 1]),
        ([[1, 0], [0, 1]], [0, -1], {}, [0, 1]),
        ([[True, False], [False, True]], [-1, 1], {}, [1, 0]),
        ([[2, 1], [1, 2]], [3, 3], {"lower": -inf}, [-1, -1]),
        ([[2, 1], [1, 2]], [3, 3], {"lower": [4, -inf], "upper": [4, inf]}, [4, -3.5]),
        ([[2, 1], [1, 2]], [-9, 3], {"lower": -inf, "upper": 1}, [1, -2]),
        ([[2, 1], [1, 2]], [0, 0], {"lower": [1, -9]}, [1, -0.5]),
        ([[2, 1], [1, 2]], [0, 0], {"lower": 3, "upper": 3}, [3, 3]),
        ([[0, 0], [0, 0]], [-1e12, 1], {"upper": 1}, [1, 0]),
        ([[1e-20]], [-1], {"upper": 1}, [1]),
        ([[0, 1], [-1, 0]], [-2, 3], {"lower": -inf}, [3, 2]),
    ],
)
def test_corner_cases(M, q, bounds, x, method):
    solution = px.solve_lcp(M, q, **bounds, method=method)
    assert solution.success
    np.testing.assert_allclose(solution.x, x, atol=1e-8)
    np.testing.assert_allclose(solution.s, np.array(M) @ solution.x + q, atol=1e-12)


@both_backends
def test_empty_problems_and_batches(backend):
    assert px.solve_lcp(*on(backend, (np.zeros((0, 0)), np.zeros(0)))).success
    assert (
        px.solve_lcp(*on(backend, (np.zeros((3, 0, 0)), np.zeros(0)))).success.tolist() == [1] * 3
    )
    assert px.solve_lcp(*on(backend, (np.eye(2), np.zeros((0, 2))))).x.shape == (0, 2)


@both_backends
def test_random_boxes(backend):
    rng = np.random.default_rng(2)
    M, q = family("sufficient", 10, 500)
    lower = np.where(rng.random(q.shape) < 0.3, -inf, rng.standard_normal(q.shape))
    width = rng.choice([0, 1e-6, 1, 100, inf], q.shape)
    upper = np.maximum(lower, -2) + width
    for method in (px.Auto(), px.Mehrotra())[: 2 if backend == "numpy" else 1]:
        given = on(backend, {"M": M, "q": q, "lower": lower, "upper": upper})
        assert_solved(M, q, px.solve_lcp(**given, method=method), lower=lower, upper=upper)


def test_an_infeasible_box_problem():
    solution = px.solve_lcp([[0, 1], [-1, 0]], [-2, 0], lower=[-inf, 0], upper=[inf, 1])
    assert solution.status == px.Status.INFEASIBLE  # the first row needs x₂ = 2
    np.testing.assert_allclose(solution.certificate, [1, 0])


@pytest.mark.parametrize(("name", "most"), [("singular", 7), ("lp", 15)])
def test_the_first_stage_gets_past_singular_blocks(name, most):
    M, q = family(name, 32, 200)
    solution = px.solve_lcp(M, q, max_iter=30)  # which leaves nothing for the later stages
    assert solution.success.mean() > 0.98 and solution.iterations.mean() < most
    assert lcp_error(M, q, solution.x)[solution.success].max() <= 1e-8


@both_backends
def test_weights(backend):
    rng = np.random.default_rng(3)
    M, q = family("sufficient", 10, 500)
    w = rng.random(q.shape) * rng.choice([0, 1e-9, 1, 100], q.shape)
    solution = host(px.solve_lcp(**on(backend, {"M": M, "q": q, "w": w})))
    s = np.einsum("bij,bj->bi", M, solution.x) + q
    assert solution.success.all() and solution.iterations.max() < 30
    assert solution.x.min() >= 0 and s.min() >= -1e-7
    np.testing.assert_allclose(solution.x * s, w, atol=1e-6)


@pytest.mark.parametrize(
    "fault",
    [
        {"w": [1, -1]},
        {"w": [1, np.nan]},
        {"lower": 2, "upper": 1},
        {"lower": inf},
        {"lower": -inf, "upper": -inf},
        {"upper": [1, np.nan]},
        {"x0": [np.nan, 0]},
    ],
)
def test_bad_data_is_a_status(fault):
    solution = px.solve_lcp(np.eye(2), [1, -1], **fault)
    assert solution.status == px.Status.INVALID_INPUT and np.isfinite(solution.x).all()


@both_methods
def test_a_huge_x_is_no_solution(method):
    # Rounding makes Mx + q exactly zero at this start, although the problem is infeasible.
    M, x0 = np.array([[1.0, -1], [-1, 1]]), np.array([1e17, 1e17])
    assert not px.solve_lcp(M, [-1, -1], x0=x0, method=method).success
    assert not px.solve_lcp(np.zeros((1, 1)), [-1], x0=[1e300], method=method).success
    big = px.solve_lcp(px.problems.csizmadia(70)[0], -np.ones(70), method=method)  # x* reaches 2⁶⁹
    assert big.status in (px.Status.STALLED, px.Status.MAX_ITER)


@pytest.mark.parametrize("name", ["spd", "monotone", "sufficient"])
def test_warm_starts(name):
    M, q = family(name, 100, 20)
    moved = q * (1 + 1e-4 * np.random.default_rng(4).standard_normal(q.shape))
    warm = px.solve_lcp(M, moved, x0=px.solve_lcp(M, q).x)
    assert_solved(M, moved, warm)
    assert warm.iterations.max() <= 2


@both_methods
def test_limits_and_the_best_point(method):
    M, q = (a[0] for a in family("lp", 30, 1))
    runs = [px.solve_lcp(M, q, method=method, max_iter=k) for k in range(4)]
    assert [(run.status, run.iterations) for run in runs] == [
        (px.Status.MAX_ITER, k) for k in range(4)
    ]
    errors = [lcp_error(M, q, run.x) for run in runs]
    np.testing.assert_allclose([run.residual for run in runs], errors)
    assert errors == sorted(errors, reverse=True)
    assert_solved(M, q, px.solve_lcp(M, q, method=method, tol=1e-13), tol=1e-13)


@both_backends
def test_trace(backend):
    M, q = family("lp", 10, 3)
    solution = host(px.solve_lcp(*on(backend, (M, q)), method=px.Mehrotra(), trace=True))
    for i, count in enumerate(solution.iterations):
        gap, residual, step = (field[i] for field in solution.trace)
        assert np.isfinite([gap[:count], residual[:count]]).all() and np.isnan(gap[count:]).all()
        assert np.all((step[:count] > 0) & (step[:count] <= 1))
        assert residual[count - 1] <= 1e-8 < residual[0] and gap[count - 1] < gap[0]


def test_printing():
    assert str(px.solve_lcp([[1]], [-2])).startswith("SOLVED after 1 iteration")
    text = str(px.solve_lcp([[[1]], [[0]], [[np.nan]]], [-2]))
    assert "1 SOLVED, 1 INFEASIBLE, 1 INVALID_INPUT" in text and "M holds NaN" in text
