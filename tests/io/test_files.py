"""Files as other programs write them: none may be misread, and writing loses nothing."""

import contextlib
import gzip
import io
import json
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

import perpax as px
from perpax._cli import main
from tests.conftest import ROOT

FILES = ROOT / "tests/files"
CASES = json.loads((FILES / "expected.json").read_text())


def assert_reads(expected, *paths):
    found = px.io.read(*paths)
    assert found.keys() == expected.keys()
    for name, a in found.items():
        dense = a.toarray() if sp.issparse(a) else a
        np.testing.assert_allclose(dense, np.array(expected[name], float), rtol=1e-12)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["files"][0])
def test_sample(case, capsys):
    paths, right = [FILES / name for name in case["files"]], case["right"]
    if "say that" in right:
        main(["solve", *map(str, paths)])
        assert ("weights w" if "weights" in right else "upper from u") in capsys.readouterr().out
    elif right == "refuse clearly":
        with pytest.raises(px.io.ReadError):
            px.io.read(*paths)
    elif "QP" in right:
        assert px.io.read(*paths)["M"].shape[0] > 1
    else:
        with contextlib.suppress(*[px.io.ReadError] * ("refuse" in right)):
            assert_reads(case["expected"], *paths)


def _frame(M, q):
    return pd.DataFrame(M, columns=[f"x{i + 1}" for i in range(len(q))]).assign(q=q)


def _both(M, q):
    return np.c_[M, q]


def _matlab(a):
    return "[" + ";\n ".join(" ".join(map(repr, row)) for row in a.tolist()) + "]"


WRITERS = {
    "savetxt.txt": lambda f, M, q: np.savetxt(f, _both(M, q)),
    "savetxt.csv.gz": lambda f, M, q: np.savetxt(f, _both(M, q), delimiter=","),
    "header.csv": lambda f, M, q: np.savetxt(
        f, np.c_[q, M], delimiter=",", header=",".join(["q", *_frame(M, q).columns[:-1]])
    ),
    "savez.npz": lambda f, M, q: np.savez(f, M=M, q=q),
    "save.npy": lambda f, M, q: np.save(f, _both(M, q)),
    "savemat.mat": lambda f, M, q: scipy.io.savemat(f, {"M": sp.csc_array(M), "q": q, "lb": []}),
    "mmwrite.mtx": lambda f, M, q: scipy.io.mmwrite(f, sp.coo_array(_both(M, q))),
    "numbered.csv": lambda f, M, q: pd.DataFrame(_both(M, q)).to_csv(f),
    "named.csv": lambda f, M, q: _frame(M, q).to_csv(f, index=False),
    "european.csv": lambda f, M, q: _frame(M, q).to_csv(f, sep=";", decimal=",", encoding="utf-16"),
    "frame.xlsx": lambda f, M, q: _frame(M, q).to_excel(f),
    "python.txt": lambda f, M, q: f.write_text(f"M = np.array({M.tolist()})\nq = {q.tolist()}"),
    "lists.py": lambda f, M, q: f.write_text(f"M = {M.tolist()}\nq = {list(q)}\n"),
    "echoed.m": lambda f, M, q: f.write_text(f"n = {len(q)}\nM = {_matlab(M)}\nq = {q.tolist()}'"),
    "matlab.m": lambda f, M, q: f.write_text(f"M = {_matlab(M)};\nq = {_matlab(q[:, None])};"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_random_problems_come_back(name, tmp_path):
    rng = np.random.default_rng(0)
    for n in (2, 3, 4, 7, 30):
        for size in (1e-9, 1, 1e7):
            M, q = size * rng.standard_normal((n, n)), size * rng.standard_normal(n)
            WRITERS[name](tmp_path / name, M, q)
            assert_reads({"M": M, "q": q}, tmp_path / name)


@pytest.mark.parametrize(
    "text",
    [
        "M = [[2, 1], [0, 3]]\nq = [1, -1]\nlb = None",
        "M = [2 1\n0 3]\n\nq = [1\n-1]",
        "clear all\nclose all\nclc; M = ...\n [2 1; ... % first\n 0 3];\nq = [1 -1]';",
        "M = [2 1; 0 3];\n%{\nub = [1 1];\n%}\nq = [1 -1];",
        "M = np.array(\n[\n[2, 1],\n[0, 3],\n],\ndtype=float,\n)\nq = np.array([1, -1], float)",
        "M = Array([[2, 0], [1, 3]], dtype=float32, weak_type=True).T\nq = torch.tensor([1, -1])",
    ],
)
def test_pasted_code(text, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    assert_reads({"M": [[2, 1], [0, 3]], "q": [1, -1]}, tmp_path / "a.txt")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("M = inv([2 1; 0 3]);\nq = [1 -1];", "line 1: calls inv"),
        ("M = np.transpose([[2, 1], [0, 3]])\nq = [1, -1]", "line 1: calls np.transpose"),
        ("%{\n\n%}\nM = [2 1; 0 3];\nq = ones([2, 1]);", "line 5: calls ones"),
        ("M = [2 1; 0 3];\nq = -[1 -1];", "line 2: 'q = -"),
        ("from cvxopt import matrix\nM = matrix([[2, 0], [1, 3]])\nq = [1, -1]", "list columns"),
        ("M = [[2, 0] [1, 3]]\nq = [1, -1]", "rows or columns"),
        ("x1,x2,-q\n2,1,-1\n0,3,1", "line 1: has a column -q"),
    ],
)
def test_numbers_that_stand_for_others_are_refused(text, cause, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(px.io.ReadError, match=cause):
        px.io.read(tmp_path / "a.txt")


def fuzz(folder, count, seed=0):
    rng = np.random.default_rng(seed)
    texts = [
        p for p in sorted(FILES.iterdir()) if b"\0" not in p.read_bytes() and p.suffix != ".json"
    ]
    pieces = [*',;\t\n \r"#%[]()=-+./*eqM01', "1e999", "nan", "9" * 30, "...", "\0", "é", "lb"]
    for _ in range(count):
        source = texts[rng.integers(len(texts))]
        text = source.read_text(encoding="utf-8", errors="replace")
        for _ in range(rng.integers(1, 6)):
            at, piece = rng.integers(len(text) + 1), pieces[rng.integers(len(pieces))]
            text = text[:at] + piece * rng.integers(3) + text[at + rng.choice([0, 0, 1, 3, 30]) :]
        (path := folder / f"changed{source.suffix}").write_text(text, encoding="utf-8")
        with contextlib.suppress(px.io.ReadError), warnings.catch_warnings(action="ignore"):
            found = px.io.read(path)
            assert found["M"].shape[-2:] == 2 * found["q"].shape[-1:]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\n\n", "\n \n"])
def test_a_long_column(end, tmp_path):
    n, matrix, column = 9000, tmp_path / "M.mtx", tmp_path / "q.csv"
    matrix.write_text(f"%%MatrixMarket matrix coordinate real general\n{n} {n} 1\n1 1 1\n")
    q = np.random.default_rng(0).integers(-99, 99, n) / 4
    lines = ["q", *map(str, q)]
    column.write_text(end.join(lines) + end * 3000, newline="")
    np.testing.assert_array_equal(px.io.read(matrix, column)["q"], q)
    lines[7000] = "1..5"
    column.write_text(end.join(lines), newline="")
    line = 7000 * max(end.count("\n"), 1) + 1
    with pytest.raises(px.io.ReadError, match=f"line {line}: column 1 is '1..5'"):
        px.io.read(matrix, column)


def test_damaged_text_gives_a_problem_or_a_read_error(tmp_path):
    fuzz(tmp_path, 3000)


def solved_by_the_command(path, capsys):
    assert main(["solve", str(path), "--json"]) == 0
    return json.loads(capsys.readouterr().out)["x"]


def test_constraints_and_qps_are_solved_as_such(tmp_path, capsys):
    np.savez(tmp_path / "a.npz", M=np.eye(2), q=[-1.0, -1], A=[[1.0, 1]], b=[1.0])
    np.testing.assert_allclose(solved_by_the_command(tmp_path / "a.npz", capsys), [0.5, 0.5])
    rows = {"A": sp.csc_array([[1.0, 1], [1, 0], [0, 1]]), "l": [-1, -1e20, 0], "u": [-1, 1e20, 5]}
    qp = {"P": sp.eye_array(2).tocsc(), "q": [0.0, 0], "r": 1.0, "m": 3, "n": 2}
    scipy.io.savemat(tmp_path / "a.mat", qp | rows, oned_as="column")
    np.testing.assert_allclose(
        solved_by_the_command(tmp_path / "a.mat", capsys), [-1, 0], atol=1e-9
    )


def test_what_is_skipped_is_named(tmp_path, capsys):
    np.savez(path := tmp_path / "a.npz", M=np.eye(2), q=[-1.0, -1], c=[0.0, 0], u=[0.5, 0.5])
    with pytest.warns(UserWarning, match="c, u"):
        px.io.read(path)
    main(["solve", str(path)])
    assert "skipped c, u" in "".join(capsys.readouterr())


def test_standard_input(monkeypatch, capsys):
    text = gzip.compress(b"1/2 0 -1\n0 1 1\n")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text)))
    assert solved_by_the_command("-", capsys) == [2, 0]


