"""For each guard of the default method, problems on which it does worse without that guard.

Those of the error test are in test_accuracy.py.
"""

from functools import partial
from math import inf

import numpy as np
import pytest

import perpax as px
from experiments.datasets import QP
from perpax._auto import josephy, start
from perpax._auto.auto import FirstStage
from perpax._auto.certificates import proof
from perpax._auto.interior import central_path, crossover, safeguards, stage
from perpax._auto.pivoting import block_steps, covering, first_basis, lemke, rays
from perpax._core import scaling
from perpax._core.data import Data
from perpax._linalg.dense import NumpyDense
from perpax._native import library
from tests.auto import trials as t
from tests.helpers import changed, needs_kernel

f32, ZERO = np.float32, (0, 0)


def first(trial, *arguments, **options):
    return partial(trial, *arguments, method=FirstStage(), **options)


def interior(trial, *arguments, **options):
    return partial(trial, *arguments, method=px.Mehrotra(), **options)


def undecided(trial):
    return np.sum(trial().status >= px.Status.MAX_ITER)


def refuted(trial):
    return np.sum(trial().status == px.Status.INFEASIBLE)


def work(trial):
    return np.sum(trial().factorizations)


def error(trial):
    return np.mean(trial().residual)


def at_the_maximum(trial):
    return np.sum(abs(trial().x) < 0.5)


def distance(trial):
    return np.max(abs(trial().x))


def solves(trial):
    """Those for the multipliers of a start are not among the factorizations."""
    counts, solve = [], NumpyDense.solve
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(NumpyDense, "solve", lambda *a: counts.append(a[3].sum()) or solve(*a))
        trial()
    return sum(counts)


def unchanged(a, *_):
    return a


fifth_power = partial(t.scalars, lambda x: x**5, lambda x: 5 * x**4, count=10)
wells = partial(t.scalars, lambda x: x**3 - x + 0.1, lambda x: 3 * x**2 - 1, count=20, lower=-inf)
waves = partial(px.solve_vi, np.cos, np.zeros(1), jac=lambda x: -np.sin(x)[None], lower=-inf)
steep = partial(t.scalars, lambda x: np.exp(x) - 1e9, np.exp, count=20, spread=1)
large = partial(t.scalars, lambda x: 1e9 * (x - 1 / 3) + x**3, lambda x: 1e9 + 3 * x**2, count=20)

