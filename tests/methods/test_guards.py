"""What the published methods let one choose or watch, and where they depart from their papers."""

import jax
import numpy as np
import pytest

import perpax as px
from experiments.textbook import Extragradient
from perpax.methods import Iterate, Newton, max_step, mean, minimum
from tests.helpers import both_backends, lcp_error, on

M, Q = px.problems.lcp01()
TRACED = {"x0": 9.0, "s0": 9.0, "trace": "iterates"}


def drawn(generator, count, *arguments):
    keys = jax.random.split(jax.random.key(1), count)
    return jax.device_get(jax.vmap(lambda key: generator(key, *arguments))(keys))


def steps(found):
    return [a[: found.iterations] for a in (*found.iterates, *found.records.values())]


def test_the_proximity_of_the_kernel_method():
    x, s, delta = steps(px.solve_lcp(M, Q, method=px.KernelWeighted(kernel="log"), **TRACED))
    v = np.sqrt(x * s / (81 * 0.5 ** np.arange(1, len(x) + 1))[:, None])
    np.testing.assert_allclose(delta, np.linalg.norm(v - 1 / v, axis=1), atol=1e-9)


def test_the_proximity_of_full_newton_steps():
    x, s, delta = steps(px.solve_lcp(M, Q, method=px.FullNewton(theta=0.3), **TRACED))
    v = np.sqrt(x * s / (81 * 0.7 ** np.arange(1, len(x) + 1))[:, None])
    np.testing.assert_allclose(delta, np.linalg.norm(v - 1 / v, axis=1) / 2, atol=1e-9)


def test_fast_steps_shrink_the_gap_by_their_threshold():
    x, s, fast = steps(px.solve_lcp(M, Q, method=px.WideNeighborhood(), **TRACED))
    gaps = np.r_[4 * 81, (x * s).sum(axis=1)]
    assert set(fast) == {0, 1} and (gaps[1:] <= 0.1 * gaps[:-1])[fast == 1].all()


def test_a_method_that_extends_a_published_one_need_not_record():
    class Plain(px.KernelWeighted):
        def step(self, problem, point):
            return super().step(problem, point)._replace(records=None)

    found = px.solve_lcp(M, Q, method=Plain(), trace=True)
    assert found.success and np.isnan(found.records["delta"]).all()


@pytest.mark.parametrize("beta", [1, 7, 250])
def test_the_corrector_steps_to_a_point_of_its_grid(beta):
    method = px.PredictorCorrector(beta=beta, beta_max=beta)
    x, s = np.ones((2, 1, 2))
    dx, ds = np.array([[-0.8, 0.8]]), np.array([[-0.8, 0.0]])
    shares = np.arange(1, beta + 1)[:, None] / beta
    products = (x + shares * dx) * (s + shares * ds)
    mu = np.where(products.min(axis=1) >= 0.09 * products.mean(axis=1), products.mean(axis=1), 9)
    length = method._corrector_length(x, s, dx, ds, np.ones((1, 1), bool))
    assert length.item() == pytest.approx(shares[mu.argmin(), 0])


def test_the_finest_grid_matters_on_csizmadias_problem():
    counts = [
        px.solve_lcp(
            *px.problems.csizmadia(30), method=px.PredictorCorrector(beta=1, beta_max=most)
        )
        for most in (1, 1000)
    ]
    assert counts[1].success and counts[0].iterations != counts[1].iterations


@pytest.mark.parametrize(
    "family", [(px.problems.sufficient, 20, 12), (px.problems.hard, 20, 12, 1e3)]
)
def test_t_minus_sqrt_stays_where_it_is_defined(family):
    M, q = drawn(*family)
    found = px.solve_lcp(M, q, method=px.KernelWeighted(phi="t-sqrt"))
    assert found.success.all() and lcp_error(M, q, found.x).max() < 1e-2


def test_composite_newton_solves_steep_monotone_problems():
    rng, solved = np.random.default_rng(5), [0, 0]
    for n in rng.integers(3, 9, 24):
        S, c = 2 * rng.standard_normal((n, n)), 4 * rng.standard_normal(n)
        F = lambda x, S=S, c=c: (S - S.T) @ x + np.exp(x) + c  # noqa: E731
        jac = lambda x, S=S: S - S.T + np.diag(np.exp(x))  # noqa: E731
        sets = {"lower": -np.inf, "A": np.ones((1, n)), "b": [4.0 * n]}
        for level in (0, 1):
            found = px.solve_vi(F, np.zeros(n), jac=jac, method=px.CompositeNewton(level), **sets)
            solved[level] += bool(found.success) and abs(F(found.x) + found.y).max() < 1e-4
    assert solved[1] >= solved[0] >= 20


@pytest.mark.parametrize("small", [1e-6, 1e-9, 1e-14])
def test_full_newton_allows_for_a_small_entry_of_q(small):
    found = px.solve_lcp(np.eye(2), [1, -small], method=px.FullNewton())
    assert found.success and found.x[1] == pytest.approx(small, rel=0.1)


class LongStep(px.Method):
    handles = frozenset({"a nonlinear F", "bounds"})

    def init(self, problem):
        return Iterate(1 + 0 * problem.q, 1 + 0 * problem.q)

    def step(self, problem, point):
        x, s = point.x, point.s
        dx, ds = Newton(problem, x, s)(problem.value(x) - s, 0.1 * mean(x * s) - x * s)
        alpha = minimum(0.9 * max_step(x, s, dx, ds), 1)
        return Iterate(x + alpha * dx, s + alpha * ds)


@both_backends
def test_methods_of_ones_own_for_a_nonlinear_f(backend):
    c, x0 = on(backend, (np.array([2.0, -1, 10]), np.ones(3)))
    F, jac = lambda x: x**3 + x - c, lambda x: np.eye(3) * (3 * x**2 + 1)
    found = px.solve_vi(F, x0, jac=jac, method=LongStep())
    assert found.iterations < 15 and np.allclose(found.x, [1, 0, 2], atol=1e-6)
    found = px.solve_vi(F, x0, jac=jac, upper=1.5, method=Extragradient(0.1))
    assert found.success and np.allclose(found.x, [1, 0, 1.5], atol=1e-6)
    with pytest.raises(ValueError, match="only with the bounds x ≥ 0"):
        px.solve_vi(F, x0, jac=jac, upper=1.5, method=LongStep())


def test_the_triangular_family_is_equilibrated_and_still_hard():
    medians = []
    for kappa in (1.0, 1e30):
        M, q = drawn(px.problems.triangular, 9, 60, kappa)
        assert (abs(M).max(axis=1) == 1).all() and (abs(M).max(axis=2) == 1).all()
        found = px.solve_lcp(M, q, method=px.PredictorCorrector())
        assert found.success.all() and (found.kappa <= kappa).all()
        medians.append(np.median(found.iterations))
    assert medians[1] >= 2 * medians[0]


def test_the_triangular_family_keeps_its_bound():
    (M,), _ = drawn(px.problems.triangular, 1, 8, 500.0)
    assert px.matrices.is_p(M)
    assert 0 < px.matrices.handicap(M).lower_bound <= px.matrices.handicap_bound(M) <= 500


@pytest.mark.parametrize("n", [4, 9, 20, 40])
def test_the_handicaps_bound_where_the_monotone_scaling_is_singular(n):
    for M in drawn(lambda key: px.problems.random_sufficient(key, n, kappa=2), 3)[0]:
        assert px.matrices.handicap(M).lower_bound <= px.matrices.handicap_bound(M) <= 2.01
