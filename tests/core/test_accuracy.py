"""For each guard of the error test, a point that is judged rightly with it and wrongly without."""

import math
from dataclasses import replace

import numpy as np
import pytest

import perpax as px
from perpax._auto import native
from perpax._core import accuracy, rows
from perpax._core.checks import checked
from perpax._core.data import Data
from perpax._core.field import Field
from perpax._core.rows import Rows
from perpax._linalg.dense import NumpyDense
from perpax._native import library
from tests.helpers import changed, needs_kernel

inf, one, two = math.inf, np.eye(1), np.eye(2)
OPPOSED = [[1, -1, 0], [-1, 1, 0], [0, 0, 1]]
free = {"lower": [-inf], "upper": [inf]}


def zero(*_):
    return np.zeros((1, 1))


def accepts(x, **problem):
    return True, x, problem


def rejects(x, **problem):
    return False, x, problem


def model(F, jac, n):
    return {"M": np.zeros((n, n)), "q": np.zeros(n), "F": F, "jac": jac}


# Where the guard is, its name, what turns it off, and the point. With constraints, x ends in y.
GUARDS = [
    (accuracy, "_shift_by_bounds", zero, accepts(
        [1, 1 + 2e-16], M=[[2, -1], [-1, 1]], q=[1e-12, 0], lower=[1, 0], upper=[inf, inf])),
    (accuracy, "_least_factor_in_box", zero, rejects(
        [0], M=1e-12 * one, q=[-1], lower=[0], upper=[1])),
    (accuracy, "WEIGHT_SHARE", (0, 0), accepts([1 + 1e-12], M=one, q=[1e-20], w=[1])),
    (accuracy, "PRODUCT_STRICTNESS", (1, 1), rejects([1e-3 + 1e-9], M=one, q=[0.999], w=[1e-3])),
    (accuracy, "TERMS_SHARE", (0, 0), accepts(
        [1e9 + 2e-7, 1e9], M=one, q=[-2e9], A=[[1]], b=[1e9], **free)),
    # The true solution is (1, 0). Here x₂ is off by 0.005, but no row by more than 5e-9.
    (accuracy, "_duality_gap", zero, rejects(
        [1, 0.005, 995e3, 995e3], M=np.diag([0, 1]), q=[0, -1], A=[[1, 1e-6], [-1, 0]], b=[1, -1],
        lower=[-inf] * 2, upper=[inf] * 2)),
    (accuracy, "_without_infinite_slopes", lambda linear: linear, accepts(
        [0], **model(lambda x: x**0.5 + 1, lambda x: np.diag(0.5 / x**0.5), 1))),
    (accuracy, "_snapped_to_bounds", lambda linear, x, s: (x, s), accepts(
        [1e-40], **model(lambda x: np.log(x) + 500, lambda x: np.diag(1 / x), 1))),
    (accuracy, "VARIATION_SHARE", (0, 0), accepts(
        [1e-5], **model(lambda x: x**3, lambda x: np.diag(3 * x**2), 1), **free)),
    (rows, "JACOBIAN_ERROR", (0, 0), accepts([1, 1e-10, 0], **model(
        lambda x: x[[0, 1, 1]] + [-1, 1, 0], lambda x: (1 + 1e-7) * np.eye(3)[[0, 1, 1]], 3))),
    (Rows, "ceiling", lambda self: inf + self.terms, rejects(
        [1e9, 1e9, 0], M=OPPOSED, q=[-1, -1, 1e12])),
    # x + y ≤ 0 and x + y ≥ 1, at bounds that lie far away.
    (rows, "LIMIT_FACTOR", (inf, inf), rejects(
        [-1e20, 1e20, 0, 0], M=0 * two, q=[1, -1], A=[[1, 1], [-1, -1]], b=[0, -1],
        lower=[-1e20] * 2, upper=[1e20] * 2)),
    # x + y = 1 is all that is asked for, so the bounds have no multipliers.
    (rows, "MULTIPLIER_ROUNDINGS", -1, rejects(
        [-1e20, 1e20, 0], M=np.ones((2, 2)), q=[-1, -1], A=[[1, 1]], b=[5],
        lower=[-1e20] * 2, upper=[1e20] * 2)),
    # Here x₁ ≤ 1e20 holds with equality, but its multiplier is far below the rounding in Mx.
    (rows, "MULTIPLIER_ROUNDINGS", 0, rejects(
        [1e20, 1e20, 0, 1], M=OPPOSED, q=[1, 1, 1], A=[[1, 0, 0]], b=[1e20])),
    (accuracy, "_where_undefined_on_the_bounds", zero, rejects([1e-17, 1e-27, 1], **model(
        lambda x: np.array([x[2] - x[1] / x[0], 9 - x[1] / x[0], x[1] - x[0]]),
        lambda x: np.outer([1, 1, 0], [x[1] / x[0]**2, -1 / x[0], 0])
        + np.array([[0, 0, 1], [0, 0, 0], [-1, 1, 0]]), 3))),
    (rows, "INACTIVE_SHARE", 2, rejects([1e9, 1e9, 0], M=OPPOSED, q=[-1, -1, 1e12])),
    (rows, "HIDDEN_ERROR", (inf, inf), rejects([1e12 + 1, 1e12, 0], M=OPPOSED, q=[-1, 1, 1])),
    (rows, "NEIGHBOUR_SHARE", 0, accepts([1, 1.0001e-13], M=[[1, 1], [0, 1]], q=[-1, -1e-13])),
    (rows, "LEAST_UNIT", (0, 0), accepts([1, 0], M=np.diag([1, 0]), q=[-1, 0])),
    (rows, "NEGLIGIBLE_Q", 0, accepts([1, 0], M=two, q=[-1, -1e-17])),
    (Rows, "_unit_of_variables", zero, accepts(
        [1, 1e-17, 0], M=[[1, 0, 0], [0, 1, 0], [0, -1, 1]], q=[-1, 0, 0])),
    (Rows, "_gap_factor", lambda self, *_: 1e100 + 0 * self.x, accepts(
        [1, 1e-12], M=two, q=[-1, 1])),
    (rows, "_with_weights", lambda w, given, _: given, accepts(
        [1 + 1e-12], M=one, q=[1e-6], w=[1 + 1e-6])),
    (rows, "MULTIPLIER_LOSS", 1, accepts(
        [1e-3 + 1e-10, 0.999], M=one, q=[-1], A=[[1]], b=[1e-3], **free)),
    (rows, "MULTIPLIER_LIMIT", inf, rejects(
        [1e-3 + 1e-7, 0.999], M=one, q=[-1], A=[[1]], b=[1e-3], tol=1e-6, **free)),
]  # fmt: skip
each_guard = pytest.mark.parametrize(
    ("home", "name", "off", "case"), GUARDS, ids=[guard[1] for guard in GUARDS]
)


