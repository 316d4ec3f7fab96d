"""The native interpreter computes what XLA does, whichever lane a problem lands in."""

import inspect
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import gammaln
from jax.scipy.stats import norm

import perpax as px
from perpax._interpreter import call
from perpax._interpreter.call import in_lanes
from perpax._interpreter.table import RULES
from perpax.methods import Iterate, Newton, max_step, mean, minimum
from tests.helpers import assert_solved, family, host, needs_kernel
from tests.interpreter.programs import check_programs

pytestmark = needs_kernel


def collatz(i):
    """A loop whose length varies widely, with a branch and a loop inside, and a swap of state."""

    def step(state):
        k, a, b, count = state
        inner = lax.while_loop(lambda j: j > 7, lambda j: j // 2, k)
        k = lax.cond(k % 2 == 0, lambda: k // 2, lambda: 3 * k + 1)
        return k, b, a, count + inner

    return lax.while_loop(lambda s: s[0] > 1, step, (abs(i[0] * i[1]) + 1, i[2], i[3], 0 * i[0]))


# Each takes six floats, a 6 × 6 matrix and six integers.
FUNCTIONS = {
    "arithmetic": lambda x, A, i: (x + A[0] * x / 3 - x**2, -abs(x) ** -3, jnp.sign(x), x % 0.3),
    "library": lambda x, A, i: [
        f(abs(x)) for f in (jnp.sqrt, jnp.exp, jnp.log, jnp.log1p, jnp.expm1, jnp.sin, jnp.cos,
                            jnp.tanh, jnp.arctan, jnp.cbrt, jnp.floor, jnp.ceil, lax.rsqrt, lax.erf,
                            jax.nn.sigmoid, jax.nn.softplus, lambda a: a**1.7, lambda a: a**0.5)
    ],
    "not a number": lambda x, A, i: (
        jnp.maximum(jnp.log(x), A[0]), jnp.minimum(A[0], jnp.log(x)), jnp.log(x + 2).max(),
        jnp.isfinite(1 / jnp.floor(x)), jnp.argmax(jnp.log(x + 1)).astype(i.dtype),
    ),
    "integers": lambda x, A, i: (
        i // 3, i % -4, abs(i) * i - 1, jnp.clip(i, -2, 3), (3 * x).astype(i.dtype), i * x, ~(i > 0)
    ),
    "moves": lambda x, A, i: (
        jnp.roll(x, 2)[::-1], A.T[1::2, :3], jnp.pad(x, (1, 2)), jnp.r_[x, 1, A[2]] + 1,
        lax.pad(x, x[0], [(-1, 2, 1)]), jnp.stack(jnp.split(x, 3)), jnp.tile(x, 2),
        jnp.eye(6, dtype=x.dtype) * x,
    ),
    "reductions": lambda x, A, i: (
        A.sum(0), A.min(1), A.max(), x.prod(), (A > 0).any(0), (A > -1).all(1), jnp.cumsum(x),
        i.sum(dtype=i.dtype), A.argmin(0).astype(i.dtype),
    ),
    "products": lambda x, A, i: (A @ x, x @ A, A @ A.T[:, :5], jnp.einsum("ij,ij->i", A, A.T)),
    "wide products": lambda x, A, i: [
        a @ b for B in [jnp.tile(A, (3, 3))[:17, :17] * x[0] + jnp.arange(17, dtype=x.dtype) / 9]
        for a in (B[:13], B.T, B[0]) for b in (B[:, :11], B.T, B[1])
    ],
    "look-ups": lambda x, A, i: (
        x[i], A[i[:2], 1:3], jnp.take(x, i, fill_value=7), x.at[i].add(A[0]), x.at[i[0]].set(5),
        jnp.take_along_axis(A, i[:, None] % 6, 1), lax.dynamic_slice(A, (i[0], i[1]), (2, 3)),
        lax.dynamic_update_slice(x, A[0, :2], (i[0],)),
    ),
    "a Jacobian": lambda x, A, i: jax.jacfwd(lambda x: jnp.tanh(A @ x) * x[::-1].sum())(x),
    "control flow": lambda x, A, i: (collatz(i), lax.switch(i[0], [jnp.sin, jnp.cos, abs], x)),
}  # fmt: skip


def check_functions(dtype, alone, count=45):
    rng = np.random.default_rng(0)
    x, A = (rng.standard_normal((count, *shape)).astype(dtype) for shape in ((6,), (6, 6)))
    data = x, A, rng.integers(-8, 9, x.shape, np.int32)
    for name, function in FUNCTIONS.items():

        def work(one, function=function):
            return jax.tree.map(lambda a: a[None], function(*(a[0] for a in one)))

        found = jax.jit(lambda data, work=work: in_lanes(work, data, (count,), count * alone))(data)
        assert found is not None, name
        expected = jax.jit(jax.vmap(function))(*data)
        for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
            close = 500 * np.finfo(dtype).eps
            np.testing.assert_allclose(a, b, rtol=close, atol=close, err_msg=name, strict=True)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("alone", [False, True])
def test_operations(alone, dtype):
    check_functions(dtype, alone)


METHODS = [px.KernelWeighted(), px.WideNeighborhood(), px.PredictorCorrector(), px.Mehrotra()]
METHODS += [px.FullNewton(theta=0.2), px.CompositeNewton()]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_a_method_takes_the_steps_that_it_takes_on_numpy(method, caplog):
    caplog.set_level(logging.INFO, "perpax")
    M, q = family("monotone", 9, 50)
    found = host(px.solve_lcp(jnp.array(M), q, method=method, stop="error"))
    assert_solved(M, q, found)
    assert "by the native interpreter" in caplog.text and "does not take" not in caplog.text
    expected = px.solve_lcp(M, q, method=method, stop="error")
    assert np.mean(found.iterations == expected.iterations) > 0.9


def test_no_problem_depends_on_its_neighbours():
    M, q = family("sufficient", 10, 103)
    q, order = q.copy(), np.random.default_rng(0).permutation(103)
    q[::9] = np.nan
    whole = px.solve_lcp(jnp.array(M), q, method=px.WideNeighborhood())
    for rows in (order, order[:5], order[7]):
        part = px.solve_lcp(jnp.array(M[rows]), q[rows], method=px.WideNeighborhood())
        jax.tree.map(lambda a, b, rows=rows: np.testing.assert_array_equal(a[rows], b), whole, part)


class Unusual(px.WideNeighborhood):
    def step(self, problem, point):
        new = super().step(problem, point)
        return new._replace(kappa=lax.top_k(new.x, 1)[0])


def test_xla_runs_what_the_interpreter_cannot(caplog):
    """The batch is wide enough for XLA to regroup it."""
    caplog.set_level(logging.INFO, "perpax")
    M, q = family("sufficient", 6, 300)
    found = px.solve_lcp(jnp.array(M), q, method=Unusual())
    line = inspect.getsourcelines(Unusual.step)[1] + 2
    assert f"does not take top_k, at {__file__}:{line}" in caplog.text
    expected = px.solve_lcp(jnp.array(M), q, method=px.WideNeighborhood())
    assert np.mean(found.iterations == expected.iterations) > 0.98
    np.testing.assert_allclose(found.x, expected.x, atol=1e-5)


def test_later_stages_touch_only_what_is_left():
    M, q = family("singular", 10, 64)
    q = np.where(np.arange(64)[:, None] % 8 == 3, np.nan, q)
    found, expected = host(px.solve_lcp(jnp.array(M), q)), px.solve_lcp(M, q)
    assert (found.status == px.Status.INVALID_INPUT).sum() == 8
    jax.tree.map(np.testing.assert_array_equal, found, expected)


@pytest.mark.parametrize("seeds", [range(10), pytest.param(range(10, 150), marks=pytest.mark.slow)])
def test_random_programs(seeds):
    assert np.mean(check_programs(seeds)) >= 0.5


KNOTS = np.linspace(-3, 9, 20)
MODELS = {
    "scan": lambda x: lax.scan(lambda total, v: (total / 2 + v,) * 2, 0.0, x)[1],
    "fori_loop": lambda x: lax.fori_loop(0, 40, lambda _, v: v + 0.01 * jnp.sin(v), x),
    "interp": lambda x: jnp.interp(x, KNOTS, KNOTS**3 / 20 + KNOTS),
    "special functions": lambda x: x + norm.cdf(x) + gammaln(x + 2) + jnp.sinh(x),
    "solve": lambda x: jnp.linalg.solve(jnp.diag(1 + 1 / (1 + x)) + 0.1, x),
    "set": lambda x: x.at[jnp.array([2, 0])].set(x[::-2] ** 3 + x[::-2]),
    "wide": lambda x: x + jax.nn.softmax(np.linspace(0, 2, 3000)[:, None] * x, axis=1).mean(0),
    "shares": lambda x: x - (n := jnp.array([14, 14, 3]) * 10**8) / n.sum(),
}


@pytest.mark.parametrize("name", MODELS)
def test_what_models_are_made_of_is_interpreted(name, caplog):
    caplog.set_level(logging.INFO, "perpax")
    found = px.solve_vi(lambda x: MODELS[name](x) - 2, jnp.ones(3))
    assert found.success and abs(jnp.minimum(found.x, MODELS[name](found.x) - 2)).max() < 1e-7
    assert "does not take" not in caplog.text


def test_python_numbers_do_not_keep_a_float32_model_from_it(caplog):
    caplog.set_level(logging.INFO, "perpax")
    found = px.solve_vi(lambda x: x - jnp.where(x > 9, x, 0.3), jnp.ones(3, "float32"))
    np.testing.assert_allclose(found.x, 0.3, rtol=1e-5)
    assert "by the native interpreter" in caplog.text and "does not take" not in caplog.text


def test_the_log_names_the_line_of_f(caplog):
    def F(x):
        return x - jnp.fft.fft(x).real[0] / 8 - 1

    caplog.set_level(logging.INFO, "perpax")
    jax.jit(lambda x: px.solve_vi(F, x, method=px.CompositeNewton())).lower(jnp.ones(2))
    assert f"{__file__}:{F.__code__.co_firstlineno + 1}" in caplog.text


def lowered(caplog):
    caplog.set_level(logging.INFO, "perpax")
    solve = jax.jit(lambda q: px.solve_lcp(jnp.eye(2), q, method=px.WideNeighborhood(theta=0.31)))
    return solve.lower(jnp.ones(2)).as_text()


def test_a_parameter_that_is_not_listed_is_declined(caplog, monkeypatch):
    monkeypatch.setitem(
        RULES, "convert_element_type", RULES["convert_element_type"]._replace(ignores=())
    )
    jax.clear_caches()
    assert (
        "perpax_program" not in lowered(caplog) and "convert_element_type with this" in caplog.text
    )
    jax.clear_caches()


def test_a_fault_of_the_translator_is_logged_for_users_and_raised_in_tests(caplog, monkeypatch):
    monkeypatch.setitem(RULES, "add", RULES["add"]._replace(translate=lambda *_: [][0]))
    jax.clear_caches()
    with pytest.raises(IndexError):
        lowered(caplog)
    monkeypatch.setattr(call, "RAISES_ERRORS", False)
    assert "perpax_program" not in lowered(caplog) and "IndexError" in caplog.text
    jax.clear_caches()


def test_a_setting_turns_off_the_interpreter_alone(caplog, monkeypatch):
    monkeypatch.setenv("PERPAX_INTERPRETER", "0")
    jax.clear_caches()
    text = lowered(caplog)
    assert (
        "perpax_program" not in text
        and "perpax_call" in text
        and "PERPAX_INTERPRETER" in caplog.text
    )
    jax.clear_caches()


def test_check_method_compares_the_engines(monkeypatch):
    monkeypatch.setitem(
        RULES,
        "reduce_sum",
        RULES["reduce_sum"]._replace(
            translate=lambda to, _, a, axes: a._replace(at=a.at.take(0, axes[0]) if axes else a.at)
        ),
    )
    jax.clear_caches()
    with pytest.raises(ValueError, match="other results in the native interpreter"):
        px.check_method(Transforming(how="plain"))
    jax.clear_caches()


class Transforming(px.Method):
    """The direction is linear in its target, so `vmap` and `jvp` can give the same one."""

    how: str = "vmap"

    def init(self, problem):
        return Iterate(10 + 0 * problem.q, 10 + 0 * problem.q)

    def step(self, problem, point):
        x, s = point.x, point.s
        newton, r = Newton(problem, x, s), problem.value(x) - s

        def direction(sigma):
            return newton(r, sigma * mean(x * s) - x * s)

        if self.how == "vmap":
            dx, ds = (d.mean(0) for d in jax.vmap(direction)(jnp.array([0.05, 0.15])))
        elif self.how == "jvp":
            dx, ds = map(jnp.add, *jax.jvp(direction, (0.0,), (0.1,)))
        else:
            dx, ds = direction(0.1)
        alpha = minimum(0.95 * max_step(x, s, dx, ds), 1)
        return Iterate(x + alpha * dx, s + alpha * ds)


@pytest.mark.parametrize("how", ["vmap", "jvp"])
def test_a_method_may_transform_its_newton_solves(how):
    M, q = family("monotone", 5, 3)
    found = px.solve_lcp(jnp.array(M), q, method=Transforming(how=how))
    assert_solved(M, q, found)
    np.testing.assert_array_equal(
        found.iterations, px.solve_lcp(M, q, method=Transforming(how="plain")).iterations
    )
