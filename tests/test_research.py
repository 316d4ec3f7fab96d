"""Transformed directions, horizontal problems, unrolled steps, hard matrices and fair counts."""

import itertools
import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import perpax as px
from perpax.methods import Iterate, Newton, max_step, mean, minimum, norm, static, transformed
from tests.conftest import ROOT
from tests.helpers import both_backends, family, host, on

TABLE = {20: 0.7, 30: 0.6, 40: 0.5, 50: 0.5}  # n and θ
PUBLISHED = [px.PredictorCorrector(), px.KernelWeighted(theta=0.3), px.FullNewton(theta=0.2)]
PUBLISHED += [px.WideNeighborhood(), px.CompositeNewton()]


def name(method):
    return type(method).__name__


@pytest.mark.parametrize(
    ("phi", "function", "counts"),
    [
        ("t", lambda t: t, [18, 22, 25, 29]),
        ("sqrt", np.sqrt, [17, 21, 24, 28]),
        ("t-sqrt", lambda t: t - jnp.sqrt(t), [19, 22, 26, 30]),
    ],
)
def test_transformed_directions(phi, function, counts):
    def count(n, phi, backend="numpy"):
        method = px.KernelWeighted(theta=TABLE[n], phi=phi)
        found = px.solve_lcp(*on(backend, px.problems.csizmadia(n)), w=0.005, method=method)
        assert found.success and np.allclose(found.x * found.s, 0.005, atol=1e-6)
        return int(found.iterations)

    assert [count(n, phi) for n in TABLE] == [count(n, function) for n in TABLE] == counts
    assert count(20, phi, "jax") == counts[0]


def test_a_horizontal_problem_has_the_published_counts():
    counts = []
    for n, theta in TABLE.items():
        (C, q), U = (
            px.problems.csizmadia(n),
            np.linalg.qr(np.random.default_rng(n).random((n, n)))[0],
        )
        found = px.solve_hlcp(-U @ C, U, U @ q, w=0.005, method=px.KernelWeighted(theta=theta))
        assert found.success and np.allclose(found.x * found.s, 0.005, atol=1e-6)
        counts.append(int(found.iterations))
    assert counts == [18, 22, 26, 29]


def horizontal(count, n=6):
    """Sufficient pairs in which neither Q nor R is invertible, with a planted solution."""
    rng, (M, q) = np.random.default_rng(0), family("singular", n, count)
    swapped, U = np.arange(n) % 2 == 0, rng.standard_normal((count, n, n))
    M = M + 0.1 * np.diag(np.arange(n) > 1)
    M[:, :2], M[:, :, :2], q = 0, 0, np.c_[abs(q[:, :2]) + 0.1, q[:, 2:]]
    Q, R = np.where(swapped, np.eye(n), -M), np.where(swapped, -M, np.eye(n))
    return U @ Q, U @ R, (U @ q[..., None])[..., 0]


def assert_horizontal(Q, R, b, found, w=0, tol=1e-6):
    x, s = host((found.x, found.s))
    assert host(found.success).all() and min(x.min(), s.min()) >= 0
    assert abs((Q @ x[..., None] + R @ s[..., None])[..., 0] - b).max() <= tol
    assert abs(x * s - w).max() <= tol


@pytest.mark.parametrize("backend", ["numpy", "jax", "torch", "array_api_strict"])
def test_singular_pairs(backend):
    Q, R, b = horizontal(20)
    assert (np.linalg.matrix_rank(np.r_[Q, R]) < 6).all()
    for w in (None, 0.1):
        assert_horizontal(Q, R, b, px.solve_hlcp(*on(backend, (Q, R, b)), w=w), w or 0)


@pytest.mark.parametrize("method", [*PUBLISHED, px.Mehrotra()], ids=name)
def test_every_method_takes_a_horizontal_problem(method):
    Q, R, b = horizontal(5)
    found = px.solve_hlcp(Q, R, b, method=method, stop="error", x0=30, s0=20, trace="iterates")
    assert_horizontal(Q, R, b, found)
    np.testing.assert_allclose(found.iterates.x[0, found.iterations[0] - 1], found.x[0], atol=1e-5)


def test_horizontal_derivatives():
    (M, q), rng = (a[0] for a in family("monotone", 4, 3)), np.random.default_rng(1)
    data = np.c_[-M[:, :2], np.eye(4)[:, 2:]], np.c_[np.eye(4)[:, :2], -M[:, 2:]] * [1, 1, 99, 1], q
    change = [rng.standard_normal(a.shape) for a in data]

    def along(t, w=0.1):
        found = px.solve_hlcp(*(a + t * d for a, d in zip(data, change, strict=True)), w=w)
        return found.x.sum() + 2 * found.s.sum()

    expected = (along(1e-6) - along(-1e-6)) / 2e-6
    for mode in (jax.grad, jax.jacfwd):
        assert jax.jit(mode(along))(0.0) == pytest.approx(expected, rel=1e-5)


