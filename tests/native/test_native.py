"""The native code, and the plain JAX beside it."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest

import perpax as px
from experiments.benchmarks import workloads
from perpax._auto import native
from perpax._linalg.native import NativeDense
from perpax._linalg.xla import XlaCpuDense, XlaDense
from perpax._native import library as kernel
from tests.helpers import assert_solved, instruction_set, lcp_error, needs_kernel, python

SOURCES = sorted(Path(kernel.__file__).parent.glob("*/*.cc"))


def check_shapes(engine, dtype, shapes):
    """Every operation against NumPy, with finished, singular, NaN and empty lanes mixed in."""
    rng, tol = np.random.default_rng(0), 300 * np.finfo(dtype).eps

    def operations(values, rows, d, keep, live, b):
        M = engine.of(values).take(rows)
        products = [M.times(b, live, transposed=t, absolute=a) for t in (0, 1) for a in (0, 1)]
        solves = M.solve(d, keep, live, b), M.factor(d, keep, live)(b)
        return *solves, M.affine(b, d, live), products

    cases = []
    for batch, n in shapes:
        M, (d, b) = rng.standard_normal((batch, n, n)), rng.standard_normal((2, batch, n))
        keep, live = (
            rng.random((batch, n)) < rng.choice([0.5, 2], (batch, 1)),
            rng.random((batch, 1)) < 0.85,
        )
        M[::5] = M[::5] @ M[::5].mT + 9 * np.eye(n)  # Cholesky's case
        M[1::5], d[1::5] = M[1::5] * (1 - np.eye(n)), 0  # no pivot on the diagonal
        broken = np.isin(np.arange(batch), (2, 6))
        M[2:3], d[2:3], M[6:7], keep[3:4] = 0, 0, np.nan, False
        M, d, b = (a.astype(dtype) for a in (M, d, b))
        cases.append(((M[::-1], np.arange(batch, dtype=np.int32)[::-1], d, keep, live, b), broken))

    results = jax.jit(lambda cases: [operations(*case) for case in cases])([c for c, _ in cases])
    for ((M, _, d, keep, live, b), broken), found in zip(cases, results, strict=True):
        once, twice, affine, products = jax.tree.map(np.asarray, found)
        for i in np.flatnonzero(live):
            A, kept = M[::-1][i].astype(float), keep[i]
            block = (A + np.diag(d[i]))[np.ix_(kept, kept)]
            if broken[i] or block.tolist() == [[0]]:
                assert not kept.any() or not np.isfinite(once[i]).all()
                continue
            for x in (once[i], twice[i]):
                assert not x[~kept].any()
                size = (abs(block) @ abs(x[kept])).max(initial=0)
                assert abs(block @ x[kept] - b[i, kept]).max(initial=0) <= tol * size
            expected = [B @ b[i] for B in (A, abs(A), A.T, abs(A.T))] + [A @ b[i] + d[i]]
            got = [p[i] for p in (*products, affine)]
            np.testing.assert_allclose(got, expected, atol=tol * (1 + abs(A).sum(axis=1).max()))


def check_kernel(dtype):
    # Panels are 4 wide, tiles 3, and vectors 4 or 8: these sizes meet every remainder of each.
    shapes = [(17, n) for n in range(1, 26)] + [(batch, 7) for batch in range(1, 17)]
    large = [(3000, 6), (9, 131), (2, 70), (7, 300), (7, 390)]  # on both sides of the crossovers
    check_shapes(NativeDense, dtype, shapes + large)


@needs_kernel
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_kernel(dtype):
    check_kernel(dtype)


@pytest.mark.parametrize("engine", [XlaCpuDense, XlaDense])
def test_plain_jax(engine):
    for shape in ((9, 1), (17, 7), (2, 7), (17, 20), (8, 50)):
        check_shapes(engine, np.float64, [shape])


def test_the_kernel_was_built_where_it_can_be():
    if not os.environ.get("CI") or "PERPAX_KERNEL" in os.environ or not shutil.which("c++"):
        pytest.skip("only CI, with a compiler, insists on the kernel")
    assert kernel.unavailable() == ""


@needs_kernel
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_solves_batches_too():
    code = """
import os, numpy as np, perpax as px
q = np.random.default_rng(0).standard_normal((5000, 8))
right = lambda: np.allclose(px.solve_lcp(np.eye(8), q).x, np.maximum(-q, 0))
for _ in range(20):
    assert right()
    if os.fork() == 0:
        os._exit(0 if right() else 1)
    assert os.wait()[1] == 0
