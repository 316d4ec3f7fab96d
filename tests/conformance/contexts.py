"""The contexts in which a solver may be called. Each runs a `Case`, and checks what comes out."""

import re
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import perpax as px
from perpax._native import library
from tests.helpers import host

DOUBLE, SINGLE = 1e-6, 5e-3  # the errors that the default tolerances leave in these problems


def check(case, found, tol=DOUBLE):
    """`found` is for the whole batch."""
    found = host(found)
    assert np.all(getattr(found, "success", True)), found
    assert found.x.dtype == (np.float64 if tol == DOUBLE else np.float32)
    assert len(found.x) == len(case.vectors)
    for i, vector in enumerate(case.vectors):
        assert case.error(*case.shared, vector, jax.tree.map(lambda a, i=i: a[i], found)) <= tol


def batched(case, shared, vectors, **options):
    """With leading axes where the solver takes them, and else with the library's own loop."""
    if case.batches:
        return case.solve(*shared, vectors, **options)
    starts = options.pop("x0", None)

    def one(vector, x0):
        return case.solve(*shared, vector, x0=x0, **options)

    if isinstance(vectors, jax.Array):
        return jax.vmap(one)(vectors, starts)
    found = [one(v, None if starts is None else starts[i]) for i, v in enumerate(vectors)]
    stack = np.stack if isinstance(vectors, np.ndarray) else pytest.importorskip("torch").stack
    return jax.tree.map(lambda *leaves: stack(leaves), *found)


def converted(case, convert):
    return tuple(map(convert, case.shared)), convert(case.vectors)


def single(a):
    return a.astype(np.float32)


def loss(found):
    """It depends on every output that has a derivative."""
    return sum((a * a + a).sum() for a in (found.x, found.s, getattr(found, "y", found.x)))


def check_slopes(case, slopes, tol=1e-4):
    """The gradients of `loss` in every array, against central differences along one direction."""
    arrays, rng = (*case.shared, case.vectors), np.random.default_rng(1)
    for i, slope in enumerate(host(slopes)):
        change = rng.standard_normal(arrays[i].shape)

        def moved(t, i=i, change=change):
            *shared, vectors = (a + t * change if k == i else a for k, a in enumerate(arrays))
            tight = {} if "max_iter" in case.refuses else {"tol": 1e-12}
            return float(loss(batched(case, shared, vectors, **tight)))

        expected = (moved(1e-6) - moved(-1e-6)) / 2e-6
        assert (slope * change).sum() == pytest.approx(expected, rel=tol, abs=tol), i


def on_numpy(case):
    check(case, batched(case, case.shared, case.vectors))


def one_at_a_time(case):
    check(
        case,
        batched(
            case._replace(batches=False, solve=_dropping_none(case)), *converted(case, np.asarray)
        ),
    )


def _dropping_none(case):
    return lambda *arrays, x0: case.solve(*arrays)


def on_jax(case):
    check(case, batched(case, *converted(case, jnp.asarray)))


def jit_with_arguments(case):
    check(case, jax.jit(partial(batched, case))(case.shared, case.vectors))


def jit_closed_over(convert, case):
    check(case, jax.jit(partial(batched, case, tuple(map(convert, case.shared))))(case.vectors))


def under_vmap(case):
    copies = [np.broadcast_to(a, (len(case.vectors), *a.shape)) for a in case.shared]
    check(case, jax.vmap(case.solve)(*map(jnp.asarray, copies), case.vectors))


def under_scan(case):
    def step(_, vector):
        return None, case.solve(*case.shared, vector)

    check(case, jax.lax.scan(step, None, case.vectors)[1])


def objective(case):
    return lambda *arrays: loss(batched(case, arrays[:-1], arrays[-1]))


def reverse_mode(case):
    arrays = (*case.shared, case.vectors)
    check_slopes(case, jax.jit(jax.grad(objective(case), range(len(arrays))))(*arrays))


def forward_mode(case):
    arrays, rng = (*case.shared, case.vectors), np.random.default_rng(1)
    changes = [rng.standard_normal(a.shape) for a in arrays]

    def along(steps):
        return objective(case)(*(a + t * d for a, t, d in zip(arrays, steps, changes, strict=True)))

    slopes = jax.jit(jax.jacfwd(along))(jnp.zeros(len(arrays)))
    # A gradient whose product with the same direction is that slope.
    check_slopes(case, [t * d / (d * d).sum() for t, d in zip(slopes, changes, strict=True)])


