"""26 linearly constrained problems from Hock and Schittkowski, *Test Examples for Nonlinear
Programming Codes*, as VIs with F = ∇f."""

from __future__ import annotations

import functools
from collections.abc import Callable
from math import inf, pi, sqrt
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from perpax._arrays.kinds import Array
from perpax.problems._vi import VI

#: The numbers of the convex problems that `hock_schittkowski` takes.
HS_CONVEX = (3, 4, 21, 28, 35, 48, 49, 50, 51, 52, 53, 76, 86, 118)
#: The numbers of the nonconvex ones.
HS_NONCONVEX = (1, 2, 5, 9, 36, 37, 38, 41, 44, 45, 55, 110)


def hock_schittkowski(number: int) -> VI:
    """The problem of that number, with the collection's start and optimal value."""
    if number not in _collection():
        raise ValueError(f"number must be one of {sorted(_collection())}, not {number}")
    return _collection()[number]


def _problem(
    f: Callable[..., Array],
    optimum: float,
    x0: Any,
    lower: Any = -inf,
    upper: Any = inf,
    at_most: Any = None,
    equal: Any = None,
) -> VI:
    """f takes the variables one by one. A constraint row ends with its right side."""

    def objective(x: Array) -> Array:
        return f(*x)

    def split(rows: Any) -> tuple[Any, Any]:
        table = np.array(rows or [[]], float)
        return (table[:, :-1], table[:, -1]) if rows else (None, None)

    start, zero = np.array(x0, float), np.zeros(len(x0))
    sets = (*split(at_most), *split(equal), zero + lower, zero + upper)
    return VI(jax.grad(objective), start, *sets, objective=objective, optimum=optimum)


def _rosenbrock(a: Array, b: Array) -> Array:
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def _wood(a: Array, b: Array, c: Array, d: Array) -> Array:
    coupling = 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)
    return _rosenbrock(a, b) + 90 * (d - c**2) ** 2 + (1 - c) ** 2 + coupling


def _squares(a: Array, b: Array, c: Array, d: Array, e: Array, slope: float = 1) -> Array:
    return (slope * a - b) ** 2 + (b + c - 2) ** 2 + (d - 1) ** 2 + (e - 1) ** 2


def _paviani(*variables: Array) -> Array:
    x = jnp.stack(variables)
    return jnp.sum(jnp.log(x - 2) ** 2 + jnp.log(10 - x) ** 2) - jnp.prod(x) ** 0.2


def _colville() -> VI:
    C = [
        [30, -20, -10, 32, -10],
        [-20, 39, -6, -31, 32],
        [-10, -6, 10, -6, -10],
        [32, -31, -6, 39, -20],
        [-10, 32, -10, -20, 30],
    ]
    at_least = [
        [-16, 2, 0, 1, 0, -40],
        [0, -2, 0, 4, 2, -2],
        [-3.5, 0, 2, 0, 0, -0.25],
        [0, -2, 0, -4, -1, -4],
        [0, -9, -2, 1, -2.8, -4],
        [2, 0, -4, 0, 0, -1],
        [-1, -1, -1, -1, -1, -40],
        [-1, -2, -3, -2, -1, -60],
        [1, 2, 3, 4, 5, 5],
        [1, 1, 1, 1, 1, 1],
    ]

    def f(*variables: Array) -> Array:
        x = jnp.stack(variables)
        linear, cubic = jnp.array([-15, -27, -36, -18, -12]), jnp.array([4, 8, 10, 6, 2])
        return linear @ x + x @ jnp.array(C) @ x + cubic @ x**3

    return _problem(f, -32.34867897, [0, 0, 0, 0, 1], 0, at_most=(-np.array(at_least)).tolist())


def _dispatch() -> VI:
    """Three generators over five periods, with ramp limits and a demand to meet."""

    def f(*variables: Array) -> Array:
        p = jnp.stack(variables).reshape(5, 3)
        return jnp.sum(p @ jnp.array([2.3, 1.7, 2.2]) + p**2 @ jnp.array([1e-4, 1e-4, 1.5e-4]))

    ramp = np.eye(12, 15, 3) - np.eye(12, 15)
    A = np.vstack([ramp, -ramp, -np.kron(np.eye(5), np.ones(3))])
    b = [6, 7, 6] * 4 + [7] * 12 + [-60, -50, -70, -85, -100]
    lower, upper = [8, 43, 3] + [0] * 12, [21, 57, 16] + [90, 120, 60] * 4
    start = [20, 55, 15] + [20, 60, 20] * 4
    return _problem(f, 664.82045, start, lower, upper, np.column_stack([A, b]).tolist())


