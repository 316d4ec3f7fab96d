"""Which route each kind of call takes."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import perpax as px
from perpax._api import avi, lcp
from perpax._run import affine, chunks, request
from tests.helpers import needs_kernel

pytestmark = needs_kernel


def lcp_of(n, batch=(), storage=np.asarray, **options):
    return px.solve_lcp, (storage(2 * np.eye(n)), -np.ones((*batch, n))), options


def qp_of(n, rows, **options):
    G = np.random.default_rng(0).standard_normal((rows, n))
    return px.solve_qp, (np.eye(n), np.ones(n), G, np.ones(rows)), options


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
    "jit, tall, too small": (qp_of(4, 996), True, "as given", "native stage"),
    "jit, tall": (qp_of(4, 997), True, "working set", "native stage"),
}


@pytest.mark.parametrize("name", TABLE)
def test_the_route_of_a_call(name, monkeypatch):
    (solve, arguments, options), jitted, form, engine = TABLE[name]
    seen = []

    def watch(module, function, label):
        original = getattr(module, function)

        def watched(*arguments):
            seen.append(label)
            if (result := original(*arguments)) is None:
                seen.remove(label)
            return result

        monkeypatch.setattr(module, function, watched)

    watch(lcp, "solve_directly", "direct"), watch(avi, "solve_directly", "direct")
    watch(affine, "solve_on_few_rows", "working set"), watch(affine, "_as_sparse", "sparse")
    watch(request, "_native_first_stage", "native stage"), watch(chunks, "in_lanes", "interpreter")
    if jitted:
        jax.jit(lambda *arguments: solve(*arguments, **options)).lower(*arguments)
    else:
        assert np.all(solve(*arguments, **options).success)
    forms = [label for label in seen if label in ("working set", "sparse")]
    engines = [label for label in seen if label not in forms]
    assert ([*forms, "as given"][0], [*engines, "arrays"][0]) == (form, engine)
