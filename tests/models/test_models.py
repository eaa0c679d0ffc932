import gpytorch
import numpy as np
import pytest
import torch
from sklearn.gaussian_process.kernels import Matern

import torchnest as tn
from torchnest.models.kernel import project
from torchnest.models.linalg import by_rows, inverse_root, over_rows, times_upper
from torchnest.models.warp import Warp


def dense(x, y, at, nu, lengthscale, ridge):
    kernel = Matern(lengthscale, nu=nu)
    alpha = np.linalg.solve(kernel(x) + ridge * np.eye(len(x)), y.numpy())
    return torch.from_numpy(kernel(at, x) @ alpha)


@pytest.mark.parametrize("n", [60, 900])
@pytest.mark.parametrize("regularization", [1e-2, 1e-10])
def test_kernel_ridge_matches_a_dense_solve(n, regularization, normal):
    x, y, at = normal(n, 4), normal(n), normal(7, 4)
    model = tn.KernelRidge(x, y, nu=1.5, lengthscale=1.1, regularization=regularization)
    expected = dense(x, y, at, 1.5, 1.1, n * regularization)
    assert isinstance(model, gpytorch.models.ExactGP)
    assert isinstance(model.likelihood, gpytorch.likelihoods.FixedNoiseGaussianLikelihood)
    assert (model.likelihood.noise == n * regularization).all()
    torch.testing.assert_close(model(at).mean, expected, rtol=0, atol=1e-9)
    torch.testing.assert_close(model.train().predict(at), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("regularization", [1e-2, 1e-10])
def test_leave_one_out_matches_refits(regularization, normal):
    x, y = normal(30, 2), normal(30)
    model = tn.KernelRidge(x, y, nu=2.3, lengthscale=0.8, regularization=regularization)
    for i, value in enumerate(model.loo()):
        rest = torch.arange(30) != i
        refit = dense(x[rest], y[rest], x[i : i + 1], 2.3, 0.8, 30 * regularization)
        assert value.item() == pytest.approx(refit.item(), abs=1e-7)


def test_no_stale_cache(normal):
    x, y, at = normal(20, 2), normal(20), normal(3, 2)
    model = tn.KernelRidge(x, y, nu=2.5, lengthscale=1, regularization=0.01)
    model.loo(), model.predict(at), model(at)
    model.covar_module.lengthscale = 2.0
    model.set_train_data(x[:15], y[:15], strict=False)
    for value in (model.predict(at), model(at).mean):
        torch.testing.assert_close(value, dense(x[:15], y[:15], at, 2.5, 2, 0.15))
    model.loo().zero_()
    expected = dense(x[1:15], y[1:15], x[:1], 2.5, 2, 0.15)
    torch.testing.assert_close(model.loo()[:1], expected)


def test_singular_and_oversized_fits_are_refused():
    with pytest.raises(ValueError, match="raise regularization"):
        tn.KernelRidge(np.zeros(5), np.ones(5), nu=2.5, lengthscale=1, regularization=1e-30).loo()
    with pytest.raises(ValueError, match=r"1,000,000 rows.*GiB.*rank.*auto"):
        tn.NestedEstimator({"mean": tn.Mean()}, method="krr").fit(np.zeros(10**6), np.zeros(10**6))


@pytest.mark.parametrize("task", ["", "fitting"])
@pytest.mark.parametrize("needs_gradient", [False, True])
def test_a_pass_in_chunks_is_the_pass_over_all_rows(task, needs_gradient, normal):
    x, y = normal(1000, 3).requires_grad_(needs_gradient), normal(1000)
    sizes = []

    def products(rows, values):
        sizes.append(len(rows))
        return rows.T * values

    chunking = {"width": 2**20, "task": task}
    each = by_rows(products, x, y, **chunking)
    assert len(sizes) > 2
    assert torch.equal(each, x.T * y)
    assert each.requires_grad == needs_gradient
    torch.testing.assert_close(over_rows(lambda *at: products(*at).sum(1), x, y, **chunking), y @ x)


def test_triangular_roots_and_products(normal):
    a = normal(800, 700)
    root = inverse_root(a.T @ a)
    torch.testing.assert_close(root @ root.T, torch.linalg.inv(a.T @ a))
    torch.testing.assert_close(times_upper(a, root), a @ root)


def test_the_warp_is_asinh_however_far_out():
    sizes = torch.tensor([0, 0.3, 1, 2, 1e20, 1e160, 1e300], dtype=torch.float64)
    x = torch.cat([sizes, -sizes]).requires_grad_()
    warped = Warp(torch.tensor([0]), x.new_zeros(1), x.new_ones(1))(x[:, None])[:, 0]
    torch.testing.assert_close(warped, x.asinh(), rtol=1e-14, atol=0)
    (slopes,) = torch.autograd.grad(warped.sum(), x)
    torch.testing.assert_close(slopes, 1 / x.hypot(x.new_ones(1)), rtol=1e-14, atol=0)


@pytest.mark.parametrize("rank", [30, 200])
def test_structured_model_matches_a_dense_solve(rank, data, normal):
    estimator = tn.NestedEstimator({"mean": tn.Mean()}, method=tn.Auto(rank=rank), seed=0).fit(
        *data
    )
    (model,) = [part for part in estimator.modules() if isinstance(part, gpytorch.models.ExactGP)]
    features, at = model.features, normal(9, 3)
    explicit, nystrom = features.width - rank, features.nystrom

    def kernel(a, b):
        za, zb = features.splines.standardize(a), features.splines.standardize(b)
        joint = Matern(nu=nystrom.nu)
        pa, pb, centres = project(za, nystrom.metric), project(zb, nystrom.metric), nystrom.centres
        if rank < 200:
            inner = joint(centres) + 1e-10 * np.eye(rank)
            part = joint(pa, centres) @ np.linalg.solve(inner, joint(centres, pb))
        else:
            part = joint(pa, pb)
        additive = features.splines(za) * model.prior[:explicit] @ features.splines(zb).T
        return additive + model.prior[-1] * torch.from_numpy(part)

    inverse = torch.linalg.inv(kernel(model.x, model.x) + model.noise.diag())
    alpha = inverse @ (model.y - model.y.mean())
    expected = model.y.mean() + kernel(at, model.x) @ alpha
    torch.testing.assert_close(estimator.predict(at), expected, rtol=0, atol=1e-4)
    torch.testing.assert_close(model(at).mean, expected, rtol=0, atol=1e-4)
    torch.testing.assert_close(model.loo(), model.y - alpha / inverse.diag(), rtol=0, atol=1e-4)


def test_low_rank_is_within_a_third_of_a_standard_error_of_exact(heads, normal):
    x = normal(1200, 4)
    y = (x[:, 0] * x[:, 1] + x[:, 2].sin())[:, None] + normal(1200, 2)
    low, exact = (
        tn.NestedEstimator(heads, method=tn.Auto(rank=rank), seed=0).fit(x, y).estimate()
        for rank in (None, 1200)
    )
    assert 0 < low.hyperparameters["var"]["rank"] < 1200
    for name in heads:
        assert abs(low[name].value - exact[name].value) < exact[name].stderr / 3


def test_regression_matches_least_squares_and_finds_the_order(normal):
    x, at = normal(300, 2), normal(5, 2)
    y = x[:, 0] ** 3 + 5 * x.prod(1) + 0.01 * normal(300)
    method = tn.Regression(features=lambda x: x.numpy().prod(1))
    estimator = tn.NestedEstimator({"mean": tn.Mean()}, method=method).fit(x, y)
    order = estimator.estimate().hyperparameters["mean"]["order"]
    assert order in (3, 4)

    def design(x):
        return np.column_stack([np.ones(len(x)), *(x**k for k in range(1, order + 1)), x.prod(1)])

    expected = design(at) @ np.linalg.lstsq(design(x), y.numpy(), rcond=None)[0]
    np.testing.assert_allclose(estimator.predict(at), expected, atol=1e-9)