"""
    python("-c", code, timeout=60)


@needs_kernel
def test_too_large_a_problem_is_refused_with_the_limit():
    with pytest.raises(ValueError, match="at most 46,000 unknowns and constraints"):
        px.solve_avi(
            np.ones((2, 1, 1)), np.ones(1), A_eq=np.ones((46_000, 1)), b_eq=np.ones(46_000)
        )


@needs_kernel
def test_ties_are_broken_alike_on_numpy_and_jax(data):
    """Ratios of exactly zero abound here, and XLA runs with subnormal numbers flushed."""
    problem = np.load(data / "lcp/bowl_23_dynamics.npz")
    M, q = workloads.copies(problem["M"], problem["q"], 270, seed=1)
    on_numpy, on_jax = px.solve_lcp(M, q), px.solve_lcp(jnp.array(M), q)
    assert_solved(M, q, on_jax)
    np.testing.assert_array_equal(on_numpy.iterations, on_jax.iterations)


def test_the_setting_turns_it_off():
    assert "pure JAX" in python("-m", "perpax", "info", PERPAX_KERNEL="0")


@needs_kernel
def test_a_library_that_does_not_load_draws_a_warning(monkeypatch):
    monkeypatch.setattr(kernel, "_MODULE", "perpax._native.library")  # lacks every function
    with pytest.warns(UserWarning, match="does not load"):
        assert kernel._load.__wrapped__()[0] is None


@needs_kernel
def test_arrays_of_the_wrong_type_or_shape_are_refused():
    inputs = native.Inputs(jnp.eye(3)[None], jnp.ones((1, 3)))
    for wrong in (
        {"M": inputs.M.astype("float32")},
        {"M": inputs.M[:, :2]},
        {"x0": jnp.ones((1, 2))},
    ):
        with pytest.raises(Exception, match="INVALID_ARGUMENT"):
            jax.block_until_ready(native.call(inputs._replace(**wrong), (1, 3), variational=False))


def check_rough_input(dtype):
    """Random, degenerate and non-finite problems of every kind. Any status but a wrong SOLVED."""
    rng = np.random.default_rng(0)
    for n in (*range(1, 20), 33, 70, 330):
        M, (q, x0) = rng.standard_normal((12, n, n)), rng.standard_normal((2, 12, n))
        M[:6] = M[:6] @ M[:6].mT
        M[::3], q[::3], M[10] = M[::3].round(), q[::3].round(), 0
        M[1, -1, 0], M[4, 0, -1], q[7, 0], x0[8] = np.nan, np.inf, -np.inf, 1e30
        M, q, x0 = (a.astype(dtype)[: 12 if n < 99 else 3] for a in (M, q, x0))
        A, b = rng.integers(-1, 2, (2 * n, n)).astype(dtype), np.ones(2 * n, dtype)
        box, free = ({"lower": -k * b[:n], "upper": k * b[:n]} for k in (1, np.inf))
        sets, vertex = {"A": A, "b": b}, {"A": A, "b": 0 * b, "x0": 0 * x0}
        for extra in ({}, {"x0": x0}, box, free, sets, sets | free, vertex):
            batched = {k: a if k == "x0" else a[None] for k, a in extra.items()}
            inputs, rows = native.Inputs(M, q, **batched), 2 * n * ("A" in extra)
            for task in native.Task if extra.keys() == {"x0"} else [native.Task.FIRST_STAGE]:
                shape = (len(q), n + rows)
                found = native.call(
                    inputs,
                    shape,
                    inequalities=rows,
                    variational=bool(rows),
                    task=task,
                )
                if task == native.Task.FIRST_STAGE and not rows:
                    good = found.status[:, 0] == px.Status.SOLVED
                    bounds = extra.get("lower", 0.0), extra.get("upper", np.inf)
                    assert (lcp_error(M[good], q[good], found.x[good], *bounds) < 2e-3).all()


@needs_kernel
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rough_input(dtype):
    check_rough_input(dtype)


@needs_kernel
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_routines_for_any_processor(dtype):
    with instruction_set("baseline"):
        check_kernel(dtype)
        check_rough_input(dtype)


@needs_kernel
def test_a_setting_chooses_the_instruction_set():
    code = """
import warnings
with warnings.catch_warnings(record=True) as caught:
    from perpax._native import library
    print(library.compiled().instruction_set(), *(w.message for w in caught))
