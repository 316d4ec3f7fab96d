"""Each application and learning experiment, at a small size."""

import csv

import numpy as np
import pytest

import perpax as px
from experiments import build_data, datasets
from experiments.applications import (
    american_put,
    box_stack,
    fisher_market,
    game,
    obstacle,
    tax,
    thrown_box,
    tntp,
    traffic,
)
from experiments.benchmarks.mcp_models import PROBLEMS
from experiments.learning import braess, cournot, parameters, step_size, tolls
from perpax.io import ReadError

pytestmark = pytest.mark.slow

NET = """<NUMBER OF NODES> 4
<NUMBER OF LINKS> 5
<FIRST THRU NODE> {}
<END OF METADATA>
~ from to capacity length time b power ;
1 4 1 1 1 1 1 ;
4 2 1 1 1 0 1 ;
1 2 1 1 3 1 1 ;
1 3 1 1 0.1 0 1 ;
3 2 1 1 0.1 0 1 ;
"""
TRIPS = "<NUMBER OF ZONES> 3\n<TOTAL OD FLOW> 5\nOrigin 1\n 1 : 0; 2 : 5.0;\n"


@pytest.mark.parametrize(
    ("module", "size", "bound"),
    [
        (american_put, {"n": 201}, 5e-3),
        (obstacle, {"side": 40}, 5e-3),
        (fisher_market, {"buyers": 3, "goods": 4}, 1e-6),
        (box_stack, {"scenes": 6, "steps": 20}, 1e-8),
        (thrown_box, {"rounds": 60, "directions": 5}, 1e-3),
        (game, {"sizes": (5, 20), "games": 50}, 1e-9),
        (tax, {"count": 3}, 1e-6),
        (cournot, {"markets": 16}, 0.01),
        (parameters, {"count": 40, "rounds": 50}, 1.1),
        (step_size, {"count": 40, "rounds": 60}, 0.2),
    ],
    ids=lambda value: getattr(value, "__name__", "").rpartition(".")[2],
)
def test_against_an_independent_answer(module, size, bound, tmp_path):
    assert module.run(**size, folder=tmp_path) < bound
    assert len(list(tmp_path.glob("*.png"))) == 1


def test_tolls_reach_the_system_optimum(tmp_path):
    assert braess.run(folder=tmp_path) == pytest.approx(498, abs=1e-6)


@pytest.mark.parametrize(("first_through", "flow"), [(1, [0, 0, 0, 5, 5]), (4, [4, 4, 1, 0, 0])])
def test_traffic(first_through, flow, tmp_path):
    (tmp_path / "net").write_text(NET.format(first_through))
    (tmp_path / "trips").write_text(TRIPS)
    found, gap = traffic.run(tmp_path / "net", tmp_path / "trips", tmp_path)
    np.testing.assert_allclose(found, flow, atol=1e-7)
    assert abs(gap) < 1e-9


@pytest.mark.parametrize(
    ("net", "trips", "cause"),
    [
        (NET[:-20], TRIPS, "4 links but declares 5"),
        (NET.replace("4 2", "9 2"), TRIPS, "line 7: 9 is not a node"),
        (NET.replace("0.1", "0,1"), TRIPS, "line 9: expected 7 numbers"),
        (NET, TRIPS.replace("5.0", "4"), "truncated"),
        (TRIPS, TRIPS, "NUMBER OF NODES"),
    ],
)
def test_bad_tntp_files(net, trips, cause, tmp_path):
    (tmp_path / "net").write_text(net.format(1))
    (tmp_path / "trips").write_text(trips)
    with pytest.raises(ReadError, match=cause):
        tntp.read(tmp_path / "net", tmp_path / "trips")


def test_published_flows_must_match_the_links(tmp_path):
    (tmp_path / "net").write_text(NET.format(1))
    (tmp_path / "trips").write_text(TRIPS)
    net, path = tntp.read(tmp_path / "net", tmp_path / "trips"), tmp_path / "flows"
    lines = ["1 4 0.5", "4 2 1", "1 2 2", "1 3 3", "3 2 4"]

    def read(lines):
        path.write_text("\n".join(["From To Volume", *lines]))
        return tntp.read_flows(path, net)

    assert read(lines).tolist() == [0.5, 1, 2, 3, 4]
    with pytest.raises(ReadError, match="lists 4 links, but the network has 5"):
        read(lines[:-1])
    with pytest.raises(ReadError, match="in their order"):
        read(lines[::-1])


def test_tolls_on_a_small_network(tmp_path):
    (tmp_path / "net").write_text(NET.format(4))
    (tmp_path / "trips").write_text(TRIPS)
    assert 0.9 < tolls.run(tmp_path / "net", tmp_path / "trips", folder=tmp_path) <= 1 + 1e-6


def test_the_data_folder_is_built_from_the_originals(data, tmp_path):
    contact = data / "contact" / "Rover1040.npz"
    build_data.build([data / "siconos-dat", data / "maros"], tmp_path, {"AUG3D": "554.06773"})
    built = list(tmp_path.glob("*lcp/*.npz"))
    assert len(built) == len(list(data.glob("siconos-dat/*.dat")))
    with open(data / "siconos-dat" / "index.csv") as index:
        same_as = {row["file"]: row["npz"] for row in csv.DictReader(index)}
    for path in built:
        ours, theirs = np.load(path), np.load(data / same_as[f"{path.stem}.dat"])
        assert all(np.array_equal(ours[name], theirs[name]) for name in ours), path.name
    assert (tmp_path / "maros" / "AUG3D.mat").exists()
    (qp,) = map(datasets.QP.load, datasets.qp_files(tmp_path, large=True))
    assert qp.is_optimal(px.solve_avi(**qp.arguments()).x)
    ours = dict(build_data.converted(contact))["lcp/Rover1040_coulomb"]
    assert px.solve_lcp(**ours).success and ours["M"].shape == (30, 30)


def test_an_lp_is_built_from_its_mps_file(tmp_path):
    rows = "ROWS\n N COST\n L TOP\n E SUM\n"
    columns = "COLUMNS\n X COST -1 TOP 2\n X SUM 1\n Y COST 1 SUM 1\n"
    sides = "RHS\n R TOP 3 SUM 4\nBOUNDS\n UP B Y 9\nENDATA\n"
    (tmp_path / "tiny.mps").write_text(f"NAME tiny\n{rows}{columns}{sides}")
    build_data.build([tmp_path], tmp_path / "out", {"tiny": "1"})
    (qp,) = map(datasets.QP.load, datasets.qp_files(tmp_path / "out", large=False))
    x = px.solve_avi(**qp.arguments()).x
    assert qp.is_optimal(x) and x == pytest.approx([1.5, 2.5])


def test_a_planar_friction_file_gives_the_published_lcps(data):
    name = "FrictionContactProblem00031"
    built = dict(build_data.converted(data / "friction" / f"{name}.dat"))
    assert built.keys() == {f"lcp/{name}_normal", f"lcp/{name}_coulomb"}
    for path, arrays in built.items():
        np.testing.assert_allclose(arrays["M"], np.load(data / f"{path}.npz")["M"], rtol=1e-12)


@pytest.mark.parametrize("name", [k for k, p in PROBLEMS.items() if p["solution"] is not None])
def test_a_transcribed_model_has_its_known_solution(name):
    model = PROBLEMS[name]
    x, lower, upper = model["solution"], model["lower"], model["upper"]
    assert abs(np.clip(model["F"](x), x - upper, x - lower)).max() < 1e-6
