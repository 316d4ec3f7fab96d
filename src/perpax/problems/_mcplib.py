"""Classic nonlinear complementarity problems, from MCPLIB and the GAMS model library.

A model transcribed them from their mathematics and numbers. They are not the libraries' own files.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from perpax._arrays.kinds import Array
from perpax.problems._vi import VI, kojima_shindo


def _josephy() -> VI:
    def F(x: Array) -> Array:
        a, b, c, d = x
        return jnp.stack(
            [
                3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
                2 * a**2 + a + b**2 + 3 * c + 2 * d - 2,
                3 * a**2 + a * b + 2 * b**2 + 2 * c + 3 * d - 1,
                a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
            ]
        )

    return VI(F, np.zeros(4), source="MCPLIB josephy; Josephy (1979)")


def _billups() -> VI:
    return VI(lambda x: (x - 1) ** 2 - 1.01, np.zeros(1), source="MCPLIB billups; Billups (1995)")


def _munson1() -> VI:
    M, q = np.array([[1.0, 2, 3], [0, 1, -1], [1, 1, 0]]), np.array([-1.0, 1, 1])
    return VI(lambda x: M @ x + q, np.zeros(3), source="MCPLIB munson1")


def _munson4() -> VI:
    source = "MCPLIB munson4, after Oberlin and Wright, Mathematical Programming 117 (2009)"
    return VI(lambda x: -((x[::-1] - 1) ** 2), np.zeros(2), source=source)


def _ne_hard() -> VI:
    def F(x: Array) -> Array:
        a, b, c = x
        return jnp.stack([jnp.sin(a) + a**2, b**3 + a * c, c**2 + a * b - 200])

    source = "MCPLIB ne-hard, after Oberlin and Wright, Mathematical Programming 117 (2009)"
    return VI(F, np.array([10.0, 1, 10]), lower=-math.inf, source=source)


def _nash() -> VI:
    cost = np.array([5.0, 3, 8, 5, 1, 3, 7, 4, 6, 3])
    beta = np.array([1.2, 1, 0.9, 0.6, 1.5, 1, 0.7, 1.1, 0.95, 0.75])

    def F(output: Array) -> Array:
        price = (5000 / output.sum()) ** (1 / 1.2)
        return cost + (10 * output) ** (1 / beta) - price * (1 - output / (1.2 * output.sum()))

    return VI(F, np.ones(10), source="MCPLIB nash; Harker, Mathematical Programming 41 (1988)")


def _oligomcp() -> VI:
    cost, beta = np.array([10.0, 8, 6, 4, 2]), np.array([1.2, 1.1, 1, 0.9, 0.8])

    def F(x: dict[str, Array]) -> dict[str, Array]:
        price, output = x["price"], x["output"]
        return {
            "price": output.sum() - 5000 * price**-1.1,
            "output": cost + (output / 5) ** (1 / beta) - price + output * price**2.1 / 5500,
        }

    source = "GAMS oligomcp; Murphy, Sherali and Soyster, Mathematical Programming 24 (1982)"
    return VI(F, {"price": 100 ** (1 / 1.1), "output": np.full(5, 10.0)}, source=source)


def _transmcp() -> VI:
    cost = 0.09 * np.array([[2.5, 1.7, 1.8], [2.5, 1.8, 1.4]])

    def F(x: dict[str, Array]) -> dict[str, Array]:
        return {
            "shipments": x["rent"][:, None] + cost - x["price"],
            "rent": np.array([350.0, 600]) - x["shipments"].sum(axis=1),
            "price": x["shipments"].sum(axis=0) - np.array([325.0, 300, 275]),
        }

    start = {"shipments": np.zeros((2, 3)), "rent": np.zeros(2), "price": np.zeros(3)}
    return VI(F, start, source="GAMS transmcp; Dantzig (1963)")


def _harkmcp() -> VI:
    tails = [0, 0, 1, 2, 3, 3, 3, 4, 4, 4, 5, 5, 5, 5]
    heads = [3, 4, 5, 5, 0, 4, 5, 0, 3, 5, 1, 2, 3, 4]
    toll = np.array([1.0, 2, 3, 1, 2, 1, 1, 3, 2, 1, 2, 2, 1, 3])
    congestion = np.array([5, 2, 3, 4, 3, 1, 1, 5, 2, 10, 2.5, 2, 9, 8]) / 10
    inflow = (np.eye(6)[heads] - np.eye(6)[tails]).T

    def F(x: dict[str, Array]) -> dict[str, Array]:
        value = x["value"]  # of the good at each node; the first three are markets
        return {
            "demand": np.array([0.2, 0.01, 0.3]) * x["demand"]
            + x["price"]
            - np.array([19, 27, 30]),
            "value": jnp.pad(x["output"] - x["sales"], (0, 3)) + inflow @ x["flow"],
            "price": x["sales"] - x["demand"],
            "sales": value[:3] - x["price"],
            "flow": toll + congestion * x["flow"] ** 2 - inflow.T @ value,
            "output": np.array([1, 2, 1.5]) + np.array([1, 0.8, 0.6]) * x["output"] - value[:3],
        }

    start = dict.fromkeys(("demand", "price", "sales"), np.ones(3))
    start |= {"value": np.ones(6), "flow": np.zeros(14), "output": np.full(3, 25.0)}
    return VI(F, start, source="GAMS harkmcp; Harker, Operations Research 34 (1986)")


def _mathiesen() -> VI:
    def F(x: dict[str, Array]) -> dict[str, Array]:
        activity, endowment = np.array([1.0, -1, -1]), np.array([0.0, 5, 3])
        demand = jnp.pad(np.array([0.9, 0.1]) * (endowment @ x["price"]) / x["price"][:2], (0, 1))
        return {
            "level": -activity @ x["price"],
            "price": endowment + activity * x["level"] - demand,
        }

    source = "Mathiesen, Mathematical Programming 37 (1987), with no numeraire"
    return VI(F, {"level": 1.0, "price": np.ones(3)}, source=source)


def _ehl_kost() -> VI:
    n, h = 100, 0.05
    node = np.arange(n + 1)
    weight, offset = np.where(node % n == 0, 0.5, 1), (node - node[:, None] - 0.5) * h
    centred = (np.eye(n + 1, k=1) - np.eye(n + 1, k=-1))[:, 1:]
    elastic = (weight * offset * np.log(abs(offset))) @ centred / np.pi

    def F(x: dict[str, Array]) -> dict[str, Array]:
        pressure = x["pressure"]
        film = ((node + 0.5) * h - 3) ** 2 + x["offset"] + 1 + elastic @ pressure
        left, right = jnp.pad(pressure, (1, 0)), jnp.pad(pressure, (0, 1))
        flux = 6.057 * film - film**3 * (right - left) / h * jnp.exp(-2.832 * (left + right) / 2)
        return {"offset": 1 - 2 * h / np.pi * weight[1:] @ pressure, "pressure": jnp.diff(flux) / h}

    return VI(
        F,
        {"offset": 1.6, "pressure": np.maximum(0, 1 - abs(node[1:] * h - 2) / 2)},
        lower={"offset": -math.inf, "pressure": 0},
        source="MCPLIB ehl_kost; Kostreva, Int. J. Numer. Meth. Fluids 4 (1984)",
    )


_BUILDERS: dict[str, Callable[[], Any]] = {
    "billups": _billups,
    "ehl_kost": _ehl_kost,
    "harkmcp": _harkmcp,
    "josephy": _josephy,
    "kojshin": kojima_shindo,
    "mathiesen": _mathiesen,
    "munson1": _munson1,
    "munson4": _munson4,
    "nash": _nash,
    "ne_hard": _ne_hard,
    "oligomcp": _oligomcp,
    "transmcp": _transmcp,
}
#: The names that `mcp` takes.
MCP_NAMES = tuple(_BUILDERS)


def mcp(name: str) -> VI:
    """A classic nonlinear complementarity problem, with its start and its `source`.

    The larger ones have named unknowns.
    """
    if name not in _BUILDERS:
        raise ValueError(f"name must be one of {', '.join(MCP_NAMES)}, not {name!r}")
    problem: VI = _BUILDERS[name]()
    return problem
