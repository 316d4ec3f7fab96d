"""Dense linear algebra on JAX: the compiled kernel, and the plain path beside it."""

import os
import shutil
import subprocess
from pathlib import Path

import jax
import jaxlib
import numpy as np
import pytest

from perpax._linalg.native import NativeDense
from perpax._linalg.xla import XlaCpuDense, XlaDense
from perpax._native import library as kernel
from tests.helpers import python

SOURCE = Path(kernel.__file__).with_name("handlers.cc")
needs_kernel = pytest.mark.skipif(
    bool(kernel.unavailable()) or jax.default_backend() != "cpu",
    reason=f"the kernel is not in use: {kernel.unavailable()}",
)


def check_shapes(engine, dtype, shapes):
    """Every operation against NumPy, with finished, singular, NaN and empty lanes mixed in."""
    rng, tol = np.random.default_rng(0), 300 * np.finfo(dtype).eps

    def operations(values, rows, d, keep, live, b):
        M = engine.of(values).take(rows)
        products = [M.times(b, live, transposed=t, absolute=a) for t in (0, 1) for a in (0, 1)]
        solves = M.solve(d, keep, live, b), M.factor(d, keep, live)(b)
        return *solves, M.solve_affine(d, keep, live, b, d), M.affine(b, d, live), products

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
        once, twice, (fused, image), affine, products = jax.tree.map(np.asarray, found)
        for i in np.flatnonzero(live):
            A, kept = M[::-1][i].astype(float), keep[i]
            block = (A + np.diag(d[i]))[np.ix_(kept, kept)]
            if broken[i] or block.tolist() == [[0]]:
                assert not kept.any() or not np.isfinite(once[i]).all()
                continue
            for x in (once[i], twice[i], fused[i]):
                assert not x[~kept].any()
                size = (abs(block) @ abs(x[kept])).max(initial=0)
                assert abs(block @ x[kept] - b[i, kept]).max(initial=0) <= tol * size
            size = abs(A) @ abs(fused[i]) + abs(d[i])
            assert (abs(A @ fused[i] + d[i] - image[i]) <= tol * size).all()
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


def test_the_setting_and_a_missing_library_fall_back():
    assert "pure JAX" in python("-m", "perpax", "info", PERPAX_KERNEL="0")
    code = """
import jax, jax.numpy as jnp, perpax as px
from perpax._native import library as kernel
kernel._library = lambda: kernel.ctypes.CDLL("missing.so")
assert px.solve_lcp(jnp.eye(2), -jnp.ones(2), method=px.CompositeNewton()).success
print(kernel.unavailable())
"""
    assert "not loaded" in python("-c", code, PERPAX_KERNEL="1")


@needs_kernel
@pytest.mark.parametrize("flags", ["-O1", "-O0 -DPERPAX_BASELINE"])
def test_under_address_sanitizer(flags, tmp_path):
    if not shutil.which("g++"):
        pytest.skip("needs g++")
    runtimes = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    if not all(map(os.path.isabs, runtimes)):
        pytest.skip("needs the sanitizer's runtime")
    library, headers = tmp_path / "kernel.so", Path(jaxlib.__file__).parent / "include"
    build = f"g++ -std=c++17 -w -shared -fPIC -fsanitize=address {flags}".split()
    subprocess.run([*build, f"-I{headers}", SOURCE, "-o", library], check=True)
    code = f"""
import ctypes, jax
jax.config.update("jax_enable_x64", True)
from perpax._native import library as kernel
kernel._library = lambda: ctypes.CDLL({str(library)!r})
from tests.test_kernel import check_kernel
assert not kernel.unavailable()
check_kernel("float64"), check_kernel("float32")
"""
    python("-c", code, LD_PRELOAD=" ".join(runtimes), ASAN_OPTIONS="detect_leaks=0")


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
