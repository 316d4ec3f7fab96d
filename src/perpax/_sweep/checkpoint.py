"""A folder of finished chunks.

Format 1: `sweep.json` describes the sweep, and `chunk-NNNNNN.npz` holds one chunk's results as the
arrays `arr_0`, `arr_1`, … in the order of its "outputs", each with leading axes (problem, point).
"""

from __future__ import annotations

import hashlib
import json
import os
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from perpax._arrays.ops import Array
from perpax._files import atomic
from perpax._sweep.plan import Plan

FORMAT = 1


def describe(problems: list[Array], axes: dict[str, Array], shapes: Any) -> dict[str, Any]:
    """What must be the same for saved chunks to belong to this sweep."""
    digest = hashlib.sha256()
    for a in problems:
        digest.update(f"{a.dtype.name}{a.shape}".encode())
        digest.update(np.ascontiguousarray(a).data)
    outputs = jax.tree.leaves_with_path(shapes)
    return {
        "problems": digest.hexdigest(),
        "grid": [[name, [repr(v) for v in values.tolist()]] for name, values in axes.items()],
        "outputs": [
            [jax.tree_util.keystr(path, simple=True, separator="."), a.dtype.name, list(a.shape)]
            for path, a in outputs
        ],
    }


class Checkpoint:
    def __init__(self, folder: str | os.PathLike[str], sweep: dict[str, Any], plan: Plan) -> None:
        """Start a folder, or resume one. In that case `self.plan` has the chunks that it uses."""
        self.folder, self.outputs = Path(folder), sweep["outputs"]
        self.folder.mkdir(parents=True, exist_ok=True)
        manifest = self.folder / "sweep.json"
        # Look for other files first: another process may be starting the same folder.
        used = any(not path.name.startswith(".") for path in self.folder.iterdir())
        if not manifest.exists():
            if used:
                raise ValueError(f"checkpoint folder {folder} is not empty and holds no sweep")
            with atomic(manifest, "w") as file:
                json.dump({"format": FORMAT, **sweep, "chunk": [plan.rows, plan.columns]}, file)
        try:
            saved = json.loads(manifest.read_text(encoding="utf-8"))
            version = saved["format"]
            if version == FORMAT:
                rows, columns = (max(int(length), 1) for length in saved["chunk"])
                changed = [key for key in sweep if saved[key] != sweep[key]]
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{manifest} is damaged; use a new checkpoint folder") from None
        if version != FORMAT:
            raise ValueError(
                f"checkpoint {folder} has format {version}; this perpax reads {FORMAT}"
            )
        if changed:
            raise ValueError(
                f"checkpoint {folder} is from another sweep, with different "
                f"{' and '.join(changed)}; use a new folder"
            )
        self.plan = replace(plan, rows=rows, columns=columns)

    def _path(self, chunk: int) -> Path:
        return self.folder / f"chunk-{chunk:06d}.npz"

    def save(self, chunk: int, arrays: list[Array]) -> None:
        with atomic(self._path(chunk)) as file:
            np.savez(file, *arrays)

    def load(self, chunk: int) -> list[Array] | None:
        """A chunk's arrays, or None if it is missing or damaged."""
        try:
            with open(self._path(chunk), "rb") as file, np.load(file, allow_pickle=False) as saved:
                arrays = [saved[f"arr_{i}"] for i in range(len(self.outputs))]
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
        return arrays if [(a.dtype.name, a.shape) for a in arrays] == expected else None
