"""A folder of finished chunks.

Format 1: `sweep.json` describes the sweep, and `chunk-NNNNNN.npz` holds one chunk's results as the
arrays `arr_0`, `arr_1`, … in the order of its "outputs", each with leading axes (problem, point).

Format 2 is for a grid with static axes. Its `sweep.json` lists the labels, and `variant-NNNN` is a
folder of format 1 for each combination of static values.

Format 3 is for problems of several shapes. Its `sweep.json` lists the places of each shape's
problems, and `shape-NNNN` is a folder of format 1 or 2 for each shape.
"""

from __future__ import annotations

import hashlib
import itertools
import json
import math
import os
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from perpax._arrays.kinds import Array
from perpax._core.loop import OPTIONAL_RECORDS
from perpax._files import atomic
from perpax._sweep.grid import Grid
from perpax._sweep.plan import Plan
from perpax._sweep.problems import Group


def describe(problems: list[Array], axes: dict[str, Array], shapes: Any) -> dict[str, Any]:
    """What must be the same for saved chunks to belong to this sweep."""
    digest = hashlib.sha256()
    for a in problems:
        digest.update(f"{a.dtype.name}{a.shape}".encode())
        digest.update(np.ascontiguousarray(a).data)
    outputs = jax.tree.leaves_with_path(shapes)
    # An empty `iterates` has no arrays, so a `Solution` lists the same outputs in every release.
    return {
        "problems": digest.hexdigest(),
        "grid": [[name, [repr(v) for v in values.tolist()]] for name, values in axes.items()],
        "outputs": [
            [jax.tree_util.keystr(path, simple=True, separator="."), a.dtype.name, list(a.shape)]
            for path, a in outputs
        ],
    }


def program_folders(
    folder: str | os.PathLike[str] | None, groups: list[Group], grid: Grid
) -> list[Path | None]:
    """Where the chunks of each program go: for each group, those of every variant of the grid."""
    if folder is None or len(groups) == 1:
        return _variant_folders(folder, grid) * len(groups)
    _manifest(Path(folder), 3, {"shapes": [list(group.rows) for group in groups]}, {})
    shapes = (Path(folder) / f"shape-{number:04d}" for number in range(len(groups)))
    return [path for shape in shapes for path in _variant_folders(shape, grid)]


def _variant_folders(folder: str | os.PathLike[str] | None, grid: Grid) -> list[Path | None]:
    count = math.prod(len(grid.values[name]) for name in grid.static)
    if folder is None or not grid.static:
        return [None if folder is None else Path(folder)] * count
    axes = [[name, list(map(repr, labels))] for name, labels in grid.labels.items()]
    _manifest(Path(folder), 2, {"grid": axes, "static": list(grid.static)}, {})
    return [Path(folder) / f"variant-{number:04d}" for number in range(count)]


def _manifest(
    folder: Path, version: int, sweep: dict[str, Any], more: dict[str, Any]
) -> dict[str, Any]:
    """Start a folder, or check that it belongs to this sweep.

    Returns the values that it has stored for `sweep` and `more`.
    """
    folder.mkdir(parents=True, exist_ok=True)
    manifest = folder / "sweep.json"
    # Look for other files first: another process may be starting the same folder.
    used = any(not path.name.startswith(".") for path in folder.iterdir())
    if not manifest.exists():
        if used:
            raise ValueError(f"checkpoint folder {folder} is not empty and holds no sweep")
        with atomic(manifest, "w") as file:
            json.dump({"format": version, **sweep, **more}, file)
    try:
        saved = json.loads(manifest.read_text(encoding="utf-8"))
        if saved["format"] == version:
            changed = [key for key in sweep if saved[key] not in _accepted_values(key, sweep[key])]
            stored = {key: saved[key] for key in sweep}
            more = {key: [max(int(saved[key][i]), 1) for i in (0, 1)] for key in more}
    except (ValueError, LookupError, TypeError):
        raise ValueError(f"{manifest} is damaged; use a new checkpoint folder") from None
    if saved["format"] != version:
        raise ValueError(
            f"checkpoint {folder} has format {saved['format']}, and this sweep needs {version}; "
            f"use a new folder"
        )
    if changed:
        raise ValueError(
            f"checkpoint {folder} is from another sweep, "
            f"with different {' and '.join(changed)}; use a new folder"
        )
    return stored | more


def _accepted_values(key: str, value: Any) -> list[Any]:
    """The stored values that match this one.

    A checkpoint of an earlier release may lack the outputs `factorizations` and the records of the
    built-in methods. It still belongs to the same sweep.
    """
    if key != "outputs":
        return [value]
    records = tuple(f".records.{name}" for name in OPTIONAL_RECORDS)
    return [
        [output for output in value if not f".{output[0]}".endswith(later)]
        for later in ((), records, (*records, ".factorizations"))
    ]


class Checkpoint:
    def __init__(self, folder: Path, sweep: dict[str, Any], plan: Plan) -> None:
        """Start a folder, or resume one. In that case `self.plan` has the chunks that it uses."""
        stored_values = _manifest(folder, 1, sweep, {"chunk": [plan.rows, plan.columns]})
        self.folder, self.outputs = folder, sweep["outputs"]
        self.is_stored = [output in stored_values["outputs"] for output in self.outputs]
        self.plan = replace(plan, rows=stored_values["chunk"][0], columns=stored_values["chunk"][1])

    def _path(self, chunk: int) -> Path:
        return self.folder / f"chunk-{chunk:06d}.npz"

    def save(self, chunk: int, arrays: list[Array]) -> None:
        with atomic(self._path(chunk)) as file:
            np.savez(file, *itertools.compress(arrays, self.is_stored))

    def load(self, chunk: int) -> list[Array] | None:
        """A chunk's arrays, or None if it is missing or damaged.

        Counts that it lacks are −1, and records NaN.
        """
        try:
            with open(self._path(chunk), "rb") as file, np.load(file, allow_pickle=False) as saved:
                stored = iter([saved[f"arr_{i}"] for i in range(sum(self.is_stored))])
        except (
            OSError,
            ValueError,
            KeyError,
            EOFError,
            TypeError,
            RuntimeError,
            zipfile.BadZipFile,
        ):
            return None
        expected = [(dtype, (*self.plan.shape(chunk), *shape)) for _, dtype, shape in self.outputs]
        arrays = [
            next(stored) if is_stored else np.full(shape, np.nan if "float" in dtype else -1, dtype)
            for is_stored, (dtype, shape) in zip(self.is_stored, expected, strict=True)
        ]
        return arrays if [(a.dtype.name, a.shape) for a in arrays] == expected else None
