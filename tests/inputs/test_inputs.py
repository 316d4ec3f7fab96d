"""Arguments: shapes, types and libraries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import perpax as px
from tests.helpers import python

M, q = np.eye(2), np.ones(2)


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        ({"M": np.ones((2, 3))}, ValueError, "M must be square"),
        ({"M": q}, ValueError, "M must be a matrix"),
        ({"M": [[1, 2], [3]]}, ValueError, "M is not a rectangular"),
        ({"M": M * 1j}, TypeError, "M is complex"),
        ({"M": sp.csr_array(M * 1j)}, TypeError, "M is complex"),
        ({"M": None}, TypeError, "M must hold real numbers"),
        ({"q": [1, 2j]}, TypeError, "q is complex"),
        ({"q": ["a", "b"]}, TypeError, "q must hold real numbers"),
        ({"q": np.ones(3)}, ValueError, r"q must have shape \(..., 2\)"),
        ({"q": np.ones((2, 1))}, ValueError, "ravel"),
        ({"q": np.ma.array(q, mask=[0, 1])}, ValueError, "q has masked"),
        ({"M": np.ones((3, 2, 2)), "q": np.ones((4, 2))}, ValueError, r"M \(3,\), q \(4,\)"),
        ({"w": np.ones(3)}, ValueError, "w must have shape"),
        ({"lower": np.ones(3)}, ValueError, "lower must have shape"),
        ({"x0": np.ones(3)}, ValueError, "x0 must have shape"),
        ({"tol": 0}, ValueError, "tol must be positive"),
        ({"tol": "tight"}, TypeError, "tol must be a number"),
        ({"max_iter": 2.5}, ValueError, "max_iter must be a whole number"),
        ({"smoothing": -1}, ValueError, "smoothing"),
        ({"method": px.Auto}, TypeError, "method must be an instance"),
        ({"trace": "yes"}, TypeError, "trace"),
        ({"stop": "paper"}, ValueError, "stop must be"),
        ({"M": px.Tridiagonal(q, q, q)}, ValueError, "M.lower must have shape"),
    ],
)
def test_mistakes_name_the_argument(change, error, text):
    with pytest.raises(error, match=text):
        px.solve_lcp(**{"M": M, "q": q} | change)


def test_dtypes():
    single = np.float32
    assert px.solve_lcp(M.astype(int), [1, 2]).x.dtype == np.float64
    assert px.solve_lcp(M.astype(single), [1.0, 2], upper=5.0).x.dtype == single
    assert px.solve_lcp(M.astype(single), q).x.dtype == np.float64
    assert px.solve_lcp(M.astype(np.float16), q.astype(np.float16)).x.dtype == single


def test_inputs_are_left_alone():
    M, q = px.problems.lcp01()
    M.flags.writeable = q.flags.writeable = False
    assert px.solve_lcp(np.asfortranarray(M), q, x0=q).success


def test_float64_is_never_cut_silently():
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="M is float64"):
            jax.eval_shape(lambda q: px.solve_lcp(M, q), jnp.ones(2))
        solution = px.solve_vi(lambda x: x**2 - 2, np.ones(1))
    assert solution.x.dtype == np.float64
    np.testing.assert_allclose(solution.x, 2**0.5, rtol=1e-10)


def test_importing_changes_no_setting_and_numpy_compiles_nothing():
    code = """
import jax
before = dict(jax.config.values)
import perpax as px
from jax._src import xla_bridge
assert px.solve_lcp([[1]], [-1]).success
assert dict(jax.config.values) == before and not xla_bridge.backends_are_initialized()
"""
    python("-c", code)


def test_libraries_do_not_mix():
    torch = pytest.importorskip("torch")
    with pytest.raises(TypeError, match="different array libraries"):
        px.solve_lcp(jnp.eye(2), torch.ones(2))
    with pytest.raises(TypeError, match="sparse matrices run on NumPy and JAX"):
        px.solve_lcp(sp.eye_array(2), torch.ones(2))


def test_a_device_with_no_float64():
    xp = pytest.importorskip("array_api_strict")
    if "no_float64" not in repr(xp.__array_namespace_info__().devices()):
        pytest.skip("this array-api-strict has no such device")
    M = xp.asarray([[2, 1], [1, 2]], device=xp.Device("no_float64"))
    for method in (px.Auto(), px.Mehrotra()):
        found = px.solve_lcp(M, np.array([-4.0, 1]), upper=1.5, method=method)
        assert found.x.dtype == xp.float32 and float(found.x[0]) == 1.5


def test_results_stay_on_the_callers_device():
    xp = pytest.importorskip("array_api_strict")
    device = xp.Device("device1")
    solution = px.solve_lcp(*(xp.asarray(a, device=device) for a in px.problems.lcp01()))
    assert solution.x.device == solution.status.device == device and solution.success


def test_none_among_bounds_is_no_bound():
    M, q = np.array([[2.0, 1], [1, 2]]), np.array([-4.0, 1])
    np.testing.assert_allclose(px.solve_lcp(M, q, upper=[1, None]).x, [1, 0])
    np.testing.assert_allclose(px.solve_qp(M, q, lb=np.array([None, -1])).x, [2.5, -1])


def test_nullable_pandas_numbers():
    pd = pytest.importorskip("pandas")
    M, q = pd.DataFrame([[2.0, 1], [1, 2.5]]).convert_dtypes(), pd.Series([-4, 1], dtype="Int64")
    np.testing.assert_allclose(px.solve_lcp(M, q, lower=0 * q).x, [2, 0])
    q[1] = pd.NA
    assert "q holds NaN or inf at index 1" in str(px.solve_lcp(M, q))


def test_pandas_in_args_is_named_when_jax_cannot_trace_it():
    c = pytest.importorskip("pandas").Series([-1.0, -2])
    with pytest.raises(TypeError, match="`args` holds a pandas Series"):
        px.solve_vi(lambda x, c: x + c, np.ones(2), args=(c,))
    found = px.solve_vi(lambda x, c: x + c.to_numpy(), np.ones(2), args=(c,))
    np.testing.assert_allclose(found.x, [1, 2])


def test_the_float32_warning_points_at_the_call():
    with jax.enable_x64(False), pytest.warns(UserWarning, match="32-bit mode") as said:
        px.solve_lcp(np.eye(2), jax.numpy.ones(2))
    assert said[0].filename == __file__