@pytest.mark.parametrize(
    ("name", "text", "kind"),
    [
        ("a.mps", "NAME A\nROWS\n N COST\n", "MPS"),
        ("a.nl", "g3 1 1 0\n", "AMPL"),
        ("a.nfg", "NFG 1 R", "Gambit"),
    ],
)
def test_other_formats_are_named(name, text, kind, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(px.io.ReadError, match=kind):
        px.io.read(tmp_path / name)


def test_writing_loses_nothing(tmp_path):
    problem, answer = tmp_path / "p.csv", tmp_path / "a.json"
    problem.write_text("1,-2\n")
    assert main(["solve", str(problem), "--out", f"{tmp_path}/absent/../p.csv"]) == 2
    assert problem.read_text() == "1,-2\n"
    answer.touch(0o600)
    assert main(["solve", str(problem), "--out", str(answer)]) == 0
    np.savez(tmp_path / "bad.npz", M=[[np.nan]], q=[1.0])
    assert main(["solve", str(tmp_path / "bad.npz"), "--out", str(answer)]) == 2
    assert px.io.read_solution(answer).x == [2] and answer.stat().st_mode & 0o777 == 0o600


def test_a_table_past_the_limit_is_refused_by_its_first_rows(tmp_path):
    (tmp_path / "a.csv").write_text(("1," * 17_000 + "1\n") * 3)
    with pytest.raises(px.io.ReadError, match="the limit"):
        px.io.read(tmp_path / "a.csv")


@pytest.mark.parametrize("suffix", [".npz", ".json"])
def test_format_2_opens(suffix):
    found = px.io.read_solution(ROOT / f"tests/stored/solution-2{suffix}")
    assert found.success and found.iterates.x["output"].shape == (12, 2)
    np.testing.assert_allclose([found.x["price"], *found.x["output"]], [3, 1, 0], atol=1e-8)


def test_infinity_in_the_first_column(tmp_path):
    (tmp_path / "a.csv").write_text("upper,x1,x2,q\ninf,2,1,-1\n3,1,2,1\n")
    assert px.io.read(tmp_path / "a.csv")["upper"].tolist() == [np.inf, 3]
