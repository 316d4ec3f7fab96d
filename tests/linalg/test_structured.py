"""Sparse and tridiagonal matrices."""

import tracemalloc

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import perpax as px
from tests.helpers import assert_farkas, assert_solved, both_backends, family, on


@pytest.mark.parametrize("wind", [0, 100])
def test_a_grid_is_never_made_dense(wind):
    M, q = px.problems.obstacle(70, wind)
    tracemalloc.start()
    solution = px.solve_lcp(M, q)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_solved(M, q, solution)
    assert peak < len(q) ** 2 and 0.02 < (solution.x == 0).mean() < 0.9


@pytest.mark.parametrize(
    "kind", [sp.csr_matrix, sp.csc_array, sp.coo_array, sp.dia_array, sp.lil_matrix]
)
def test_formats_and_batches(kind):
    M, q = px.problems.lcp01()
    sides = np.array([q, 2 * q, q * np.nan])
    solution = px.solve_lcp(kind(M.astype(int)), sides)
    assert solution.status.tolist() == [0, 0, px.Status.INVALID_INPUT]
    np.testing.assert_allclose(solution.x[:2], [[2.5, 0.5, 0, 2.5], [5, 1, 0, 5]], atol=1e-9)


@pytest.mark.parametrize("name", px.problems.FAMILIES)
def test_sparse_families(name):
    for M, q in zip(*family(name, 12, 10), strict=True):
        assert_solved(M, q, px.solve_lcp(sp.csr_array(M), q))


def test_sparse_corner_cases():
    M = np.array([[0.0, 1], [-1, 0]])
    assert_farkas(M, -np.ones(2), px.solve_lcp(sp.csr_array(M), [-1, -1]).certificate)
    assert px.solve_lcp(sp.csr_array((3, 3)), [1, 0, 2]).success
    assert px.solve_lcp(sp.csr_array((0, 0)), []).success
    np.testing.assert_allclose(px.solve_lcp(sp.eye_array(2), [0, 0], w=4).x, 2)
    found = px.solve_lcp(
        sp.csr_array(px.problems.lcp01()[0]), [-8, -6, -4, 3], method=px.WideNeighborhood()
    )
    np.testing.assert_allclose(found.x, [2.5, 0.5, 0, 2.5], atol=1e-6)
    mixed = px.solve_avi(np.eye(2), [-2, -1], A=sp.csr_array([[1, 1]]), b=[2])
    np.testing.assert_allclose(mixed.x, [1.5, 0.5])


@both_backends
def test_tridiagonal_equals_dense(backend):
    rng = np.random.default_rng(0)
    lower, upper, q = (
        rng.standard_normal((5, 29)),
        rng.standard_normal(29),
        rng.standard_normal((5, 30)),
    )
    diagonal = rng.random(30)
    lower = -upper * abs(lower)  # opposite signs make it a P-matrix
    M = np.array([np.diag(diagonal) + np.diag(row, -1) + np.diag(upper, 1) for row in lower])
    bands = on(backend, px.Tridiagonal(lower, diagonal, upper))
    solve = (
        px.solve_lcp
        if backend == "numpy"
        else jax.vmap(px.solve_lcp, (px.Tridiagonal(0, None, None), 0))
    )
    assert_solved(M, q, solve(bands, on(backend, q)))


def test_a_long_tridiagonal():
    n = 100_000
    M = sp.diags_array([-1, 2.01, -1], offsets=[-1, 0, 1], shape=(n, n))
    q = np.sin(np.arange(n) / 50)
    assert_solved(M, q, px.solve_lcp(px.Tridiagonal(-1, np.full(n, 2.01), -1), q))
    assert px.solve_lcp(px.Tridiagonal([], [2], []), [-4]).x == 2
