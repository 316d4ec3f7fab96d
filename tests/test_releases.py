"""What was stored with an earlier release still works."""

import pickle
import re
import shutil
import tomllib

import numpy as np
import pytest

import perpax as px
from tests.conftest import ROOT


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.3.0", "0.4.0"])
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


def test_the_version_is_the_same_everywhere():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    citation = re.search(r"^version: (.*)", (ROOT / "CITATION.cff").read_text(), re.MULTILINE)
    changes = (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
    newest = re.search(r"^## (\d.*)", changes, re.MULTILINE)
    assert project["version"] == citation[1] == newest[1] == px.__version__


@pytest.mark.parametrize("name", ["solution-1-counted.npz", "solution-2-counted.json"])
def test_solutions_with_factorizations(name):
    """Release 0.3.0 wrote these, with the field that it added to both formats."""
    found = px.io.read_solution(ROOT / "tests/stored" / name)
    assert found.success and found.factorizations == found.iterations > 0
    np.testing.assert_allclose(found.x, [2, 0], atol=1e-6)


def run(problem, rho):
    return px.solve_lcp(*problem, method=px.WideNeighborhood(rho=rho))


@pytest.mark.parametrize(("name", "sizes"), [("sweep-counted", (3, 3)), ("sweep-3", (3, 4, 3))])
def test_checkpoints(name, sizes, tmp_path):
    """Release 0.3.0 wrote the first, with `factorizations`. The second has format 3."""
    folder = shutil.copytree(ROOT / "tests/stored" / name, tmp_path / "chunks")
    problems, grid = [px.problems.murty(n) for n in sizes], {"rho": [0.7, 0.9]}
    resumed, fresh = px.sweep(run, problems, grid, checkpoint=folder), px.sweep(run, problems, grid)
    assert resumed.resumed == 2 * len(sizes)
    np.testing.assert_array_equal(resumed.values.factorizations, fresh.values.factorizations)
    np.testing.assert_allclose(resumed.values.x, fresh.values.x, atol=1e-9)
