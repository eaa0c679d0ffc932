"""The published method with a user's kernel, and at a given rank."""

import copy
import pickle

import numpy as np
import pytest
import torch
from gpytorch import kernels
from gpytorch.constraints import Interval
from sklearn.gaussian_process.kernels import Matern

import torchnest as tn


class OnFeatures(kernels.Kernel):
    def __init__(self, inputs=3):
        super().__init__()
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            layers = torch.nn.Linear(inputs, 16), torch.nn.Tanh(), torch.nn.Linear(16, 2)
        self.network = torch.nn.Sequential(*layers, torch.nn.Dropout(0.5))
        self.inner = kernels.RBFKernel()

    def forward(self, x1, x2, **params):
        return self.inner.forward(self.network(x1), self.network(x2), **params)


KERNELS = {
    "scaled": lambda: kernels.ScaleKernel(kernels.MaternKernel(1.5)),
    "ard": lambda: kernels.RBFKernel(ard_num_dims=3),
    "composed": lambda: (
        kernels.LinearKernel(active_dims=[0])
        + kernels.ScaleKernel(kernels.RBFKernel(active_dims=[1, 2], ard_num_dims=2))
        * kernels.PeriodicKernel(active_dims=[2])
    ),
    "network": OnFeatures,
    "frozen": lambda: kernels.RQKernel().requires_grad_(False),
}


def fitted(x, y, heads=None, **settings):
    heads = heads or {"excess": tn.ExpectedExcess(0.5), "over": tn.Exceedance(0.5)}
    return tn.NestedEstimator(heads, method=tn.KRR(**settings), seed=0).fit(x, y)


def first_model(estimator):
    return next(part for part in estimator.modules() if isinstance(part, tn.KernelRidge))


def error(estimator, at, f):
    return ((estimator.predict(at) - f(at)).square().mean() / f(at).var()).item()


@pytest.mark.parametrize("name", KERNELS)
def test_kernel_ridge_with_a_kernel_matches_a_dense_solve(name, data, normal):
    x, y, at = data[0], data[1].mean(1), normal(5, 3)
    model = tn.KernelRidge(x, y, kernel=KERNELS[name](), regularization=1e-3)
    with torch.no_grad():
        kernel = KERNELS[name]().double().eval()
        alpha = torch.linalg.solve(kernel(x).to_dense() + 0.2 * torch.eye(200).double(), y)
        expected = kernel(at, x).to_dense() @ alpha
    torch.testing.assert_close(model.predict(at), expected, rtol=0, atol=1e-5)
    torch.testing.assert_close(model(at).mean, expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "rank"),
    [("scaled", None), ("network", None), ("frozen", None), ("ard", 30), ("composed", 30)],
)
def test_a_tuned_kernel_is_kept_whole_and_the_users_is_left_alone(name, rank, data, tmp_path):
    x, y = data[0][:80], data[1][:80]
    kernel = KERNELS[name]()
    before = copy.deepcopy(kernel.state_dict())
    estimator = fitted(x, y, kernel=kernel, rank=rank, trials=5)
    torch.testing.assert_close(kernel.state_dict(), before, rtol=0, atol=0)
    assert kernel.training
    assert all(
        p.requires_grad == (name != "frozen") and p.grad is None for p in kernel.parameters()
    )

    model = first_model(estimator)
    torch.testing.assert_close(model(data[0]).mean, estimator.predict(data[0]), rtol=0, atol=1e-4)
    least = min(trial.scores["plain"] for trial in estimator.internal_fit().trace)
    assert (model.loo() - y.mean(1)).square().mean().item() == pytest.approx(least, rel=2e-3)

    estimator.save(path := tmp_path / "fit.pt")
    blank = tn.NestedEstimator(estimator.heads, method=tn.KRR(kernel=KERNELS[name]()))
    blank.load_state_dict(estimator.state_dict())
    loaded = tn.NestedEstimator.load(path, kernel=KERNELS[name]())
    for other in (loaded, blank, copy.deepcopy(estimator), pickle.loads(pickle.dumps(estimator))):
        for head in estimator.heads:
            torch.testing.assert_close(other.predict(x, head=head), estimator.predict(x, head=head))
    assert loaded.method.rank == rank


def test_a_file_needs_the_same_kernel_again(data, tmp_path):
    estimator = fitted(*data, kernel=kernels.MaternKernel(1.5), trials=2)
    estimator.save(path := tmp_path / "fit.pt")
    with pytest.raises(ValueError, match=r"load\(path, kernel="):
        tn.NestedEstimator.load(path)
    for wrong in (kernels.MaternKernel(2.5), kernels.LinearKernel()):
        with pytest.raises(ValueError, match="not the kernel"):
            tn.NestedEstimator.load(path, kernel=wrong)