def problem_of(F=None, jac=None, tol=1e-8, **arrays):
    arrays = {name: np.array([a], float) for name, a in arrays.items()}
    data = Data(NumpyDense(arrays.pop("M")), **arrays, inequalities=len(arrays.get("b", [[]])[0]))
    problem = replace(data, field=F and Field((), F, jac)).problem(1)
    limits = {"tol": np.full((1, 1), tol), "max_iter": np.zeros((1, 1))}
    return checked(problem.but(**limits), F and np.ones((1, data.size)), None)[0]


def passes(x, given):
    with np.errstate(all="ignore"):
        problem = problem_of(**given)
        return (problem.error(np.array([x], float)) <= problem.tol).item()


@each_guard
def test_each_guard_decides_a_point(home, name, off, case, monkeypatch):
    right, x, given = case
    assert passes(x, given) == right
    monkeypatch.setattr(home, name, off)
    assert passes(x, given) != right


@pytest.mark.skipif(library.compiled() is None, reason="there is no native code")
def test_the_native_twin_measures_the_same():
    for _, name, _, (_, x, given) in GUARDS:
        if not {"w", "F"} & given.keys():
            with np.errstate(all="ignore"):
                problem, x = problem_of(**given), np.array([x], float)
                expected = problem.error(x)
            found = native.NativeErrorTest().error(problem, x, None)
            # It stops at a simpler bound on the error, if even that is far within the tolerance.
            assert found == pytest.approx(expected, rel=1e-6, abs=1e-14), name


