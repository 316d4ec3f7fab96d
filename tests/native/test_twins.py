"""The first stage in C++ against its definition in Python, on every kind of problem."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest

import perpax as px
from perpax._auto import first_stage
from perpax._auto.auto import FirstStage
from perpax._native import library
from tests.auto import trials
from tests.helpers import assert_solved, changed, family, host, needs_kernel

pytestmark = needs_kernel

KINDS = {
    "boxes": partial(trials.boxes, "monotone"),
    "boxed LPs": partial(trials.boxes, "lp"),
    "integers": trials.integers,
    "integers in boxes": partial(trials.integers, box=True),
    "degenerate QPs": trials.qps,
    "LPs": partial(trials.qps, rank=0),
    "empty sets": partial(trials.qps, empty=True),
    "warm LCPs": partial(trials.lcps, "monotone", warm=0.1),
    "warm QPs": partial(trials.qps, warm=True),
    "block steps": partial(trials.lcps, "spd", n=320, count=4),
}
CASES = {
    f"{name}, {dtype}": partial(trial, dtype=dtype)
    for name, trial in KINDS.items()
    for dtype in ("float64", "float32")
} | {"games": trials.games, "simplices": trials.simplices}


@pytest.mark.parametrize("name", CASES)
def test_the_twins_take_the_same_steps(name, monkeypatch):
    """Rounding breaks a few ties in another way, and more of them in float32."""
    with changed(first_stage, "ELIMINATES_UP_TO", 0):  # only native code has that shortcut
        native = CASES[name](method=FirstStage())
    monkeypatch.setattr(library, "compiled", lambda: None)
    twin = CASES[name](method=FirstStage())
    single = native.x.dtype == np.float32
    assert np.mean(native.status == twin.status) >= (0.95 if single else 1)
    assert np.mean(native.iterations == twin.iterations) >= (0.8 if single else 0.97)
    solved = native.success & twin.success
    same = np.isclose(native.x, twin.x, rtol=1e-2, atol=1e-2 if single else 1e-7).all(axis=1)
    assert np.mean(same | ~solved) >= 0.97
    assert np.mean(native.status < px.Status.MAX_ITER) >= 0.9


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("empty", [False, True])
def test_eliminating_free_variables_changes_no_answer(empty, dtype):
    trial = partial(trials.qps, rank=16, empty=empty, dtype=dtype)
    quick = trial()
    with changed(first_stage, "ELIMINATES_UP_TO", 0):
        plain = trial()
    expected = px.Status.INFEASIBLE if empty else px.Status.SOLVED
    assert np.mean((quick.status == expected) & (plain.status == expected)) >= 0.99
    if not empty:
        assert not np.array_equal(quick.x, plain.x)  # the shortcut was taken
        np.testing.assert_allclose(quick.x, plain.x, atol=np.finfo(dtype).eps ** 0.5 * 10)


@pytest.mark.parametrize("name", px.problems.FAMILIES)
def test_the_first_stage_agrees_with_its_twin(name):
    """A trace is recorded by the Python twin alone."""
    M, q = family(name, 12, 40)
    native, twin = (px.solve_lcp(M, q, trace=trace) for trace in (False, True))
    assert_solved(M, q, native), assert_solved(M, q, twin)
    np.testing.assert_allclose(native.x, twin.x, atol=1e-7)
    np.testing.assert_array_equal(native.iterations, twin.iterations)
    np.testing.assert_array_equal(native.x, host(px.solve_lcp(jnp.array(M), q)).x)


@pytest.mark.parametrize("name", px.problems.FAMILIES)
def test_the_twin_agrees_with_and_without_a_limit(name, monkeypatch):
    """Without a limit or a trace, the twin follows a whole path in one step."""
    M, q = family(name, 20, 40)
    limits = (None, 0, 1, 3)
    natives = [px.solve_lcp(M, q, max_iter=limit) for limit in limits]
    monkeypatch.setattr(library, "compiled", lambda: None)
    for limit, expected in zip(limits, natives, strict=True):
        twin = px.solve_lcp(M, q, max_iter=limit)
        np.testing.assert_array_equal(twin.status, expected.status)
        np.testing.assert_array_equal(twin.iterations, expected.iterations)
        np.testing.assert_allclose(twin.residual, expected.residual, rtol=1e-6, atol=1e-8)


def test_a_trace_does_not_change_which_equilibrium_is_found():
    plain, traced = trials.games(), trials.games(trace=True)
    assert np.mean(abs(plain.x - traced.x).max(axis=1) < 1e-6) >= 0.97
