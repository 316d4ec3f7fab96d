import csv
import json
import shutil
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import perpax as px
from tests.conftest import ROOT
from tests.helpers import family, python
from tests.jaxprs.test_tracing import compilations

GRID = {"theta": [0.1, 0.3, 0.7], "gamma": [0.4, 0.9]}  # θ = 0.7 is out of range


def solve(key, theta, gamma):
    M, q = px.problems.random_sufficient(key, 6)
    return px.solve_lcp(M, q, method=px.WideNeighborhood(theta=theta, gamma=gamma))


def keys():
    return jax.random.split(jax.random.key(0), 7)


def assert_equals_a_loop(result):
    one = jax.jit(solve)
    assert result.axes == ("problem", "theta", "gamma") and result.shape == (7, 3, 2)
    for i, j, k in np.ndindex(result.shape):
        expected = one(keys()[i], GRID["theta"][j], GRID["gamma"][k])
        assert result.values.iterations[i, j, k] == expected.iterations
        assert result.values.status[i, j, k] == expected.status
        np.testing.assert_allclose(result.values.x[i, j, k], expected.x, atol=1e-10)


def cheap(problem, a, b=1):
    return {"value": problem * a + b, "pair": jnp.stack([problem, a])}


@pytest.fixture(scope="module")
def result():
    return px.sweep(solve, keys(), GRID, chunk_size=20)


def test_equals_a_loop(result):
    assert_equals_a_loop(result)


@pytest.mark.parametrize("chunk_size", [None, 1, 4, 13, 1000])
def test_any_chunk_size_traces_once(chunk_size):
    traces = []

    def run(problem, a, b):
        traces.append(a)
        return problem["u"] * a + b

    u, a, b = np.arange(5.0), np.array([1.0, 2, 3]), np.array([10, 20])
    found = px.sweep(run, {"u": u}, {"a": a, "b": b}, chunk_size=chunk_size)
    np.testing.assert_array_equal(found.values, u[:, None, None] * a[:, None] + b)
    assert len(traces) == 1


def test_args_of_a_vi():
    def run(q, c):
        F = lambda x, c: c * x**3 + q  # noqa: E731
        return px.solve_vi(F, jnp.ones(3), args=(c,), method=px.CompositeNewton(), tol=1e-12).x

    q, c = family("spd", 3, 4)[1], np.array([1.0, 8])
    expected = np.cbrt(np.maximum(-q, 0)[:, None] / c[:, None])
    np.testing.assert_allclose(px.sweep(run, q, {"c": c}).values, expected, atol=1e-8)


def test_float64_problems_keep_their_precision():
    with jax.enable_x64(False):
        assert px.sweep(cheap, np.array([0.1]), {"a": [1.0]}).values["value"].item() == 1.1


