"""The public problems: singular, degenerate, badly scaled and partly not monotone."""

import csv
import re

import numpy as np
import pytest
import scipy.sparse as sp

import perpax as px
from experiments.applications import traffic
from experiments.common import lcp_error
from experiments.datasets import QP, lcp_files, proves_empty, qp_files
from tests.conftest import ROOT
from tests.helpers import host, on


def from_the_manual():
    page, names = (ROOT / "docs/error.md").read_text(encoding="utf-8"), {"np": np}
    exec(re.search(r"^def check\(.*?\n\n\n", page, re.DOTALL | re.MULTILINE)[0], names)
    return names["check"]


manual_check = from_the_manual()


def as_box_problem(solution, M, q, A, b, A_eq, b_eq, lower, upper):
    rows, endless = sp.vstack([sp.csr_array(A), sp.csr_array(A_eq)]), np.inf + 0 * np.r_[b, b_eq]
    return {
        "M": sp.block_array([[sp.csr_array(M), rows.T], [-rows, None]], format="csr"),
        "q": np.r_[q, b, b_eq],
        "x": np.r_[solution.x, solution.y, solution.y_eq],
        "lower": np.r_[lower, 0 * b, -endless[len(b) :]],
        "upper": np.r_[upper, endless],
        "constraints": len(endless),
    }


def test_the_manuals_check_refuses_wrong_answers():
    assert manual_check(np.eye(2), np.array([-1, 1e12]), np.array([1.0, 0]))
    assert not manual_check(np.eye(2), np.array([-1, 1e12]), np.array([0.9, 0]))
    assert not manual_check(np.eye(2), np.array([-1.0, 1]), np.array([1, 1e-6]))


def missed(problems, backend):
    failures = []
    for name, problem in problems.items():
        solution = px.solve_lcp(**on(backend, problem))
        error = lcp_error(x=solution.x, **problem)
        assert error <= 1e-6 or not solution.success, name
        assert manual_check(x=host(solution.x), **problem) or not solution.success, name
        failures += [] if solution.success else [name]
    return failures


@pytest.fixture(scope="module")
def problems(data):
    return {path.stem: px.io.read(path) for path in lcp_files(data)}


def test_lcps_on_numpy(problems):
    assert len(problems) >= 118 and missed(problems, "numpy") == []


def test_lcps_on_jax(problems):
    """Each size compiles anew, so this takes a few. The scoring benchmark runs them all."""
    chosen = {name: p for name, p in problems.items() if len(p["q"]) in (24, 40, 221, 348)}
    assert len(chosen) > 15 and missed(chosen, "jax") == []


def test_rescaled_and_permuted_lcps(problems):
    rng, changed = np.random.default_rng(0), {}
    for name, p in problems.items():
        order = rng.permutation(len(p["q"]))
        rows, columns = np.exp(rng.uniform(-2, 2, (2, len(order))))
        changed[name] = {
            "M": rows[:, None] * p["M"][np.ix_(order, order)] * columns,
            "q": rows * p["q"][order],
        }
        changed[name] |= {k: p[k][order] / columns for k in ("lower", "upper") if k in p}
    assert len(missed(changed, "numpy")) <= 1


@pytest.mark.parametrize("dense", [False, True])
def test_qps(data, dense):
    paths = qp_files(data, large=False) + qp_files(data, large=True)
    for path in paths:
        problem = QP.load(path)
        if dense and len(problem.low) > 700:
            continue
        arguments = problem.arguments(dense)
        solution = px.solve_avi(**arguments)
        if problem.optimum == np.inf:
            assert solution.status == px.Status.INFEASIBLE, path.stem
            assert proves_empty(solution.certificate, **arguments), path.stem
        else:
            assert solution.success and problem.is_optimal(solution.x), path.stem
            assert manual_check(**as_box_problem(solution, **arguments)), path.stem


def test_a_qp_as_piqp_saves_it(data):
    arguments = px.io.read(data / "peers" / "robot_arm_sqp.mat")
    solution = px.solve_avi(**arguments)
    assert solution.success and manual_check(**as_box_problem(solution, **arguments))


def test_zero_pivots_do_not_cost_many_iterations(data):
    """The sparse LU perturbs zero pivots, and tries a larger perturbation if iterative refinement
    fails. If that fails too, it must go back to the smaller one, or CONT-050 takes 150 iterations.
    """
    solution = px.solve_avi(**QP.load(data / "qp" / "CONT-050.npz").arguments(dense=False))
    assert solution.success and solution.iterations < 100


def test_siconos_files_equal_their_twins(data):
    with open(data / "siconos-dat" / "index.csv") as index:
        for row in csv.DictReader(index):
            found, twin = px.io.read(data / "siconos-dat" / row["file"]), np.load(data / row["npz"])
            names = {"M": "M", "q": "q"} | ({"lower": "lb", "upper": "ub"} if "lb" in twin else {})
            assert found.keys() == names.keys()
            for ours, theirs in names.items():
                np.testing.assert_array_equal(found[ours], twin[theirs], row["file"])


@pytest.mark.parametrize("name", ["SiouxFalls", "Braess"])
def test_traffic(data, name, tmp_path):
    folder = data / "traffic"
    flow, gap = traffic.run(folder / f"{name}_net.tntp", folder / f"{name}_trips.tntp", tmp_path)
    np.testing.assert_allclose(flow, np.load(folder / f"{name}.npz")["flow"], rtol=1e-4)
    assert abs(gap) < 1e-9
