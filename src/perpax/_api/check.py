"""A test for methods that users write."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from perpax._api.lcp import solve_lcp
from perpax._arrays.kinds import Array
from perpax._core.method import Method
from perpax._run.platform import Platform

_STEPS = 6


def check_method(method: Method, n: int = 5) -> None:
    """Raise `ValueError` unless `method` takes the same steps on a problem alone and in a batch.

    A method sees a whole batch, so a reduction such as `(x * s).mean()` mixes its problems without
    any error. This compares a few iterations on monotone problems with n unknowns. It also
    compares them with and without the native interpreter, where that is in use.

    Examples:
        >>> import perpax as px
        >>> px.check_method(px.WideNeighborhood())
    """
    rng, count = np.random.default_rng(0), 3 + (n == 3)
    B, S = rng.standard_normal((2, count, n, n))
    M = (B @ B.mT + S - S.mT) / n + np.eye(n)
    # Different sizes and starts give different products, steps and maxima from the beginning.
    q = np.logspace(-0.5, 1, count)[:, None] * rng.standard_normal((count, n))
    q[0] = 1 - M[0].sum(axis=1)
    options: dict[str, Any] = {"method": method, "max_iter": _STEPS, "trace": "iterates"}

    def steps(rows: Any) -> Array:
        with jax.enable_x64(True):
            try:
                found = solve_lcp(M[rows], q[rows], **options)
            except (TypeError, AttributeError):  # it may be written for JAX alone
                found = solve_lcp(jnp.asarray(M[rows]), q[rows], **options)
        assert found.iterates is not None
        return np.concatenate(found.iterates, axis=-1)

    alone = np.stack([steps(i) for i in range(count)])
    name = type(method).__name__
    advice = "reduce with perpax.methods' mean, dot and norm, or with axis=-1 and keepdims=True"
    try:
        together = steps(slice(None))
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} fails on a batch ({error}); {advice}, and choose with where"
        ) from error
    # Rounding may decide the iteration at which a problem stops.
    same = np.isclose(alone, together, rtol=1e-5, atol=1e-8) | np.isnan(alone + together)
    if not same.all():
        iteration = np.argwhere(~same)[:, 1].min() + 1
        raise ValueError(
            f"{name} mixes the problems of a batch: iteration {iteration} "
            f"differs from that of a problem alone; {advice}"
        )
    if Platform.of_jax(jax.default_backend() == "cpu").interprets:
        _compare_engines(method, M, q)


def _compare_engines(method: Method, M: Array, q: Array) -> None:
    """The interpreter records no trace, so a solve with one is XLA's."""
    with jax.enable_x64(True):
        try:
            by_xla, interpreted = (
                solve_lcp(jnp.asarray(M), q, method=method, max_iter=_STEPS, trace=trace).x
                for trace in (True, False)
            )
        except jax.errors.JAXTypeError:  # it is written for NumPy alone
            return
    if not np.allclose(by_xla, interpreted, rtol=1e-5, atol=1e-8):
        raise ValueError(
            f"{type(method).__name__} gives other results in the native interpreter than in XLA. "
            "Unless its steps depend on rounding, that is a fault of perpax; "
            "PERPAX_INTERPRETER=0 avoids it"
        )
