"""A user's function F and its Jacobian, evaluated over a batch."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from perpax._arrays.kinds import Array
from perpax._arrays.ops import is_jax, is_traced_for, namespace, record, static
from perpax._jaxprs.cost import Cost

# Forward mode holds each array inside F once for every column of the Jacobian. From this many
# entries on, those copies no longer fit in the cache, and the interpreter computes one column at a
# time.
_COLUMN_BY_COLUMN_FROM = 2**13


@record
class Field:
    """`function(x, *arrays)` and `jacobian(x, *arrays)`, each written for one problem."""

    arrays: tuple[Array, ...]
    function: Callable[..., Array] = static()
    jacobian: Callable[..., Array] | None = static()

    @property
    def cost(self) -> Cost:
        """The cost of one evaluation.

        It is unknown, and so zero, for a function that JAX has not traced.
        """
        return getattr(self.function, "cost", Cost())

    def value(self, x: Array) -> Array:
        return self._over_batch(self.function, x)

    def derivative(self, x: Array) -> Array:
        """The Jacobian, as a dense array or a `Sparse`."""
        is_wide = x.shape[-1] * self.cost.largest_matrix >= _COLUMN_BY_COLUMN_FROM
        automatic = partial(_by_forward_mode, self.function, is_wide)
        return self._over_batch(self.jacobian or automatic, x)

    def _over_batch(self, function: Callable[..., Array], x: Array) -> Array:
        if not is_jax(x):
            results = [function(x[b, :]) for b in range(x.shape[0])]
            return jax.tree.map(lambda *parts: namespace(x).stack(parts), *results)
        axes = [None if len(a) == 1 else 0 for a in self.arrays]
        arrays = [a[0] if len(a) == 1 else a for a in self.arrays]
        return jax.vmap(function, (0, *axes))(x, *arrays)


def _by_forward_mode(
    function: Callable[..., Array], is_wide: bool, x: Array, *arrays: Array
) -> Array:
    """The Jacobian as `jax.jacfwd` computes it.

    Outside XLA the directions are a NumPy constant, so that the interpreter can skip products with
    zeros and ones.
    """

    def along(seed: Array) -> Array:
        return jax.jvp(lambda x: function(x, *arrays), (x,), (seed,))[1]

    n = x.shape[0]
    seeds = (jnp if is_traced_for("xla", x) else np).eye(n, dtype=x.dtype)
    if is_wide and is_traced_for("lanes", x):
        return jax.lax.map(along, seeds).T
    return jax.vmap(along, out_axes=1)(seeds)
