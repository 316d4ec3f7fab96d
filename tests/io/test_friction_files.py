"""Files of frictional contact: local and global, planar and spatial, in every storage."""

import h5py
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import perpax as px
from experiments.piles import law_error
from perpax._cli import main


def scene(dimension, contacts=3, body=4, joints=0):
    """M, H, f, w and mu, for three bodies; and W and q."""
    rng = np.random.default_rng(0)
    blocks = [A @ A.T + np.eye(len(A)) for A in (rng.normal(size=(k, k)) for k in (body, 2, 2))]
    M = scipy.linalg.block_diag(*blocks)
    order, n = rng.permutation(len(M)), dimension * contacts + joints
    M = M[order][:, order]
    M[M > 0.5] *= 1 + 1e-3 * rng.random((M > 0.5).sum())  # so that a transposed one differs
    H = rng.normal(size=(len(M), n)) * (rng.random((len(M), n)) < 0.7)
    f, w, mu = rng.normal(size=len(M)), rng.uniform(0, 1, n), rng.uniform(0.1, 0.5, contacts)
    return (M, H, f, w, mu), (H.T @ np.linalg.solve(M, H), H.T @ np.linalg.solve(M, f) + w)


def listed(A, storage):
    (m, n), entries = A.shape, sp.coo_array(A)
    if storage == "dense":
        return [0, m, n, f"{m} {n}", *A.T.ravel()]
    if storage == "blocks":  # two of them, one above the other
        head = [1, m, n, 2, 2, 1, f"1 {m}", n, 3, 2, "0 1 2", "0 0"]
        return [*head, 0, *A[0], 1, *A[1:].T.ravel()]
    title, sizes = (
        "CSparse Version 3.1.9, May 4, 2016.",
        f"{m}-by-{n}, nzmax: 99 nnz: {entries.nnz}",
    )
    if storage == "triplets":
        lines = [f"    {i} {j} : {A[i, j]}" for i, j in zip(*entries.coords, strict=True)]
        return [2, m, n, 1, title, f"triplet: {sizes}", *lines]
    lines, starts = [2, m, n, 2, title, f"{sizes}, 1-norm: 7.5"], sp.csc_array(A).indptr
    for j in range(n):
        lines.append(f"    col {j} : locations {starts[j]} to {starts[j + 1] - 1}")
        lines += [f"      {i} : {A[i, j]}" for i in np.flatnonzero(A[:, j])]
    return lines


def text(path, *parts):
    path.write_text("\n".join(str(word) for part in parts for word in part) + "\n")
    return path


def assert_problem(found, W, q, mu, **options):
    for name, expected in {"W": W, "q": q, "mu": mu}.items():
        np.testing.assert_allclose(found.pop(name), expected, atol=1e-12)
    assert found == {k: v for k, v in options.items() if v != {"joints": 0, "dimension": 3}[k]}