def test_bad_kernels_are_refused(data):
    with pytest.raises(TypeError, match="GPyTorch kernel"):
        tn.KRR(kernel="rbf")
    with pytest.raises(ValueError, match="your own kernel"):
        tn.KRR(kernel=kernels.RBFKernel(), nu=2.5)
    with pytest.raises(ValueError, match="ard_num_dims"):
        fitted(*data, kernel=kernels.RBFKernel(ard_num_dims=5))


def test_few_parameters_are_searched_in_any_units_and_within_their_constraints(normal):
    from botorch.acquisition import UpperConfidenceBound

    def f(x):
        return (x[:, 0] / 500).sin()

    def acquisition(model, best):
        calls.append(best)
        return UpperConfidenceBound(model, beta=1.0)

    x, at, calls = 1000 * normal(150, 1), 500 * normal(50, 1), []
    y = f(x) + 0.1 * normal(150)
    assert error(fitted(x, y, kernel=kernels.RBFKernel(), acquisition=acquisition), at, f) < 0.01
    assert calls
    bounded = kernels.RBFKernel(lengthscale_constraint=Interval(100.0, 200.0))
    trace = fitted(x, y, kernel=bounded).internal_fit().trace
    lengthscales = [trial.parameters["lengthscale"] for trial in trace]
    assert 100 < min(lengthscales) < 190 < max(lengthscales) < 200


@pytest.mark.parametrize("make", [lambda: kernels.RBFKernel(ard_num_dims=8), lambda: OnFeatures(8)])
def test_the_gradient_finds_the_input_that_matters(make, normal):
    def f(x):
        return (2 * x[:, 0]).sin()

    x, at = normal(250, 8), 0.7 * normal(200, 8)
    y, heads = f(x) + 0.2 * normal(250), {"over": tn.Exceedance(0.5)}
    untuned = fitted(x, y, heads, kernel=make().requires_grad_(False))
    assert error(fitted(x, y, heads, kernel=make()), at, f) < 0.1 < error(untuned, at, f) / 3


def test_a_network_does_not_learn_pure_noise(normal):
    x, y = normal(200, 8), normal(200)
    estimator = fitted(x, y, {"mean": tn.Mean()}, kernel=OnFeatures(8))
    assert estimator.predict(x).std() < 0.35


@pytest.mark.parametrize("rank", [90, 256])
def test_a_rank_near_the_number_of_rows_does_not_interpolate_the_noise(rank, normal):
    x = normal(100, 10)
    estimator = fitted(x, x[:, 0] + normal(100), rank=rank, trials=6)
    assert (estimator.predict(x) - x[:, 0]).square().mean() < 0.4  # the noise has a variance of 1
    assert min(trial.scores["plain"] for trial in estimator.estimate().trace) > 0.7


def test_a_given_rank_matches_a_dense_nystrom_solve(data, normal):
    x, y, at = data[0], data[1].mean(1).requires_grad_(), normal(5, 3)
    estimator = fitted(x, y, nu=1.5, lengthscale=2.0, regularization=1e-3, rank=25)
    model, matern = first_model(estimator), Matern(2.0, nu=1.5)
    centres = model.centres.numpy()
    assert len(centres) == 25

    def kernel(a):
        return torch.tensor(
            matern(a, centres) @ np.linalg.solve(matern(centres), matern(centres, x))
        )

    inverse = torch.linalg.inv(kernel(x) + 0.2 * torch.eye(200, dtype=x.dtype))
    expected = kernel(at) @ inverse @ y
    torch.testing.assert_close(estimator.predict(at), expected)
    torch.testing.assert_close(model.loo(), y - inverse @ y / inverse.diag())
    values = estimator(at)["excess"], tn.ExpectedExcess(0.5)(expected)
    torch.testing.assert_close(*(torch.autograd.grad(value, y) for value in values))


@pytest.mark.parametrize("folds", [None, 3])
def test_a_given_rank_takes_more_rows_than_an_exact_fit_could(folds, normal):
    x = normal(200_000, 1)
    estimator = fitted(x, x[:, 0].sin() + normal(200_000), rank=12, trials=2, nu=2.5, folds=folds)
    assert error(estimator, normal(100, 1), lambda at: at[:, 0].sin()) < 0.01
