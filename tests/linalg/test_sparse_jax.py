"""Sparse problems under `jit`, `vmap` and `grad`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR

import perpax as px
from tests.helpers import assert_solved, python

inf = np.inf


def random_sparse(n, seed=0):
    rng = np.random.default_rng(seed)
    S = sp.random_array((n, n), density=3 / n, rng=rng)
    M = (S - S.T + sp.diags_array(rng.uniform(0.5, 2, n))).tocoo()
    return M, np.c_[M.row, M.col], rng.standard_normal(n)


@pytest.mark.parametrize(("dtype", "close"), [(np.float64, 1e-8), (np.float32, 2e-3)])
@pytest.mark.parametrize("constrained", [False, True])
def test_sparse_equals_dense(constrained, dtype, close):
    M, indices, q = random_sparse(20)
    A, rows, _ = random_sparse(20, 1)
    rows, entries = rows[A.row < 4], A.data[A.row < 4]
    sides = np.array([q, -q, 2 * q + 0.3])

    def loss(densify, values, entries, q):
        M, A = (
            BCOO(pair, shape=(k, 20)) for pair, k in (((values, indices), 20), ((entries, rows), 4))
        )
        M, A = (M.todense(), A.todense()) if densify else (M, A)
        sets = {"A": A, "b": 0.1, "A_eq": np.ones((1, 20), dtype), "b_eq": 5} if constrained else {}
        found = px.solve_avi(M, q, **sets, lower=-0.1, upper=1)
        return jnp.sum(found.x**2) + found.y.sum(), (found.x, found.status)

    def run(densify):
        gradient = jax.grad(lambda *a: loss(densify, *a), (0, 1, 2), has_aux=True)
        return jax.jit(jax.vmap(gradient, (None, None, 0)))(
            *(a.astype(dtype) for a in (M.data, entries, sides))
        )

    sparse, dense = run(False), run(True)
    assert not sparse[1][1].any() and abs(sparse[0][0]).max() > 0.01
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, atol=close, rtol=close), sparse, dense
    )


def test_many_values_and_forward_mode():
    M, indices, q = random_sparse(30)
    scales = np.array([1.0, 2, 3])

    def solve(scale):
        return px.solve_lcp(BCSR.from_bcoo(BCOO((scale * M.data, indices), shape=M.shape)), q).x

    x, tangent = jax.jit(jax.vmap(lambda scale: jax.jvp(solve, (scale,), (1.0,))))(scales)
    np.testing.assert_allclose(x, px.solve_lcp(M, q).x / scales[:, None], atol=1e-9)
    np.testing.assert_allclose(tangent, -x / scales[:, None], atol=1e-9)


def test_scipy_beside_jax_makes_nothing_dense():
    M, q = px.problems.obstacle(60)
    program = jax.jit(jax.value_and_grad(lambda q: px.solve_lcp(M, q).x.sum())).lower(q).compile()
    assert program.memory_analysis().temp_size_in_bytes < len(q) ** 2 / 2
    value, gradient = program(q)
    assert (
        value == pytest.approx(px.solve_lcp(M, q).x.sum()) == gradient @ q
    )  # x is homogeneous in q


def test_awkward_patterns():
    solve = jax.jit(px.solve_lcp)  # so the pattern is traced
    indices = np.array(
        [[1, 1], [0, 0], [0, 1], [0, 0], [3, 3], [1, 0]]
    )  # row 2 is empty; [3, 3] pads
    values, q = np.array([2.0, 1.5, 1, 0.5, 7, 1]), np.array([-4.0, 1, 1])
    assert solve(BCOO((values, indices), shape=(3, 3)), q).x.tolist() == pytest.approx([2, 0, 0])
    assert solve(BCOO((values, indices), shape=(3, 3)), -abs(q)).status == px.Status.INFEASIBLE
    found = solve(BCOO((values * [1, 1, np.nan, 1, 1, 1], indices), shape=(3, 3)), q)
    assert "M holds NaN or inf in row 0" in str(found)
    with pytest.raises(ValueError, match="two sparse axes"):
        px.solve_lcp(BCOO.fromdense(jnp.eye(3), n_dense=1), q)
    stack = np.array([np.eye(3), np.diag([2.0, 0, 1])])
    assert_solved(stack, q, px.solve_lcp(BCOO.fromdense(stack, n_batch=1), q))


def stencil(u, load, side=12):
    padded = jnp.pad(u.reshape(side, side), 1)
    around = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]
    return 4 * u - around.ravel() + u**3 - load


def test_a_pattern_is_found_or_given():
    load, pattern = np.sin(np.arange(144.0) / 9), px.problems.obstacle(12)[0]

    def run(**options):
        return jax.jit(
            jax.value_and_grad(
                lambda load: px.solve_vi(
                    stencil, jnp.zeros(144), args=load, upper=0.9, **options
                ).x.sum()
            )
        )(load)

    value, gradient = run()
    for found in (run(sparsity=True), run(sparsity=pattern)):
        np.testing.assert_allclose(np.r_[found[0], found[1]], np.r_[value, gradient], atol=1e-7)
    on_host = px.solve_vi(
        jax.jit(stencil), np.zeros(144), args=load, upper=0.9, jac="differences", sparsity=pattern
    )
    assert on_host.x.sum() == pytest.approx(value)


def test_a_wrong_pattern_is_detected():

    def solve(load):
        return px.solve_vi(stencil, jnp.zeros(144), args=load, sparsity=sp.eye_array(144))

    with pytest.raises(ValueError, match="entries outside `sparsity`"):
        solve(np.ones(144))
    assert not jax.jit(solve)(np.ones(144)).success
    with pytest.raises(TypeError, match="sparsity is traced"):
        jax.jit(lambda pattern: px.solve_vi(jnp.sin, jnp.ones(2), sparsity=pattern))(np.eye(2))


def test_a_huge_dense_jacobian_is_refused():
    with pytest.raises(ValueError, match="Pass sparsity=True"):
        px.solve_vi(lambda x: x - 1, np.ones(10**6))


def test_numpy_keeps_its_64_bits_on_the_host():
    code = """
import jax, numpy as np, scipy.sparse as sp, perpax as px
before = dict(jax.config.values)
found = px.solve_vi(lambda x: x**2 - 2, np.ones(3), A=sp.eye_array(3), b=[9, 9, 9])
assert found.success and abs(found.x - 2**0.5).max() < 1e-10 and dict(jax.config.values) == before
"""
    python("-c", code)
