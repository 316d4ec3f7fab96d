"""A user's function is never stale, and is compiled once."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import perpax as px

quick = {"method": px.CompositeNewton(), "tol": 1e-12}  # it compiles soonest


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, *_, **__):
        seen.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def after_the_first(function, values):
    """The results, having checked that only the first call compiles."""
    with compilations() as first:
        results = [function(values[0])]
    with compilations() as later:
        results += [function(value) for value in values[1:]]
    assert first and not later
    return np.array(results)


def test_a_jitted_function_with_a_new_constant():
    def solve(scale):
        M = scale * np.eye(12)
        return px.solve_vi(jax.jit(lambda x: M @ x - 1), jnp.ones(12), **quick).x

    np.testing.assert_allclose(after_the_first(solve, [1, 4, 8])[:, 0], [1, 0.25, 0.125])


def test_a_constant_inside_a_loop_is_seen():
    for scale in (1.0, 4.0):
        M = scale * np.eye(12)

        def F(x, M=M):
            return jax.lax.fori_loop(0, 2, lambda _, y: jax.jit(lambda y: M @ y)(y), x) - 1

        np.testing.assert_allclose(px.solve_vi(F, jnp.ones(12), **quick).x, scale**-2, rtol=1e-9)


def cube_root(c):
    return px.solve_vi(lambda x, c: x**3 - c, jnp.ones(1), args=(c,), **quick).x[0]


def test_new_numbers_compile_nothing():
    np.testing.assert_allclose(after_the_first(cube_root, [8.0, 27.0, 64.0]), [2, 3, 4])


def test_eager_transformations_compile_once():
    np.testing.assert_allclose(after_the_first(jax.grad(cube_root), [8.0, 27.0]), [1 / 12, 1 / 27])
    batches = [np.array([1.0, 8]), np.array([27.0, 64])]
    np.testing.assert_allclose(after_the_first(jax.vmap(cube_root), batches), [[1, 2], [3, 4]])


def test_a_stop_gradient_is_seen():
    def slope(hide):
        return jax.grad(
            lambda c: px.solve_vi(lambda x: x - c - hide(c), jnp.ones(1), **quick).x[0]
        )(1.0)

    assert [slope(lambda c: c), slope(jax.lax.stop_gradient)] == pytest.approx([2, 1])


def test_a_new_custom_rule_is_seen():
    def slope(factor):
        same = jax.custom_jvp(lambda c: c)
        same.defjvp(lambda primals, tangents: (primals[0], factor * tangents[0]))
        return jax.grad(lambda c: px.solve_vi(lambda x: x - same(c), jnp.ones(1), **quick).x[0])(
            2.0
        )

    np.testing.assert_allclose(after_the_first(slope, [1.0, 5.0, 7.0]), [1, 5, 7])


def test_a_custom_vjp():
    @jax.custom_vjp
    def cube(x):
        return x**3

    cube.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))

    def root(c):
        return px.solve_vi(lambda x: cube(x) - c, jnp.ones(1), **quick).x[0]

    assert jax.jit(jax.value_and_grad(root))(8.0) == pytest.approx((2, 1 / 12))


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
def test_a_changed_kernel_is_seen(convert):
    (M, q), power = px.problems.csizmadia(10), [1.0]
    method = px.KernelWeighted(kernel=lambda v: (v**2 - 1) / 2 + (v ** -power[0] - 1) / power[0])

    def third_iterate(p):
        power[0] = p
        return px.solve_lcp(convert(M), q, w=0.1, method=method, max_iter=3).x

    first, second, again = after_the_first(third_iterate, [1.0, 3.0, 1.0])
    assert abs(first - second).max() > 1e-3 and (first == again).all()


def test_a_kernels_parameter_can_be_swept():
    M, q = px.problems.csizmadia(10)

    def run(w, p):
        method = px.KernelWeighted(kernel=lambda v: (v**2 - 1) / 2 + (v**-p - 1) / p)
        return px.solve_lcp(M, q, w=w, method=method)

    found = px.sweep(run, np.array([0.1]), {"p": [0.5, 1.0, 1.5]}).values
    assert found.success.all()
    assert found.iterations[0].tolist() == [run(0.1, p).iterations for p in (0.5, 1.0, 1.5)]
    np.testing.assert_allclose(
        jax.vmap(lambda p: run(0.1, p).x)(jnp.array([0.5, 1.5])), found.x[0, ::2]
    )


def test_a_kept_program_does_not_see_its_authors_array_change():
    def model(w):
        helper = jax.jit(lambda x: x - w)
        return lambda x: jax.lax.fori_loop(0, 1, lambda _, y: helper(y), x)

    w = np.full(2, 2.0)
    px.solve_vi(model(w), jnp.ones(2), **quick).x.block_until_ready()
    w[:] = 7
    np.testing.assert_allclose(px.solve_vi(model(np.full(2, 2.0)), jnp.ones((3, 2)), **quick).x, 2)


def test_a_sharding_constraint_in_f():
    place = jax.NamedSharding(jax.sharding.Mesh(jax.devices()[:1], ("a",)), jax.P())
    found = px.solve_vi(lambda x: jax.lax.with_sharding_constraint(x - 2, place), np.ones(2))
    np.testing.assert_allclose(found.x, 2)


def test_f_may_print_in_order(capsys):
    def F(x):
        jax.debug.print("at {}", x[0], ordered=True)
        return x - 2

    np.testing.assert_allclose(px.solve_vi(F, jnp.ones(2)).x, 2)
    jax.effects_barrier()
    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == "at 1.0" and any(line.startswith(("at 2.0", "at 1.9999")) for line in lines)
