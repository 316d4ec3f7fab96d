"""Files as people really save them."""

import io
import zipfile

import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import perpax as px
from tests.conftest import ROOT

M, q = np.array([[2.5, -1, 0], [0.001, 4, 1], [7, 0, 3]]), np.array([-1.5, 2, -3])
CSV = "2.5,-1,0,-1.5\n0.001,4,1,2\n7,0,3,-3\n"
SPACED = CSV.replace(",", " ")
GERMAN = CSV.replace(",", ";").replace(".", ",")
DENSE = "3\n0\n3\n3\n3 3\n2.5 0.001 7\n-1 4 0\n0 1 3\n-1.5 2 -3\n"
BLOCKS = "3\n1\n3 3\n4\n2 2\n2 3\n2 3\n3 4\n0 2 4\n0 1 0 1\n"
BLOCKS += "0 2.5 .001 -1 4\n1 0 1\n2 7 0\n3 3\n-1.5 2 -3\n"
MARKET = "%%MatrixMarket matrix array real general\n3 4\n" + "\n".join(map(str, np.c_[M, q].T.flat))


def prefixed(text, *labels):
    return "".join(a + b for a, b in zip(labels, text.splitlines(True), strict=True))


def saved(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def assert_is_the_problem(problem, **more):
    assert problem.keys() == {"M", "q", *more}
    np.testing.assert_array_equal(sp.csr_array(problem["M"]).toarray(), M)
    for name, value in {"q": q, **more}.items():
        np.testing.assert_array_equal(problem[name], value, strict=True)


TEXTS = {
    "plain.csv": CSV,
    "CAPITALS.CSV": CSV.rstrip(),
    "mark.csv": CSV.encode("utf-8-sig"),
    "utf16.txt": CSV.replace(",", "\t").encode("utf-16"),
    "utf16-bare.txt": CSV.encode("utf-16-be"),
    "code-page.csv": ("Größe für Müller\n" + GERMAN.replace("-", "–")).encode("cp1252"),
    "crlf.csv": CSV.replace("\n", "\r\n"),
    "cr.csv": CSV.replace("\n", "\r"),
    "spaces.dat": "  " + CSV.replace(",", "   "),
    "padded.csv": CSV.replace(",", ", "),
    "semicolons.csv": GERMAN,
    "semicolons-and-dots.csv": CSV.replace(",", ";"),
    "tabs-and-commas.tsv": GERMAN.replace(";", "\t"),
    "spaces-and-commas.txt": GERMAN.replace(";", " "),
    "quoted-commas.csv": '"2,5",-1,0,"-1,5"\n"0,001",4,1,2\n7,0,3,-3\n',
    "declared.csv": "sep=;\n" + GERMAN,
    "title.txt": "Problem 7, from 2024\n\n" + SPACED,
    "header.csv": "Contact problem,,,\nx1,x2,x3,q\n" + CSV,
    "q-first.csv": "Q,a,b,c\n-1.5,2.5,-1,0\n2,0.001,4,1\n-3,7,0,3\n",
    "labels.csv": "name,a,b,c,rhs\n" + prefixed(CSV, "r1,", "row two,", "r3,"),
    "labels.txt": prefixed(SPACED, "row 1 ", "row 2 ", "row 3 "),
    "pandas.csv": ",0,1,2,3\n" + prefixed(CSV, "0,", "1,", "2,"),
    "pandas-no-index.csv": "0,1,2,3\n" + CSV,
    "r.csv": '"V1","V2","V3","V4"\n' + prefixed(CSV, '"1",', '"2",', '"3",'),
    "margins.csv": ",,,,,\n" + prefixed(CSV.replace("\n", ",\n"), ",", ",", ",") + ",,,,,\n\n",
    "empty-rows.csv": "\n" + CSV.replace("\n", "\n\n"),
    "comments.txt": "# M and q\n% again\n" + SPACED + "Source: our own\n",
    "fortran.txt": SPACED.replace("0.001", "1D-3").replace("2.5", "0.25d+01"),
    "minus.csv": CSV.replace("-", "−"),
    "dense.dat": DENSE + "Remark 4.1\n",
    "blocks.DAT": BLOCKS.replace("\n", "\r\n").encode("utf-8-sig"),
    "lcp_with_its_solution.dat": DENSE + "1 2 3\n",
    "array.mtx": MARKET,
    "fortran.MTX": MARKET.replace("0.001", "1D-3").replace("-1.5", "−1.5").encode("utf-16"),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text(name, tmp_path):
    assert_is_the_problem(px.io.read(saved(tmp_path, name, TEXTS[name])))


def test_bounds(tmp_path):
    relay = px.io.read(saved(tmp_path, "a.dat", DENSE + "-1 -2 -3\n1 2 inf\n"))
    assert_is_the_problem(relay, lower=[-1.0, -2, -3], upper=[1, 2, np.inf])
    mixed = px.io.read(saved(tmp_path, "b.dat", "1\n1\n1\n2\n0 1 3\n0 1\n" + DENSE[2:] + "0 " * 12))
    assert_is_the_problem(mixed, lower=[-np.inf, 0, 0], upper=np.full(3, np.inf))
    table = px.io.read(saved(tmp_path, "c.csv", "a,b,c,q,UB\n" + CSV.replace("\n", ",9\n")))
    assert_is_the_problem(table, upper=np.full(3, 9.0))


@pytest.mark.parametrize(
    "text",
    [
        "-1.5\n2\n-3\n",
        "-1.5,2,-3",
        "q\n-1,5\n2\n-3",
        "-1,5\n2,0\n-3,0\n",
        "q;-1,5;2;-3",
        "i,q\n1,-1.5\n2,2\n3,-3\n",
    ],
)
def test_two_files(text, tmp_path):
    np.savetxt(tmp_path / "M.txt", M)
    assert_is_the_problem(px.io.read(tmp_path / "M.txt", saved(tmp_path, "q.csv", text)))


def test_binary_files(tmp_path):
    np.savez(tmp_path / "a.npz", m=M, Q=q[:, None], x=np.array([{}]))  # x is never opened
    np.save(tmp_path / "a.npy", np.c_[M, q])
    scipy.io.savemat(tmp_path / "row.mat", {"M": M, "q": q, "m": 3, "note": "text"})
    scipy.io.savemat(tmp_path / "sparse.mat", {"m": sp.csc_array(M), "Q": sp.csc_array(q[:, None])})
    scipy.io.mmwrite(tmp_path / "a.mtx", sp.coo_array(np.c_[M, q]))
    for path in list(tmp_path.iterdir()):
        problem = px.io.read(path.rename(path.with_suffix(path.suffix.upper())))
        assert_is_the_problem(problem)
        assert sp.issparse(problem["M"]) == (path.name in ("sparse.mat", "a.mtx"))
    sp.save_npz(tmp_path / "M.npz", sp.csr_array(M))
    np.save(tmp_path / "q.npy", q)
    assert_is_the_problem(px.io.read(tmp_path / "M.npz", tmp_path / "q.npy"))


def test_the_decimal_mark_can_be_given(tmp_path):
    path = saved(tmp_path, "a.csv", "1.250;-2\n")
    assert px.io.read(path, decimal=".")["M"] == 1.25 and px.io.read(path, decimal=",")["M"] == 1250
    assert px.io.read(saved(tmp_path, "b.csv", "1.250,5;-2.000\n"))["q"] == -2000


def npy(array=None, **header):
    file = io.BytesIO()
    if header:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, **header}
        )
    else:
        np.save(file, array)
    return file.getvalue()


