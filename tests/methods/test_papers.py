"""The published figures, within what the papers leave open."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import perpax as px
from experiments.papers import composite, csizmadia, full_newton, predictor, weighted, wide
from perpax._core.data import Data
from perpax._core.field import Field
from perpax._core.newton import Newton
from perpax._linalg.dense import NumpyDense
from perpax.methods._composite_newton import composite as composite_steps
from perpax.methods._wide_neighborhood import centring
from tests.helpers import family


@pytest.mark.parametrize(("n", "iterations"), [(10, 7), (50, 17), (100, 27)])
def test_predictor_corrector_on_csizmadia(n, iterations):
    found = predictor.solve(*px.problems.csizmadia(n))
    assert found.success and abs(found.iterations - iterations) <= 3
    np.testing.assert_allclose(found.kappa, predictor.first_kappa(n), rtol=1e-9)
    np.testing.assert_allclose(found.kappa, predictor.KAPPA[n], rtol=2e-3)


def test_predictor_corrector_counts():
    assert abs(predictor.solve(*px.problems.lcp01()).iterations - 5) <= 3
    assert abs(predictor.solve(*px.problems.lcp02()).iterations - 8) <= 3
    assert predictor.solve([[1, 3], [3, 1]], [-3, -3]).iterations == 3
    for n in (10, 50, 100):
        for gamma in (0.09, 0.9):
            method = px.PredictorCorrector(gamma=gamma)
            found = px.solve_lcp(*family("random_sufficient", n, 10), method=method)
            assert found.success.all() and (gamma == 0.9 or found.iterations.max() <= 10)
    assert predictor.solve(*px.problems.csizmadia(116)).success
    assert predictor.solve(*px.problems.csizmadia(117)).status == px.Status.KAPPA_EXCEEDED
    unlimited = px.PredictorCorrector(kappa_max=np.inf)
    assert abs(px.solve_lcp(*px.problems.csizmadia(200), method=unlimited).iterations - 47) <= 3


def test_weighted_table_1():
    for theta, count in weighted.TABLE_1.items():
        found = weighted.full_steps(theta)
        assert found.success and abs(found.iterations - count) <= 1


def test_weighted_long_runs_by_formula():
    """`python -m experiments.papers --long` runs them. θ_min is read off one real step."""
    M, q = px.problems.csizmadia(4)
    method = px.KernelWeighted(full_step=True, kappa=0.75)
    errors = px.solve_lcp(
        M, q, w=weighted.WEIGHTS, method=method, max_iter=2, trace=True
    ).trace.residual
    theta_min, beta = 1 - errors[1] / errors[0], errors[0]
    for theta, (count, _) in weighted.LONG_RUNS.items():
        predicted = np.ceil(np.log(beta / 1e-6) / -np.log1p(-(theta or theta_min))) + 1
        np.testing.assert_allclose(predicted, count, rtol=1e-4)


def test_weighted_table_2():
    rng = np.random.default_rng(0)
    for n, (theta, count) in weighted.TABLE_2.items():
        assert abs(weighted.damped(n, theta=theta).iterations - count) <= 1
        assert abs(weighted.damped(n, rng.random(n) / 100, theta=theta).iterations - count) <= 3


def test_weighted_further_counts():
    zeta = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
    assert weighted.damped(10, zeta=zeta).iterations.tolist() == [15, 20, 29, 50, 157]
    assert weighted.damped(4, 0.5, full_step=True, kappa=0.75).iterations == 1183
    assert weighted.damped(10, theta=0.1, full_step=True).status == px.Status.STALLED
    assert weighted.damped(4, 0.0, full_step=True).status == px.Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("case", "count"),
    list(zip(full_newton.CASES, (903, 2822, 737, 2386, 918, 1927, 4027, 10628), strict=True)),
)
def test_full_newton_counts(case, count):
    _, problem, start, _ = case
    found = full_newton.solve(problem, start)
    assert found.success and abs(found.iterations - count) <= 1
    assert full_newton.predicted(problem, start) == count


def test_full_newton_exercises():
    counts = [
        full_newton.solve(full_newton.tridiagonal(n), theta=0.5).iterations
        for n in (5, 10, 20, 50, 100)
    ]
    assert counts == [23, 24, 25, 26, 27]
    for n in (10, 50, 100):
        small, large = full_newton.random_starts(n)
        assert np.all(small.status == px.Status.STALLED) and large.success.all()
        assert np.all((large.iterations >= 38) & (large.iterations <= 43))
    runs = [full_newton.solve(problem) for problem in full_newton.OUTSIDE_THEORY.values()]
    assert runs[0].success
    assert [(run.status, run.iterations) for run in runs[1:]] == [
        (px.Status.STALLED, k) for k in (1, 1, 26)
    ]


@pytest.mark.parametrize(
    ("problem", "parameter", "fit", "plain"),
    [
        ("lcp01", "theta", [20, 20, 20, 20], [17, 17, 17, 17]),
        ("lcp02", "theta", [30, 30, 30, 30], [26, 26, 26, 27]),
        ("lcp01", "gamma", [20, 20, 20, 20], [17, 17, 17, 17]),
        ("lcp02", "gamma", [30, 31, 32, 38], [26, 26, 26, 26]),
    ],
)
def test_wide_neighbourhood_tables(problem, parameter, fit, plain):
    np.testing.assert_allclose(wide.series(problem, parameter, **wide.FIT).iterations, fit, atol=2)
    found = wide.series(problem, parameter)
    np.testing.assert_allclose(found.iterations, plain, atol=2)
    exact = [2.5, 0.5, 0, 2.5] if problem == "lcp01" else np.eye(10)[5] / 3
    assert abs(found.x - exact).max() <= 1e-6


def test_wide_neighbourhood_centring_sums_to_zero():
    d = np.random.default_rng(0).standard_normal((5, 9))
    assert abs(centring(d).sum(axis=1)).max() < 1e-14
    np.testing.assert_array_equal(np.sign(centring(d)), np.sign(d))
    assert all(wide.sufficient(n).iterations.max() <= 60 for n in (10, 20))


FROM_TEN = (9, 7, 8, 10, 8, 11, 28, 17, 11, 10, 7, 8, 12, 12)
FROM_START = (8, 6, 8, 7, 8, 8, 12, 8, 7, 8, 7, 8, 12, 12)


@pytest.mark.parametrize(
    ("number", "ten", "own"), list(zip(px.problems.HS_CONVEX, FROM_TEN, FROM_START, strict=True))
)
def test_composite_newton_on_convex_problems(number, ten, own):
    method = px.CompositeNewton()
    for from_ten, count in ((True, ten), (False, own)):
        found, x = composite.solve_in_papers_form(number, method, from_ten)
        assert found.success and composite.reaches_optimum(number, x)
        assert abs(found.iterations - count) <= 3
    found = composite.solve(number, method)
    assert found.success and composite.reaches_optimum(number, found.x)
    assert found.iterations <= own + 3


def test_composite_newton_variants():
    def count(**parameters):
        found, _ = composite.solve_in_papers_form(35, px.CompositeNewton(**parameters), True)
        assert found.success
        return found.iterations

    assert count(centering="printed") == 16
    assert count(level=0) > count(level=1)


def test_theorem_1():
    """Level 1 equals the paper's predictor and corrector, solved here on the full system."""
    rng = np.random.default_rng(0)
    F, A, b = px.problems.kojima_shindo().F, rng.standard_normal((2, 4)), rng.standard_normal(2)
    z = rng.uniform(1, 2, 12)  # x, y, u, v

    def G(z):
        x, y, u, v = z[:4], z[4:6], z[6:10], z[10:]
        return jnp.r_[F(x) + A.T @ y - u, b - A @ x - v, x * u, y * v]

    gradient, J = jax.jacfwd(G)(z), jax.jacfwd(F)(z[:4])
    p = np.linalg.solve(gradient, -G(z))
    bend = np.r_[F(z[:4] + p[:4]) - F(z[:4]) - J @ p[:4], 0, 0, p[:6] * p[6:]]
    expected = p + np.linalg.solve(gradient, -bend)

    field = Field((), F, jax.jacfwd(F))
    data = Data(
        NumpyDense(np.zeros((1, 4, 4))),
        np.zeros((1, 4)),
        field=field,
        A=A[None],
        b=b[None],
        inequalities=2,
    )
    problem, x, s = data.problem(1), z[None, :6], z[None, 6:]
    newton = Newton(problem.linearised(x), problem.bounds.gaps(x), problem.bounds.to_sides(s))
    first = newton(problem.value(x) - s, -newton.x * newton.s)
    dx, ds = composite_steps(problem, newton, x, first, 1)
    np.testing.assert_allclose(np.r_[dx[0], ds[0, :6]], expected, rtol=1e-10)


@pytest.mark.parametrize("variant", csizmadia.VARIANTS)
def test_mehrotra_variants_on_csizmadia(variant):
    counts = [csizmadia.iterations(variant, n) for n in csizmadia.SIZES[:-1]]
    expected = list(csizmadia.VARIANTS[variant][2][:-1])
    if variant == "ω = 1":  # it wanders for hundreds of steps, so rounding decides the count
        assert counts.pop(0) > 400 < expected.pop(0)
    assert counts == expected
