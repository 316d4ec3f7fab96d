"""Saving solutions.

Format 1, in .npz and .json alike: `format`, then every field of `Solution`, with the trace as
`trace_gap`, `trace_residual` and `trace_step_length`. JSON has status names in place of codes, null
for numbers that are not finite, and also `success`. `factorizations` may be absent.

Format 2 is written only where format 1 has no room. It adds `iterates_x` and `iterates_s` and
`records.NAME`, and stores named unknowns as `x.NAME` and `s.NAME`.
"""

from __future__ import annotations

import csv
import dataclasses
import json
import math
import os
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from perpax._arrays.kinds import Array
from perpax._arrays.ops import to_numpy
from perpax._core.status import Status
from perpax._files import as_text, atomic
from perpax._results.solution import Iterates, Solution, Trace
from perpax.io._binary import read_npz
from perpax.io._errors import ReadError

FORMATS = (1, 2)
SUFFIXES = (".npz", ".json", ".csv")
_LATER = ("trace", "iterates", "factorizations", "records")  # a file may lack these
_FIELDS = [field.name for field in dataclasses.fields(Solution) if field.name not in _LATER]
_TRACE = [f"trace_{name}" for name in Trace._fields]
_ITERATES = [f"iterates_{name}" for name in Iterates._fields]
_STATUS_NAMES = np.array([status.name for status in Status])


def _arrays(solution: Solution) -> dict[str, Array]:
    fields = {name: getattr(solution, name) for name in (*_FIELDS, "factorizations", "records")}
    fields |= dict(zip(_TRACE, solution.trace or (), strict=False))
    fields |= dict(zip(_ITERATES, solution.iterates or (), strict=False))
    arrays = {}
    for field, tree in fields.items():
        for path, a in jax.tree.leaves_with_path(tree):
            name = ".".join([field, *(jax.tree_util.keystr((key,), simple=True) for key in path)])
            if name in arrays:
                raise ValueError(f"two unknowns would both be saved as {name}; rename one")
            arrays[name] = to_numpy(a)
    return arrays


def _format(arrays: dict[str, Array]) -> int:
    return 1 if arrays.keys() <= {*_FIELDS, *_TRACE, "factorizations"} else 2


def to_json(solution: Solution, **more: Any) -> str:
    arrays = _arrays(solution)
    plain = {name: np.ma.array(a, mask=~np.isfinite(a)).tolist() for name, a in arrays.items()}
    del plain["status"]
    head = {
        "format": _format(arrays),
        "status": _STATUS_NAMES[arrays["status"]].tolist(),
        "success": to_numpy(solution.success).tolist(),
    }
    return json.dumps(head | plain | more, allow_nan=False)


def check_suffix(path: str | os.PathLike[str]) -> str:
    if (suffix := Path(path).suffix.lower()) not in SUFFIXES:
        raise ValueError(f"cannot save to {path}: the name must end in {', '.join(SUFFIXES)}")
    return suffix


def write(path: str | os.PathLike[str], solution: Solution) -> None:
    """Save a solution atomically. .npz and .json keep it all; .csv has a row for each unknown."""
    suffix, arrays = check_suffix(path), _arrays(solution)
    with atomic(path, "wb" if suffix == ".npz" else "w") as file:
        if suffix == ".npz":
            np.savez(file, format=_format(arrays), **arrays)
        elif suffix == ".json":
            file.write(to_json(solution) + "\n")
        else:
            _write_csv(file, arrays)


def _write_csv(file: IO[str], arrays: dict[str, Array]) -> None:
    status = arrays["status"]
    names = [name[1:] for name in arrays if name == "x" or name.startswith("x.")]
    shapes = {name: arrays["x" + name].shape[status.ndim :] for name in names}
    x, s = (
        np.concatenate(
            [arrays[v + k].reshape(*status.shape, math.prod(shapes[k])) for k in names], -1
        )
        for v in "xs"
    )
    n = x.shape[-1]
    columns = {"index": np.arange(n), "x": x, "s": s}
    if names != [""]:
        labels = [
            as_text(k[1:] + (str(list(i)) if i else ""))
            for k in names
            for i in np.ndindex(shapes[k])
        ]
        columns = {"name": np.array(labels), **columns}
    if status.ndim:
        columns = {"problem": np.arange(status.size).reshape(*status.shape, 1), **columns}
    if arrays["certificate"].any():
        columns["certificate"] = arrays["certificate"][..., :n]
    columns["status"] = np.asarray(_STATUS_NAMES[status])[..., None]
    columns |= {name: arrays[name][..., None] for name in ("iterations", "residual")}
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(columns)
    cells = (np.broadcast_to(a, x.shape).ravel().tolist() for a in columns.values())
    writer.writerows(zip(*cells, strict=True))


def read_solution(path: str | os.PathLike[str]) -> Solution:
    """Open a .npz or .json file of `write`, as NumPy arrays. Named unknowns come as a dict."""
    path = Path(path)
    if path.suffix.lower() == ".npz":
        file = read_npz(path)
        saved: Any = {name: file.load(name) for name in file.shapes}
    else:
        try:
            saved = json.loads(path.read_bytes())
        except (ValueError, RecursionError) as error:
            raise ReadError(path, f"is not a .npz or .json solution ({error})") from None
    if not isinstance(saved, dict) or not {"format", *_FIELDS} <= {
        k.partition(".")[0] for k in saved
    }:
        raise ReadError(path, "is not a solution saved by perpax")
    if not any(np.array_equal(saved["format"], known) for known in FORMATS):
        raise ReadError(
            path, f"has format {saved['format']!r}; this perpax reads {FORMATS[0]} to {FORMATS[-1]}"
        )
    try:
        arrays = saved if path.suffix.lower() == ".npz" else _from_json(saved)
        for key in [key for key in arrays if "." in key]:
            field, _, name = key.partition(".")
            arrays.setdefault(field, {})[name] = arrays[key]
        trace = Trace(*(arrays[name] for name in _TRACE)) if _TRACE[0] in arrays else None
        iterates = (
            Iterates(*(arrays[name] for name in _ITERATES)) if _ITERATES[0] in arrays else None
        )
    except (ValueError, TypeError, KeyError) as error:
        raise ReadError(path, f"is damaged ({error})") from None
    fields: dict[str, Any] = {k: arrays.get(k) for k in (*_FIELDS, "factorizations", "records")}
    return Solution(**fields, trace=trace, iterates=iterates)


def _from_json(saved: dict[str, Any]) -> dict[str, Array]:
    known = {*_FIELDS, *_TRACE, *_ITERATES, *_LATER} - {"status"}
    names = [k for k in saved if k.partition(".")[0] in known]
    arrays = {name: np.array(saved[name], float) for name in names}
    code = np.vectorize(lambda name: Status[name].value, otypes=[np.int32])
    for name in arrays.keys() & {"iterations", "factorizations"}:
        arrays[name] = arrays[name].astype(np.int32)
    return arrays | {
        "status": code(saved["status"]),
        "residual": np.where(np.isnan(arrays["residual"]), np.inf, arrays["residual"]),
        "kappa": np.where(np.isnan(arrays["kappa"]), np.inf, arrays["kappa"]),
    }
