"""Options that several commands share."""

from __future__ import annotations

import argparse
import dataclasses
from collections.abc import Callable
from typing import Any

import perpax as px

METHODS = {
    method.__name__: method
    for method in (
        px.Auto,
        px.Mehrotra,
        px.PredictorCorrector,
        px.KernelWeighted,
        px.FullNewton,
        px.WideNeighborhood,
        px.CompositeNewton,
    )
}


def _fields(method: Any) -> dict[str, Any]:
    return {field.name: field.default for field in dataclasses.fields(method)}


def _method(text: str) -> str:
    plain = text.lower().replace("-", "").replace("_", "").replace("bour", "bor")
    return next((name for name in METHODS if name.lower() == plain), text)


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a positive whole number, not {text!r}")
    return int(text)


def add_files(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help=".npz, .npy, .mat, .mtx, Siconos .dat or a table [M | q]")
    parser.add_argument("q_file", nargs="?", help="q, if the first file holds only M")
    parser.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="of a table: . or ,")


def read_files(arguments: argparse.Namespace) -> dict[str, Any]:
    return px.io.read(arguments.file, arguments.q_file, decimal=arguments.decimal)


def add_method(parser: argparse.ArgumentParser, default: str, number: Callable[[str], Any]) -> None:
    """--method, a flag for each parameter of any method, and the limits."""
    parser.add_argument(
        "--method",
        type=_method,
        choices=METHODS,
        default=default,
        metavar="NAME",
        help=f"{', '.join(METHODS)} (default {default})",
    )
    parser.add_argument("--tol", type=float, help="the error to reach")
    parser.add_argument("--max-iter", type=int, help="the most iterations")
    group = parser.add_argument_group("parameters of the method")
    every = {name: value for method in METHODS.values() for name, value in _fields(method).items()}
    for name, value in every.items():
        owners = ", ".join(m for m, method in METHODS.items() if name in _fields(method))
        kind: dict[str, Any] = {"type": str if isinstance(value, str) else number, "metavar": "X"}
        kind = {"action": "store_true"} if isinstance(value, bool) else kind
        group.add_argument(_flag(name), default=None, help=owners, **kind)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def parameters(arguments: argparse.Namespace) -> dict[str, Any]:
    """The parameters that were given, which must all belong to the chosen method."""
    own = _fields(METHODS[arguments.method])
    names = dict.fromkeys(
        [*own, *(name for method in METHODS.values() for name in _fields(method))]
    )
    given = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    if foreign := [name for name in given if name not in own]:
        takes = ", ".join(map(_flag, own)) or "no parameters"
        raise ValueError(f"{arguments.method} has no {_flag(foreign[0])}; it takes {takes}")
    return given