@needs_kernel
@pytest.mark.parametrize(
    ("home", "name", "off", "case"),
    [g for g in GUARDS if not callable(g[2]) and not {"w", "F"} & g[3][2].keys()],
)
def test_each_constant_decides_a_point_in_native_code(home, name, off, case):
    right, x, given = case

    def passes_natively():
        problem = problem_of(**given)
        return native.NativeErrorTest().error(problem, np.array([x], float), None) <= problem.tol

    assert passes_natively() == right
    with changed(home, name, off):
        assert passes_natively() != right


def clashing(rng, n, count, curvature, equalities):
    """Some rows add up to 0 ≤ −1, or to 0 = 1. The entries are exact in float32."""
    B, q = rng.standard_normal((count, n, n)), rng.standard_normal((count, n))
    m, step = (max(n // 2, 4) if equalities else 2 * n), rng.choice([1, 256], (count, 1, 1))
    A, b = (2 * rng.standard_normal((count, m, n)) * step).round() / step, rng.random((count, m))
    A[:, -1], b[:, -1] = -A[:, :3].sum(axis=1), -b[:, :3].sum(axis=1) - 1
    sides = dict(zip("Ab" if equalities else "Gh", (A, b), strict=True))
    return {"P": curvature * (B @ B.mT / n + np.eye(n)), "q": q, **sides}


def statuses_of_infeasible(count, dtype, seed=0):
    rng, found = np.random.default_rng(seed), []
    for n in (4, 7, 10, 15, 20):
        for curvature, equalities in np.ndindex(2, 2):
            given = clashing(rng, n, count // 20, curvature, equalities)
            found.append(px.solve_qp(**{k: a.astype(dtype) for k, a in given.items()}).status)
    return np.concatenate(found)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("with_native", [True, False])
@pytest.mark.parametrize("count", [200, pytest.param(2000, marks=pytest.mark.slow)])
def test_clashing_constraints_are_infeasible(count, with_native, dtype, monkeypatch):
    if not with_native:
        monkeypatch.setattr(library, "compiled", lambda: None)
    status = statuses_of_infeasible(count, dtype)
    assert np.isin(status, (px.Status.INFEASIBLE, px.Status.STALLED)).all()
    assert (status == px.Status.INFEASIBLE).mean() >= 0.97


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("method", [px.Auto(), px.Mehrotra()], ids=repr)
def test_an_empty_row_forgives_rounding_and_no_more(method, dtype):
    P, q, G = np.eye(2, dtype=dtype), -np.ones(2, dtype), np.array([[0, 0], [1, 1]], dtype)
    for sides in ({"G": G, "h": [-7e-18, 1]}, {"A": G, "b": [3e-16, 1]}):
        found = px.solve_qp(P, q, **sides, method=method)
        assert found.success and np.allclose(found.x, 0.5, atol=1e-4)
    assert not px.solve_qp(P, q, G, [-1e-2, 1], method=method).success


def test_a_narrow_miss_names_a_tolerance_that_solves_it():
    rng, sums = (
        np.random.default_rng(0),
        np.r_[np.kron(np.eye(4), np.ones(4)), np.tile(np.eye(4), 4)],
    )
    weights = np.concatenate([np.float32(v / v.sum()) for v in rng.random((2, 4))]).astype(float)
    weights[0] += 2e-7
    transport = {"P": np.zeros((16, 16)), "q": rng.random(16), "A": sums, "b": weights, "lb": 0}
    capped = {"P": np.eye(3), "q": np.ones(3), "A": np.ones(3), "b": [1], "ub": 0.3333333}
    for problem in (transport, capped):
        found = px.solve_qp(**problem)
        assert found.status == px.Status.INFEASIBLE and "misses by only" in str(found)
        tol = float(str(found).split("tol=")[1].split()[0])
        assert tol <= 1e-5 and px.solve_qp(**problem, tol=tol).success
    assert "tol=" not in str(px.solve_qp(**capped | {"ub": 0.3}))