@functools.cache
def _collection() -> dict[int, VI]:
    chain = [[0, 0, 1, 1, -2, 0], [0, 1, 0, 0, -1, 0]]
    # fmt: off
    return {
        1: _problem(_rosenbrock, 0, [-2, 1], [-inf, -1.5]),
        2: _problem(_rosenbrock, 0.0504261879, [-2, 1], [-inf, 1.5]),
        3: _problem(lambda a, b: b + 1e-5 * (b - a) ** 2, 0, [10, 1], [-inf, 0]),
        4: _problem(lambda a, b: (a + 1) ** 3 / 3 + b, 8 / 3, [1.125, 0.125], [1, 0]),
        5: _problem(lambda a, b: jnp.sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1,
                    -sqrt(3) / 2 - pi / 3, [0, 0], [-1.5, -3], [4, 3]),
        9: _problem(lambda a, b: jnp.sin(pi * a / 12) * jnp.cos(pi * b / 16),
                    -0.5, [0, 0], equal=[[4, -3, 0]]),
        21: _problem(lambda a, b: a**2 / 100 + b**2 - 100,
                     -99.96, [-1, -1], [2, -50], 50, [[-10, 1, -10]]),
        28: _problem(lambda a, b, c: (a + b) ** 2 + (b + c) ** 2,
                     0, [-4, 1, 1], equal=[[1, 2, 3, 1]]),
        35: _problem(lambda a, b, c: 9 - 8 * a - 6 * b - 4 * c + 2 * a * (a + b + c) + 2 * b**2
                     + c**2, 1 / 9, [0.5] * 3, 0, at_most=[[1, 1, 2, 3]]),
        36: _problem(lambda a, b, c: -a * b * c, -3300, [10] * 3, 0, [20, 11, 42], [[1, 2, 2, 72]]),
        37: _problem(lambda a, b, c: -a * b * c,
                     -3456, [10] * 3, 0, 42, [[1, 2, 2, 72], [-1, -2, -2, 0]]),
        38: _problem(_wood, 0, [-3, -1, -3, -1], -10, 10),
        41: _problem(lambda a, b, c, d: 2 - a * b * c,
                     52 / 27, [2] * 4, 0, [1, 1, 1, 2], equal=[[1, 2, 2, -1, 0]]),
        44: _problem(lambda a, b, c, d: a - b - c + (a - b) * (d - c), -15, [0] * 4, 0,
                     at_most=[[1, 2, 0, 0, 8], [4, 1, 0, 0, 12], [3, 4, 0, 0, 12],
                              [0, 0, 2, 1, 8], [0, 0, 1, 2, 8], [0, 0, 1, 1, 5]]),
        45: _problem(lambda a, b, c, d, e: 2 - a * b * c * d * e / 120,
                     1, [2] * 5, 0, [1, 2, 3, 4, 5]),
        48: _problem(lambda a, b, c, d, e: (a - 1) ** 2 + (b - c) ** 2 + (d - e) ** 2,
                     0, [3, 5, -3, 2, -2], equal=[[1, 1, 1, 1, 1, 5], [0, 0, 1, -2, -2, -3]]),
        49: _problem(lambda a, b, c, d, e: (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4
                     + (e - 1) ** 6,
                     0, [10, 7, 2, -3, 0.8], equal=[[1, 1, 1, 4, 0, 7], [0, 0, 1, 0, 5, 6]]),
        50: _problem(lambda a, b, c, d, e: (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4
                     + (d - e) ** 2, 0, [35, -31, 11, 5, -5],
                     equal=[[1, 2, 3, 0, 0, 6], [0, 1, 2, 3, 0, 6], [0, 0, 1, 2, 3, 6]]),
        51: _problem(_squares, 0, [2.5, 0.5, 2, -1, 0.5], equal=[[1, 3, 0, 0, 0, 4], *chain]),
        52: _problem(functools.partial(_squares, slope=4),
                     1859 / 349, [2] * 5, equal=[[1, 3, 0, 0, 0, 0], *chain]),
        53: _problem(_squares, 176 / 43, [2] * 5, -10, 10, equal=[[1, 3, 0, 0, 0, 0], *chain]),
        55: _problem(lambda a, b, c, d, e, f: a + 2 * b + 4 * e + jnp.exp(a * d),
                     19 / 3, [1, 2, 0, 0, 0, 2], 0, [1, inf, inf, 1, inf, inf],
                     equal=[[1, 2, 0, 0, 5, 0, 6], [1, 1, 1, 0, 0, 0, 3], [0, 0, 0, 1, 1, 1, 2],
                            [1, 0, 0, 1, 0, 0, 1], [0, 1, 0, 0, 1, 0, 2], [0, 0, 1, 0, 0, 1, 2]]),
        76: _problem(lambda a, b, c, d: a**2 + b**2 / 2 + c**2 + d**2 / 2 - a * c + c * d
                     - a - 3 * b + c - d, -103 / 22, [0.5] * 4, 0,
                     at_most=[[1, 2, 1, 1, 5], [3, 1, 2, -1, 4], [0, -1, -4, 0, -1.5]]),
        86: _colville(),
        110: _problem(_paviani, -45.77846971, [9] * 10, 2.001, 9.999),
        118: _dispatch(),
    }
    # fmt: on
