import math

import mpmath
import pytest
import torch

import torchnest as tn

ORDERS = [0.05, 0.5, 1, 1.5, 2.3, 2.5, 7, 20.5, 20.9, 21, 25, 40, 200, 200.5, math.inf]


def kernel(nu, lengthscale=0.7):
    made = tn.MaternKernel(nu)
    made.lengthscale = lengthscale
    return made


def reference(nu, r):
    if r == 0 or nu == math.inf:
        return math.exp(-(r**2) / 2)
    with mpmath.workdps(30):
        z = mpmath.sqrt(2 * mpmath.mpf(nu)) * r
        return float(2 / mpmath.gamma(nu) * (z / 2) ** nu * mpmath.besselk(nu, z))


@pytest.mark.parametrize("nu", ORDERS)
def test_values_match_mpmath(nu):
    r = torch.tensor([0, 1e-12, 1e-6, 1e-3, 0.1, 0.5, 1, 2, 3.3, 7, 30, 1e4], dtype=torch.float64)
    expected = r.new_tensor([reference(nu, value / 0.7) for value in r.tolist()])
    values = kernel(nu)(r[:, None], r[:1, None]).to_dense()[:, 0]
    torch.testing.assert_close(values, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("nu", [0.5, 1.3, 2.5, 60, math.inf])
@pytest.mark.parametrize("d", [2, 12])
def test_gradients(nu, d, normal):
    made, x = kernel(nu, 3.0), normal(4, d).requires_grad_()
    assert torch.autograd.gradcheck(made.forward, (x, normal(3, d).requires_grad_()))
    made(x).to_dense().sum().backward()
    assert x.grad.isfinite().all()
    assert made.raw_lengthscale.grad > 0


def test_distances_keep_their_digits_far_from_the_origin(normal):
    x = (normal(30, 12) * 2**10).round() / 2**10
    x[1] = x[0]
    near, far = kernel(0.3, 4.0)(x).to_dense(), kernel(0.3, 4.0)(x + 2**27).to_dense()
    torch.testing.assert_close(far, near, rtol=0, atol=1e-12)
    assert far[0, 1] == 1


def test_batches_diagonals_and_a_scale_for_each_input(normal):
    made, x = tn.MaternKernel(1.5, ard_num_dims=2), normal(3, 5, 2)
    made.lengthscale = torch.tensor([1.0, 4.0])
    scaled = x / x.new_tensor([1, 4])
    z = 3**0.5 * torch.cdist(scaled, scaled)
    torch.testing.assert_close(made(x).to_dense(), (1 + z) * (-z).exp())
    torch.testing.assert_close(made(x, diag=True), torch.ones_like(x[..., 0]))


@pytest.mark.parametrize("nu", [0, -1, math.nan])
def test_bad_smoothness(nu):
    with pytest.raises(ValueError, match="nu"):
        tn.MaternKernel(nu)