def in_a_sweep(case):
    def run(vector, scale):
        return case.solve(*case.shared, scale * vector)

    values = px.sweep(run, case.vectors, {"scale": [2.0, 1.0]}).values
    check(case, jax.tree.map(lambda a: a[:, 1], values))


def sharded(how, case):
    """With its gradient. No problem may leave its device."""
    assert jax.device_count() >= 2
    rows, solve = PartitionSpec("rows"), partial(batched, case, case.shared)
    mesh = jax.make_mesh(
        (2,), ("rows",), (AxisType.Explicit if how == "explicit" else AxisType.Auto,)
    )

    def with_slope(vectors):
        return jax.grad(lambda v: (loss(found := solve(v)), found), has_aux=True)(vectors)

    run = (
        jax.shard_map(with_slope, in_specs=rows, out_specs=rows) if how == "manual" else with_slope
    )
    with jax.set_mesh(mesh):
        vectors = jax.device_put(case.vectors, NamedSharding(mesh, rows))
        compiled = jax.jit(run).lower(vectors).compile()
        slope, found = compiled(vectors)
    check(case, found)
    check_slopes(_in_vectors_alone(case), [slope])
    assert not re.search(r"(all-gather|all-to-all|collective-\w+)\(", compiled.as_text())


def _in_vectors_alone(case):
    return case._replace(solve=partial(case.solve, *case.shared), shared=())


def strict_promotion(case):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        shared, vectors = converted(case, jnp.asarray)
        run = jax.grad(lambda v: (loss(found := batched(case, shared, v)), found), has_aux=True)
        slope, found = jax.jit(run)(vectors)
    check(case, found)
    check_slopes(_in_vectors_alone(case), [slope])


def export_for_cuda(case):
    """With its gradient. Nothing can run it here, so its text is checked."""
    shared, vectors = converted(case, single)
    run = jax.jit(jax.value_and_grad(objective(case), range(len(shared) + 1)))
    text = jax.export.export(run, platforms=["cuda"])(*shared, vectors).mlir_module()
    targets = " ".join(re.findall(r"custom_call @(\S+?)\(", text))
    assert "stablehlo.while" in text and not re.search("callback|perpax|lapack", targets)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def in_float32(transform, case):
    check(case, transform(partial(batched, case))(*converted(case, single)), SINGLE)


def warm_start(transform, case):
    """From the answer, it takes fewer iterations. Unrolled steps start where they are told to."""
    cold = host(batched(case, case.shared, case.vectors))
    solve = transform(lambda vectors, **start: batched(case, case.shared, vectors, **start))
    if not hasattr(cold, "iterations"):
        moved = solve(case.vectors, x0=cold.x[:, 0] + 1)
        assert np.isfinite(moved.x).all() and not np.allclose(moved.x, cold.x)
        return
    start = {"x0": cold.x} | ({"s0": cold.s} if case.solve is px.solve_hlcp else {})
    if "method" in getattr(
        case.solve, "keywords", {}
    ):  # an interior method needs an interior start
        start = {"x0": cold.x + 1e-3, "s0": abs(cold.s) + 1e-3}
    warm = solve(case.vectors, **start)
    check(case, warm)
    assert np.sum(warm.iterations) < cold.iterations.sum()


def with_a_limit(transform, case):
    solve = transform(lambda vectors, limit: batched(case, case.shared, vectors, max_iter=limit))
    check(case, free := host(solve(case.vectors, 10_000)))
    for limit in (0, 1, 2):
        found = host(solve(case.vectors, limit))
        assert found.iterations.max() <= limit and np.isfinite(found.x).all()
        assert np.isin(found.status, (px.Status.SOLVED, px.Status.MAX_ITER)).all()
        assert (found.success | (free.iterations > limit)).all()
        for i in np.flatnonzero(found.success):
            one = jax.tree.map(lambda a, i=i: a[i], found)
            assert case.error(*case.shared, case.vectors[i], one) <= DOUBLE


