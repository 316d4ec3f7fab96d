"""Methods × problems × backends, and what each method refuses."""

import jax.numpy as jnp
import numpy as np
import pytest

import perpax as px
from tests.helpers import both_backends, family, host, on

# Each with the error that its own stop rule implies on these problems.
METHODS = {
    px.Auto(): 1e-8,
    px.Mehrotra(): 1e-8,
    px.PredictorCorrector(): 3e-4,
    px.KernelWeighted(): 2e-5,
    px.KernelWeighted(zeta=0.3, kernel="log"): 2e-5,
    px.FullNewton(): 1e-6,
    px.WideNeighborhood(): 2e-7,
    px.CompositeNewton(): 5e-5,
}


@pytest.mark.parametrize("backend", ["numpy", "jax", "array_api_strict", "torch"])
@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_every_method_on_every_backend(method, backend):
    slow = isinstance(method, px.FullNewton) and backend != "jax"
    count = 100 if backend in ("jax", "numpy") and not slow else 4
    method_used = px.FullNewton(theta=0.1) if slow and backend != "numpy" else method
    batches = [family(name, 15, count) for name in ("monotone", "spd", "random_sufficient")]
    M, q = map(np.concatenate, zip(*batches, strict=True))
    given = on(backend, (M, q))
    solution = px.solve_lcp(*given, method=method_used)
    assert type(solution.x) is type(given[0]) and type(solution.status) is type(given[0])
    solution = host(solution)
    assert solution.success.all(), solution
    s = np.einsum("bij,bj->bi", M, solution.x) + q
    assert solution.x.min() >= 0 and s.min() >= -METHODS[method] * abs(q).max()
    assert np.max(abs(solution.x * s) / (1 + solution.x)) <= METHODS[method]
    np.testing.assert_allclose(solution.s, s, atol=1e-10)


@pytest.mark.parametrize("backend", ["array_api_strict", "torch"])
def test_every_stage_on_other_libraries(backend):
    rng = np.random.default_rng(0)
    M, q = rng.integers(-2, 3, (2, 12, 3, 3)).astype(float)
    problems = [
        (px.solve_lcp, {"M": M, "q": q[:, 0]}),
        (
            px.solve_lcp,
            {
                "M": M,
                "q": q[:, 0],
                "lower": np.array([-np.inf, 0, -1]),
                "upper": np.array([np.inf, np.inf, 1]),
            },
        ),
        (px.solve_lcp, {"M": M @ M.mT + np.eye(3), "q": q[:, 0], "w": abs(q[:, 1])}),
        (px.solve_avi, {"M": M @ M.mT, "q": q[:, 0], "A": M, "b": q[:, 1]}),
    ]
    for solve, arguments in problems:
        expected, found = solve(**arguments), host(solve(**on(backend, arguments), trace=True))
        np.testing.assert_array_equal(found.status, expected.status)
        assert found.success.any()
    xp = pytest.importorskip(backend)
    cube = px.solve_vi(
        lambda x: x**3 - 8,
        on(backend, np.ones(2)),
        jac=lambda x: xp.eye(2, dtype=x.dtype) * 3 * x**2,
    )
    np.testing.assert_allclose(host(cube.x), 2)


@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_float32_and_corner_cases(method):
    M, q = (a.astype(np.float32) for a in px.problems.lcp01())
    solution = px.solve_lcp(M, q, method=method)
    assert solution.success and solution.x.dtype == np.float32
    np.testing.assert_allclose(solution.x, [2.5, 0.5, 0, 2.5], atol=1e-2)
    assert px.solve_lcp(np.zeros((0, 0)), [], method=method).success
    np.testing.assert_allclose(px.solve_lcp([[2]], [-4], method=method).x, 2, atol=1e-4)
    assert px.solve_lcp([[np.nan]], [1], method=method).status == px.Status.INVALID_INPUT
    hopeless = px.solve_lcp([[0, 1], [-1, 0]], [-1, -1], method=method)
    assert not hopeless.success and np.isfinite(hopeless.x).all()


