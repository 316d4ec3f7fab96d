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


_MEANINGS = {
    "PredictorCorrector": {
        "gamma": "the width of the neighbourhood",
        "sigma": "the corrector's centring",
        "rho": "the share of each step that is taken",
        "kappa_max": "the local kappa at which to give up",
        "beta": "the points of the corrector's first grid",
        "beta_max": "the most points of a refined grid",
    },
    "KernelWeighted": {
        "theta": "the share by which t falls in an iteration (default: 0.5)",
        "zeta": "lets t follow the gap instead, by this factor (default: use theta)",
        "rho": "the share of the longest step that is taken",
        "kernel": "the kernel function, paper or log",
        "full_step": "take undamped steps (default: off)",
        "kappa": "the handicap of M, which sets theta for full steps",
        "phi": "a transformed direction: t, sqrt or t-sqrt (default: use the kernel)",
    },
    "FullNewton": {
        "theta": "the share by which the target falls in an iteration (default: 1/(12n))",
        "tau": "how far from the central path a point may be",
    },
    "WideNeighborhood": {
        "theta": "how slowly fast steps widen the neighbourhood",
        "gamma": "the weight of centring in a safe step",
        "tau": "the neighbourhood's floor, as a share of the mean product",
        "beta0": "the neighbourhood's first width",
        "beta_max": "its greatest width",
        "kappa": "the factor by which a fast step must shrink the gap (default: theta/2)",
        "rho": "the share of the step to the boundary at which searches begin",
        "superlinear": "let that share tend to 1 (default: off)",
    },
    "CompositeNewton": {
        "level": "how many corrections share one factorisation",
        "centering": "the rule for the target, cubic or printed",
        "superlinear": "let steps go all the way near the solution (default: off)",
        "sigma0": "the first share of the step to the boundary",
    },
}


def _fields(method: Any) -> dict[str, Any]:
    return {field.name: field.default for field in dataclasses.fields(method)}


def _method(text: str) -> str:
    plain = text.strip().lower().replace("-", "").replace("_", "").replace("bour", "bor")
    if name := next((name for name in METHODS if name.lower() == plain), None):
        return name
    raise argparse.ArgumentTypeError(f"invalid choice: {text!r} (choose from {', '.join(METHODS)})")


def _methods(text: str) -> list[str]:
    return list(dict.fromkeys(map(_method, text.split(","))))


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a positive whole number, not {text!r}")
    return int(text)


def seed(text: str) -> int:
    if not -(2**63) <= int(text) < 2**63:
        raise argparse.ArgumentTypeError(f"must fit in 64 bits, which {text} does not")
    return int(text)


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=seed, default=0, help="of the random draws (default: 0)")


def add_method(
    parser: argparse.ArgumentParser,
    default: str,
    number: Callable[[str], Any],
    several: bool = False,
) -> None:
    """--method, the limits, and a flag for each parameter of any method."""
    or_list = ", or a list a,b to compare" if several else ""
    when_compared = ", but error when methods are compared" if several else ""
    parser.add_argument(
        "--method",
        type=_methods if several else _method,
        default=default,
        metavar="NAME",
        help=f"one of {', '.join(METHODS)}{or_list} (default: {default})",
    )
    parser.add_argument(
        "--tol",
        type=float,
        help="the error to reach (default: 1e-8, or that of the method's paper)",
    )
    parser.add_argument(
        "--max-iter", type=int, help="the most iterations (default: the method's own limit)"
    )
    parser.add_argument(
        "--stop",
        choices=("method", "error"),
        default=None if several else "method",
        help="stop by the method's own rule, or by the error that all methods share "
        f"(default: method{when_compared})",
    )
    group = parser.add_argument_group("parameters of the method")
    every = {name: value for method in METHODS.values() for name, value in _fields(method).items()}
    for name, value in every.items():
        meanings = "; ".join(
            f"{m}: {text}" for m, known in _MEANINGS.items() if (text := _help(m, known, name))
        )
        kind: dict[str, Any] = {
            "type": str if isinstance(value, str) or name == "phi" else number,
            "metavar": "X",
        }
        kind = {"action": "store_true"} if isinstance(value, bool) else kind
        group.add_argument(_flag(name), default=None, help=meanings, **kind)


def _help(method: str, meanings: dict[str, str], name: str) -> str:
    if name not in meanings or "(default" in meanings[name]:
        return meanings.get(name, "")
    default = _fields(METHODS[method])[name]
    return (
        f"{meanings[name]} (default: {f'{default:.4g}' if isinstance(default, float) else default})"
    )


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def parameters(arguments: argparse.Namespace, methods: list[str]) -> dict[str, Any]:
    """The parameters that were given, each of which must belong to one of `methods`."""
    known = [name for method in methods for name in _fields(METHODS[method])]
    names = dict.fromkeys(
        [*known, *(name for method in METHODS.values() for name in _fields(method))]
    )
    given = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    if foreign := [name for name in given if name not in known]:
        takes = ", ".join(map(_flag, dict.fromkeys(known))) or "no parameters"
        raise ValueError(f"{' or '.join(methods)} has no {_flag(foreign[0])}; it takes {takes}")
    return given


def build(method: str, parameters: dict[str, Any]) -> px.Method:
    """The method, with those of the parameters that it has."""
    known = _fields(METHODS[method])
    if method == "PredictorCorrector" and "beta_max" in parameters:
        # One flag serves two methods, and a value below 1 is meant for `WideNeighborhood`.
        # The value may be traced, so the default is added to it, and not chosen by an `if`.
        given = parameters["beta_max"]
        parameters = parameters | {"beta_max": given + (given < 1) * known["beta_max"]}
    return METHODS[method](**{name: value for name, value in parameters.items() if name in known})
