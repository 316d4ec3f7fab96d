"""What a numerical study needs: comparisons, hard matrices, paths and checks of a method."""

import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import perpax as px
from experiments import study
from perpax._cli import main
from perpax.methods import Iterate
from tests.conftest import ROOT
from tests.helpers import family, lcp_error

KEYS = jax.random.split(jax.random.key(0), 5)


def test_methods_and_sizes_equal_a_loop(tmp_path):
    methods = [px.WideNeighborhood(theta=0.1), study.SquareRoot()]
    result = study.run(methods, sizes=(4, 6), count=5, folder=tmp_path)
    assert list(result.labels["method"]) == ["WideNeighborhood(theta=0.1)", "SquareRoot"]
    for i, j in np.ndindex(2, 2):
        M, q = jax.device_get(px.problems.hard(KEYS[3], (4, 6)[j], 1e2))
        alone = px.solve_lcp(M, q, method=methods[i], **study.FAIR)
        assert result.values.iterations[3, i, j, 1] == alone.iterations
    table = result.to_pandas()
    assert len(table) == 80 and set(table["method"]) == set(result.labels["method"])
    latex = (tmp_path / "study.tex").read_text()
    assert "SquareRoot" in latex and ".000" not in latex
    summary = result.summary()
    assert np.isnan(summary.seconds).all() and len(tuple(summary)) == 4
    assert (np.diff(summary.median[0], axis=-1) >= 0).all() and np.ptp(summary.median[0, 1]) > 5
    ax = px.plot.lines(result, "kappa", fixed={"method": "SquareRoot"})
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), summary.median[1, 1])


def labelled(problem, f, n, a):
    return {"value": f(problem * a) + jnp.ones(n).sum()}


GRID = {"f": {"=square": jnp.square, "minus": jnp.negative}, "n": [1, 3], "a": [1.0, 2]}


def test_labels_reach_files_and_checkpoints(tmp_path):
    """The stored folder is one that a release wrote."""
    folder = shutil.copytree(ROOT / "tests/stored/sweep-2", tmp_path / "chunks")
    assert json.loads((folder / "sweep.json").read_text())["format"] == 2
    result = px.sweep(labelled, np.arange(3.0), GRID, static=("n",), checkpoint=folder)
    assert result.resumed == 24
    assert result.values["value"][2].tolist() == [[[5, 17], [7, 19]], [[-1, -3], [1, -1]]]
    result.to_csv(tmp_path / "a.csv")
    assert ",'=square," in (tmp_path / "a.csv").read_text()  # text, for a spreadsheet
    with pytest.raises(ValueError, match="another sweep"):
        px.sweep(labelled, np.arange(3.0), GRID | {"n": [1, 4]}, static=("n",), checkpoint=folder)


def test_an_axis_may_be_the_values_of_a_dict():
    result = px.sweep(lambda problem, f: f(problem), np.array([3.0]), {"f": GRID["f"].values()})
    assert result.values.tolist() == [[9, -3]]


def test_a_list_of_matrices_is_a_list_of_problems():
    result = px.sweep(lambda M, a: a * jnp.trace(M), [np.eye(3), 2 * np.eye(3)], {"a": [1]})
    assert result.values.tolist() == [[3], [6]]


def test_a_changed_run_is_noticed(tmp_path):
    px.sweep(lambda p, a: p * a, np.arange(1.0, 4), {"a": [2]}, checkpoint=tmp_path)
    with pytest.warns(UserWarning, match="now gives another"):
        px.sweep(lambda p, a: p + a, np.arange(1.0, 4), {"a": [2]}, checkpoint=tmp_path)


def widest_batch(seen):
    """The identity, which notes how many calls are worked on at once."""

    def note(p):
        seen.append(p.size)
        return p

    return lambda p: jax.pure_callback(
        note, jax.ShapeDtypeStruct((), p.dtype), p, vmap_method="broadcast_all"
    )


def test_a_resumed_sweep_takes_a_smaller_chunk_size(tmp_path):
    seen, problems = [], np.arange(32.0)

    def run(p, a):
        return widest_batch(seen)(p * a)

    px.sweep(run, problems, {"a": [2]}, checkpoint=tmp_path, chunk_size=16)
    (tmp_path / "chunk-000001.npz").unlink()
    seen.clear()
    result = px.sweep(run, problems, {"a": [2]}, checkpoint=tmp_path, chunk_size=4)
    assert max(seen) <= 4 and result.resumed == 16 and (result.values[:, 0] == 2 * problems).all()


