"""What was stored with an earlier release still works."""

import pickle

import numpy as np
import pytest

import perpax as px
from tests.conftest import ROOT


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.3.0"])
def test_pickles(release):
    """Each holds every public class and function of its release, and some instances."""
    stored = pickle.loads((ROOT / f"tests/stored/objects-{release}.pickle").read_bytes())
    modules = (px, px.methods, px.io, px.problems, px.matrices, px.plot)
    public = [getattr(module, name) for module in modules for name in module.__all__]
    assert all(any(old is new for new in public) for old in stored["names"])
    assert stored["status"] is px.Status.STALLED
    assert "SOLVED" in str(stored["solution"]) and "2 of 2 solved" in str(stored["sweep"])
    np.testing.assert_allclose(stored["solution"].x, [2, 0], atol=1e-8)
    for method in stored["methods"]:
        found = px.solve_lcp(stored["bands"], [-4.0, 1], method=method, stop="error")
        np.testing.assert_allclose(found.x, [2, 0], atol=1e-6)