def with_a_trace(transform, case):
    kind = True if "contact" in getattr(case.solve, "__name__", "") else "iterates"
    found = host(transform(partial(batched, case, case.shared, trace=kind))(case.vectors))
    check(case, found)
    np.testing.assert_array_equal(np.isfinite(found.trace.residual).sum(axis=1), found.iterations)
    for i in np.flatnonzero(found.iterations) if found.iterates else ():
        np.testing.assert_allclose(
            found.iterates.x[i, found.iterations[i] - 1], found.x[i], atol=1e-6
        )


def tensors(case, dtype, tracked=False):
    torch = pytest.importorskip("torch")
    return converted(
        case, lambda a: torch.tensor(a, dtype=getattr(torch, dtype), requires_grad=tracked)
    )


def torch_backward(case):
    shared, vectors = tensors(case, "float64", tracked="torch" not in case.refuses)
    check(case, found := batched(case, shared, vectors))
    check_slopes(case, pytest.importorskip("torch").autograd.grad(loss(found), (*shared, vectors)))


def torch_autocast(case):
    torch = pytest.importorskip("torch")
    shared, vectors = tensors(case, "float32")
    with torch.autocast("cpu"):
        found = batched(case, shared, vectors.requires_grad_())
    check(case, found, SINGLE)
    check_slopes(_in_vectors_alone(case), torch.autograd.grad(loss(found), vectors), 10 * SINGLE)


def torch_func(case):
    torch = pytest.importorskip("torch")
    shared, vectors = tensors(case, "float64")
    outputs = []

    def one(vector):
        found = case.solve(*shared, vector)
        leaves, structure = jax.tree.flatten(found)
        outputs.append(structure)
        return loss(found), leaves

    slopes, leaves = torch.func.vmap(torch.func.grad(one, has_aux=True))(vectors)
    check(case, jax.tree.unflatten(outputs[0], leaves))
    check_slopes(_in_vectors_alone(case), [slopes])


def torch_compile(case):
    torch = pytest.importorskip("torch")
    shared, vectors = tensors(case, "float64")
    torch.compiler.reset()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PyTorch tells of each function that it does not trace
        model = torch.compile(lambda v: batched(case, shared, 2 * v), backend="aot_eager")
        found = model(vectors.requires_grad_() / 2)
    check(case, found)
    check_slopes(_in_vectors_alone(case), torch.autograd.grad(loss(found), vectors))


def without_native_code(context, case):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(library, "compiled", lambda: None)
        patch.setattr(library, "unavailable", lambda: "turned off by a test")
        jax.clear_caches()
        try:
            context(case)
        finally:
            jax.clear_caches()


def eager(function):
    return function


CONTEXTS = {
    "NumPy": on_numpy,
    "NumPy, one at a time": one_at_a_time,
    "JAX": on_jax,
    "jit": jit_with_arguments,
    "jit, closed over JAX arrays": partial(jit_closed_over, jnp.asarray),
    "jit, closed over NumPy arrays": partial(jit_closed_over, np.asarray),
    "vmap": under_vmap,
    "scan": under_scan,
    "reverse mode": reverse_mode,
    "forward mode": forward_mode,
    "sweep": in_a_sweep,
    "sharded, shard_map": partial(sharded, "manual"),
    "sharded, explicit axes": partial(sharded, "explicit"),
    "sharded, automatic axes": partial(sharded, "automatic"),
    "strict promotion": strict_promotion,
    "export for CUDA": export_for_cuda,
    "float32, NumPy": partial(in_float32, eager),
    "float32, jit": partial(in_float32, jax.jit),
    "warm start, NumPy": partial(warm_start, eager),
    "warm start, jit": partial(warm_start, jax.jit),
    "max_iter, NumPy": partial(with_a_limit, eager),
    "max_iter, jit": partial(with_a_limit, jax.jit),
    "trace, NumPy": partial(with_a_trace, eager),
    "trace, jit": partial(with_a_trace, jax.jit),
    "torch": torch_backward,
    "torch.autocast": torch_autocast,
    "torch.func": torch_func,
    "torch.compile": torch_compile,
    "no native code, NumPy": partial(without_native_code, on_numpy),
    "no native code, jit": partial(without_native_code, jit_with_arguments),
}
