"""The problems that `perpax sweep` runs on: a random family, or files."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

import perpax as px
from perpax._cli import files
from perpax.io._read import load

FAMILIES: dict[str, Any] = {
    "random_sufficient": px.problems.random_sufficient,
    **px.problems.FAMILIES,
}
_MOST_PROBLEMS, _LARGEST = 10**8, 10**4


class Problems(NamedTuple):
    values: Any  # as `px.sweep` takes them
    solve: Callable[..., px.Solution]  # solve(problem, n, **options)
    label: str  # for the folder of a checkpoint
    description: str
    names: tuple[str, ...] = ()


def of_family(arguments: argparse.Namespace) -> Problems:
    family, count = arguments.family or "sufficient", arguments.count or 1000
    if count > _MOST_PROBLEMS or max(arguments.n) > _LARGEST:
        raise ValueError(f"the limits are --count {_MOST_PROBLEMS} and --n {_LARGEST}")

    def solve(key: Any, n: int, **options: Any) -> px.Solution:
        return px.solve_lcp(*FAMILIES[family](key, n), **options)

    keys = jax.random.split(jax.random.key(arguments.seed), count)
    sizes = ", ".join(map(str, arguments.n))
    return Problems(keys, solve, family, f"{count:,} {family} problems, n = {sizes}")


def of_files(paths: list[str], methods: list[px.Method]) -> Problems:
    def solve(problem: dict[str, Any], n: int, **options: Any) -> px.Solution:
        if {"b", "b_eq"} & problem.keys():
            options.pop("s0", None)
            return px.solve_avi(**problem | options)
        return px.solve_lcp(**problem | options)

    problems = [_read(path) for path in paths]
    for path, problem in zip(paths, problems, strict=True):
        try:  # before any work, and with the name of the file
            for method in methods:
                solve(problem, 0, method=method, max_iter=0)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
    names = tuple(Path(path).name for path in paths)
    sizes = [len(problem["q"]) for problem in problems]
    description = f"{len(paths):,} files, n = {min(sizes)} to {max(sizes)}"
    is_unique = len(set(names)) == len(names)
    return Problems(problems, solve, "files", description, names if is_unique else tuple(paths))


def _read(path: str) -> dict[str, Any]:
    contents = load(path, None, None)
    arrays = contents.arrays
    if "mu" in arrays or "q" not in arrays or arrays["M"].ndim != 2 or np.ndim(arrays["q"]) != 1:
        raise ValueError(
            f"{path}: a sweep needs one LCP, QP or affine VI in each file; "
            f"this has {files.kind_of(contents)}, with M of shape {arrays['M'].shape}"
        )
    if len(arrays["q"]) > _LARGEST:
        raise ValueError(f"{path}: a sweep makes M dense, and so takes at most n = {_LARGEST}")
    return {
        name: a.toarray() if scipy.sparse.issparse(a) else np.asarray(a)
        for name, a in arrays.items()
    }
