"""PyTorch's transformations, against JAX's."""

import jax
import numpy as np
import pytest

import perpax as px

torch = pytest.importorskip("torch")


def layer(P, q, G, h):
    found = px.solve_qp(P, q, G, h, lb=-1)
    return found.x + found.y[..., :3]


def problems(count=4):
    rng = np.random.default_rng(0)
    L, G = rng.standard_normal((count, 3, 3)), rng.standard_normal((count, 5, 3))
    return L @ L.mT + np.eye(3), 4 * rng.standard_normal((count, 3)), G, rng.random((count, 5))


@pytest.mark.parametrize("mode", ["jacrev", "jacfwd"])
@pytest.mark.parametrize("argument", range(4))
def test_jacobians_alone_and_under_vmap(mode, argument):
    data, slope = problems(), getattr(torch.func, mode)(layer, argument)
    expected, tensors = (
        jax.vmap(jax.jacobian(layer, argument))(*data),
        list(map(torch.tensor, data)),
    )
    np.testing.assert_allclose(slope(*(a[0] for a in tensors)), expected[0], atol=1e-8)
    np.testing.assert_allclose(torch.func.vmap(slope)(*tensors), expected, atol=1e-8)


def test_vmap_with_shared_arguments_and_backward():
    data = problems()
    P, q, G, h = (torch.tensor(a, requires_grad=True) for a in data)
    found = torch.func.vmap(layer, (None, 0, None, 0))(P[0], q, G[0], h)
    value, expected = jax.value_and_grad(lambda P: layer(P, data[1], data[2][0], data[3]).sum())(
        data[0][0]
    )
    found.sum().backward()
    assert found.sum().item() == pytest.approx(float(value))
    np.testing.assert_allclose(P.grad[0], expected, atol=1e-8)


M = torch.tensor([[2.0, 1], [1, 2]], dtype=torch.float64)


def test_dual_numbers_and_a_bound_of_zero():
    q, forward = M.new_tensor([-4, 5]), torch.autograd.forward_ad
    with forward.dual_level():
        x = px.solve_lcp(M, forward.make_dual(q, torch.ones_like(q))).x
        np.testing.assert_allclose(forward.unpack_dual(x).tangent, [-0.5, 0])
    lower = M.new_zeros(2, requires_grad=True)
    px.solve_lcp(M, q, lower=lower).x.sum().backward()
    np.testing.assert_allclose(lower.grad, [0, 0.5])


@pytest.mark.parametrize("outer", ["jacrev", "jacfwd"])
@pytest.mark.parametrize("inner", ["jacrev", "jacfwd"])
def test_second_derivatives_are_refused(outer, inner):
    twice = getattr(torch.func, outer)(
        getattr(torch.func, inner)(lambda M: px.solve_lcp(M, [-4, -5]).x)
    )
    with pytest.raises(RuntimeError, match="second derivatives on JAX only"):
        twice(M)


def test_autocast():
    P, q, G, h = (torch.tensor(a, dtype=torch.float32, requires_grad=True) for a in problems())
    with torch.autocast("cpu"):
        found = layer(P, q, G, h)
    slopes = [torch.autograd.grad(x.sum(), q)[0] for x in (found, layer(P, q, G, h))]
    np.testing.assert_allclose(found.detach(), layer(*problems()), atol=1e-4)
    np.testing.assert_allclose(*slopes, atol=1e-5)


def test_friction():
    mu = M.new_tensor(0.5, requires_grad=True)
    px.solve_contact(torch.eye(3, dtype=M.dtype), M.new_tensor([-1, 3, 4]), mu).s[1].backward()
    assert mu.grad.item() == pytest.approx(-0.6)


def test_the_path_of_other_devices(monkeypatch):
    """Off a CPU, tensors stay tensors."""

    def gradients():
        tensors = [torch.tensor(a, requires_grad=True) for a in problems()]
        return torch.autograd.grad(layer(*tensors).sin().sum(), tensors)

    expected = gradients()
    monkeypatch.setattr("perpax._run.torch_calls.to_numpy", lambda a: a)
    torch.testing.assert_close(gradients(), expected)


@pytest.mark.parametrize("shared", [0, 2])
def test_a_matrix_that_the_batch_shares_and_that_is_then_overwritten(shared):
    data = [a[0] if i == shared else a for i, a in enumerate(problems())]
    data[3] += 1
    expected = jax.grad(lambda q: layer(data[0], q, *data[2:]).sum())(data[1])
    P, q, G, h = map(torch.tensor, data)
    loss = layer(P, q.requires_grad_(), G, h).sum()
    P.zero_(), G.zero_()
    np.testing.assert_allclose(torch.autograd.grad(loss, q)[0], expected, atol=1e-9)


@pytest.mark.parametrize("strategy", ["reverse-mode", "forward-mode"])
def test_a_vectorised_jacobian(strategy):
    J = torch.autograd.functional.jacobian(
        lambda q: px.solve_lcp(M, q).x, M.new_tensor([-4, -5]), vectorize=True, strategy=strategy
    )
    np.testing.assert_allclose(J, -np.linalg.inv(M))


def test_bounds_in_bfloat16():
    one = torch.ones(2, dtype=torch.bfloat16)
    x = px.solve_lcp(torch.eye(2), torch.tensor([-4.0, 4]), lower=-one, upper=one).x
    np.testing.assert_allclose(x, [1, -1])
