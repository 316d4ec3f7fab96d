"""A user's function F and its Jacobian, evaluated over a batch."""

from __future__ import annotations

from collections.abc import Callable

import jax
import scipy.sparse as sp

from perpax._arrays.ops import Array, device, is_jax, namespace, record, static


@record
class Field:
    """`function(x, *arrays)` and `jacobian(x, *arrays)`, each written for one problem."""

    arrays: tuple[Array, ...]
    function: Callable[..., Array] = static()
    jacobian: Callable[..., Array] | None = static()

    def value(self, x: Array) -> Array:
        return self._over_batch(self.function, x)

    def derivative(self, x: Array) -> Array:
        return self._over_batch(self.jacobian or jax.jacfwd(self.function), x)

    def _over_batch(self, function: Callable[..., Array], x: Array) -> Array:
        if is_jax(x):
            axes = [None if len(a) == 1 else 0 for a in self.arrays]
            arrays = [a[0] if len(a) == 1 else a for a in self.arrays]
            return jax.vmap(function, (0, *axes))(x, *arrays)
        xp = namespace(x)
        results = [function(x[b, :]) for b in range(x.shape[0])]
        if sp.issparse(results[0]):
            return results[0]
        return xp.stack([xp.asarray(r, dtype=x.dtype, device=device(x)) for r in results])