@both_backends
def test_horizontal_failures(backend):
    two, zero = np.eye(2), np.diag([1.0, 0])
    for data, text in (
        ((zero, zero, np.ones(2)), "no choice of one column"),
        ((two, -two, np.array([1, np.nan])), "Q, R or b holds NaN or inf in row 1"),
    ):
        assert text in str(px.solve_hlcp(*on(backend, data)))
    Q, R, b = np.array([[1.0, 0], [1, -1]]), np.array([[0.0, 0], [0, 1]]), np.array([-1.0, 1])
    found = host(px.solve_hlcp(*on(backend, (Q, R, b))))
    z = found.certificate
    assert found.status == px.Status.INFEASIBLE and min(*z @ Q, *z @ R) >= -1e-12 > b @ z
    with pytest.raises(ValueError, match="square and of one size"):
        px.solve_hlcp(two, np.eye(3), [1, 1])


@pytest.mark.parametrize("method", PUBLISHED, ids=name)
def test_unroll(method):
    (M, q), rng, steps = family("monotone", 5, 3), np.random.default_rng(0), 3
    start = 5 + rng.random((2, 3, 5))
    traced = px.solve_lcp(M, q, method=method, x0=start[0], s0=start[1], trace="iterates")
    found = px.unroll(method, M, q, steps, x0=start[0], s0=start[1])
    np.testing.assert_allclose(found, np.array(traced.iterates)[:, :, :steps], rtol=1e-9)

    moved = {k: v for k, v in vars(method).items() if isinstance(v, float) and 0 < v < 1}
    moved.pop("beta_max", None)  # it is at its limit
    changes = [rng.standard_normal(a.shape[-rank:]) for a, rank in ((M, 2), (q, 1))]

    def gap(p, M, q, x0, s0):
        fields = {k: v * (1 + p[0] / (i + 1)) for i, (k, v) in enumerate(moved.items())}
        data = M + p[1] * changes[0], q + p[2] * changes[1]
        x, s = px.unroll(type(method)(**fields), *data, steps, x0=x0 + p[3], s0=s0 * (1 + p[4]))
        return jnp.log(x[-1] @ s[-1]) + x.sum()

    def over_the_batch(function):
        return jax.jit(lambda p: jax.vmap(function, (None, 0, 0, 0, 0))(p, M, q, *start))

    values = over_the_batch(gap)
    expected = np.stack([values(h) - values(-h) for h in 1e-6 * np.eye(5)], 1) / 2e-6
    assert not moved or abs(expected[:, 0]).max() > 1e-3
    for mode in (jax.jacfwd, jax.grad):
        np.testing.assert_allclose(over_the_batch(mode(gap))(jnp.zeros(5)), expected, 1e-5, 1e-6)


def test_unroll_from_a_default_start_and_its_mistakes():
    M, q = px.problems.lcp01()

    def gap(q, w):
        x, s = px.unroll(px.KernelWeighted(), M, q, 30, w=w)
        return x[-1] @ s[-1]

    slope = (gap(q, 1e-12) - gap(q, 0)) / 1e-12
    by_q, by_w = jax.grad(gap, (0, 1))(1.0 * q, np.zeros(len(q)))
    assert np.isfinite(by_q).all() and by_w.sum() == pytest.approx(float(slope), rel=1e-3)
    assert np.isnan(px.unroll(px.FullNewton(), M, q, 2, x0=-1).x).all()
    with pytest.raises(ValueError, match="no one step"):
        px.unroll(px.Auto(), M, q, 2)


@pytest.mark.parametrize("kappa", [10, 1e3, 1e5])
def test_methods_meet_the_handicap_of_a_hard_matrix(kappa):
    keys = jax.random.split(jax.random.key(0), 8)
    M, q = jax.vmap(lambda key: px.problems.hard(key, 120, kappa))(keys)
    found = px.solve_lcp(M, q, method=px.PredictorCorrector())
    assert found.success.all() and kappa / 2 <= np.median(found.kappa) <= found.kappa.max() <= kappa


def test_the_bound_on_the_handicap():
    key, bound = jax.random.key(1), px.matrices.handicap_bound
    assert bound(px.problems.csizmadia(6)[0]) == pytest.approx(2**4 - 1 / 4, rel=2e-3)
    assert bound(px.problems.with_handicap(key, 20, 1e3)[0]) == pytest.approx(1e3)
    assert bound(px.problems.hard(key, 11, 100)[0]) == pytest.approx(100, rel=1e-2)
    assert bound(px.problems.singular(key, 9)[0]) == bound(np.zeros((3, 3))) == 0
    rng, finite = np.random.default_rng(0), 0
    for _ in range(150):
        M = rng.integers(-2, 3, (3, 3)) * (1 - np.eye(3)) + np.diag(rng.integers(0, 5, 3))
        if (upper := bound(M)) < np.inf:
            finite += 1
            assert px.matrices.is_sufficient(M)
            assert px.matrices.handicap(M, starts=32, steps=30).lower_bound <= upper + 1e-9
    assert finite > 30


