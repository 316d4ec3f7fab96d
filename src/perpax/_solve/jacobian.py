"""Jacobians of F from fewer evaluations than it has unknowns, and by finite differences."""

from __future__ import annotations

import hashlib
import importlib
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from perpax._arrays.ops import (
    Array,
    device,
    eps,
    irregular,
    is_jax,
    is_traced,
    minimum,
    namespace,
    positive_or,
    to_numpy,
    where,
)
from perpax._core.tracing import Program
from perpax._linalg.sparse import Sparse
from perpax._machine import require
from perpax._solve.inputs import as_array, is_sparse

_patterns: dict[Hashable, Pattern] = {}


class Pattern(NamedTuple):
    """Where ∇F may be nonzero. Columns of one colour share no row, so they share a product."""

    rows: Array
    columns: Array
    colours: Array

    def seeds(self, dtype: Any) -> Array:
        return (np.arange(self.colours.max(initial=0) + 1)[:, None] == self.colours).astype(dtype)

    def matrix(self, products: Array) -> Sparse:
        """From ∇F times each of the `seeds`."""
        n = len(self.colours)
        return Sparse(
            products[self.colours[self.columns], self.rows], self.rows, self.columns, (n, n)
        )


def given_pattern(sparsity: Any, n: int) -> Pattern:
    """From the stored entries of a sparse matrix, or the nonzeros of a dense one."""
    if is_sparse(sparsity) and not sp.issparse(sparsity):
        matrix = sparsity.to_bcoo() if hasattr(sparsity, "to_bcoo") else sparsity
        entries = matrix.indices
    else:
        matrix = entries = sparsity if sp.issparse(sparsity) else as_array("sparsity", sparsity)
    if is_traced(entries):
        raise TypeError("sparsity is traced; give it as a SciPy or NumPy matrix, built outside jit")
    if tuple(matrix.shape) != (n, n):
        raise ValueError(f"sparsity must be True or have shape {(n, n)}, not {tuple(matrix.shape)}")
    if entries is matrix:
        coordinates = np.array(
            sp.coo_array(matrix if sp.issparse(matrix) else to_numpy(matrix) != 0).coords
        )
    else:
        coordinates = np.asarray(entries)[(np.asarray(entries) < n).all(axis=1)].T
    return _remembered(
        (n, _digest(coordinates)), lambda: _coloured(coordinates[0], coordinates[1], n)
    )


def found_pattern(program: Program, arrays: list[Array], x: Any) -> Pattern:
    """By following F's operations. It holds for every x, and for any values of F's floats."""
    known = {
        i: np.asarray(a)
        for i, a in enumerate(arrays)
        if not (is_traced(a) or jnp.issubdtype(a.dtype, jnp.floating))
    }
    unknown = {i: np.zeros(a.shape, a.dtype) for i, a in enumerate(arrays) if i not in known}

    def F(x: Array, *values: Array) -> Array:
        given = known | dict(zip(unknown, values, strict=True))
        return program(x, *(given[i] for i in range(len(arrays))))

    def find() -> Pattern:
        try:
            found = _asdex().jacobian_sparsity(F, np.zeros(x.shape, x.dtype), *unknown.values())
        except NotImplementedError as error:
            raise ValueError(
                f"cannot find the pattern of F; give it as `sparsity`. {error}"
            ) from None
        return _coloured(found.rows, found.cols, x.shape[0])

    return _remembered((program, x.shape, tuple(map(_digest, known.values()))), find)


def by_colours(F: Callable[[Array], Array], pattern: Pattern) -> Callable[[Array], Sparse]:
    """The Jacobian by forward mode. It is all NaN at a point where the pattern proves wrong."""

    def jacobian(x: Array) -> Sparse:
        # The colours cannot tell an entry from one that the pattern lacks, but this vector can.
        generic = irregular(x[None])
        seeds = jnp.concat([jnp.asarray(pattern.seeds(x.dtype)), generic])
        products = jax.vmap(lambda seed: jax.jvp(F, (x,), (seed,))[1])(seeds)
        J = pattern.matrix(products)
        terms = J.values * generic[0, pattern.columns]
        image, size = (jax.ops.segment_sum(a, pattern.rows, len(x)) for a in (terms, abs(terms)))
        slack = eps(x) ** 0.5 * (size + 1e-3 * size.max(initial=0))
        return J.mapped(lambda v: where((abs(image - products[-1]) > slack).any(), math.nan, v))

    return jacobian


def by_differences(
    F: Callable[[Array], Array], upper: Array | None, pattern: Pattern | None
) -> Callable[[Array], Any]:
    """The Jacobian by forward differences, or backward ones next to an upper bound."""

    def jacobian(x: Array) -> Any:
        xp, n = namespace(x), x.shape[0]
        h = eps(x) ** 0.5 * (abs(x) + 1e-3 * minimum(positive_or(xp.max(abs(x)), 1.0), 1))
        if upper is not None:
            h = where(x + h > xp.min(xp.reshape(upper, (-1, n)), axis=0), -h, h)
        h, value = (x + h) - x, F(x)
        seeds = np.eye(n) if pattern is None else pattern.seeds(float)
        points = x + h * xp.asarray(seeds, dtype=x.dtype, device=device(x))
        values = (
            jax.lax.map(F, points)
            if is_jax(x)
            else xp.stack([F(points[i, :]) for i in range(len(seeds))])
        )
        if pattern is None:
            return (values - value).mT / h
        return pattern.matrix(values - value).mapped(lambda v: v / h[pattern.columns])

    return jacobian


def _coloured(rows: Array, columns: Array, n: int) -> Pattern:
    entries = Sparse.from_scipy(sp.coo_array((np.ones(len(rows)), (rows, columns)), (n, n)), float)
    asdex = _asdex()
    with jax.ensure_compile_time_eval():
        colours, _ = asdex.color_cols(
            asdex.SparsityPattern.from_coo(entries.rows, entries.columns, (n, n))
        )
    return Pattern(entries.rows, entries.columns, np.maximum(colours, 0))


def _remembered(key: Hashable, find: Callable[[], Pattern]) -> Pattern:
    pattern = _patterns.pop(key, None) or find()
    for old in list(_patterns)[:-7]:
        _patterns.pop(old, None)
    _patterns[key] = pattern
    return pattern


def _digest(a: Array) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(a).data).digest()


def _asdex() -> Any:
    """asdex 0.5 imports a private name that JAX 0.12 merged into `Jaxpr`, so we lend it that."""
    core = vars(importlib.import_module("jax._src.core"))
    lent = "ClosedJaxpr" not in core
    core.setdefault("ClosedJaxpr", core["Jaxpr"])
    try:
        return require("asdex", "sparse", "`sparsity`")
    finally:
        if lent:
            core.pop("ClosedJaxpr", None)
