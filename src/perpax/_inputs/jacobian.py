"""Sparse Jacobians by column colouring, and Jacobians by finite differences."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from perpax._arrays.kinds import Array
from perpax._arrays.ops import (
    device,
    eps,
    is_jax,
    is_traced,
    minimum,
    namespace,
    positive_or,
    pseudo_random,
    to_numpy,
    where,
)
from perpax._cache import Recent, digest
from perpax._inputs.reader import as_array, is_sparse
from perpax._inputs.sparsity import is_known, nonzero_entries
from perpax._jaxprs.tracing import Program
from perpax._linalg.sparse import Sparse
from perpax._machine import warn

_SMALL = 16  # a dense Jacobian of this size is not worth a warning
# An entry of x or of a product counts as at least this share of the largest, so that a zero entry
# gets a step and a tolerance too.
_LEAST_SHARE = 1e-3
_patterns: Recent[Pattern] = Recent(8)


class Pattern(NamedTuple):
    """Where ∇F may be nonzero.

    Columns of one colour have no row in common, so one directional derivative gives them all.
    """

    rows: Array
    columns: Array
    colours: Array

    def seeds(self, dtype: Any) -> Array:
        return (np.arange(self.colours.max(initial=0) + 1)[:, None] == self.colours).astype(dtype)

    def matrix(self, products: Array) -> Sparse:
        """The Jacobian, from its products with the `seeds`."""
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
    return _patterns.get(
        (n, digest(coordinates)), lambda: _coloured(coordinates[0], coordinates[1], n)
    )


def found_pattern(program: Program, arrays: list[Array], x: Any) -> Pattern:
    """The pattern that follows from F's operations.

    It holds for every x, and for any values of the floats that F reads.
    """
    n = x.shape[0]

    def find() -> Pattern:
        rows, columns, has_unknown_indices = nonzero_entries(program, x, arrays)
        pattern = _coloured(rows, columns, n)
        if _lacks_entries(pattern, program, arrays, x):
            _warn_of_dense("the pattern that was found for F lacks entries")
            rows, columns = np.indices((n, n), np.int32).reshape(2, -1)
            return Pattern(rows, columns, np.arange(n))
        if has_unknown_indices and 2 * len(rows) > n * n > _SMALL**2:
            _warn_of_dense("F indexes with values that are traced, or depend on x or on a loop")
        return pattern

    known = tuple(digest(a) if is_known(a) else None for a in arrays)
    return find() if program.has_rules else _patterns.get((program, x.shape, known), find)


def _lacks_entries(pattern: Pattern, program: Program, arrays: list[Array], x: Any) -> bool:
    """Test the pattern at a positive point and at one of mixed signs.

    Traced arrays are replaced by made-up values.
    """

    def made_up(a: Array) -> Array:
        if jnp.issubdtype(a.dtype, jnp.floating):
            return rng.uniform(0.5, 1.5, a.shape).astype(a.dtype)
        return jnp.zeros(a.shape, a.dtype)

    def check(points: Array, arrays: list[Array]) -> Array:
        return jax.vmap(lambda x: _checked(lambda x: program(x, *arrays), pattern, x)[1])(points)

    rng = np.random.default_rng(0)
    points = np.stack([rng.uniform(0.1, 1, x.shape), rng.standard_normal(x.shape)]).astype(x.dtype)
    with jax.core.eval_context():
        return bool(
            jax.jit(check)(points, [made_up(a) if is_traced(a) else a for a in arrays]).any()
        )


def _warn_of_dense(reason: str) -> None:
    warn(f"the Jacobian is taken to be dense, because {reason}. Give its pattern as `sparsity`")


def by_colours(F: Callable[[Array], Array], pattern: Pattern) -> Callable[[Array], Sparse]:
    """The Jacobian by forward mode. It is all NaN at a point where the pattern proves wrong."""

    def jacobian(x: Array) -> Sparse:
        J, wrong = _checked(F, pattern, x)
        return J.mapped(lambda values: where(wrong, math.nan, values))

    return jacobian


def _checked(F: Callable[[Array], Array], pattern: Pattern, x: Array) -> tuple[Sparse, Array]:
    """The Jacobian, and whether it has an entry that the pattern lacks."""
    # A missing entry would be added to a known one of the same colour. One more direction detects
    # that.
    generic = pseudo_random(x[None])
    seeds = jnp.concat([jnp.asarray(pattern.seeds(x.dtype)), generic])
    products = jax.vmap(lambda seed: jax.jvp(F, (x,), (seed,))[1])(seeds)
    J = pattern.matrix(products)
    terms = J.values * generic[0, pattern.columns]
    image, size = (jax.ops.segment_sum(a, pattern.rows, len(x)) for a in (terms, abs(terms)))
    slack = eps(x) ** 0.5 * (size + _LEAST_SHARE * size.max(initial=0))
    return J, (abs(image - products[-1]) > slack).any()


def by_differences(
    F: Callable[[Array], Array], upper: Array | None, pattern: Pattern | None
) -> Callable[[Array], Any]:
    """The Jacobian by forward differences, or backward ones next to an upper bound."""

    def jacobian(x: Array) -> Any:
        xp, n = namespace(x), x.shape[0]
        h = eps(x) ** 0.5 * (abs(x) + _LEAST_SHARE * minimum(positive_or(xp.max(abs(x)), 1.0), 1))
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
    stored = Sparse.from_scipy(sp.coo_array((np.ones(len(rows)), (rows, columns)), (n, n)), float)
    return Pattern(stored.rows, stored.columns, _colours(stored.rows, stored.columns, n))


def _colours(rows: Array, columns: Array, n: int) -> Array:
    """Curtis, Powell and Reid's greedy colouring, which starts with the columns that have the most
    neighbours.

    asdex can colour too, but loading its compiled code takes longer than the rest of a first solve.
    """
    by_column = sp.csc_array((np.ones(len(rows)), (rows, columns)), (n, n))
    starts, listed = by_column.indptr.tolist(), by_column.indices.tolist()
    neighbours = np.bincount(rows, minlength=n) @ by_column
    colours, in_row = np.zeros(n, np.int32), [0] * n  # the colours in each row, as bits
    for column in np.argsort(-neighbours, kind="stable").tolist():
        its_rows = listed[starts[column] : starts[column + 1]]
        taken = functools.reduce(operator.or_, map(in_row.__getitem__, its_rows), 0)
        first_free = ~taken & (taken + 1)
        colours[column] = first_free.bit_length() - 1
        for row in its_rows:
            in_row[row] |= first_free
    return colours
