"""Which route each kind of call takes."""

import logging

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import perpax as px
from perpax._run.platform import Platform
from perpax._run.route import Batch, Engine, Facts, choose
from tests.helpers import needs_kernel

pytestmark = needs_kernel


def lcp_of(n, batch=(), storage=np.asarray, **options):
    return px.solve_lcp, (storage(2 * np.eye(n)), -np.ones((*batch, n))), options


def qp_of(n, rows, **options):
    G = np.random.default_rng(0).standard_normal((rows, n))
    return px.solve_qp, (np.eye(n), np.ones(n), G, np.ones(rows)), options


def network_of(width, batch=()):
    W = np.ones((width, 20))

    def solve(x):
        return px.solve_vi(lambda x: x + jax.numpy.tanh(W @ x) @ W, x)

    return solve, (np.ones((*batch, 20)),), {}


WORDS = {
    "direct": "direct call",
    "native stage": "native first stage",
    "arrays": "array operations",
}
WORDS["interpreter"] = "by the native interpreter"
# The call, whether it is under `jit`, its form and its engine.
TABLE = {
    "small": (lcp_of(8), False, "as given", "direct"),
    "small QP": (qp_of(4, 8), False, "as given", "direct"),
    "batch": (lcp_of(8, (2000,)), False, "as given", "native stage"),
    "traced": (lcp_of(8, trace=True), False, "as given", "arrays"),
    "weighted": (lcp_of(8, w=0.1), False, "as given", "arrays"),
    "another method": (lcp_of(8, method=px.Mehrotra()), False, "as given", "arrays"),
    "sparse": (lcp_of(8, storage=sp.csr_array), False, "as given", "arrays"),
    "zeros, too few": (lcp_of(599), False, "as given", "native stage"),
    "mostly zeros": (lcp_of(600), False, "sparse", "arrays"),
    "tall, too small": (qp_of(4, 295), False, "as given", "direct"),
    "tall": (qp_of(4, 297), False, "working set", "native stage"),
    "not tall": (qp_of(100, 432), False, "as given", "native stage"),
    "jit": (lcp_of(8), True, "as given", "native stage"),
    "jit, weighted": (lcp_of(8, w=0.1), True, "as given", "interpreter"),
    "jit, traced": (lcp_of(8, trace=True), True, "as given", "arrays"),
    "jit, one large": (lcp_of(201, method=px.Mehrotra()), True, "as given", "arrays"),
    "jit, many large": (lcp_of(201, (4,), method=px.Mehrotra()), True, "as given", "interpreter"),
    "jit, too large": (lcp_of(385, (4,), method=px.Mehrotra()), True, "as given", "arrays"),
    "jit, one light F": (network_of(12_000), True, "as given", "interpreter"),
    "jit, one heavy F": (network_of(13_000), True, "as given", "arrays"),
    "jit, a heavy F in lanes": (network_of(13_000, (4,)), True, "as given", "interpreter"),
    "jit, too wide for lanes": (network_of(14_000, (4,)), True, "as given", "arrays"),
    "jit, tall, too small": (qp_of(4, 996), True, "as given", "native stage"),
    "jit, tall": (qp_of(4, 997), True, "working set", "native stage"),
}


@pytest.mark.parametrize("name", TABLE)
def test_the_route_of_a_call(name, caplog):
    (solve, arguments, options), jitted, form, engine = TABLE[name]
    caplog.set_level(logging.INFO, "perpax")
    if jitted:
        jax.jit(lambda *arguments: solve(*arguments, **options)).lower(*arguments)
    else:
        assert np.all(solve(*arguments, **options).success)
    said = [record.getMessage() for record in caplog.records]
    assert form in said[0] and all(", because " in line for line in said)
    assert WORDS[engine] in said[form != "as given"]


def test_a_compiled_call_reports_its_route_each_time(caplog):
    px.solve_lcp(jax.numpy.eye(3), np.ones(3))
    caplog.set_level(logging.INFO, "perpax")
    px.solve_lcp(jax.numpy.eye(3), np.ones(3))
    assert "the native first stage" in caplog.text


def test_the_choice_is_a_function_of_plain_facts():
    gpu = Batch(Platform.of_jax(cpu=False), 10**6, 24, 24**2, np.float32)
    route = choose(Facts(gpu))
    assert route == choose(Facts(gpu)) and route.engine is Engine.ARRAYS
    assert not route.has_second_pass and route.execution.all_covers_first
    assert choose(Facts(gpu, in_two_calls=True)).has_second_pass


class Renamed(px.Auto):
    pass


@pytest.mark.parametrize(
    ("order", "options"),
    [
        ("F", {}),
        ("C", {"tol": np.float64(1e-9), "max_iter": np.int64(9)}),
        ("F", {"upper": np.float32(5), "x0": np.ones(4)[::2]}),
        ("C", {"method": Renamed()}),
    ],
)
def test_other_spellings_of_a_small_call_are_direct_too(order, options, caplog):
    caplog.set_level(logging.INFO, "perpax")
    found = px.solve_lcp(np.array([[2.0, 1], [0, 2]], order=order), np.array([-4.0, -2]), **options)
    np.testing.assert_allclose(found.x, [1.5, 1])
    assert "direct call" in caplog.text


def test_a_direct_call_that_fails_prints_its_bounds():
    rng = np.random.default_rng(0)
    B, q = rng.standard_normal((30, 30)), 3 * rng.standard_normal(30)
    assert "in [-1, 1]" in str(px.solve_lcp(B @ B.T / 30, q, lower=-1.0, upper=1.0, max_iter=2))
