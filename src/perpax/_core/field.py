"""A user's function F and its Jacobian, evaluated over a batch."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from perpax._arrays.kinds import Array
from perpax._arrays.ops import is_jax, is_traced_for, namespace, record, static


@record
class Field:
    """`function(x, *arrays)` and `jacobian(x, *arrays)`, each written for one problem."""

    arrays: tuple[Array, ...]
    function: Callable[..., Array] = static()
    jacobian: Callable[..., Array] | None = static()

    def value(self, x: Array) -> Array:
        return self._over_batch(self.function, x)

    def derivative(self, x: Array) -> Array:
        """An array, or a `Sparse`."""
        return self._over_batch(self.jacobian or partial(_by_forward_mode, self.function), x)

    def _over_batch(self, function: Callable[..., Array], x: Array) -> Array:
        if not is_jax(x):
            results = [function(x[b, :]) for b in range(x.shape[0])]
            return jax.tree.map(lambda *parts: namespace(x).stack(parts), *results)
        axes = [None if len(a) == 1 else 0 for a in self.arrays]
        arrays = [a[0] if len(a) == 1 else a for a in self.arrays]
        return jax.vmap(function, (0, *axes))(x, *arrays)


def _by_forward_mode(function: Callable[..., Array], x: Array, *arrays: Array) -> Array:
    """As `jax.jacfwd`, with seeds that the interpreter can tell for the identity."""

    def along(seed: Array) -> Array:
        return jax.jvp(lambda x: function(x, *arrays), (x,), (seed,))[1]

    n = x.shape[0]
    seeds = (jnp if is_traced_for("xla", x) else np).eye(n, dtype=x.dtype)
    return jax.vmap(along, out_axes=1)(seeds)
