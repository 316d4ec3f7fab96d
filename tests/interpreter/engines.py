"""A function in the native interpreter and in XLA. They agree, or the first declines."""

import jax
import numpy as np

from perpax._interpreter.call import in_lanes

COUNT = 19  # problems: more than fill the lanes, so that some take over from others


def interpreted(function, arrays, precision):
    """Its results in lanes and alone, or None if the interpreter declines."""

    def work(one):
        return jax.tree.map(lambda a: a[None], function(*(a[0] for a in one[1:])))

    data = (np.zeros(COUNT, precision), *arrays)  # the first float sets the precision
    both = [in_lanes(work, data, (COUNT,), alone_up_to) for alone_up_to in (0, COUNT)]
    return None if both[0] is None else both


def compare(functions, arrays, precision, roundings=0):
    """For each function, whether the interpreter took it. One program is compiled for them all."""

    def run_all(*arrays):
        found = [interpreted(function, arrays, precision) for function in functions]
        # `lax.map` gives each problem its own branches and loops, where `vmap` would change them.
        expected = [
            both and jax.lax.map(lambda one, function=function: function(*one), arrays)
            for function, both in zip(functions, found, strict=True)
        ]
        return found, expected

    found, expected = jax.jit(run_all)(*arrays)
    for function, both, by_xla in zip(functions, found, expected, strict=True):
        for layout in both or ():
            for a, b in zip(*map(jax.tree.leaves, (layout, by_xla)), strict=True):
                assert_same(np.asarray(a), np.asarray(b), roundings, repr(function))
    return [both is not None for both in found]


def assert_same(found, expected, roundings, name):
    if expected.dtype.kind != "f" or not roundings:
        return np.testing.assert_array_equal(found, expected, name, strict=True)
    close = roundings * np.finfo(expected.dtype).eps
    np.testing.assert_allclose(found, expected, close, close, err_msg=name, strict=True)


def awkward(rng, dtype, *shape):
    """Small numbers with many ties, mixed with the ends of the range, NaN and infinities."""
    dtype, shape = np.dtype(dtype), (COUNT, *shape)
    if dtype.kind == "b":
        return rng.random(shape) < 0.6
    if dtype.kind == "f":
        usual = rng.integers(-12, 13, shape) / 4
        rare = np.array([np.nan, np.inf, -np.inf, 0.0, -0.0, 1, -1])
    else:
        info = np.iinfo(dtype)
        usual = rng.integers(max(info.min, -7), 8, shape)
        rare = np.array(
            [info.min, info.min + 1, info.max, info.max - 1, info.max // 2 + 1, 0], dtype
        )
    is_rare = rng.random(shape) < np.linspace(-0.2, 0.5, COUNT).reshape(-1, *[1] * (len(shape) - 1))
    return np.where(is_rare, rng.choice(rare, shape).astype(dtype), usual.astype(dtype))
