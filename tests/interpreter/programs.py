"""Seeded random programs, with nested loops and branches.

Their floats are small whole numbers, NaN or infinite, so every result is exact and must be equal.
`python -m tests.interpreter.programs FIRST LAST` runs a range of seeds.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tests.interpreter.engines import awkward, compare

N = 4
INTEGERS = ("int32", "int32", "int8", "uint8", "uint32", "int64")


def _whole(x):
    return jnp.where(jnp.isfinite(x), jnp.floor(jnp.clip(x, -60, 60)), x)


# The state is two vectors of floats, one of integers, and a mask.
STEPS = [
    lambda x, y, k, m: (_whole(x * y - x), y, k, m),
    lambda x, y, k, m: (y, x, k, m),
    lambda x, y, k, m: (jnp.maximum(x, y[::-1]), -y, k, m),
    lambda x, y, k, m: (jnp.where(m, x, y), jnp.roll(y, 1), k, ~m),
    lambda x, y, k, m: (x, y, k, (x < y) ^ m),
    lambda x, y, k, m: (x, y, k * k + 3, m),
    lambda x, y, k, m: (x, y, k // k[::-1] - k % 5, m),
    lambda x, y, k, m: (x, y, jnp.where(m, k.sum(dtype=k.dtype), k.max()) ^ k, m | (k > k[0])),
    lambda x, y, k, m: (x[k], y.at[k[0]].set(x[1]), k, m),
    lambda x, y, k, m: (_whole(x.at[k].add(y)), y, k, m),
    lambda x, y, k, m: (x, _whole(jnp.cumsum(y) - x.min()), k, m.min() != m),
    lambda x, y, k, m: (x, y, k + jnp.argmax(x).astype(k.dtype), m),
    lambda x, y, k, m: (
        x,
        (k % 7).astype(jnp.int32).astype(x.dtype),
        x.astype(jnp.int16).astype(k.dtype),
        m,
    ),
    lambda x, y, k, m: (_whole(jnp.outer(x, y) @ m.astype(x.dtype)), jnp.sort(y), k, m),
    lambda x, y, k, m: (jnp.concat([x[:1], jnp.ones(1, x.dtype), y[2:]]), y, k[::-1], m),
    lambda x, y, k, m: (jnp.zeros_like(x), y, k, jnp.isnan(y)),
]


def _small(state, most):
    """A number below `most` that differs among the problems."""
    _, y, k, m = state
    return (
        k[0].astype(jnp.int32) + m.sum(dtype=jnp.int32) + jnp.argmin(y).astype(jnp.int32)
    ) % most


def block(rng, depth):
    """A function from a state to a state."""
    parts = [_construct(rng, depth) for _ in range(rng.integers(1, 4))]

    def run(state):
        for part in parts:
            state = part(state)
        return state

    return run


def _construct(rng, depth):
    kind = rng.choice(["step", "step", "cond", "switch", "while", "scan"]) if depth else "step"
    if kind == "step":
        step = STEPS[rng.integers(len(STEPS))]
        return lambda state: step(*state)
    inner = block(rng, depth - 1)
    if kind == "cond":
        return lambda state: lax.cond(state[3][0], inner, lambda state: state, state)
    if kind == "switch":
        branches = [inner, block(rng, depth - 1), lambda state: state]
        return lambda state: lax.switch(_small(state, 4), branches, state)
    if kind == "while":
        return lambda state: _loop(inner, state)
    length, reverse = int(rng.choice([1, 2, 5])), bool(rng.integers(2))
    return lambda state: _scan(inner, state, length, reverse)


def _loop(inner, outer):
    def body(pair):
        x, y, k, m = inner(pair[1])
        return pair[0] - 1, (x, jnp.where(m, y, _whole(outer[0] + outer[1])), k, m)

    return lax.while_loop(lambda pair: pair[0] > 0, body, (_small(outer, 4), outer))[1]


def _scan(inner, state, length, reverse):
    def body(state, row):
        x, y, k, m = inner(state)
        return (jnp.minimum(x, row), y, k, m), y

    (x, _, k, m), ys = lax.scan(body, state, jnp.stack(state[:2] * 3)[:length], reverse=reverse)
    return x, _whole(ys[0] + 2 * ys[-1]), k, m


class Program:
    def __init__(self, seed):
        self.seed, self.run = seed, block(np.random.default_rng(seed), depth=2 + (seed % 4 == 0))

    def __call__(self, *state):
        return self.run(state)

    def __repr__(self):
        return f"the program of seed {self.seed}"


def check_programs(seeds, together=5):
    """Whether the interpreter took each. A few share their types, and are compiled together."""
    taken = []
    for first in seeds[::together]:
        rng = np.random.default_rng([first, 1])
        precision, integer = rng.choice(["float64", "float32"]), rng.choice(INTEGERS)
        x, y = (np.floor(2 * awkward(rng, precision, N)) for _ in "xy")
        state = x, y, awkward(rng, integer, N), awkward(rng, "bool", N)
        taken += compare([Program(first + i) for i in range(together)], state, precision)
    return taken


if __name__ == "__main__":
    import tests.conftest  # noqa: F401  for its settings

    first, last = map(int, sys.argv[1:])
    for start in range(first, last, 100):
        taken = check_programs(range(start, min(start + 100, last)))
        print(
            f"from {start}: {sum(taken)} agree, and {len(taken) - sum(taken)} are declined",
            flush=True,
        )
        jax.clear_caches()