"""
    assert python("-c", code, PERPAX_INSTRUCTION_SET="baseline").strip() == "baseline"
    assert "is 'SSE', but must be one of" in python("-c", code, PERPAX_INSTRUCTION_SET="SSE")


HEADERS = sorted(Path(kernel.__file__).parent.glob("*/*.h"))


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("g++"), reason="needs g++")
def test_each_header_compiles_alone():
    command = ["g++", "-std=c++17", "-fsyntax-only", "-Wno-psabi", "-xc++", "-"]
    for header in HEADERS:
        subprocess.run(command, input=f'#include "{header}"', text=True, check=True)


def test_standard_headers_come_before_any_newer_instruction_set():
    """Otherwise their inline functions could be compiled for it, and crash an older processor."""

    def standard(header):
        return set(re.findall(r"#include <(\w+)>", header.read_text()))

    (targets,) = (header for header in HEADERS if header.name == "targets.h")
    routines = [header for header in HEADERS if header.parent.name != "bindings"]
    assert set().union(*map(standard, routines)) == standard(targets)


def check_another_build(build, folder, **environment):
    headers = [
        f"-I{Path(jaxlib.__file__).parent / 'include'}",
        f"-I{sysconfig.get_path('include')}",
    ]
    command = [*build.split(), "-std=c++17", "-w", "-fPIC", *headers]
    # What this processor will not run has only to link, which spares minutes of compiling.
    runs_baseline = kernel.compiled().instruction_set() == "baseline"
    unused = ["-O0", "-fno-sanitize=all"]
    flags = [unused if "baseline" in s.name and not runs_baseline else [] for s in SOURCES]
    objects = [folder / f"{Path(source).stem}.o" for source in SOURCES]
    jobs = [
        subprocess.Popen([*command, *own, "-c", source, "-o", target])
        for source, own, target in zip(SOURCES, flags, objects, strict=True)
    ]
    assert {job.wait() for job in jobs} == {0}
    package = shutil.copytree(
        Path(px.__file__).parent, folder / "perpax", ignore=shutil.ignore_patterns("*.so")
    )
    subprocess.run(
        [*command, "-shared", *objects, "-o", package / "_native/_compiled.so"], check=True
    )
    code = f"""
import jax, perpax
jax.config.update("jax_enable_x64", True)
from tests.interpreter.test_interpreter import check_functions
from tests.linalg.test_sparse import check_sparse
from tests.native.test_native import check_kernel, check_rough_input, kernel
assert kernel.compiled().__file__.startswith({str(folder)!r})
for dtype in ("float64", "float32"):
    check_kernel(dtype), check_rough_input(dtype), check_sparse(dtype)
    check_functions(dtype, False), check_functions(dtype, True)
    M = jax.numpy.array([[[0, 1], [-1, 0]], [[1, 0], [0, 0]]] * 5, dtype)
    perpax.solve_qp(0 * M, -M[0, 0], M, M[:, 0]).x.block_until_ready()  # every later stage
from tests.interpreter.programs import check_programs
from tests.interpreter.test_primitives import EXAMPLES, check_primitive
check_programs(range(40))
for name in EXAMPLES:
    check_primitive(name, ["float64", "int64"], ["float64"])
    check_primitive(name, ["float32", "uint32"], ["float32"])
"""
    python("-c", code, timeout=900, PYTHONPATH=str(folder), **environment)


@needs_kernel
@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("clang++"), reason="needs clang++")
def test_built_by_clang(tmp_path):
    check_another_build("clang++ -O2", tmp_path)


@needs_kernel
@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("g++"), reason="needs g++")
@pytest.mark.timeout(1200)  # nearly all of it is compiling
def test_under_sanitizers(tmp_path):
    runtimes = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    if not all(map(os.path.isabs, runtimes)):
        pytest.skip("needs the sanitizer's runtime")
    build = "g++ -O1 -fsanitize=address,undefined -fno-sanitize-recover"
    check_another_build(
        build, tmp_path, LD_PRELOAD=" ".join(runtimes), ASAN_OPTIONS="detect_leaks=0"
    )


@pytest.mark.slow
def test_many_calls_from_many_threads_never_hang():
    """In its own process, so that a hang is a timeout here and not a stuck test run."""
    code = """
from concurrent.futures import ThreadPoolExecutor
import jax, numpy as np, perpax as px
from perpax._native import library as kernel
jax.config.update("jax_enable_x64", True)
from tests.helpers import assert_solved, family

batch, calls = (256, 8) if kernel.unavailable() else (32, 2500)
M, q = family("spd", 32, batch)
scales = (1, 2, 3, 4)
four = jax.jit(lambda M, q: [px.solve_lcp(M, k * q) for k in scales])
expected = four(M, q)
for k, solution in zip(scales, expected):
    assert_solved(M, k * q, solution)
with ThreadPoolExecutor(4) as pool:
    same = pool.map(lambda _: np.array_equal(four(M, q)[3].x, expected[3].x), range(4 * calls))
    assert all(same)
"""
    python("-c", code, timeout=400)


@needs_kernel
def test_a_saved_executable_runs_after_a_mere_import(tmp_path):
    start = f"""
import pickle, jax, jax.numpy as jnp, perpax as px
from pathlib import Path
from jax.experimental import serialize_executable as saving
file, q = Path({str(tmp_path / "program")!r}), jnp.array([-4.0, 1])
"""
    save = "f = jax.jit(lambda q: px.solve_lcp(2 * jnp.eye(2), q).x).lower(q).compile()\n"
    python("-c", start + save + "file.write_bytes(pickle.dumps(saving.serialize(f)))")
    load = "print(saving.deserialize_and_load(*pickle.loads(file.read_bytes()))(q))"
    assert python("-c", start + load).strip() == "[2. 0.]"
