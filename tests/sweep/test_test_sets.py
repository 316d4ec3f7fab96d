"""Sweeps over one's own problems, of several sizes, and what their reports may claim."""

import csv
import json

import jax
import numpy as np
import pytest

import perpax as px
from perpax._cli import main
from tests.helpers import family

SIZES = (5, 3, 5, 4, 3)
PROBLEMS = [tuple(a[i] for a in family("monotone", n, 5)) for i, n in enumerate(SIZES)]


def run(problem, theta, kernel="paper"):
    return px.solve_lcp(*problem, method=px.KernelWeighted(theta=theta, kernel=kernel))


def test_each_call_is_a_single_solve_and_each_shape_is_traced_once(tmp_path):
    traced, grid = [], {"kernel": ["paper", "log"], "theta": [0.3, 0.6]}

    def counted(problem, **point):
        traced.append(len(problem[1]))
        return run(problem, **point)

    result = px.sweep(counted, PROBLEMS, grid, checkpoint=tmp_path)
    assert sorted(traced) == [3, 3, 4, 4, 5, 5]
    for i, j, k in np.ndindex(result.shape):
        alone, x = run(PROBLEMS[i], grid["theta"][k], grid["kernel"][j]), result.values.x[i, j, k]
        assert result.values.iterations[i, j, k] == alone.iterations
        assert np.allclose(x[: SIZES[i]], alone.x) and np.isnan(x[SIZES[i] :]).all()

    assert json.loads((tmp_path / "sweep.json").read_text())["format"] == 3
    again = px.sweep(run, PROBLEMS, grid, checkpoint=tmp_path)
    assert again.resumed == 20 and np.array_equal(again.values.x, result.values.x, equal_nan=True)
    with pytest.raises(ValueError, match="another sweep"):
        px.sweep(run, PROBLEMS[::-1], grid, checkpoint=tmp_path)


def test_problems_may_differ_in_what_they_hold():
    problems = [
        {"M": np.eye(2), "q": -np.ones(2)},
        {"M": np.eye(3), "q": -np.ones(3), "upper": 0.5},
    ]
    found = px.sweep(lambda p, tol: px.solve_lcp(**p, tol=tol).x[0], problems, {"tol": [1e-8]})
    np.testing.assert_allclose(found.values[:, 0], [1, 0.5])


def test_only_a_row_with_its_own_program_has_a_time():
    grid = {"theta": [0.3, 0.6]}
    assert np.isnan(px.sweep(run, PROBLEMS[:1], grid).seconds).all()
    assert (px.sweep(run, PROBLEMS[:1], grid, static="theta").seconds > 0).all()


def test_a_value_out_of_range_is_explained():
    result = px.sweep(run, PROBLEMS[:1], {"theta": [0.3, 1.5]})
    assert "invalid: KernelWeighted needs 0 < theta < 1" in repr(result)


def test_a_size_in_the_grid_is_pointed_to_static():
    keys = jax.random.split(jax.random.key(0), 2)
    with pytest.raises(TypeError, match=r"static=\('n',\)"):
        px.sweep(lambda key, n: px.problems.monotone(key, n), keys, {"n": [3, 4]})


def test_the_heat_map_does_not_reward_a_failure():
    iterations = np.array([[[10, 10]], [[90, 500]]])
    values = {"iterations": iterations, "success": iterations < 500}
    result = px.SweepResult(values, {"a": np.array([1]), "b": np.array([1, 2])})
    ax = px.plot.heatmap(result, ax=pytest.importorskip("matplotlib.figure").Figure().subplots())
    assert ax.images[0].get_array().mask.ravel().tolist() == [False, True]


def test_a_checkpoint_without_the_methods_records_resumes(tmp_path):
    def traced(problem, theta):
        method = px.KernelWeighted(theta=theta)
        return vars(px.solve_lcp(*problem, method=method, trace=True, max_iter=50))

    def without_records(problem, theta):
        return traced(problem, theta) | {"records": None}

    old = px.sweep(without_records, PROBLEMS[:1], {"theta": [0.5]}, checkpoint=tmp_path)
    new = px.sweep(traced, PROBLEMS[:1], {"theta": [0.5]}, checkpoint=tmp_path)
    assert new.resumed == 1 and np.array_equal(new.values["x"], old.values["x"])
    assert np.isnan(new.values["records"]["delta"]).all()


def test_the_command_sweeps_files(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = [f"p{i}.npz" for i in range(3)]
    for name, (M, q) in zip(names, PROBLEMS, strict=False):
        np.savez(name, M=M, q=q)
    assert main(["sweep", *names, "--method", "KernelWeighted,WideNeighborhood"]) == 0
    with open("results/sweep.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 6 and (tmp_path / "results/sweep.png").exists()
    for row in rows:
        options = {"method": getattr(px, row["method"])(), "x0": 100, "s0": 100, "stop": "error"}
        alone = px.solve_lcp(**px.io.read(row["name"]), **options)
        assert int(row["iterations"]) == alone.iterations

    np.savez("box.npz", M=np.eye(2), q=np.ones(2), upper=np.ones(2))
    assert main(["sweep", "p0.npz", "box.npz"]) == 2 and "box.npz: " in capsys.readouterr().err


def test_a_checkpoint_of_the_earlier_default_grid_resumes(tmp_path, capsys):
    command = f"sweep --count 2 -n 3 --out {tmp_path} --checkpoint {tmp_path / 'chunks'}".split()
    assert main([*command, "--theta", "0.05:0.5:10", "--gamma", "0.1:0.9:9"]) == 0
    assert main(command) == 0 and "180 of 180 solves" in capsys.readouterr().out
