"""Directions and methods of one's own, and fair counts."""

import jax.numpy as jnp
import numpy as np
import pytest

import perpax as px
from perpax.methods import Iterate, Newton, max_step, mean, minimum, norm, static, transformed
from tests.helpers import both_backends, family, on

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