def npz(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            archive.writestr(f"{name}.npy", content)
    return file.getvalue()


COORDINATE = "%%MatrixMarket matrix coordinate real general\n"
BAD = {
    "empty.csv": ("", "is empty"),
    "words.txt": ("no numbers here\n", "holds no numbers"),
    "ragged.csv": (CSV.replace("4,1,2", "4,1"), "line 2: has 3 cells"),
    "shuffled.csv": ("x2,x1,x3,q\n" + CSV, "line 1: the columns x2, x1, x3 are out of order"),
    "commas-in-one-row.txt": (
        "9, 8, 7, 6, 5\n1 2 0 0 1\n2 0 2 0 1\n3 0 0 2 1\n",
        "line 1: column 1",
    ),
    "cut-in-a-row.csv": (CSV[:-5], "line 3: has 2 cells"),
    "cut-after-a-row.csv": (CSV[:-9], "line 2: .*truncated"),
    "hole.csv": (CSV.replace(",4,", ",,"), "line 2: column 2 is empty"),
    "typo.csv": (CSV.replace(",4,", ",4o,"), "line 2: column 2 is '4o'"),
    "typo-first.csv": (CSV.replace("2.5", "2.5.1"), "line 1: column 1"),
    "nan.csv": (CSV.replace(",4,", ",NaN,"), "line 2: column 2"),
    "square.csv": ("1,2\n3,4\n", "or q, missing"),
    "thousands.tsv": ("1,250\t-2\n", "line 1: '1,250' may be a decimal or thousands"),
    "mixed.csv": (GERMAN.replace("0,001", "0.001"), "line 2: .*different decimal marks"),
    "binary.csv": (bytes(range(256)), "not text"),
    "sheet.xlsx": (b"PK", "save it as .csv"),
    "cut.dat": (DENSE[:-6], "line 9: truncated: q has 1 of 3"),
    "cut-relay.dat": (DENSE + "-1 -1 -1\n1", "truncated"),
    "doubtful.dat": (DENSE + "1 2 3\n", "3 numbers follow q"),
    "word.dat": (DENSE.replace("-1 4", "-1 x"), "line 7: 'x' is not a number"),
    "blocks.dat": (BLOCKS.replace("0 1 0 1", "0 1 0 5"), "inconsistent"),
    "huge.dat": ("9999999\n0\n9999999\n9999999\n", "line 1: .*the limit is"),
    "huge.mtx": (COORDINATE + "9999999999 9999999999 1\n1 1 1\n", "line 2: .*the limit is"),
    "cut.mtx": (COORDINATE + "1 2 2\n1 1 1\n", "line 3: .*truncated"),
    "comma.mtx": (COORDINATE + "1 2 1\n1 1 1,5\n", "line 3"),
    "outside.mtx": (COORDINATE + "1 2 1\n5 1 1\n", "line 3: .*outside"),
    "huge.npy": (npy(shape=(10**6, 10**6)), "the limit is"),
    "huge.npz": (npz(M=npy(shape=(10**4, 10**4)), q=npy(q)), "truncated"),
    "cut.npz": (npz(M=npy(M), q=npy(q))[:-30], "damaged"),
    "pickle.npz": (npz(M=npy(np.array([{}])), q=npy(q)), "pickled"),
    "complex.npz": (npz(M=npy(M * 1j), q=npy(q)), "real numbers"),
    "names.npz": (npz(A=npy(M), b=npy(q)), "no variable M or q; it holds A, b"),
    "sizes.npz": (npz(M=npy(M), q=npy(q[:2])), r"q has shape \(2,\)"),
    "twice.npz": (npz(M=npy(M), q=npy(q), lb=npy(q), lower=npy(q)), "could both be"),
    "junk.mat": (b"junk" * 50, "not a MATLAB"),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_files_name_the_cause(name, tmp_path):
    content, cause = BAD[name]
    with pytest.raises(px.io.ReadError, match=f"{name}.*{cause}"):
        px.io.read(saved(tmp_path, name, content))


@pytest.mark.parametrize("suffix", ["npz", "json"])
def test_solutions_come_back_whole(suffix, tmp_path):
    solution = px.solve_avi(
        [np.eye(2), np.eye(2) * np.nan], [-2, -1], A=[[1, 1]], b=[2], trace=True
    )
    px.io.write(tmp_path / f"a.{suffix}", solution)
    jax.tree.map(
        np.testing.assert_array_equal, px.io.read_solution(tmp_path / f"a.{suffix}"), solution
    )
    stored = px.io.read_solution(ROOT / "tests" / "stored" / f"solution-1.{suffix}")
    assert stored.success and stored.x.tolist() == [1.5, 0.5] and stored.trace.gap.shape == (3,)
    with pytest.raises(px.io.ReadError, match="not a solution"):
        px.io.read_solution(saved(tmp_path, f"b.{suffix}", npz() if suffix == "npz" else "[]"))


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise OSError("no space")

    path = saved(tmp_path, "a.npz", "old")
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="no space"):
        px.io.write(path, px.solve_lcp(M, q))
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