def test_jit_hides_no_arrays_from_the_chunk_size():
    def widest(wrap):
        seen = []
        run = wrap(lambda p, a: widest_batch(seen)(jnp.cos(p * a + jnp.arange(1e6)).sum()))
        px.sweep(run, np.arange(64.0), {"a": [1]})
        return max(seen)

    assert widest(jax.jit) == widest(lambda f: f) < 64


def test_large_integers_do_not_wrap():
    with jax.enable_x64(False):
        result = px.sweep(lambda p, a: p + a, np.array([2**40, 1]), {"a": [1]})
    assert result.values.tolist() == [[2**40 + 1], [2]]


def test_the_command_compares_methods_and_sizes(tmp_path, capsys):
    words = "sweep --method FullNewton,WideNeighborhood -n 3,4 --count 4 --theta 0.2 --stop error"
    for _ in range(2):
        assert (
            main([*words.split(), "--out", str(tmp_path), "--checkpoint", str(tmp_path / "c")]) == 0
        )
    assert len((tmp_path / "sweep.csv").read_text().splitlines()) == 17
    assert "resumed" in "".join(capsys.readouterr()).lower()


@pytest.mark.parametrize("method", study.METHODS, ids=lambda method: type(method).__name__)
def test_one_stop_rule_for_all(method):
    M, q = family("random_sufficient", 6, 5)
    found = px.solve_lcp(M, q, method=method, stop="error", tol=1e-7)
    assert found.success.all() and lcp_error(M, q, found.x).max() <= 1e-7
    px.check_method(method)


def test_a_method_that_mixes_problems_is_caught():
    class Mixing(study.SquareRoot):
        def step(self, problem, point):
            mu = (point.x * point.s).mean()
            dx, ds = px.methods.Newton(problem, point.x, point.s)(
                problem.value(point.x) - point.s, 0.5 * mu - point.x * point.s
            )
            return Iterate(point.x + 0.1 * dx, point.s + 0.1 * ds)

    with pytest.raises(ValueError, match="mixes the problems"):
        px.check_method(Mixing())


@pytest.mark.parametrize("scalable", [True, False])
@pytest.mark.parametrize("kappa", [1, 1e2, 1e4, 1e6])
def test_the_handicap_is_the_one_asked_for(kappa, scalable):
    for n in (6, 20):
        M, _ = px.problems.with_handicap(KEYS[0], n, kappa, scalable=scalable)
        assert px.matrices.handicap(M).lower_bound == pytest.approx(kappa, rel=1e-3)


def test_iterates_end_at_the_solution():
    M, q = np.array([[2.0, 1], [1, 2]]), np.array([-4.0, 1])
    found = px.solve_lcp(M, q, method=px.WideNeighborhood(), trace="iterates")
    x, s = (a[: found.iterations] for a in found.iterates)
    np.testing.assert_allclose((x * s).sum(axis=1), found.trace.gap[: found.iterations])
    np.testing.assert_allclose(x[-1], [2, 0], atol=1e-7)
    drawn = [line.get_xydata() for line in px.plot.path(found, M, q).lines]
    assert any(np.array_equal(points, x) for points in drawn)


def test_a_folder_from_before_factorizations_resumes(tmp_path):
    """Release 0.2.0 wrote the stored folder. Its second chunk is missing."""

    def run(q, theta):
        return px.solve_lcp(jnp.eye(2), q, method=px.KernelWeighted(theta=theta))

    folder = shutil.copytree(ROOT / "tests/stored/sweep-of-solutions", tmp_path / "chunks")
    before, q = json.loads((folder / "sweep.json").read_text()), np.arange(-4.0, 4).reshape(4, 2)
    for resumed in (4, 8):
        result = px.sweep(run, q, {"theta": [0.3, 0.6]}, checkpoint=folder)
        assert result.resumed == resumed and (result.values.factorizations[:2] == -1).all()
        np.testing.assert_allclose(result.values.x[:, 0], np.maximum(-q, 0), atol=2e-3)
    assert json.loads((folder / "sweep.json").read_text()) == before
