"""Meshes of devices, and the program that an accelerator would run."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import perpax as px
from perpax._arrays.ops import record
from perpax._auto.pivoting.tableau import Tableau
from perpax._linalg.xla import XlaDense
from perpax._run.platform import Platform
from tests.helpers import assert_solved, family, python

pytestmark = pytest.mark.slow

PROGRAMS = {
    "lcp": jax.grad(lambda M, q: (px.solve_lcp(M, q).x ** 2).sum(), (0, 1)),
    "vi": jax.vmap(
        lambda M, q: px.solve_vi(lambda x: M @ x + q + x**3, jnp.ones(6), method=px.Mehrotra()).x
    ),
}


def check_sharding():
    M, q = family("monotone", 6, 8)
    rows = PartitionSpec("rows")
    for program in PROGRAMS.values():
        expected = jax.jit(program)(M, q)
        for mode in ("automatic", "explicit", "set_mesh", "shard_map"):
            kind = AxisType.Auto if mode == "automatic" else AxisType.Explicit
            mesh = jax.make_mesh((2,), ("rows",), axis_types=(kind,))
            arguments = jax.device_put((M, q), NamedSharding(mesh, rows))
            run = program
            if mode == "shard_map":
                run = jax.shard_map(program, mesh=mesh, in_specs=rows, out_specs=rows)
            with jax.set_mesh(mesh if mode == "set_mesh" else None):
                compiled = jax.jit(run).lower(*arguments).compile()
                found = compiled(*arguments)
            jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), found, expected)
            assert not re.search(r"(all-\w+|collective-\w+)\(", compiled.as_text())
    with jax.set_mesh(mesh):
        assert px.sweep(lambda p, a: p * a, np.arange(4.0), {"a": [2]}).values.sum() == 12


def test_each_problem_stays_on_its_device():
    code = "import tests.conftest, tests.run.test_devices as t; t.check_sharding()"
    python("-c", code, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")


def test_strict_promotion():
    M, q = map(jnp.array, family("monotone", 5, 3))
    expected = jax.grad(lambda q: px.solve_lcp(M, q, upper=1).x.sum())(q)
    jax.clear_caches()
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = jax.grad(lambda q: px.solve_lcp(M, q, upper=1).x.sum())(q)
    np.testing.assert_allclose(found, expected)


@pytest.fixture
def as_accelerator(monkeypatch):
    def use(dense):
        monkeypatch.setattr(Platform, "of_jax", lambda *_, **__: Platform(dense, accelerator=True))

    jax.clear_caches()
    yield use
    jax.clear_caches()


@pytest.mark.parametrize(
    ("M", "q", "upper"),
    [
        ((2**17, 32, 32), (2**17, 32), None),
        ((2**17, 32, 32), (2**17, 32), 1),
        ((4, 4), (2**23, 4), None),
    ],
)
def test_an_accelerators_memory_is_bounded(M, q, upper, as_accelerator):
    as_accelerator(XlaDense)
    solve = jax.jit(lambda M, q: px.solve_lcp(M, q, upper=upper))
    compiled = solve.lower(*(jax.ShapeDtypeStruct(shape, float) for shape in (M, q))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes <= 4 * 2**30


def test_a_hard_problem_does_not_hold_up_its_batch(as_accelerator, monkeypatch):
    counts, exchanged = [], Tableau.exchanged

    def count(batch):
        jax.debug.callback(lambda _: counts.append(len(batch)), batch[:1])

    @record
    class Counting(XlaDense):
        def factor(self, d, keep, live):
            count(live)
            return super().factor(d, keep, live)

    def counted(self, *arguments):
        count(arguments[-1])
        return exchanged(self, *arguments)

    def work(M, q):
        counts.clear()
        found = jax.block_until_ready(px.solve_lcp(jnp.array(M), q))
        jax.effects_barrier()
        return found, sum(counts)

    as_accelerator(Counting)
    monkeypatch.setattr(Tableau, "exchanged", counted)
    M, q = (a.copy() for a in family("monotone", 32, 1024))
    found, easy = work(M, q)
    assert_solved(M, q, found)
    # Feasible, but with no solution in its last rows, so that every stage is tried.
    M[5, -2:], M[5, :, -2:], q[5, -2:] = 0, 0, [-1, 1]
    M[5, -2:, -2:] = [[0, 1], [0, 1]]
    found, hard = work(M, q)
    assert found.iterations[5] > 100 and 1024 <= easy < hard <= 5 * easy


def test_many_leftovers_run_as_one_group(as_accelerator, monkeypatch):
    from perpax._auto import auto

    widths, attempt, n = [], auto._attempt, 64

    def counted(problem, *rest):
        jax.debug.callback(lambda: widths.append(len(problem.q)))
        return attempt(problem, *rest)

    as_accelerator(XlaDense)
    monkeypatch.setattr(auto, "_attempt", counted)
    height = np.linspace(0.5, 1, 512)[:, None] - 8 * (np.linspace(0, 1, n) - 0.5) ** 2
    q = jnp.array(-np.diff(height, 2, prepend=0, append=0))
    found = px.solve_lcp(px.Tridiagonal(-np.ones(n - 1), np.full(n, 2.0), -np.ones(n - 1)), q)
    assert found.success.all()
    jax.effects_barrier()
    assert widths == [512]


def test_bands_need_no_pivots(monkeypatch):
    """cuSPARSE's batched routine takes none, so a zero on the diagonal gives it NaN."""

    def without_pivots(below, middle, above, b):
        def down(last, row):
            pivot = row[1] - row[0] * last[0]
            return ((row[2] / pivot, (row[3] - row[0] * last[1]) / pivot),) * 2

        zero = 0 * b[:, 0]
        rows = jax.lax.scan(down, (zero, zero), (below.T, middle.T, above.T, b.T))[1]
        return jax.lax.scan(lambda x, row: (row[1] - row[0] * x,) * 2, zero, rows, reverse=True)[
            1
        ].T

    monkeypatch.setattr("perpax._linalg.tridiagonal._batched_gtsv", without_pivots)
    n, rng = 14, np.random.default_rng(0)
    link, q = rng.uniform(0.5, 2, n - 1), rng.standard_normal((3, n))
    M = np.diag(link, 1) - np.diag(link, -1)

    def solve(q):
        return px.solve_lcp(px.Tridiagonal(-link, np.zeros(n), link), q, lower=-np.inf).x

    np.testing.assert_allclose(jax.jit(solve)(q), -np.linalg.solve(M, q.T).T, atol=1e-6)
    slope = jax.grad(lambda q: solve(q).sum())(q[0])
    np.testing.assert_allclose(slope, -np.linalg.solve(M.T, np.ones(n)), atol=1e-6)