@pytest.mark.parametrize(
    "method", [px.PredictorCorrector(), px.FullNewton(), px.WideNeighborhood()]
)
def test_refusals_name_a_method_that_can(method):
    M, q = px.problems.lcp01()
    with pytest.raises(ValueError, match=r"cannot take weights; use Auto.*KernelWeighted"):
        px.solve_lcp(M, q, w=1, method=method)
    with pytest.raises(ValueError, match="cannot take bounds; use Auto"):
        px.solve_lcp(M, q, upper=1, method=method)
    with pytest.raises(ValueError, match=r"cannot take constraints.*CompositeNewton"):
        px.solve_avi(M, q, A=M, b=q, method=method)
    assert px.solve_lcp(M, q, lower=np.zeros(4), method=method).success
    assert px.solve_lcp(M, q, x0=0, method=method).status == px.Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("method", "parameters"),
    [
        (px.WideNeighborhood, {"theta": 0.6}),
        (px.WideNeighborhood, {"gamma": [0.5, 1.5]}),
        (px.WideNeighborhood, {"beta0": 0.4}),
        (px.KernelWeighted, {"zeta": 1}),
        (px.KernelWeighted, {"theta": 0.5, "zeta": 0.5}),
        (px.KernelWeighted, {"kernel": "gauss"}),
        (px.FullNewton, {"theta": np.nan}),
        (px.PredictorCorrector, {"kappa_max": -1}),
        (px.CompositeNewton, {"level": 1.5}),
    ],
)
def test_parameters_out_of_range(method, parameters):
    with pytest.raises(ValueError, match=f"needs .*{next(iter(parameters))}"):
        method(**parameters)


def test_methods_are_immutable_and_typed():
    with pytest.raises(AttributeError):
        px.FullNewton().tau = 1
    with pytest.raises(TypeError, match="theta must be a real number"):
        px.FullNewton(theta="0.1")


@both_backends
def test_predictor_corrector_verdicts(backend):
    matrices = [
        -np.eye(3),
        np.diag([-1.0, 2, 2]),
        -2 * np.eye(3),
        px.problems.csizmadia(3)[0].T * [1, 9, 81],
    ]
    M = np.array(matrices)
    method = px.PredictorCorrector(kappa_max=0.5)
    found = host(px.solve_lcp(*on(backend, (M, 1 - M.sum(axis=2))), method=method))
    verdicts = ["NOT_P0", "NOT_P0", "NOT_SUFFICIENT", "KAPPA_EXCEEDED"]
    assert [px.Status(status).name for status in found.status] == verdicts
    d = found.certificate
    p = d * np.einsum("bij,bj->bi", M, d)
    assert np.all(d.any(axis=1)) and np.all(p[:2][d[:2] != 0] < 0)
    assert p[2].max() <= 0 > p[2].sum()
    assert p[3].sum() + 4 * 0.5 * p[3].clip(0).sum() < 0


def test_rounding_gives_no_verdict():
    M, q = family("lp", 10, 200)  # every local κ is zero, up to rounding
    assert px.solve_lcp(M, q, method=px.PredictorCorrector(kappa_max=0)).success.all()


@pytest.mark.parametrize(
    ("backend", "log"), [("numpy", np.log), ("numpy", jnp.log), ("jax", jnp.log)]
)
def test_a_users_kernel_is_differentiated(backend, log):
    M, q = px.problems.csizmadia(10)
    own = px.KernelWeighted(kernel=lambda v: (v**2 - 1) / 2 - log(v))
    found = px.solve_lcp(*on(backend, (M, q)), w=0.1, method=own)
    expected = px.solve_lcp(M, q, w=0.1, method=px.KernelWeighted(kernel="log"))
    assert found.iterations == expected.iterations
    np.testing.assert_allclose(found.x, expected.x, rtol=1e-10)
    np.testing.assert_allclose(found.x * (M @ found.x + q), 0.1, atol=1e-6)