def test_summary_keeps_failures_apart(result, tmp_path):
    summary = result.summary()
    assert summary.solved.tolist() == [[1, 1], [1, 1], [0, 0]] and np.isnan(summary.median[2]).all()
    np.testing.assert_array_equal(summary.worst[:2], result.values.iterations[:, :2].max(axis=0))
    assert result.best()["theta"] < 0.7 and "28 of 42 solved" in repr(result)
    result.to_csv(tmp_path / "a.csv", vectors=True)
    with open(tmp_path / "a.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 42 and rows[4]["status"] == "INVALID_INPUT"
    assert [rows[9][k] for k in ("problem", "theta", "gamma")] == ["1", "0.3", "0.9"]
    assert float(rows[9]["x[2]"]) == result.values.x[1, 1, 1, 2]


def test_the_best_point_solves_the_most():
    values = {
        "success": np.array([[True, True], [False, True]]),
        "iterations": np.array([[1, 50], [0, 60]]),
    }
    assert px.SweepResult(values, {"a": np.array([1, 2])}).best() == {"a": 2}


def test_plots(result):
    ax = px.plot.heatmap(result)
    np.testing.assert_array_equal(
        ax.images[0].get_array().filled(np.nan), result.summary().median.T
    )
    assert sum("100% fail" in text.get_text() for text in ax.texts) == 2
    drawn = px.plot.lines(result, "gamma").lines
    np.testing.assert_array_equal(drawn[0].get_ydata(), result.summary().median[0])
    traced = px.solve_lcp(*px.problems.lcp01(), method=px.WideNeighborhood(), trace=True)
    np.testing.assert_array_equal(
        px.plot.convergence(traced).lines[1].get_ydata(), traced.trace.gap
    )
    a, b = px.plot.performance_profile({"a": [1, 4, np.nan], "b": [2, 2, 2]}).lines
    assert a.get_ydata().tolist() == [1 / 3, 2 / 3, 2 / 3] and b.get_ydata()[-1] == 1
    with pytest.raises(ValueError, match="trace=True"):
        px.plot.convergence(px.solve_lcp([[1]], [1]))
    with pytest.raises(ValueError, match="parameters are"):
        px.plot.heatmap(result, "rho")


@pytest.mark.parametrize(
    ("problems", "grid", "options", "text"),
    [
        (np.ones(2), {}, {}, "grid is empty"),
        (np.ones(2), {"a": []}, {}, "not empty"),
        (np.ones(2), {"a": [[1]]}, {}, "1-D"),
        (np.ones(2), {"c": [1]}, {}, "unexpected keyword argument 'c'"),
        (np.ones(10**4), {"a": np.ones(10**6), "b": np.ones(10**6)}, {}, "too much for"),
        ((np.ones(2), np.ones(3)), {"a": [1]}, {}, "first axis"),
        (np.ones(0), {"a": [1]}, {}, "nonempty"),
        (np.ones(2), {"a": [1]}, {"chunk_size": 0}, "chunk_size"),
        (np.ones(2), {"a": [1]}, {"devices": 99}, "devices"),
    ],
)
def test_mistakes(problems, grid, options, text):
    with pytest.raises(ValueError, match=text):
        px.sweep(cheap, problems, grid, **options)


def test_progress_is_shown_on_request(capsys):
    for progress in (None, True):
        px.sweep(cheap, np.ones(2), {"a": [1.0]}, progress=progress)
        assert ("100%" in capsys.readouterr().err) == bool(progress)


def test_a_killed_sweep_resumes(tmp_path):
    code = f"""
import os, signal, jax, numpy as np, perpax as px
from tests.sweep.test_sweep import cheap
def run(problem, a):
    jax.debug.callback(lambda p: p == 6 and os.kill(os.getpid(), signal.SIGKILL), problem)
    return cheap(problem, a)
grid = {{"a": [1.0, 2.0]}}
px.sweep(run, np.arange(10.0), grid, chunk_size=4, devices=1, checkpoint={str(tmp_path)!r})
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == -signal.SIGKILL
    chunks = sorted(tmp_path.glob("chunk-*"))
    assert len(chunks) == 3
    chunks[1].write_bytes(chunks[1].read_bytes()[:100])
    seen = set()

    def run(problem, a):
        jax.debug.callback(lambda p: seen.add(int(p)), problem)
        return cheap(problem, a)

    found = px.sweep(run, np.arange(10.0), {"a": [1.0, 2.0]}, checkpoint=tmp_path)
    assert seen == {1, 2, 3, 6, 7, 8, 9}  # 1 is the stored call that is checked
    np.testing.assert_array_equal(found.values["value"], np.arange(10.0)[:, None] * [1, 2] + 1)


def test_foreign_folders_are_refused(tmp_path):
    def sweep(problems=(1.0, 2.0), a=(1.0,), run=cheap, folder=tmp_path / "saved"):
        return px.sweep(run, np.array(problems), {"a": a}, checkpoint=folder)

    sweep()
    for change, text in (
        ({"problems": (1.0, 3.0)}, "different problems"),
        ({"a": (2.0,)}, "different grid"),
        ({"run": lambda problem, a: a}, "different outputs"),
        ({"folder": tmp_path}, "holds no sweep"),
    ):
        with pytest.raises(ValueError, match=text):
            sweep(**change)
    for manifest, text in ((json.dumps({"format": 2}), "format 2"), ("{", "damaged")):
        (tmp_path / "saved" / "sweep.json").write_text(manifest)
        with pytest.raises(ValueError, match=text):
            sweep()


def test_a_format_1_checkpoint_still_opens(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "stored" / "sweep-1", tmp_path / "sweep")

    def run(problem, theta):  # other numbers, so the result can only come from the folder
        return px.solve_lcp(jnp.eye(2), 0 * problem, method=px.FullNewton(theta=theta))

    problems = np.array([[-1.0, 2], [3, -4]])
    with pytest.warns(UserWarning, match="now gives another"):
        found = px.sweep(run, problems, {"theta": [0.1, 0.2]}, checkpoint=folder)
    np.testing.assert_allclose(found.values.x[:, 1], [[1, 0], [0, 4]], atol=1e-5)


def test_two_devices():
    code = """
import jax, perpax as px
from tests.sweep.test_sweep import *
assert jax.local_device_count() == 2
assert_equals_a_loop(px.sweep(solve, keys(), GRID, chunk_size=4))
"""
    python("-c", code, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")


WORKER = """
import sys, jax
jax.config.update("jax_cpu_collectives_implementation", None)  # so Gloo opens no socket
address, index, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.distributed.initialize(
    address, 2, index, local_device_ids=[0], cluster_detection_method="deactivate",
    coordinator_bind_address=address, initialization_timeout=120,
)
import glob, ipaddress, os, socket
from tests.sweep.test_sweep import *
assert jax.process_count() == 2
assert_equals_a_loop(px.sweep(solve, keys(), GRID, chunk_size=10, checkpoint=folder))
large = px.sweep(lambda p, a: p * a + jnp.arange(400_000), np.arange(3.0), {"a": [2.0]})
assert large.values[:, 0, -1].tolist() == [399_999, 400_001, 400_003]
with pytest.raises(ValueError, match="other problems"):
    px.sweep(cheap, np.full(2, index), {"a": [1]})
with pytest.raises(ValueError, match="another|other|differ"):
    px.sweep(lambda p, a: p * np.full(2, index), np.arange(4.0), {"a": [1]})
with pytest.raises(Exception, match="division by zero"):  # raised in one, and heard in the other
    px.sweep(lambda p, a: p * (1 / index), np.arange(4.0), {"a": [1]})
from unittest import mock
from perpax._sweep.processes import Processes
for step in ("_keys", "_receive"):  # while sending, and while receiving
    broken = mock.Mock(side_effect=MemoryError("no room")) if index else getattr(Processes, step)
    with mock.patch.object(Processes, step, broken), pytest.raises(Exception, match="no room"):
        px.sweep(cheap, np.arange(4.0), {"a": [1]}, chunk_size=1)

for link in glob.glob("/proc/self/fd/*"):
    if os.path.exists(link) and os.readlink(link).startswith("socket"):
        with socket.socket(fileno=os.dup(int(os.path.basename(link)))) as open_socket:
            if open_socket.family in (socket.AF_INET, socket.AF_INET6):
                host = open_socket.getsockname()[0].removeprefix("::ffff:")
                assert ipaddress.ip_address(host).is_loopback, host
"""


def test_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    direct = dict.fromkeys(("http_proxy", "https_proxy", "grpc_proxy"), "") | {
        "no_proxy": "127.0.0.1"
    }

    def worker(index):
        return python("-c", WORKER, address, index, tmp_path, JAX_PLATFORMS="cpu", **direct)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(worker, (0, 1)))
    assert len(list(tmp_path.glob("chunk-*"))) == 7


def test_a_list_is_read_as_run_takes_it():
    vectors, grid = [np.array([1.0, 2]), np.array([10.0, 20])], {"t": [1.0]}
    dicts = [{"q": q} for q in vectors]
    assert px.sweep(lambda p, t: t * p["q"].sum(), dicts, grid).values.tolist() == [[3], [30]]
    assert px.sweep(lambda q, t: t * q.sum(), vectors, grid).values.tolist() == [[3], [30]]
    with pytest.warns(UserWarning, match="read as 2 parts of 2 problems"):
        assert px.sweep(lambda p, t: p[0] + p[1], vectors, grid).values.tolist() == [[11], [22]]


def test_a_numpy_chunk_size_can_be_saved(tmp_path):
    options = {"chunk_size": np.int64(4), "checkpoint": tmp_path}
    for resumed in (0, 16):
        assert (
            px.sweep(lambda p, t: t * p, np.arange(8.0), {"t": [1, 2]}, **options).resumed
            == resumed
        )


def test_a_second_call_compiles_nothing_and_is_not_stale():
    settings = {"share": 0.9, "shift": np.zeros(4)}

    class Mine(px.KernelWeighted):
        def step(self, problem, point):
            return px.KernelWeighted(theta=0.5, rho=settings["share"]).step(problem, point)

    def counts(method):
        def run(q, tol):
            return px.solve_lcp(jnp.eye(4), q + settings["shift"], method=method, tol=tol)

        return px.sweep(run, np.linspace(-1, 1, 12).reshape(3, 4), {"tol": [1e-6, 1e-8]}).values

    for method in (px.WideNeighborhood(), Mine()):
        settings["shift"] = np.zeros(4)
        first = counts(method)
        settings["shift"] = np.full(4, -1.0)
        with compilations() as later:
            second = counts(method)
        assert not later
        np.testing.assert_allclose(second.x[0], first.x[0] + 1, atol=1e-4)
    settings["share"] = 0.3
    assert (counts(Mine()).iterations > second.iterations).all()


def test_results_depend_on_neither_chunks_nor_cores(monkeypatch):
    def run(key, theta):
        M, q = px.problems.FAMILIES["sufficient"](key, 8)
        return px.solve_lcp(M, q, method=px.KernelWeighted(theta=theta))

    keys, grid = jax.random.split(jax.random.key(0), 30), {"theta": [0.2, 0.5, 0.8]}
    whole = px.sweep(run, keys, grid).values
    for cores, size in ((1, 7), (3, 20)):
        monkeypatch.setattr("perpax._sweep.run.usable_cores", lambda cores=cores: cores)
        parts = px.sweep(run, keys, grid, chunk_size=size).values
        np.testing.assert_array_equal(parts.iterations, whole.iterations)
        np.testing.assert_allclose(parts.x, whole.x, atol=1e-9)
