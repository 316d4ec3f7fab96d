"""Patterns that perpax finds are complete, and sparse or else say why not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR

import perpax as px
from perpax._inputs import jacobian
from perpax._inputs.jacobian import found_pattern
from perpax._jaxprs.tracing import trace
from tests.helpers import python

n = 24
BANDS = sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


def two_wheres(x):
    mask = np.arange(n) % 2 == 0
    return jnp.where(mask, x[::-1], x) + jnp.where(x > 0, jnp.roll(x, 1), jnp.roll(x, 2))


def noisy(key):
    return lambda x: x * jax.random.uniform(key, (n,))


def times(M):
    return lambda x: M @ x


MODELS = {
    "halved index": lambda: lambda x: x + x[jnp.arange(n) // 2],
    "BCOO": lambda: times(BCOO.from_scipy_sparse(BANDS)),
    "BCSR": lambda: times(BCSR.from_scipy_sparse(BANDS)),
    "interp": lambda: lambda x: jnp.interp(x, jnp.arange(-3.0, 4), jnp.arange(7.0) ** 2),
    "checkpoint": lambda: jax.checkpoint(two_wheres),
    "loop": lambda: lambda x: jax.lax.fori_loop(0, 2, lambda _, y: two_wheres(y), x),
    "cond": lambda: lambda x: jax.lax.cond(x[0] > 0, two_wheres, jnp.sin, x),
    "key": lambda: noisy(jax.random.key(0)),
}


def pattern_of(F):
    x, arrays = jax.ShapeDtypeStruct((n,), float), []
    pattern, mask = found_pattern(trace(F, x, arrays)[0], arrays, x), np.zeros((n, n), bool)
    mask[pattern.rows, pattern.columns] = True
    return mask


@pytest.mark.parametrize("name", MODELS)
def test_complete_and_sparse(name):
    F, points = MODELS[name](), np.random.default_rng(0).standard_normal((20, n))
    mask = pattern_of(F)
    assert mask.mean() < 0.3 and not np.any(jax.vmap(jax.jacfwd(F))(points)[:, ~mask])


def test_an_index_that_depends_on_x_is_named():
    with pytest.warns(UserWarning, match="depend on x"):
        assert pattern_of(lambda x: x[jnp.argsort(x)]).all()


def gradient(c, x0, sparsity):
    return jax.grad(lambda c: px.solve_vi(lambda x: M @ x - c, x0, sparsity=sparsity).x.sum())(c)


M = BANDS.toarray()


def test_a_pattern_that_lacks_entries_gives_no_wrong_gradient(monkeypatch):
    c, diagonal = jnp.ones(n), np.arange(n)
    solution = np.linalg.solve(M, c)
    assert np.isnan(jax.jit(lambda c: gradient(c, solution, np.eye(n)))(c)).all()
    monkeypatch.setattr(jacobian, "nonzero_entries", lambda *_: (diagonal, diagonal, False))
    with pytest.warns(UserWarning, match="lacks entries"):
        np.testing.assert_allclose(gradient(c, solution, True), solution)


@pytest.mark.slow
@pytest.mark.parametrize(("cores", "devices"), [(1, "1"), (2, "2")])
def test_superlu_under_jax_never_hangs(cores, devices):
    code = f"""
import os
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}])
from concurrent.futures import ThreadPoolExecutor
import jax, numpy as np, scipy.sparse as sp, perpax as px
from jax.experimental.sparse import BCOO
jax.config.update("jax_enable_x64", True)
n = 20_000
M = BCOO.from_scipy_sparse(sp.diags_array([-1, 2.5, -1], offsets=[-1, 0, 1], shape=(n, n)).tocsr())
q = np.sin(np.arange(n))
assert all(s.success for s in [px.solve_lcp(M, k * q) for k in range(1, 9)])
assert all(ThreadPoolExecutor(2).map(lambda k: bool(px.solve_lcp(M, k * q).success), range(1, 9)))
found = px.sweep(lambda q, t: px.solve_lcp(M, q * t).success, np.stack([q, -q]), {{"t": [1.0, 2]}})
assert found.values.all()
"""
    python("-c", code, timeout=120, PERPAX_KERNEL="0", JAX_NUM_CPU_DEVICES=devices)
