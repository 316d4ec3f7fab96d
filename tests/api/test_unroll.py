"""Unrolled steps, and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import perpax as px
from tests.helpers import family

PUBLISHED = [px.PredictorCorrector(), px.KernelWeighted(theta=0.3), px.FullNewton(theta=0.2)]


PUBLISHED += [px.WideNeighborhood(), px.CompositeNewton()]


def name(method):
    return type(method).__name__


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
