"""A few seeded draws of each kind. The rewrites are drawn too, apart from the hardest ones."""

import jax
import numpy as np
import pytest

from tests.rewriting import rewrites
from tests.rewriting.problems import KINDS
from tests.rewriting.trial import WRONG, slope_errors, trial

each_kind = pytest.mark.parametrize("kind", KINDS)
each_dtype = pytest.mark.parametrize("dtype", WRONG, ids=lambda dtype: dtype.__name__)


def assert_unchanged(outcomes):
    assert not [outcome.name for outcome in outcomes if outcome.false.any()]
    before = sum(outcome.decided_before.sum() for outcome in outcomes)
    kept = sum((outcome.decided_before & outcome.decided_after).sum() for outcome in outcomes)
    assert before > 0 and kept >= 0.95 * before  # one problem is 3% of so few


@each_kind
@each_dtype
def test_verdicts(kind, dtype):
    assert_unchanged([trial(kind, seed, 4, dtype) for seed in range(8)])


@pytest.mark.parametrize("kind", ["QP", "LP"])
@pytest.mark.parametrize("limits", [rewrites.far_bounds, rewrites.far_rows])
@each_dtype
def test_far_limits(kind, limits, dtype):
    assert_unchanged([trial(kind, seed, 20, dtype, steps=[limits]) for seed in (0, 2, 5)])


@pytest.mark.slow
@each_kind
@each_dtype
def test_verdicts_under_jit(kind, dtype):
    assert_unchanged([trial(kind, seed, 30, dtype, jitted=True) for seed in (10, 11)])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["QP", "LP"])
@each_dtype
def test_tall_problems_under_jit(kind, dtype):
    steps = [rewrites.far_rows, rewrites.many_copies]
    outcomes = [trial(kind, seed, 20, dtype, True, steps) for seed in (0, 5)]
    assert_unchanged([*outcomes, trial(kind, 1, 20, dtype, True, steps[1:])])


@pytest.mark.slow
@each_kind
@pytest.mark.parametrize(("dtype", "mode"), [(np.float64, jax.jacrev), (np.float32, jax.jacfwd)])
def test_derivatives(kind, dtype, mode):
    name, errors = slope_errors(kind, 1, 20, dtype, mode)
    assert errors.max() <= WRONG[dtype], name
