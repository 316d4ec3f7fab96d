"""Saving solutions.

Format 1, in .npz and .json alike: `format`, then every field of `Solution`, with the trace as
`trace_gap`, `trace_residual` and `trace_step_length`. JSON has status names in place of codes, null
for numbers that are not finite, and also `success`.
"""

from __future__ import annotations

import csv
import dataclasses
import json
import os
from pathlib import Path
from typing import IO, Any

import numpy as np

from perpax._arrays.ops import Array, to_numpy
from perpax._core.solution import Solution, Trace
from perpax._core.status import Status
from perpax._files import atomic
from perpax.io._binary import read_npz
from perpax.io._errors import ReadError

FORMAT = 1
SUFFIXES = (".npz", ".json", ".csv")
_FIELDS = [
    field.name for field in dataclasses.fields(Solution) if field.name not in ("trace", "iterates")
]
_TRACE = [f"trace_{name}" for name in Trace._fields]
_STATUS_NAMES = np.array([status.name for status in Status])


def _arrays(solution: Solution) -> dict[str, Array]:
    arrays = {name: getattr(solution, name) for name in _FIELDS}
    arrays |= dict(zip(_TRACE, solution.trace or (), strict=False))
    return {name: to_numpy(array) for name, array in arrays.items()}


def to_json(solution: Solution) -> str:
    arrays = _arrays(solution)
    plain = {name: np.ma.array(a, mask=~np.isfinite(a)).tolist() for name, a in arrays.items()}
    del plain["status"]
    head = {
        "format": FORMAT,
        "status": _STATUS_NAMES[arrays["status"]].tolist(),
        "success": to_numpy(solution.success).tolist(),
    }
    return json.dumps(head | plain, allow_nan=False)


def check_suffix(path: str | os.PathLike[str]) -> str:
    if (suffix := Path(path).suffix.lower()) not in SUFFIXES:
        raise ValueError(f"cannot save to {path}: the name must end in {', '.join(SUFFIXES)}")
    return suffix


def write(path: str | os.PathLike[str], solution: Solution) -> None:
    """Save a solution atomically. .npz and .json keep it all; .csv has a row for each unknown."""
    suffix = check_suffix(path)
    with atomic(path, "wb" if suffix == ".npz" else "w") as file:
        if suffix == ".npz":
            np.savez(file, format=FORMAT, **_arrays(solution))
        elif suffix == ".json":
            file.write(to_json(solution) + "\n")
        else:
            _write_csv(file, _arrays(solution))


def _write_csv(file: IO[str], arrays: dict[str, Array]) -> None:
    status, n = arrays["status"], arrays["x"].shape[-1]
    columns = {"index": np.arange(n), "x": arrays["x"], "s": arrays["s"]}
    if status.ndim:
        columns = {"problem": np.arange(status.size).reshape(*status.shape, 1), **columns}
    if arrays["certificate"].any():
        columns["certificate"] = arrays["certificate"][..., :n]
    columns["status"] = np.asarray(_STATUS_NAMES[status])[..., None]
    columns |= {name: arrays[name][..., None] for name in ("iterations", "residual")}
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(columns)
    cells = (np.broadcast_to(a, arrays["x"].shape).ravel().tolist() for a in columns.values())
    writer.writerows(zip(*cells, strict=True))


def read_solution(path: str | os.PathLike[str]) -> Solution:
    """Open a .npz or .json file of `write`, as NumPy arrays."""
    path = Path(path)
    if path.suffix.lower() == ".npz":
        saved: Any = read_npz(path, lambda names: names)
    else:
        try:
            saved = json.loads(path.read_bytes())
        except (ValueError, RecursionError) as error:
            raise ReadError(path, f"is not a .npz or .json solution ({error})") from None
    if not isinstance(saved, dict) or not {"format", *_FIELDS} <= saved.keys():
        raise ReadError(path, "is not a solution saved by perpax")
    if not np.array_equal(saved["format"], FORMAT):
        raise ReadError(path, f"has format {saved['format']!r}; this perpax reads {FORMAT}")
    try:
        arrays = saved if path.suffix.lower() == ".npz" else _from_json(saved)
        trace = Trace(*(arrays[name] for name in _TRACE)) if _TRACE[0] in arrays else None
    except (ValueError, TypeError, KeyError) as error:
        raise ReadError(path, f"is damaged ({error})") from None
    return Solution(**{name: arrays[name] for name in _FIELDS}, trace=trace)


def _from_json(saved: dict[str, Any]) -> dict[str, Array]:
    names = [name for name in _FIELDS + _TRACE if name in saved and name != "status"]
    arrays = {name: np.array(saved[name], float) for name in names}
    code = np.vectorize(lambda name: Status[name].value, otypes=[np.int32])
    return arrays | {
        "status": code(saved["status"]),
        "iterations": arrays["iterations"].astype(np.int32),
        "residual": np.where(np.isnan(arrays["residual"]), np.inf, arrays["residual"]),
        "kappa": np.where(np.isnan(arrays["kappa"]), np.inf, arrays["kappa"]),
    }
