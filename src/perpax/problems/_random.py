"""Random LCPs. A and S stand for standard normal matrices."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp

from perpax._arrays.kinds import Array
from perpax._arrays.ops import is_traced
from perpax.problems._classic import check_size


def _product(A: Array, B: Array) -> Array:
    return jnp.matmul(A, B, precision="highest")


def _gram(key: Array, n: int, rank: int) -> Array:
    check_size(n)
    A = jax.random.normal(key, (n, rank))
    G = _product(A, A.T)
    return (G + G.T) / (2 * n)


def _skew(key: Array, n: int) -> Array:
    S = jax.random.normal(key, (n, n))
    return S - S.T


def _planted(key: Array, M: Array) -> tuple[Array, Array]:
    z = jax.random.normal(key, M.shape[:1])
    return M, jnp.maximum(-z, 0) - _product(M, jnp.maximum(z, 0))


def spd(key: Array, n: int) -> tuple[Array, Array]:
    """M = AAᵀ/n + 0.001 I, with a normal q."""
    a, b = jax.random.split(key)
    return _gram(a, n, n) + 1e-3 * jnp.eye(n), jax.random.normal(b, (n,))


def monotone(key: Array, n: int) -> tuple[Array, Array]:
    """`spd` plus (S − Sᵀ)/√n."""
    a, b = jax.random.split(key)
    M, q = spd(a, n)
    return M + _skew(b, n) / math.sqrt(n), q


def sufficient(key: Array, n: int) -> tuple[Array, Array]:
    """D₁ · `monotone` · D₂, with diagonals exp(U(−2, 2))."""
    a, b = jax.random.split(key)
    M, q = monotone(a, n)
    left, right = jnp.exp(jax.random.uniform(b, (2, n), minval=-2, maxval=2))
    return left[:, None] * M * right, q


def singular(key: Array, n: int) -> tuple[Array, Array]:
    """M = AAᵀ/n of rank n/2, with a planted solution."""
    a, b = jax.random.split(key)
    return _planted(b, _gram(a, n, n // 2))


def lp(key: Array, n: int) -> tuple[Array, Array]:
    """A linear program's M = [[0, −Aᵀ], [A, 0]]/√(n/2), with a planted solution."""
    check_size(n)
    a, b = jax.random.split(key)
    half = n // 2
    A = jnp.pad(jax.random.normal(a, (n - half, half)), ((half, 0), (0, n - half)))
    return _planted(b, (A - A.T) / math.sqrt(n / 2))


#: Five generators of random problems, by name. Each takes a PRNG key and n, and returns M and q.
FAMILIES = {family.__name__: family for family in (spd, monotone, sufficient, singular, lp)}


