"""Each method's iterates against its formulas, written out for one problem in plain NumPy."""

import numpy as np
import pytest

import perpax as px
from experiments.papers import rates, weighted

M, q = px.problems.lcp02()
e = np.ones(len(q))


def newton(x, s, p, a):
    dx = np.linalg.solve(M + np.diag(s / x), a / x - p)
    return dx, M @ dx + p


def to_boundary(x, s, dx, ds):
    rate = np.max(-np.r_[dx / x, ds / s])
    return 1 / rate if rate > 0 else np.inf


def assert_follows(method, points, count, **options):
    x, s = next(points)
    found = px.solve_lcp(M, q, x0=x, s0=s, method=method, trace="iterates", tol=1e-14, **options)
    for k in range(count):
        np.testing.assert_allclose((found.iterates.x[k], found.iterates.s[k]), next(points), 1e-5)


def test_full_newton_predicts_and_corrects():
    corrections = []

    def points(x=30 * e, s=6000 * e, nu=30 * 6000.0):
        while True:
            yield x, s
            nu *= 0.5
            x, s = np.add((x, s), newton(x, s, 0.5 * (M @ x + q - s), nu - x * s))
            while np.linalg.norm(np.sqrt(x * s / nu) - np.sqrt(nu / x / s)) / 2 > 0.01:
                x, s = np.add((x, s), newton(x, s, 0 * e, nu - x * s))
                corrections.append(nu)

    assert_follows(px.FullNewton(theta=0.5, tau=0.01), points(), 20)
    assert corrections


def test_wide_neighbourhood_takes_both_steps_and_widens():
    def search(x, s, dx, ds, beta):
        alpha = min(1, 0.99 * to_boundary(x, s, dx, ds))
        for _ in range(60):
            p = (x + alpha * dx) * (s + alpha * ds)
            if np.maximum(p.mean() / 4 - p, 0).sum() <= beta * p.mean() / 4:
                break
            alpha /= 2
        return x + alpha * dx, s + alpha * ds

    def points(widen=True, x=30 * e, s=30 * e, beta=0.001):
        while True:
            yield x, s
            mu, wider = x @ s / len(x), 0.5 * beta + 0.5 / 3
            affine = newton(x, s, M @ x + q - s, -x * s)
            fast = search(x, s, *affine, wider)
            if np.mean(fast[0] * fast[1]) <= 0.49 * mu:
                (x, s), beta = fast, wider if widen else beta
                continue
            below, above = np.minimum(mu / 4 - x * s, 0), np.maximum(mu / 4 - x * s, 0)
            centring = newton(x, s, 0 * e, above - above.sum() / below.sum() * below)
            x, s = search(x, s, *np.add(affine, 0.9 * np.array(centring)), beta)

    method = px.WideNeighborhood(theta=0.5, beta0=0.001, kappa=0.49)
    assert_follows(method, points(), 12)
    with pytest.raises(AssertionError):
        assert_follows(method, points(widen=False), 12)


def test_predictor_corrector_takes_both_steps():
    def inside(x, s, gamma):
        return min(x.min(), s.min()) > 0 and (x * s).min() >= gamma * (x * s).mean()

    def points(x=30 * e, s=6000 * e):
        while True:
            yield x, s
            dx, ds = newton(x, s, M @ x + q - s, -x * s)
            low, high, g = 0, 1, 0.09 * (1 - 0.91 / (len(x) + 1))  # κ = 0
            for _ in range(60):
                a = (low + high) / 2
                low, high = (a, high) if inside(x + a * dx, s + a * ds, g) else (low, a)
            x, s = x + 0.95 * low * dx, s + 0.95 * low * ds
            dx, ds = newton(x, s, M @ x + q - s, 0.1 * (x * s).mean() - x * s)
            grid = min(1, to_boundary(x, s, dx, ds)) * np.arange(1, 101) / 100
            allowed = [a for a in grid if inside(x + a * dx, s + a * ds, 0.09)]
            a = 0.95 * min(allowed, key=lambda a: (x + a * dx) @ (s + a * ds))
            x, s = x + a * dx, s + a * ds

    assert_follows(px.PredictorCorrector(), points(), 5)


def test_kernel_weighted_follows_its_kernel():
    def points(x=30 * e, s=6000 * e, t=1.0):
        while True:
            yield x, s
            target = (1 - t) * 0.1 + t * 30 * 6000
            v = np.sqrt(x * s / target)
            dx, ds = newton(x, s, M @ x + q - s, -target * v * (v - 1 / (2 * v * v) - 1 / 2))
            a = 0.9 * min(1, to_boundary(x, s, dx, ds))
            x, s, t = x + a * dx, s + a * ds, t / 2

    assert_follows(px.KernelWeighted(), points(), 20, w=0.1)


@pytest.mark.parametrize("kind", [px.WideNeighborhood, px.CompositeNewton])
def test_rates(kind):
    fast, plain = (rates.last_residuals(kind(superlinear=on)) for on in (True, False))
    # From below 1e-12, a superlinear step would end under the level of rounding.
    last = np.flatnonzero(fast[:-1] > 1e-12)[-1]
    assert fast[last + 1] / fast[last] < 1e-4 < min(plain[1:] / plain[:-1])


def test_table_2_is_a_minimum_over_theta():
    assert [weighted.least_over_theta(n)[0] for n in (20, 50)] == [18, 29]
