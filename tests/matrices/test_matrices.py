import itertools
from fractions import Fraction

import jax
import numpy as np
import pytest

import perpax as px
from perpax.matrices import (
    handicap,
    is_monotone,
    is_p,
    is_p0,
    is_sufficient,
    local_kappa,
    principal_pivot,
)


def minors(M):
    sets = (s for k in range(len(M)) for s in itertools.combinations(range(len(M)), k + 1))
    return np.round([np.linalg.det(M[np.ix_(s, s)]) for s in sets])


def generated(n, count, **options):
    keys = jax.random.split(jax.random.key(0), count)
    return np.asarray(
        jax.vmap(lambda key: px.problems.random_sufficient(key, n, **options)[0])(keys)
    )


def test_eighteen_of_the_81_sign_matrices():
    matrices = np.reshape(list(itertools.product((-1, 0, 1), repeat=4)), (-1, 2, 2))
    assert sum(map(is_sufficient, matrices)) == 18


def test_verdicts_and_witnesses_from_the_definitions():
    rng, seen = np.random.default_rng(0), set()
    grid = np.array(list(itertools.product(range(-6, 7), repeat=3)))
    for _ in range(600):
        M = rng.integers(-2, 3, (3, 3))
        M = (
            M
            - M.T
            + rng.integers(-1, 2, (3, 3)) * (rng.random((3, 3)) < 0.3)
            + np.diag(rng.integers(0, 2, 3))
        )
        assert is_p(M) == (minors(M) > 0).all() and is_p0(M) == (minors(M) >= 0).all()
        sufficient, witness = is_sufficient(M, witness=True)
        seen.add((sufficient, witness and witness.transposed))
        if sufficient:
            for A in (M, M.T):
                p = grid * (grid @ A.T)
                assert not ((p <= 0).all(axis=1) & (p < 0).any(axis=1)).any()
        else:
            p = witness.x * ((M.T if witness.transposed else M).astype(object) @ witness.x)
            assert max(p) <= 0 and min(p) < 0
    assert seen == {(True, None), (False, False), (False, True)}


def test_exactness_and_limits():
    assert is_sufficient([[1, 1], [1, 1]]) and not is_sufficient([[1, 1], [1, 1 - 2**-53]])
    assert is_sufficient([[Fraction(1, 9), Fraction(1, 3)], [Fraction(1, 3), 1]])
    assert is_sufficient(np.zeros((0, 0))) and is_p(px.problems.csizmadia(10)[0])
    for test in (is_sufficient, is_p, is_p0):
        with pytest.raises(ValueError, match="n up to 14"):
            test(np.eye(15))
        with pytest.raises(ValueError, match="finite"):
            test([[np.nan]])


@pytest.mark.parametrize(
    "options", [{}, {"kappa": 0.3}, {"scalable": False}, {"scalable": False, "kappa": 1.0}], ids=str
)
def test_generators_are_sufficient(options):
    matrices = generated(6, 20, **options)
    assert all(map(is_sufficient, matrices)) and is_monotone(matrices).mean() < 0.2
    if "kappa" in options:
        bounds = [handicap(M, starts=32, steps=200).lower_bound for M in matrices[:6]]
        assert 0 < max(bounds) <= options["kappa"]
    if (
        "scalable" in options
    ):  # a scaled monotone matrix has no such eigenvalue in a principal block
        blocks = [np.ix_(s, s) for s in itertools.combinations(range(6), 3)]
        for M in matrices:
            assert min(np.linalg.eigvals(M[b] / np.diag(M[b])).real.min() for b in blocks) < -1e-3


def test_other_generators():
    assert is_monotone(generated(6, 5, kappa=0)).all()
    for name in ("spd", "monotone", "sufficient", "lp"):
        assert is_sufficient(px.problems.FAMILIES[name](jax.random.key(0), 5)[0])
    for c in (2.01, 2.5, 3):  # the bound that the unscalable block relies on
        assert 0 < handicap(np.eye(3) + c * np.roll(np.eye(3), 1, axis=1)).lower_bound < c - 2
    with pytest.raises(ValueError, match="kappa"):
        px.problems.random_sufficient(jax.random.key(0), 4, kappa=-1)


def test_handicap_of_two_by_two():
    for M, value in (([[0, 1], [-5, 0]], 1), ([[1, 0], [-4, 1]], 0.75), (np.eye(2), 0)):
        found = handicap(M)
        assert found.exact and found.lower_bound == pytest.approx(value)
        assert local_kappa(M, found.witness) == pytest.approx(value, abs=1e-4)
    assert handicap([[0, 1], [0, 0]]).lower_bound == handicap([[-1]]).lower_bound == np.inf


@pytest.mark.parametrize("n", [3, 4, 5, 8])
def test_handicap_search_on_csizmadia(n):
    M, exact = px.problems.csizmadia(n)[0], 2.0 ** (2 * n - 8) - 0.25
    found = handicap(M)
    assert not found.exact and 0.9 * exact <= found.lower_bound <= exact
    assert local_kappa(M, found.witness) == pytest.approx(found.lower_bound)
    assert local_kappa(M, [1, *2.0 ** np.arange(n - 2), 2.0 ** (n - 3)]) == pytest.approx(exact)


def test_principal_pivot():
    M, x = generated(5, 1)[0], np.arange(5.0) - 2.5
    chosen, y = np.array([True, False, True, False, False]), M @ x
    T = principal_pivot(M, [0, 2])
    np.testing.assert_allclose(T @ np.where(chosen, y, x), np.where(chosen, x, y))
    np.testing.assert_allclose(principal_pivot(T, chosen), M, atol=1e-12)
    np.testing.assert_array_equal(principal_pivot(M, []), M)
    with pytest.raises(ValueError, match="singular"):
        principal_pivot([[0, 1], [-1, 0]], [0])
    with pytest.raises(ValueError, match="indices"):
        principal_pivot(M, [5])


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