# Where the guard is, its name, what turns it off, what then grows, and on which problems.
GUARDS = [
    (covering, "_SINGLE_EXPONENT", 1, work, first(t.qps, dtype=f32)),
    (covering, "_BASIS_ROUNDINGS", 0, work, first(t.qps, n=30, dtype=f32)),
    (covering, "_short_of_far_end", unchanged, undecided, first(t.boxes, "lp")),
    (covering.Covering, "_tie_breaker", lambda _, __, rise, *___: 0 * rise, work, first(t.qps)),
    (lemke, "_LEAST_PIVOT", ZERO, undecided, first(t.qps, empty=True)),
    (lemke, "_ROUNDS", 1, undecided, first(t.qps, rank=0, dtype=f32, spread=2)),
    (lemke, "_PIVOTING_MARGIN", (1, 1), error, first(t.qps, n=30, dtype=f32)),
    (lemke, "is_game", lambda _: False, undecided, first(t.games)),
    (rays, "_LEAST_COST", ZERO, undecided, first(t.integers, spread=4, count=4000)),
    (rays, "_RAY_NOISE", ZERO, undecided, first(t.qps, empty=True)),
    (first_basis, "_DIAGONAL_SHARE", (1e-300, 0), undecided, first(t.qps)),
    (first_basis, "_EQUATION_SHARE", ZERO, undecided, first(t.qps)),
    (first_basis, "_ZERO_COLUMN", ZERO, undecided, first(t.qps, dtype=f32)),
    (first_basis, "_equations_first", unchanged, undecided, first(t.qps, rank=0)),
    (proof, "_MOST_CORRECTIONS", 1, undecided, first(t.qps, empty=True)),
    (proof, "_PROOF_MARGIN", ZERO, refuted, first(t.qps, rank=0, dtype=f32, spread=2, count=1000)),
    (
        proof,
        "_rounding_of_sides",
        lambda *_: 0.0,
        refuted,
        partial(t.opposed_rows, 1e-17, 0.0, tol=1e-30),
    ),
    (block_steps, "_PROJECTED_STEPS", 0, work, first(t.lcps, "spd", n=320, count=6)),
    (block_steps, "_LEAST_DECREASE", inf, work, first(t.mostly_skew)),
    (block_steps, "_SINGULAR_GROWTH", inf, work, first(t.lcps, "lp", n=30, warm=1e-2)),
    (block_steps, "_CYCLE_GROWTH", inf, work, first(t.lcps, "singular", n=700, count=2)),
    (block_steps, "_MOST_DAMPING", inf, work, first(t.lcps, "lp", n=700, count=2)),
    (block_steps, "_LEAST_DAMPING", ZERO, work, first(t.qps, warm=1e-6)),
    (block_steps, "_BLOCK_MARGIN", 1, error, first(t.lcps, "singular", warm=1e-4, dtype=f32)),
    (start, "_STATIONARY_SHARE", inf, solves, first(t.simplices, x0=np.full(12, 1 / 12))),
    (start, "_MULTIPLIER_REGULARISATION", ZERO, work, first(t.qps, warm=True)),
    (central_path, "_REGULARISATION", ZERO, undecided, interior(t.qps, count=60)),
    (central_path, "_START_REGULARISATION", 0, undecided, interior(t.qps, count=60)),
    (central_path, "_LEAST_SCALE", 0, work, interior(t.simplices)),
    (central_path, "_rough_solution", lambda _, z: z, work, interior(t.qps, rank=0, spread=3)),
    (central_path, "_as_far_as_followed", unchanged, work, interior(t.general, count=40)),
    (
        central_path,
        "_below_the_weights",
        lambda _, term, __: term,
        undecided,
        partial(t.weighted_boxes, "singular"),
    ),
    (central_path, "_row_sizes", lambda _, value: 1 + 0 * value, work, fifth_power),
    (crossover, "_REGULARISATION", ZERO, work, interior(t.lcps, "lp")),
    (crossover, "_FAR_OFF", inf, work, interior(t.qps)),
    (crossover, "_AIM", (1, 1), error, interior(t.qps)),
    (crossover, "_small_rows_lag", lambda *_: False, work, interior(t.two_scales, "spd")),
    (scaling, "_FAR", (inf, inf), work, interior(t.lopsided, "monotone", powers=20, idle=True)),
    (stage, "_X0_RADIUS", 1e30, at_the_maximum, interior(wells)),
    (safeguards, "_REACH", inf, distance, interior(waves)),
    (safeguards, "_OVERSHOOT", -inf, work, steep),
    (safeguards, "_NOISE", 0, work, interior(t.flat_valleys, lower=-inf)),
    (
        josephy,
        "_heads_for_a_saddle",
        lambda tangent, _: ~tangent.live,
        at_the_maximum,
        partial(wells, n=1, spread=0),
    ),
    (josephy, "_ROUNDINGS", 0, work, large),
    (josephy, "_LEAST_INNER_TOL", ZERO, work, large),
]


def each(guards):
    names = [f"{place.__name__.split('.')[-1]}.{name}" for place, name, *_ in guards]
    return pytest.mark.parametrize(("place", "name", "off", "measure", "trial"), guards, ids=names)


@each(GUARDS)
def test_guard(place, name, off, measure, trial, monkeypatch):
    monkeypatch.setattr(library, "compiled", lambda: None)
    guarded = measure(trial)
    monkeypatch.setattr(place, name, off)
    assert measure(trial) > 1.05 * guarded


# Native code does not report the solves for the multipliers of a start.
@needs_kernel
@each([guard for guard in GUARDS if guard[3] is not solves])
def test_guard_with_native_code(place, name, off, measure, trial, monkeypatch):
    """A constant is changed for native code too. A function cannot be, so native code has to beat
    its twin without that function."""
    guarded = measure(trial)
    if callable(off) and place in (covering, covering.Covering, lemke, first_basis, proof):
        monkeypatch.setattr(library, "compiled", lambda: None)
    with changed(place, name, off):
        assert measure(trial) > 1.05 * guarded


def test_recentring(data, monkeypatch):
    """No random problem has been seen to jam without it. Rounding decides whether this one does, so
    the test takes the median of copies that differ by a little more than rounding."""
    given = QP.load(data / "qp" / "QETAMACR.npz").arguments()
    noise = np.random.default_rng(0).standard_normal((9, len(given["q"])))
    trial = partial(px.solve_avi, **given | {"q": given["q"] * (1 + 1e-9 * noise)})
    guarded = np.median(trial().factorizations)
    monkeypatch.setattr(central_path, "_recentred", unchanged)
    assert np.median(trial().factorizations) > 1.5 * guarded


def test_parallel_directions_span_no_plane(monkeypatch):
    u, down = np.random.default_rng(0).standard_normal((100, 3)), -np.eye(3)[None]
    linear = Data(NumpyDense(down), 0 * u).problem(len(u))
    curvature = partial(safeguards._least_curvature, linear, 0 * u, u, u / 3)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(curvature(), -1)
        monkeypatch.setattr(safeguards, "_PARALLEL", 0)
        assert curvature().min() < -1.1
