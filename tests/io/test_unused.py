"""What a file holds is used, or named in a warning, or the file is refused."""

import json

import h5py
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.io import savemat

import perpax as px
from perpax._cli import main

LCP = {"M": 2 * np.eye(3), "q": np.array([-4.0, -4, -4])}


def write(path, variables):
    def into(group, variables):
        for name, a in variables.items():
            if isinstance(a, dict):
                into(node := group.create_group(name), a)
            else:
                node = group.create_dataset(name, data=np.atleast_2d(a).T)
            node.attrs["MATLAB_class"] = np.bytes_("struct" if isinstance(a, dict) else "double")

    if path.suffix == ".json":
        path.write_text(json.dumps(variables, default=np.ndarray.tolist))
    elif path.stem == "v5":
        savemat(path, variables)
    else:
        with h5py.File(path, "w", userblock_size=512) as file:
            into(file, variables)
        with open(path, "r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(128))
    return path


@pytest.mark.parametrize("name", ["a.json", "v5.mat", "v73.mat"])
def test_variables_beside_the_problem(name, tmp_path):
    def read(variables):
        return px.io.read(write(tmp_path / name, variables))

    beside = {"x_max": np.ones(3), "A": np.ones((1, 3)), "b": np.array([2.5])}
    found = read({"problem": LCP} | beside)
    assert found["upper"].tolist() == [1, 1, 1] and found["b"].tolist() == [2.5]
    with pytest.raises(px.io.ReadError, match="ub may bound x"):
        read({"problem": LCP | {"ub": np.ones(3)}, "ub": 2 * np.ones(3)})
    for name_of_part, value in [
        ("mu", 0.5),
        ("compliance", 0.1),
        ("weights", np.ones(7)),
        ("options", {"ub": np.ones(3)}),
    ]:
        with pytest.warns(UserWarning, match=f"skipped {name_of_part};"):
            read(LCP | {name_of_part: value})
    assert read(LCP | {"seed": 3.0, "x_star": np.ones(3)}).keys() == LCP.keys()


def test_null_is_no_bound_under_any_name(tmp_path):
    found = px.io.read(
        write(tmp_path / "a.json", LCP | {"x_max": [None, 1, 1], "lo": [0, None, 0]})
    )
    assert found["upper"][0] == np.inf and found["lower"][1] == -np.inf


def test_json_with_a_comment(tmp_path):
    (tmp_path / "a.json").write_text('// two plants\n{"M": [[2, 1], [1, 2]], "q": [-4, 1]}')
    with pytest.raises(px.io.ReadError, match="JSON but for a comment"):
        px.io.read(tmp_path / "a.json")


@pytest.mark.parametrize("n", [2, 300])
def test_a_column_of_notes(n, tmp_path, capsys):
    notes = ['"checked, twice"', "", "12", "estimated"] * n
    lines = [
        ",".join([*map(str, row), note, "-1"]) for row, note in zip(np.eye(n), notes, strict=False)
    ]
    header = ",".join([*(f"x{i}" for i in range(n)), "Notes", "q"])
    (tmp_path / "a.csv").write_text("\n".join([header, *lines]))
    np.testing.assert_equal(px.io.read(tmp_path / "a.csv"), {"M": np.eye(n), "q": -np.ones(n)})
    assert main(["solve", str(tmp_path / "a.csv")]) == 0
    assert "skipped the column Notes" in capsys.readouterr().out


def test_qps_of_qpsolvers(tmp_path):
    absent = dict.fromkeys(("G", "h", "lb", "ub"), np.array(None))
    qp = {"P": np.eye(2), "q": [-2.0, 1], "A": [[1.0, 0]], "b": [3.0]}
    np.savez(tmp_path / "a.npz", **qp, **absent)
    np.testing.assert_allclose(px.solve_avi(**px.io.read(tmp_path / "a.npz")).x, [3, -1])
    pickled = np.array(None)
    pickled[()] = sp.eye_array(2).tocsc()
    np.savez(tmp_path / "b.npz", **qp, **absent | {"G": pickled, "h": [1.0, 1]})
    with pytest.raises(px.io.ReadError, match="pickled"):
        px.io.read(tmp_path / "b.npz")


def test_qps_of_piqp(tmp_path):
    """It keeps one triangle of P. Each side of the rows binds once, and the equation pulls x up."""
    P = np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 1]])
    qp = {
        "P": sp.triu(P, format="csc"),
        "c": [-9.0, 9, 0],
        "A": sp.csc_array([[0.0, 0, 1]]),
        "b": [2.0],
    }
    qp |= {
        "G": sp.csc_array(np.eye(2, 3)),
        "h_l": [-1e30, -1],
        "h_u": [1.0, 1],
        "x_u": [np.inf] * 3,
    }
    savemat(tmp_path / "a.mat", qp, oned_as="column")
    found = px.io.read(tmp_path / "a.mat")
    np.testing.assert_array_equal(found["M"].toarray(), P)
    np.testing.assert_allclose(px.solve_avi(**found).x, [1, -1, 2], atol=1e-8)