def test_row_and_column_sufficiency():
    M = np.array([[0, 1], [0, 1]])
    assert px.matrices.is_column_sufficient(M) and not px.matrices.is_row_sufficient(M)
    rng, kinds = np.random.default_rng(0), set()
    vectors = np.array(list(itertools.product([-9, -3, -2, -1, 0, 1, 2, 3, 9], repeat=3)))
    for M in rng.integers(-1, 2, (300, 3, 3)) * (1 - np.eye(3)) + np.diag([0, 1, 1]):
        products = vectors * (vectors @ M.T)
        by_definition = not ((products <= 0).all(axis=1) & (products < 0).any(axis=1)).any()
        kind = px.matrices.is_column_sufficient(M), px.matrices.is_row_sufficient(M)
        assert kind[0] == by_definition and all(kind) == px.matrices.is_sufficient(M)
        kinds.add(kind)
    assert len(kinds) == 4


class Mine(px.Method):
    phi: object = static(default="sqrt")
    recorded = ("delta",)

    def init(self, problem):
        return Iterate(1 + 0 * problem.q, 1 + 0 * problem.q, memory=1.0)

    def step(self, problem, point):
        x, s, r = point.x, point.s, problem.value(point.x) - point.s
        mu = minimum(point.memory, 0.2 * mean(x * s))
        Newton(problem, x, s)  # as a predictor would
        dx, ds = Newton(problem, x, s)(r, transformed(self.phi, x * s, mu))
        alpha = minimum(1, 0.9 * max_step(x, s, dx, ds))
        x, s = x + alpha * dx, s + alpha * ds
        return Iterate(x, s, mu, records={"delta": norm(x * s / mu - 1)})


@both_backends
def test_a_method_records_its_own_quantities_and_is_counted(backend, tmp_path):
    found = px.solve_lcp(*on(backend, family("monotone", 4, 3)), method=Mine(), trace="iterates")
    assert found.success.all() and (found.factorizations == 2 * found.iterations).all()
    first = found.iterates.x[:, 0] * found.iterates.s[:, 0]
    np.testing.assert_allclose(
        found.records["delta"][:, 0], np.linalg.norm(first / 0.2 - 1, axis=1)
    )
    for suffix in ("npz", "json"):
        px.io.write(tmp_path / f"a.{suffix}", found)
        stored = px.io.read_solution(tmp_path / f"a.{suffix}")
        np.testing.assert_array_equal(stored.records["delta"], found.records["delta"])
        np.testing.assert_array_equal(stored.factorizations, found.factorizations, strict=True)


@pytest.mark.parametrize("trace", [False, True])
def test_a_function_field_may_close_over_a_swept_number(trace):
    def run(problem, p):
        return px.solve_lcp(*problem, method=Mine(lambda t: t**p), trace=trace).iterations

    M, q = family("monotone", 4, 3)
    found = px.sweep(run, (M, q), {"p": [0.5, 1.0]}).values
    expected = [px.solve_lcp(M, q, method=Mine(phi)).iterations for phi in ("sqrt", "t")]
    assert found.T.tolist() == np.array(expected).tolist() and (found[:, 0] != found[:, 1]).any()


@pytest.mark.parametrize("method", [*PUBLISHED, px.Mehrotra()], ids=name)
def test_factorizations_are_those_that_are_made(method, monkeypatch):
    from perpax._linalg.dense import NumpyDense

    made, factor = [], NumpyDense.factor

    def counted(self, d, keep, live):
        made.append(bool(live.all()))
        return factor(self, d, keep, live)

    monkeypatch.setattr(NumpyDense, "factor", counted)
    M, q = (a[0] for a in family("monotone", 5, 3))
    assert px.solve_lcp(M, q, method=method).factorizations == sum(made) > 0


def test_a_folder_from_before_factorizations_resumes(tmp_path):
    """Release 0.2.0 wrote the stored folder. Its second chunk is missing."""

    def run(q, theta):
        return px.solve_lcp(jnp.eye(2), q, method=px.KernelWeighted(theta=theta))

    folder = shutil.copytree(ROOT / "tests/stored/sweep-of-solutions", tmp_path / "chunks")
    before, q = json.loads((folder / "sweep.json").read_text()), np.arange(-4.0, 4).reshape(4, 2)
    for resumed in (4, 8):
        result = px.sweep(run, q, {"theta": [0.3, 0.6]}, checkpoint=folder)
        assert result.resumed == resumed and (result.values.factorizations[:2] == -1).all()
        np.testing.assert_allclose(result.values.x[:, 0], np.maximum(-q, 0), atol=2e-3)
    assert json.loads((folder / "sweep.json").read_text()) == before