def random_sufficient(
    key: Array, n: int, *, kappa: Any = None, scalable: bool = True
) -> tuple[Array, Array]:
    """A sufficient matrix that is not monotone as a rule, and q = e − Me.

    M = D₁(BBᵀ + S − Sᵀ)D₂/n, where B is n × n/2 and the diagonals are exp(U(−1, 1)). The point
    x = s = e is feasible and central.

    Args:
        kappa: A bound on the handicap. The diagonals are drawn closer together to honour it.
            From about 13.4 on it never binds, so all larger values give the same matrix. For a
            matrix that has the handicap asked for, use `with_handicap`.
        scalable: If False, no diagonal scaling makes M monotone. This needs n ≥ 3 and kappa > 0.
    """
    check_size(n, 0 if scalable else 3)
    if kappa is not None and not is_traced(kappa) and not (kappa > 0 or (kappa == 0 and scalable)):
        raise ValueError(f"kappa must be {'0 or more' if scalable else 'positive'}, not {kappa}")
    keys = jax.random.split(key, 4)
    M = _gram(keys[0], n, max(n // 2, 1)) + _skew(keys[1], n) / n
    left, right = jax.random.uniform(keys[2], (2, n), minval=-1, maxval=1)
    # Scaling multiplies 1 + 4κ by at most the spread of d₁/d₂.
    allowance = None if kappa is None else jnp.log1p(4 * kappa)
    if not scalable:
        M, allowance = _with_cycle(keys[3], M, allowance)
    if allowance is not None:
        left = right + (left - right) * jnp.minimum(allowance / 4, 1)
    M = jnp.exp(left)[:, None] * M * jnp.exp(right)
    return M, 1 - M.sum(axis=1)


def _with_cycle(key: Array, M: Array, allowance: Array | None) -> tuple[Array, Array | None]:
    """Put in the block I + cΠ, where Π is a cyclic shift. Also returns what is left of the
    `allowance` for log(1 + 4κ).

    For c > 2 that is a P-matrix with eigenvalues in the left half-plane, which no scaling of a
    monotone matrix has. Its handicap is below c − 2 for c ≤ 3.
    """
    c: Array
    if allowance is None:
        # Block triangular with P-matrices on the diagonal, so the coupling may stay.
        c, M = 3.0, M.at[3:, :3].set(0) + 1e-2 * jnp.eye(len(M))
    else:
        allowance = allowance / 2
        c, M = 2 + jnp.minimum(jnp.expm1(allowance) / 4, 1), M.at[3:, :3].set(0).at[:3, 3:].set(0)
    M = M.at[:3, :3].set(_cycle(c))
    order = jax.random.permutation(key, len(M))
    return M[order][:, order], allowance


def with_handicap(key: Array, n: int, kappa: Any, *, scalable: bool = True) -> tuple[Array, Array]:
    """A sufficient matrix whose handicap is `kappa`, and q = e − Me.

    M = D(S − Sᵀ + BBᵀ)/n, where the entries of D span the ratio 1 + 4κ. The bracket is monotone, so
    the handicap is at most κ. B is zero in the rows where D is least and greatest, so a direction
    in those two coordinates attains κ. The point x = s = e is feasible and central.

    Args:
        key: A JAX key.
        n: At least 2, or 5 if not `scalable`.
        kappa: It may be traced.
        scalable: If False, three rows and columns are instead the block E(I + cΠ)E, with a cyclic
            shift Π, c > 2 and a diagonal E, and zeros beside it. Then no diagonal scaling makes M
            monotone. It is proved that M is sufficient and its handicap at least κ. That it is no
            more rests on a numerical search over that block.
    """
    check_size(n, 2 if scalable else 5)
    if not is_traced(kappa) and not (0 < kappa < math.inf or (kappa == 0 and scalable)):
        raise ValueError(
            f"kappa must be finite and {'0 or more' if scalable else 'positive'}, not {kappa}"
        )
    keys, size = jax.random.split(key, 4), n if scalable else n - 3
    B = jax.random.normal(keys[0], (size, max(size // 2, 1))).at[:2].set(0)
    powers = (
        jax.random.uniform(keys[1], (size,), minval=-0.5, maxval=0.5).at[0].set(-0.5).at[1].set(0.5)
    )
    M = ((1.0 + 4 * kappa) ** powers)[:, None] * (_skew(keys[2], size) + _product(B, B.T)) / n
    if not scalable:
        # Scaling rows and columns alike keeps the handicap. Without it e is an eigenvector, and
        # from a start at e the block would act as a multiple of I.
        units = jnp.array([0.5, 1, 2])
        block = units[:, None] * _cycle(2 + jnp.minimum(kappa, 1) / 2) * units
        M = jnp.pad(M, (3, 0)).at[:3, :3].set(block)
    order = jax.random.permutation(keys[3], n)
    M = M[order][:, order]
    return M, 1 - M.sum(axis=1)


def _cycle(c: Array) -> Array:
    return jnp.eye(3) + c * jnp.roll(jnp.eye(3), 1, axis=1)


def hard(key: Array, n: int, kappa: Any) -> tuple[Array, Array]:
    """A P-matrix with a handicap of at most `kappa`, which methods come close to; and q = e − Me.

    M = DA, with A = [[εI, −B], [Bᵀ, εI]] and its rows and columns shuffled. B is the identity plus
    small positive numbers, and D is (1 + 4κ)^(∓½) on the two halves. A is monotone, so the handicap
    is at most κ. The local κ is a ratio of sums over all entries, and so every pair of variables is
    made as bad as the worst. The point x = s = e is feasible and central.

    Most of its difficulty is the scaling D, which dividing each row by its largest entry removes.
    For a family that stays hard, see `triangular`.

    Args:
        key: A JAX key.
        n: At least 2.
        kappa: It may be traced.
    """
    check_size(n, 2)
    _check_handicap(kappa)
    keys, half, ratio = jax.random.split(key, 3), n // 2, 1.0 + 4 * kappa
    strengths = jax.random.uniform(keys[0], (half, 1), minval=0.5, maxval=1.5)
    B = strengths * (jnp.eye(half, n - half) + jax.random.uniform(keys[1], (half, n - half)) / n)
    B = jnp.pad(B, ((0, n - half), (half, 0)))
    A = B.T - B + jnp.eye(n) / (10 * ratio)
    M = (ratio ** jnp.where(jnp.arange(n) < half, -0.5, 0.5))[:, None] * A
    order = jax.random.permutation(keys[2], n)
    M = M[order][:, order]
    return M, 1 - M.sum(axis=1)


def triangular(key: Array, n: int, kappa: Any) -> tuple[Array, Array]:
    """A P-matrix with a handicap of at most `kappa`, that is equilibrated already; and q = e − Me.

    M = I − cL with its rows and columns shuffled, where L is strictly lower triangular with entries
    U(½, 1), and (1 + c)²ⁿ⁻² = 1 + 4κ. It generalises Csizmadia's matrix. Its principal minors are
    all 1. With dᵢ = (1 + c)⁻²ⁱ, the symmetric part of D^½ M D^−½ is diagonally dominant, so DM is
    monotone, which bounds the handicap. While 1 + 4κ ≤ 4ⁿ⁻¹, the largest entry of each row and
    column is the 1 on the diagonal. The point x = s = e is feasible and central.

    Args:
        key: A JAX key.
        n: At least 2.
        kappa: It may be traced. The difficulty grows with its logarithm, so go as far as 1e30.
    """
    check_size(n, 2)
    _check_handicap(kappa)
    entries, shuffle = jax.random.split(key)
    c = jnp.expm1(jnp.log1p(4.0 * kappa) / (2 * n - 2))
    M = jnp.eye(n) - c * jnp.tril(jax.random.uniform(entries, (n, n), minval=0.5), -1)
    order = jax.random.permutation(shuffle, n)
    M = M[order][:, order]
    return M, 1 - M.sum(axis=1)


def _check_handicap(kappa: Any) -> None:
    if not is_traced(kappa) and not 0 <= kappa < math.inf:
        raise ValueError(f"kappa must be finite and 0 or more, not {kappa}")