@pytest.mark.parametrize("storage", ["dense", "blocks", "triplets", "columns"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_siconos(dimension, storage, tmp_path):
    # With two rows for each of four contacts, M is as large as W, so only H tells them apart.
    (M, H, f, w, mu), (W, q) = scene(dimension, contacts=4)
    local = text(tmp_path / "a.dat", [dimension, 4], listed(W, storage), q, mu, [1])
    whole = text(
        tmp_path / "b.dat", [dimension, 4], listed(M, storage), listed(H, storage), f, w, mu
    )
    for path in (local, whole):
        assert_problem(px.io.read(path), W, q, mu, dimension=dimension)
        words = path.read_text().split("\n")
        for length in range(3, len(words) - 2, 7):
            with pytest.raises(px.io.ReadError):
                px.io.read(text(tmp_path / "cut.dat", words[:length]))


def write_fclib(path, kind, layout, dimension, matrices, vectors):
    with h5py.File(path, "w") as file:
        group = file.create_group(kind)
        for name, dense in matrices.items():
            A = {-1: sp.csc_array, -2: sp.csr_array, 0: sp.coo_array}[layout](dense)
            i, p = (A.indices, A.indptr) if layout else A.coords
            sizes = {"m": [A.shape[0]], "n": [A.shape[1]], "nz": [layout or A.nnz]}
            group.update(
                {f"{name}/{k}": v for k, v in (sizes | {"p": p, "i": i, "x": A.data}).items()}
            )
        group.update({f"vectors/{k}": v for k, v in vectors.items()} | {"spacedim": [dimension]})
    return path


@pytest.mark.parametrize("layout", [-1, -2, 0])
@pytest.mark.parametrize(("dimension", "joints", "body"), [(2, 0, 4), (3, 0, 70), (3, 2, 4)])
def test_fclib(dimension, joints, body, layout, tmp_path):
    (M, H, f, w, mu), (W, q) = scene(dimension, body=body, joints=joints)
    n, options = 3 * dimension, {"dimension": dimension, "joints": joints}
    matrices, vectors = {"M": M, "H": H[:, :n]}, {"f": f, "w": w[:n], "mu": mu}
    if joints:
        matrices["G"], vectors["b"] = H[:, n:], w[n:]
    path = write_fclib(tmp_path / "a.hdf5", "fclib_global", layout, dimension, matrices, vectors)
    assert_problem(px.io.read(path), W, q, mu, **options)

    matrices, vectors = {"W": W[:n, :n]}, {"q": q[:n], "mu": mu}
    if joints:
        W[n:, :n] = W[:n, n:].T
        matrices["V"], matrices["R"], vectors["s"] = W[:n, n:], W[n:, n:], q[n:]
    path = write_fclib(tmp_path / "b.hdf5", "fclib_local", layout, dimension, matrices, vectors)
    assert_problem(px.io.read(path), W, q, mu, **options)


def test_named_variables(tmp_path, capsys):
    (*_, mu), (W, q) = scene(2, joints=1, body=6)
    np.savez(tmp_path / "a.npz", W=W, q=q, mu=mu, joints=1, compliance=0.25)
    found = px.io.read(tmp_path / "a.npz")
    assert found.pop("compliance") == 0.25
    assert_problem(found, W, q, mu, joints=1, dimension=2)
    assert main(["solve", str(tmp_path / "a.npz")]) == 0
    assert "planar Coulomb friction, 3 contacts and 1 joints" in capsys.readouterr().out
    path = text(tmp_path / "a.m", ["W = [1 0 0; 0 1 0; 0 0 1];", "q = [-1; 3; 4];", "mu = 0.5;"])
    assert_problem(px.io.read(path), np.eye(3), [-1, 3, 4], [0.5])


def test_many_contacts_stay_sparse(tmp_path):
    c = 6000
    edges, blocks = range(3, 3 * c + 1, 3), (f"{k} 1 0 0 0 1 0 0 0 1" for k in range(c))
    head = [3, c, 1, 3 * c, 3 * c, c, c, c, *edges, *edges, c + 1, c, *range(c + 1), *range(c)]
    W = px.io.read(text(tmp_path / "a.dat", head, blocks, [-1, 0, 0] * c, [0.3] * c))["W"]
    assert sp.issparse(W) and not (W - sp.eye_array(3 * c)).count_nonzero()


def test_refusals_name_their_cause(tmp_path):
    (M, H, f, w, mu), (W, q) = scene(3)
    local, vectors = listed(W, "dense"), {"q": q, "mu": mu[:2]}
    with h5py.File(tmp_path / "rolling.hdf5", "w") as file:
        file.create_group("fclib_global_rolling")
    for path, cause in [
        (text(tmp_path / "a.dat", [5, 1], listed(np.eye(5), "dense"), range(7)), "rolling"),
        (text(tmp_path / "b.dat", [3, 3], local, q, mu, mu), "plasticity"),
        (
            text(tmp_path / "c.dat", [3, 3], listed(0 * M, "dense"), listed(H, "dense"), f, w, mu),
            "singular",
        ),
        (text(tmp_path / "d.hdf5", ["version https://git-lfs.github.com/spec/v1"]), "git lfs pull"),
        (write_fclib(tmp_path / "e.hdf5", "fclib_local", 0, 3, {"W": W}, vectors), "mu has 2"),
        (write_fclib(tmp_path / "f.hdf5", "fclib_global", 0, 3, {"M": M}, vectors), "lacks H"),
        (tmp_path / "rolling.hdf5", "rolling"),
    ]:
        with pytest.raises(px.io.ReadError, match=cause):
            px.io.read(path)
    with pytest.warns(UserWarning, match="what follows the problem"):
        px.io.read(text(tmp_path / "more.dat", [3, 3], local, q, mu, local))


def test_the_public_files(data):
    paths = sorted(data.glob("friction/*"))
    if not paths:
        pytest.skip("the public friction files are absent")
    for path in paths:
        problem = px.io.read(path)
        found = px.solve_contact(**problem)
        assert found.success and law_error(**problem, r=found.x) <= 1e-6, path.name
        if (condensed := data / "contact" / f"{path.stem}.npz").exists():
            expected = px.io.read(condensed)
            difference = abs(problem["W"] - expected["W"]).max() / abs(expected["W"]).max()
            assert difference < 1e-9 and np.allclose(problem["q"], expected["q"], atol=1e-12)
