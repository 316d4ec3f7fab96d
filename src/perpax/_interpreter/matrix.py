"""One dense matrix, in a function that is being traced for the native interpreter."""

from __future__ import annotations

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from perpax._arrays.kinds import Array, Mask, Vector
from perpax._arrays.ops import broadcast, cast, record, where
from perpax._interpreter.assembly import Unsupported
from perpax._linalg.dense import Dense
from perpax._linalg.matrix import Solver

# These primitives have only a rule for shapes. `rules/algebra.py` translates them.
_factor, _substitute = Primitive("perpax_factor"), Primitive("perpax_substitute")
_factor.def_abstract_eval(lambda M, d, keep, length: jax.core.ShapedArray((1, length), d.dtype))
_substitute.def_abstract_eval(lambda factors, rhs: rhs)


def _decline(*_: Any, **__: Any) -> NoReturn:
    raise Unsupported("`vmap` or `jvp` of a Newton solve")


for _primitive in (_factor, _substitute):
    batching.primitive_batchers[_primitive] = ad.primitive_jvps[_primitive] = _decline


@record
class LaneDense(Dense):
    def times(
        self, x: Vector, live: Mask, *, transposed: bool = False, absolute: bool = False
    ) -> Array:
        M, summed = abs(self.values) if absolute else self.values, 1 if transposed else 2
        return jax.lax.dot_general(M, cast(x, M), (((summed,), (1,)), ((0,), (0,))))

    def factor(self, d: Array, keep: Array, live: Mask) -> Solver:
        d, n = cast(d, self.values), d.shape[-1]
        # The factors have an odd row stride, which avoids cache conflicts. The row order follows
        # them.
        length = n * (n | 1) + 2 * n + 2
        factors = _factor.bind(self.values, d, jnp.broadcast_to(keep, d.shape), length=length)
        return lambda rhs: _substitute.bind(factors, where(keep, broadcast(cast(rhs, d), d), 0.0))
