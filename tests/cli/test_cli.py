import csv
import json

import numpy as np
import pytest
import scipy.io

import perpax as px
from perpax._cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    M, q = px.problems.lcp01()
    np.savez("good.npz", M=M, q=q)
    np.savez("infeasible.npz", M=[[0]], q=[-1])
    np.savez("nan.npz", M=[[np.nan]], q=[-1])
    np.savez("box.npz", M=M, q=q, lb=0, ub=1)
    (tmp_path / "ragged.csv").write_text("1,2,3\n4,5\n6,7,8\n")

    def run(command):
        try:
            code = main(command.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


def test_solve(run):
    code, out, _ = run("solve good.npz --out x.csv")
    assert code == 0 and out.startswith("SOLVED") and "2.5" in out
    with open("x.csv") as file:
        assert [float(row["x"]) for row in csv.DictReader(file)] == pytest.approx(
            [2.5, 0.5, 0, 2.5]
        )
    code, out, _ = run("solve good.npz --json --method wide-neighborhood --rho 0.7 --tol 1e-3")
    expected = px.solve_lcp(*px.problems.lcp01(), method=px.WideNeighborhood(rho=0.7), tol=1e-3)
    assert code == 0 and json.loads(out)["x"] == expected.x.tolist()


def test_unsolved_is_exit_1(run):
    code, out, _ = run("solve infeasible.npz --json")
    assert code == 1 and (json.loads(out)["status"], json.loads(out)["certificate"]) == (
        "INFEASIBLE",
        [1],
    )
    assert run("solve good.npz --max-iter 0")[0] == 1


@pytest.mark.parametrize(
    ("command", "text"),
    [
        ("solve missing.npz", "missing.npz: No such file"),
        ("solve .", "directory"),
        ("solve ragged.csv", "ragged.csv, line 2"),
        ("solve nan.npz", "M holds NaN"),
        ("solve good.npz --out good.npz", "overwrite"),
        ("solve good.npz --out x.txt", "must end in"),
        ("solve good.npz --out no/x.npz", "no folder"),
        ("solve good.npz --theta 0.1", "Auto has no --theta"),
        ("solve good.npz --method FullNewton --theta 2", "0 < theta < 1"),
        ("solve box.npz --method FullNewton", "cannot take bounds"),
        ("solve good.npz --tol -1", "tol must be positive"),
        ("inspect nan.npz", "NaN"),
        ("sweep --theta 0.1:0.9:3", "theta <= 1/2"),
        ("sweep --theta 1:2", "not a number"),
        ("sweep --method Auto", "no parameters"),
        ("demo --count 0", "positive"),
        (f"sweep --seed {2**70}", "64 bits"),
    ],
)
def test_bad_input_is_exit_2(run, command, text):
    code, _, err = run(command)
    assert code == 2 and text in err and "Traceback" not in err


def test_inspect(run):
    def report(name):
        code, out, _ = run(f"inspect {name}")
        assert code == 0
        return {key: value.strip() for key, value in (line.split(":") for line in out.splitlines())}

    assert (
        report("good.npz").items() >= {"monotone": "yes", "symmetric": "no", "kappa": "0"}.items()
    )
    assert report("box.npz")["methods"] == "Auto, Mehrotra, CompositeNewton"
    np.savez("p.npz", M=[[1, 0], [-4, 1]], q=[1, 1])
    assert (
        report("p.npz").items() >= {"monotone": "no", "sufficient": "yes", "kappa": "0.75"}.items()
    )
    np.savez("large.npz", M=px.problems.csizmadia(20)[0], q=np.ones(20))
    assert (
        "unknown" in report("large.npz")["sufficient"]
        and "at least" in report("large.npz")["kappa"]
    )
    M, q = px.problems.obstacle(30, 5)
    for sign, answer in ((1, "yes"), (-1, "no")):
        scipy.io.savemat("sparse.mat", {"M": sign * M, "q": q})
        assert report("sparse.mat")["monotone"] == answer


def test_sweep(run, tmp_path):
    code, out, _ = run(
        "sweep --count 5 -n 4 --theta 0.1,0.2 --gamma 0.3:0.9:3 --rho 0.9 --checkpoint saved"
    )
    assert code == 0 and out.count("100.0%") == 6
    assert len((tmp_path / "results" / "sweep.csv").read_text().splitlines()) == 31
    assert (tmp_path / "results" / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_demo_and_info(run):
    code, out, _ = run("demo --count 50")
    assert code == 0 and "50 SOLVED" in out
    assert "active path" in run("info")[1]


@pytest.mark.slow
def test_check_tells_right_from_wrong(capsys, monkeypatch):
    monkeypatch.setattr("perpax._cli.check._ALLOWED", {"float64": 1e-6, "float32": 1e-12})
    assert main(["check", "--count", "16"]) == 1
    rows = [line for line in capsys.readouterr().out.splitlines() if "float" in line]
    assert ["WRONG" in row for row in rows] == [False] * 5 + [True] * 5
