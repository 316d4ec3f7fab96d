"""Square models of an economy, whose equations are not paired with their variables in any sense."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import perpax as px

FLOOR = 1e-3


def markets(x, labour, capital):
    """Cobb-Douglas sectors, after capital has grown by a tenth. The wage is one."""
    (Y, L, K, p, C), rent, income = x[:-2].reshape(5, -1), x[-2], x[-1]
    base, stock = labour + capital, 1.1 * capital.sum()
    a = labour / base
    sectors = [
        Y - base * (L / labour) ** a * (K / capital) ** (1 - a),
        L - a * p * Y,
        rent * K - (1 - a) * p * Y,
        p * C - base / base.sum() * income,
        Y - C,
    ]
    return jnp.concat(
        [*sectors, jnp.stack([K.sum() - stock, income - labour.sum() - rent * stock])]
    )


def economies(sectors, count):
    labour, capital = 10 ** np.random.default_rng(sectors).uniform(0, 3, (2, count, sectors))
    return (
        np.c_[labour + capital, labour, capital, np.ones((count, 2 * sectors + 2))],
        labour,
        capital,
    )


def plain_newton(x, *args):
    """Whether 25 whole steps reach a root without touching a bound."""

    def step(x, _):
        x = x - jnp.linalg.solve(jax.jacfwd(markets)(x, *args), markets(x, *args))
        return x, x.min()

    x, least = jax.lax.scan(step, x, length=25)
    return (least > FLOOR).all() & (abs(markets(x, *args)).max() < 1e-8)


@pytest.mark.parametrize(
    "sectors", [2, *(pytest.param(k, marks=pytest.mark.slow) for k in (3, 5, 8, 13, 20))]
)
def test_what_plain_newton_solves_is_solved(sectors):
    batch = economies(sectors, 10)
    by_newton = np.array([jax.jit(plain_newton)(*one) for one in zip(*batch, strict=True)])
    found = jax.vmap(lambda x0, *args: px.solve_vi(markets, x0, args=args, lower=FLOOR))(*batch)
    residual = abs(jnp.minimum(found.x - FLOOR, jax.vmap(markets)(found.x, *batch[1:]))).max(axis=1)
    assert by_newton.sum() >= 3 and (found.success & (residual < 1e-6))[by_newton].all()


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("warm", [True, False])
def test_a_linear_system_with_a_positive_solution(warm, storage):
    x0, *args = (a[0] for a in economies(8, 10))
    M = np.asarray(jax.jacfwd(markets)(x0, *args))
    q = np.asarray(markets(x0, *args)) - M @ x0
    assert np.linalg.solve(M, -q).min() > FLOOR
    found = px.solve_avi(storage(M), q, lower=FLOOR, x0=x0 if warm else None)
    assert found.success and abs(np.minimum(found.x - FLOOR, M @ found.x + q)).max() < 1e-6


def test_prices_that_vanish_are_no_equilibrium():
    """One firm makes the first good of the other two. Only the ratios of the prices matter."""
    technology, shares = jnp.array([1.0, -1, -1]), jnp.array([0.8, 0.2])

    def F(z, endowment):
        demand = jnp.append(shares * (z[:3] @ endowment) / z[:2], 0)
        return jnp.append(technology * z[3] + endowment - demand, -z[:3] @ technology)

    endowments = np.outer(np.geomspace(2, 500, 25), [0, 5, 3])
    found = jax.vmap(lambda e: px.solve_vi(F, jnp.ones(4), args=(e,)))(endowments)
    z = found.x.at[:, :3].divide(found.x[:, :3].sum(axis=1, keepdims=True))
    residual = abs(jnp.minimum(z, jax.vmap(F)(z, endowments))).max(axis=1)
    assert found.success.sum() >= 15 and (residual < 1e-5)[found.success].all()
