"""`jit`, `vmap`, `scan`, batch axes, and export to a GPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import perpax as px
from perpax._cli.options import METHODS
from perpax._native import library
from tests.helpers import assert_solved, family, on


def test_nested_vmap_equals_batch_axes():
    M, q = family("monotone", 20, 50)
    q = q[:30]
    expected = px.solve_lcp(M[:, None], q)  # several chunks, with M and q each shared one way
    assert_solved(M[:, None], q, expected)
    inner = jax.vmap(px.solve_lcp, (None, 1))
    solution = jax.jit(jax.vmap(inner, (0, None)))(M, q.T)
    np.testing.assert_allclose(solution.x, expected.x, atol=1e-8)
    np.testing.assert_array_equal(solution.iterations, expected.iterations)
    by_axes = on("jax", (M[:, None], q))
    np.testing.assert_array_equal(jax.jit(px.solve_lcp)(*by_axes).x, solution.x)
    # A plain call compiles another program, in which XLA may round differently.
    rounding = 1e-13 if library.unavailable() else 0
    np.testing.assert_allclose(px.solve_lcp(*by_axes).x, solution.x, rtol=0, atol=rounding)


def test_scan_with_warm_starts():
    M, q = (a[0] for a in family("spd", 20, 1))
    path = q + 1e-3 * np.arange(20)[:, None]

    def step(x, q):
        solution = px.solve_lcp(jnp.asarray(M), q, x0=x)
        return solution.x, solution

    _, solutions = jax.lax.scan(step, jnp.zeros(20), path)
    assert_solved(M, path, solutions)
    assert solutions.iterations[1:].max() <= 2


def test_parameters_are_data():
    M, q = px.problems.lcp02()
    theta, gamma, traces = np.array([0.04, 0.2, 0.5, 0.7]), np.array([0.3, 0.6, 0.9]), []

    @jax.jit
    def solve(method):
        traces.append(method)
        return px.solve_lcp(M, q, method=method)

    def at(theta, gamma):
        return solve(px.WideNeighborhood(theta=theta, gamma=gamma, rho=0.7))

    grid = jax.vmap(jax.vmap(at, (None, 0)), (0, None))(theta, gamma)
    assert len(traces) == 1 and np.all(grid.status[3] == px.Status.INVALID_INPUT)
    for i, j in np.ndindex(3, 3):
        one = px.solve_lcp(M, q, method=px.WideNeighborhood(theta[i], gamma[j], rho=0.7))
        assert one.iterations == grid.iterations[i, j]
        np.testing.assert_allclose(grid.x[i, j], one.x, atol=1e-10)


def test_working_memory_is_bounded():
    def memory(*shapes, axes=0):
        arrays = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]
        return jax.jit(jax.vmap(px.solve_lcp, axes)).lower(*arrays).compile().memory_analysis()

    for used in (memory((5120, 32, 32), (5120, 32)), memory((32, 32), (51200, 32), axes=(None, 0))):
        assert used.temp_size_in_bytes < 2 * (
            used.argument_size_in_bytes + used.output_size_in_bytes
        )


def _by(method):
    return lambda M, q: px.solve_lcp(M, q, method=method, trace=True, max_iter=9).x


def _vi(M, q):
    return px.solve_vi(lambda x: M @ x + q + x**3, q, A=M, b=q, smoothing=0.1).x


PROGRAMS = {
    **{name: _by(method()) for name, method in METHODS.items()},
    "box": lambda M, q: px.solve_lcp(M, q, upper=1).x,
    "tridiagonal": lambda M, q: px.solve_lcp(px.Tridiagonal(q[1:], M[0], q[1:]), q).x,
    "gradient": jax.grad(lambda M, q: px.solve_lcp(M, q).x.sum()),
    "vi gradient": jax.grad(lambda M, q: _vi(M, q).sum()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_export_for_cuda(name):
    shapes = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in ((9000, 6, 6), (9000, 6))]
    text = jax.export.export(jax.jit(jax.vmap(PROGRAMS[name])), platforms=["cuda"])(
        *shapes
    ).mlir_module()
    targets = " ".join(re.findall(r"custom_call @(\S+?)\(", text))
    assert "stablehlo.while" in text and not re.search("callback|perpax|lapack", targets)
    assert all(
        "HIGHEST" in line
        for line in text.splitlines()
        if "dot_general" in line and "loc(" in line and "stablehlo" in line
    )
    assert "tensor<9000x" in text  # one wide batch


def test_an_exported_program_needs_no_kernel():
    M, q = family("monotone", 6, 9)
    solve = jax.jit(lambda M, q: px.solve_lcp(M, q, method=px.WideNeighborhood()).x)
    exported = jax.export.export(solve)(M, q)
    assert "@perpax" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(M, q), px.solve_lcp(M, q).x, atol=1e-5)
