"""Other ways to write a batch of problems. Each is exact in float32."""

from dataclasses import replace

import numpy as np

from tests.rewriting.problems import times


def _far(rng, shape, dtype):
    """Within a problem, limits have one size or many. Some are infinite."""
    least, most = (9, 30) if dtype == np.float64 else (4, 10)
    alike, apart = rng.uniform(least, most, (shape[0], 1)), rng.uniform(least, most, shape)
    sizes = 10 ** np.where(rng.random((shape[0], 1)) < 0.7, alike, apart)
    return np.where(rng.random(shape) < 0.1, np.inf, sizes)


def _with_rows(p, G, h):
    return replace(p, G=np.concatenate([p.G, G], axis=1), h=np.concatenate([p.h, h], axis=1))


def far_bounds(rng, p, dtype):
    far = _far(rng, p.q.shape, dtype)
    return replace(p, lower=np.maximum(p.lower, -far), upper=np.minimum(p.upper, far))


def far_rows(rng, p, dtype):
    count, n = p.q.shape
    box = np.broadcast_to(np.r_[np.eye(n), -np.eye(n)], (count, 2 * n, n))
    G = np.concatenate([box, rng.integers(-2, 3, (count, 2, n))], axis=1)
    return _with_rows(p, G, _far(rng, G.shape[:2], dtype))


def repeated_rows(rng, p, dtype):
    p = _with_rows(p, p.G[:, ::2], p.h[:, ::2])
    return replace(p, A=np.tile(p.A, (1, 2, 1)), b=np.tile(p.b, 2))


def many_copies(rng, p, dtype):
    """Enough for a working set, under `jit` too."""
    copies = 1000 // p.h.shape[1] + 1
    return replace(p, G=np.tile(p.G, (1, copies, 1)), h=np.tile(p.h, copies))


def combined_rows(rng, p, dtype):
    """Sums of pairs of inequalities, and an equation as two inequalities."""
    G, h = p.G[:, :-1:2] + p.G[:, 1::2], p.h[:, :-1:2] + p.h[:, 1::2]
    return _with_rows(_with_rows(_with_rows(p, G, h), p.A, p.b), -p.A, -p.b)


def _substituted(p, T):
    """With x = Tz, where T has one positive entry in each column."""
    sizes, where = T.max(axis=1), T.argmax(axis=1)

    def moved(v):
        return np.take_along_axis(v, where, 1)

    return replace(
        p,
        M=T.mT @ p.M @ T,
        q=times(T.mT, p.q),
        change=times(T.mT, p.change),
        G=p.G @ T,
        A=p.A @ T,
        lower=moved(p.lower) / sizes,
        upper=moved(p.upper) / sizes,
        back=p.back @ T,
        cubic=None if p.cubic is None else moved(p.cubic) * sizes**4,
        mu=None if p.mu is None else np.take_along_axis(p.mu, where[:, ::3] // 3, 1),
    )


def _by_variable(p, T):
    """A map of whole contacts, or of single variables."""
    return T if p.mu is None else np.kron(T, np.eye(3))


def _count(p):
    return p.q.shape[1] if p.mu is None else p.mu.shape[1]


def permuted(rng, p, dtype):
    T = np.stack([np.eye(_count(p))[rng.permutation(_count(p))] for _ in p.q])
    order = rng.permutation(p.h.shape[1])
    return _substituted(replace(p, G=p.G[:, order], h=p.h[:, order]), _by_variable(p, T))


def rescaled(rng, p, dtype):
    """Variables and rows, by up to 256 either way, or by 8 in float32."""
    most = 8 if dtype == np.float64 else 3
    units, rows = (
        2.0 ** rng.integers(-most, most + 1, (len(p.q), k)) for k in (_count(p), p.h.shape[1])
    )
    p = replace(p, G=rows[..., None] * p.G, h=rows * p.h)
    return _substituted(p, _by_variable(p, units[:, None] * np.eye(_count(p))))


def repeated_contacts(rng, p, dtype):
    T = np.eye(_count(p))[:, [*range(_count(p)), 0, 1]]
    return _substituted(p, _by_variable(p, np.broadcast_to(T, (len(p.q), *T.shape))))


def padded(rng, p, dtype):
    """With a variable that nothing involves, and one that a far q holds at zero; or an open
    contact.
    """
    extra = 2 if p.mu is None else 3

    def longer(a, value=0.0, axes=1):
        widths = [(0, 0)] * (a.ndim - axes) + [(0, extra)] * axes
        return np.pad(a, widths, constant_values=value)

    q = longer(p.q)
    q[:, -extra] = (
        1 if p.mu is not None else np.nan_to_num(_far(rng, (len(q), 1), dtype)[:, 0], posinf=1)
    )
    return replace(
        p,
        **{name: longer(getattr(p, name)) for name in ("change", "G", "A", "back", "lower")},
        M=longer(p.M, axes=2),
        q=q,
        upper=longer(p.upper, np.inf),
        cubic=None if p.cubic is None else longer(p.cubic),
        mu=None if p.mu is None else np.pad(p.mu, [(0, 0), (0, 1)]),
    )


def as_sparse(rng, p, dtype):
    return replace(p, sparse=True)


def as_horizontal(rng, p, dtype):
    """With its rows in another basis, and some x and s in each other's places."""
    count, n = p.q.shape
    lower, upper = (
        rng.integers(-1, 2, (count, n, n)) * (rng.random((count, n, n)) < 0.4) for _ in "lu"
    )
    mixing = (np.tril(lower, -1) + np.eye(n)) @ (np.triu(upper, 1) + np.eye(n))
    # Rows of very different sizes would hide each other's infeasibility within the tolerance.
    mixing = mixing / 2 ** np.log2(abs(p.back).max(axis=1, keepdims=True)).round()
    return replace(p, mixing=mixing[:, rng.permutation(n)], swapped=rng.random((count, n)) < 0.4)


_ANY = (permuted, rescaled, padded)
_CONSTRAINED = (repeated_rows, combined_rows, far_bounds, far_rows, *_ANY)
#: In the order in which they may be applied.
REWRITES = {
    "LCP": (far_bounds, far_rows, *_ANY, as_sparse),
    "horizontal": (permuted, rescaled),
    "QP": (*_CONSTRAINED, many_copies, as_sparse),
    "LP": (*_CONSTRAINED, many_copies, as_sparse),
    "contact": (repeated_contacts, *_ANY, as_sparse),
    "model": _CONSTRAINED,
}
