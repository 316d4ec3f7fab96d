"""One problem in the forms that other programs give it."""

import io
import json
import re
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

import perpax as px
from perpax._cli import main

M, Q, inf = [[2.0, 1], [0, 3]], [-4.0, -3], np.inf
TABLE = [["x1", "x2", "q"], [2, 1, -4], [0, 3, -3]]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def assert_reads(path, **more):
    np.testing.assert_equal(
        px.io.read(path), {k: np.array(v) for k, v in ({"M": M, "q": Q} | more).items()}
    )


@pytest.mark.parametrize(
    ("text", "more"),
    [
        (json.dumps({"M": M, "q": Q}), {}),
        (json.dumps({"lcp": {"M": M, "q": Q, "ub": [1, None]}}, indent=1), {"upper": [1, inf]}),
        (json.dumps({"name": "a", "M": M, "q": Q, "w": None, "x_max": [1, 2]}), {"upper": [1, 2]}),
        ("M =\n\n   2   1\n   0   3\n\nq =\n\n  -4\n  -3\n\n", {}),
        ("q =\n  -4  -3\nM =\n  2.0000  1\n  0  3\nub =\n  1  Inf\n", {"upper": [1, inf]}),
        (f"{np.array(M)}\n{np.array(Q)}\n", {}),
        (f"{np.array(M)!r}\n\n{np.array(Q)!r}", {}),
        ("x1,x2,q,upper\n2,1,-4,1\n0,3,-3,\n", {"upper": [1, inf]}),
        ("LB (m);x1;x2;q\n;2;1;-4\n0,5;0;3;-3\n", {"lower": [-inf, 0.5]}),
        (
            "# name: p\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 2\n"
            "# name: M\n# type: matrix\n# rows: 2\n# columns: 2\n 2 1\n 0 3\n"
            "# name: q\n# type: matrix\n# rows: 2\n# columns: 1\n -4\n -3\n",
            {},
        ),
    ],
)
def test_text(tmp_path, text, more):
    (tmp_path / "p.txt").write_text(text)
    assert_reads(tmp_path / "p.txt", **more)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"M": [[1]], "q": [1], "q": [2]}', "twice"),
        ('{"M": [[1, 2], [3]], "q": [1, 2]}', "real numbers"),
        ('{"M": [[1]], "q": [1', "truncated"),
        ("M =\n 1.0e+03 *\n 2 1\n 0 3\nq =\n -4\n -3\nw =\n 1\n 1\n", "p.txt"),
        ("x1,x2,q,upper\n2,1,-4,1\n0,,-3,\n", "empty"),
    ],
)
def test_refusals(tmp_path, text, cause):
    (tmp_path / "p.txt").write_text(text)
    with pytest.raises(px.io.ReadError, match=cause):
        px.io.read(tmp_path / "p.txt")


@pytest.mark.parametrize("name", ["hi", "X_max", "max_x", "UpperBound", "upper limits", "xub"])
def test_a_bound_is_used_under_any_sure_name(tmp_path, name):
    problem = {"M": [[2, 1], [0, 3]], "q": [-4, -3], "max_iter": 5}
    for value in ([1, 1], 1):
        np.savez(tmp_path / "p.npz", **problem, **{name: value})
        assert_reads(tmp_path / "p.npz", upper=[1, 1])
    assert_reads(workbook(tmp_path / "p.xlsx", S=TABLE, **{name: [[1], [2]]}), upper=[1, 2])


@pytest.mark.parametrize("names", ["bounds", "maxFlow", "cap_2", "hi x_max", "ub hi"])
def test_a_possible_bound_is_never_skipped(tmp_path, names):
    more = dict.fromkeys(names.split(), ((1,), (2,)))
    np.savez(tmp_path / "p.npz", M=[[2, 1], [0, 3]], q=[-4, -3], **more)
    for path in (tmp_path / "p.npz", workbook(tmp_path / "p.xlsx", S=TABLE, **more)):
        with pytest.raises(px.io.ReadError, match=f"{names.split()[-1]} may bound x"):
            px.io.read(path)


def test_workbooks(tmp_path):
    path = tmp_path / "p.xlsx"
    with pytest.warns(UserWarning, match="skipped sheet Notes"):
        assert_reads(workbook(path, Notes=[["Version", 2]], Data=TABLE))
    assert_reads(workbook(path, S=[[*row[:2], None, row[2]] for row in TABLE]))
    assert_reads(workbook(path, S=[*TABLE[:2], [0, 3, "\u22123"]]))
    assert_reads(workbook(path, UB=[[1], [2]], problem=TABLE), upper=[1, 2])
    assert_reads(workbook(path, S=[[*TABLE[0], "upper"], [*TABLE[1], 1], TABLE[2]]), upper=[1, inf])


@pytest.mark.parametrize("stored", [b"<v/>", b"<v>0</v>", b"<v>-3</v>"])
def test_formulas(tmp_path, stored):
    raw, path = workbook(io.BytesIO(), S=[*TABLE[:2], [0, 3, "=A3-3"]]), tmp_path / "p.xlsx"
    with zipfile.ZipFile(raw) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"</f><v\s*(/>|></v>)", b"</f>" + stored, old.read(name)))
    if b"-3" in stored:
        return assert_reads(path)
    with pytest.raises(px.io.ReadError, match=r"3.*formula that was never computed"):
        px.io.read(path)


def test_structs(tmp_path):
    savemat(tmp_path / "p.mat", {"lcp": {"M": M, "q": Q, "note": "text"}})
    assert_reads(tmp_path / "p.mat")
    with h5py.File(tmp_path / "p.mat", "w", userblock_size=512) as file:
        file.update({"lcp/M": np.transpose(M), "lcp/q": [Q]})
        file["lcp"].attrs["MATLAB_class"] = np.bytes_("struct")
    with open(tmp_path / "p.mat", "r+b") as file:
        file.write(b"MATLAB 7.3")
    assert_reads(tmp_path / "p.mat")


@pytest.mark.parametrize("names", ["H f A b Aeq beq", "Q q G h A b"])
def test_the_names_of_other_solvers(tmp_path, names, capsys):
    arrays = np.eye(3), [-2, 1, 0], [[1, 0, 0]], [1.5], [[0, 0, 1]], [-7]
    savemat(tmp_path / "p.mat", dict(zip(names.split(), arrays, strict=True), seed=5))
    assert main(["solve", str(tmp_path / "p.mat"), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert np.allclose(found["x"], [1.5, -1, -7]) and found["skipped"] == ["seed"]


@pytest.mark.parametrize("settings", ["", '<calcPr calcId="191029"/>'])
def test_a_computed_formula_may_be_zero(tmp_path, settings):
    """As Excel saves it, and as programs do that write no settings."""
    plain = workbook(tmp_path / "plain.xlsx", S=[*TABLE[:2], ["=B2-1", 3, -3]])
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(tmp_path / "p.xlsx", "w") as new:
        for name in old.namelist():
            text = re.sub("<calcPr[^>]*>", settings, old.read(name).decode())
            new.writestr(name, re.sub("<v ?/>|<v></v>", "<v>0</v>", text))
    assert_reads(tmp_path / "p.xlsx")
