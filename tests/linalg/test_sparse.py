"""The native sparse solver on awkward patterns, and dense arrays that are mostly zeros."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import perpax as px
from perpax._linalg.sparse import Sparse
from tests.helpers import assert_solved, needs_kernel


def check_sparse(dtype, rounds=40):
    """Entries repeat, rows are empty, and some blocks are singular or hold a NaN."""
    rng, regular = np.random.default_rng(0), 0
    for k in range(rounds):
        n, batch = int(rng.integers(1, 90)), (1, 3, 11)[k % 3]
        rows, columns = rng.integers(0, n, (2, 1, rng.integers(0, n * (3, 20)[k % 2]))).astype("i4")
        values = rng.standard_normal((batch, rows.size)).astype(dtype)
        d = (rng.standard_normal((batch, n)) * (rng.random(n) < (1, 0.8)[k % 4 == 3])).astype(dtype)
        keep, b = rng.random((batch, n)) < 0.9, rng.standard_normal((batch, n)).astype(dtype)
        if k % 5 == 0:
            values[0, :1] = np.nan
        M, live = Sparse(values, rows, columns, (n, n), native=True), np.ones((batch, 1), bool)
        found, product = M.solve(d, keep, live, b), M.times(b, live, transposed=True)
        for i, here in enumerate(keep):
            A = sp.coo_array((values[i].astype(float), (rows[0], columns[0])), (n, n)).toarray()
            np.testing.assert_allclose(product[i], b[i] @ A, atol=1e-4)
            A = (A + np.diag(d[i]))[here][:, here]
            assert not found[i, ~here].any()
            if not np.isfinite(A).all():
                assert not np.isfinite(found[i]).all()
            elif here.any() and np.linalg.cond(A) < 1e4:
                expected, regular = np.linalg.solve(A, b[i, here]), regular + 1
                error = abs(found[i, here] - expected).max() / abs(expected).max()
                assert error < (1e-6 if dtype == "float64" else 1e-4)
    assert regular > 2 * rounds


@needs_kernel
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_awkward_patterns(dtype):
    check_sparse(dtype, rounds=120)


@needs_kernel
def test_a_structurally_singular_matrix_gives_no_number():
    M = Sparse(np.ones((1, 2)), *np.array([[[0, 1]], [[0, 0]]], "i4"), (2, 2), native=True)
    yes = np.ones((1, 2), bool)
    assert not np.isfinite(M.solve(0.0 * yes, yes, yes[:, :1], np.array([[1.0, 2]]))).all()


def grid(side, dimensions):
    line = M = sp.diags_array([-1.2, 2.0, -0.8], offsets=[-1, 0, 1], shape=(side, side))
    for _ in range(dimensions - 1):
        M = sp.kronsum(M, line)
    return sp.csr_array(M)


@pytest.mark.parametrize(("side", "dimensions"), [(60, 2), (14, 3)])
def test_nonsymmetric_meshes(side, dimensions):
    M = grid(side, dimensions)
    q = np.sin(np.arange(M.shape[0]) / 50)
    found = px.solve_lcp(M, q)
    assert found.success and abs(np.minimum(found.x, M @ found.x + q)).max() < 1e-8


@needs_kernel
def test_a_batch_shares_its_pattern_with_no_callback():
    M, q = grid(6, 2), np.random.default_rng(0).standard_normal((37, 36))
    solve = jax.jit(jax.vmap(lambda q: px.solve_lcp(M, q)))
    assert_solved(M.toarray(), q, solve(q))
    assert "callback" not in solve.lower(q).as_text()


def test_a_dense_array_of_mostly_zeros():
    M, q = grid(26, 2).toarray(), np.random.default_rng(0).standard_normal(26**2)
    assert_solved(M, q, px.solve_lcp(M, q))
