"""``estimator.model`` against dense solves, and in the hands of BoTorch."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import gpytorch
import pandas as pd
import pytest
import torch
from gpytorch import kernels
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

import torchnest as tn
from torchnest.models.settings import importing_botorch

with importing_botorch():
    from botorch import acquisition
    from botorch.acquisition.objective import ScalarizedPosteriorTransform
    from botorch.models.model import Model
    from botorch.optim import optimize_acqf
    from botorch.sampling import SobolQMCNormalSampler

FIXTURES = Path(__file__).parents[1] / "fixtures"
RIDGE = 1e-3
MATERN = {"nu": 2.5, "lengthscale": 1.0, "regularization": RIDGE}
KERNEL = kernels.LinearKernel(active_dims=[0]) + kernels.RBFKernel(ard_num_dims=2)
METHODS = {
    "auto": tn.Auto(trials=3),
    "krr": tn.KRR(**MATERN),
    "rank": tn.KRR(**MATERN, rank=15),
    "kernel": tn.KRR(kernel=KERNEL.requires_grad_(False), regularization=RIDGE),
}
PEAK = torch.tensor([0.3, 0.6], dtype=torch.float64)


def hill(x):
    return 5 - 4 * (x - PEAK).square().sum(-1)


def samples(n=120, f=hill):
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(n, 2, generator=generator, dtype=torch.float64)
    return x, f(x)[:, None] + 0.2 * torch.randn(n, 4, generator=generator, dtype=torch.float64)


def fitted(method, x, y):
    return tn.NestedEstimator({"mean": tn.Mean()}, method=method, seed=0).fit(x, y)


def moments(posterior):
    return posterior.mean[..., 0], posterior.distribution.covariance_matrix


@pytest.fixture(scope="module", params=METHODS)
def estimator(request):
    return fitted(METHODS[request.param], *samples())


@pytest.fixture
def at(normal):
    return normal(3, 4, 2).sigmoid()


def test_every_prediction_agrees(estimator, at):
    model = estimator.model
    assert isinstance(model, gpytorch.models.ExactGP)
    assert isinstance(model, Model)
    assert isinstance(model.likelihood, gpytorch.likelihoods.FixedNoiseGaussianLikelihood)
    expected = estimator.predict(at.flatten(0, 1)).view(3, 4)
    assert_close(model(at).mean, expected)
    assert_close(model.posterior(at).mean, expected[..., None])
    assert_close(gpytorch.models.ExactGP.__call__(model, at).mean, expected, rtol=0, atol=1e-5)
    mean, covariance = moments(model.posterior(at))
    assert_close(model(at).variance, covariance.diagonal(0, 1, 2))
    assert_close(moments(model.posterior(at[1])), (mean[1], covariance[1]))
    with torch.no_grad():
        assert_close(moments(model.posterior(at.float())), (mean, covariance), rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", ["krr", "rank", "kernel"])
def test_the_posterior_of_krr_matches_a_dense_solve(name, at):
    x, y = samples()
    model, y, at, n = fitted(METHODS[name], x, y).model, y.mean(1), at[0], len(x)
    assert (model.likelihood.noise == n * RIDGE).all()
    prior = getattr(model.covar_module, "base_kernel", model.covar_module)(at).to_dense()
    inverse = torch.linalg.inv(model.covar_module(x).to_dense() + n * RIDGE * torch.eye(n).double())
    cross = model.covar_module(at, x).to_dense()
    scale = y @ inverse @ y / n
    covariance = scale * (prior - cross @ inverse @ cross.T)
    widened = model.process.inflation * covariance
    assert_close(moments(model.posterior(at)), (cross @ inverse @ y, widened))
    noisy = model.posterior(at, observation_noise=True).variance[:, 0]
    assert_close(noisy, widened.diagonal() + scale * n * RIDGE)
    if name == "krr":
        ridge = tn.KernelRidge(x, y, **MATERN)
        assert_close(ridge(at).covariance_matrix, covariance)
        assert_close(ridge.scale, scale)


def test_the_default_adds_to_the_dense_posterior_and_knows_the_noise(at):
    model, at = fitted("auto", *samples(400)).model, at[0]
    kernel, (x,) = model.covar_module, model.train_inputs
    cross = kernel(at, x).to_dense()
    explained = cross @ (kernel(x).to_dense() + model.likelihood.noise.diag()).inverse() @ cross.T
    dense = kernel(at).to_dense() - explained
    added = moments(model.posterior(at))[1] - dense
    assert torch.linalg.eigvalsh(added).min() > -1e-8
    assert added.trace() < 3 * dense.trace()
    noise = model.posterior(at, observation_noise=True).variance - model.posterior(at).variance
    assert noise.flatten().tolist() == pytest.approx([0.2**2 / 4] * 4, rel=0.3)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_the_posterior_is_in_the_units_of_y(name, unit, at):
    x, y = samples()
    at = torch.cat([at[0], at[0, :1]])  # a repeated scenario makes the covariance singular
    usual, scaled = (fitted(METHODS[name], x, y * k).model.posterior(at) for k in (1, unit))
    assert_close(scaled.variance / unit**2, usual.variance, rtol=0.02, atol=0)
    draws = SobolQMCNormalSampler(torch.Size([1024]), seed=0)(scaled)
    assert_close(draws.var(0), scaled.variance, rtol=0.1, atol=0)
    assert (draws[:, 0] - draws[:, -1]).std() < 0.01 * draws[:, 0].std()


@pytest.mark.filterwarnings("ignore:A not p.d.")
@pytest.mark.parametrize("name", ["auto", "krr"])
def test_a_constant_loss_has_no_error(name, at):
    x, y = samples()
    sampler = SobolQMCNormalSampler(torch.Size([2]), seed=0)
    fantasies = fitted(METHODS[name], x, 0 * y).model.fantasize(at, sampler)
    assert sampler(fantasies.posterior(at)).abs().max() < 1e-12


def test_intervals_hold_where_f_is_too_rough_to_fit(normal):
    def rough(x):
        return hill(x) + 0.3 * (1e4 * x.sum(-1)).sin()

    at = normal(2000, 2).sigmoid()
    posterior = fitted("auto", *samples(600, rough)).model.posterior(at)
    errors = (posterior.mean[:, 0] - rough(at)) / posterior.variance[:, 0].sqrt()
    assert 0.8 < errors.square().mean() < 1.2


@pytest.mark.parametrize("rank", [None, 15])
def test_the_intervals_of_krr_count_the_bias_of_a_kernel_that_does_not_suit(rank, normal):
    method = tn.KRR(kernel=kernels.LinearKernel() + kernels.ConstantKernel(), rank=rank, trials=2)
    at = normal(2000, 2).mul(2**-0.5).erf().add(1) / 2
    posterior = fitted(method, *samples(400)).model.posterior(at)
    squares = (posterior.mean[:, 0] - hill(at)).square()
    assert 0.7 < posterior.variance.mean() / squares.mean() < 1.4


@pytest.mark.parametrize("name", ["auto", "krr"])
def test_the_noise_of_a_new_average_is_that_before_controls(name, at, normal):
    (x, y), shocks = samples(400), normal(400, 4)
    estimator = tn.NestedEstimator({"mean": tn.Mean()}, method=METHODS[name], seed=0)
    model = estimator.fit(x, y + 10 * shocks, controls=shocks[..., None]).model
    variance = model.posterior(at[0], observation_noise=True).variance
    assert variance.flatten().tolist() == pytest.approx([10**2 / 4] * 4, rel=0.25)


def test_gradients(estimator, at):
    def outputs(x):
        mean, covariance = moments(estimator.model.posterior(x, observation_noise=True))
        return mean, 1000 * covariance

    assert torch.autograd.gradcheck(outputs, at[:1, :2].clone().requires_grad_())


def test_noise_and_transforms(estimator, at):
    model = estimator.model
    plain, noise = model.posterior(at), at[..., :1]
    assert_close(model.posterior(at, observation_noise=noise).variance, plain.variance + noise)
    transform = ScalarizedPosteriorTransform(at.new_tensor([-2.0]))
    doubled = model.posterior(at, posterior_transform=transform)
    assert_close((doubled.mean, doubled.variance), (-2 * plain.mean, 4 * plain.variance))
    assert plain.rsample(torch.Size([5])).shape == (5, 3, 4, 1)


def test_conditioning_matches_the_normal_formula(estimator, at, normal):
    model, new, y = estimator.model, at[:, :2], 5 + normal(5, 3, 2, 1)
    mean, covariance = moments(model.posterior(at))
    gain = covariance[..., :2] @ (covariance[:, :2, :2] + 0.01 * torch.eye(2).double()).inverse()
    mean = mean + (gain @ (y - mean[:, :2, None]))[..., 0]
    covariance = (covariance - gain @ covariance[:, :2]).expand(5, -1, -1, -1)

    noise = torch.full_like(y[0], 0.01)
    at_once = model.condition_on_observations(new, y, noise=noise)
    in_turn = model.get_fantasy_model(new[:, :1], y[..., 0, :], noise=noise[:, 0])
    in_turn = in_turn.condition_on_observations(new[:, 1:], y[..., 1:, :], noise=noise[:, 1:])
    for each in at_once, in_turn:
        assert each.batch_shape == (5, 3)
        assert each.train_inputs[0].shape == (5, 3, 122, 2)
        assert torch.equal(each.train_targets[..., -2:], y[..., 0])
        assert_close(moments(each.posterior(at)), (mean, covariance))


def test_fantasies_obey_the_law_of_total_variance(estimator, at):
    model = estimator.model
    fantasies = model.fantasize(at[0, :2], SobolQMCNormalSampler(torch.Size([512]), seed=0))
    before, after = model.posterior(at[0]), fantasies.posterior(at[0])
    assert_close(after.mean.var(0), before.variance - after.variance[0], rtol=0.05, atol=0)


ACQUISITIONS = {
    "LogEI": lambda model: acquisition.LogExpectedImprovement(model, 4.9),
    "qLogEI": lambda model: acquisition.qLogExpectedImprovement(model, 4.9),
    "qLogNEI": lambda model: acquisition.qLogNoisyExpectedImprovement(model, samples()[0]),
    "qKG": lambda model: acquisition.qKnowledgeGradient(model, num_fantasies=4),
}


@pytest.mark.filterwarnings("ignore:Optimization failed")
@pytest.mark.parametrize("name", ACQUISITIONS)
def test_acquisition_functions_find_the_peak(estimator, name):
    bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
    settings = {"num_restarts": 2, "raw_samples": 32, "options": {"maxiter": 10}}
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        function = ACQUISITIONS[name](estimator.model)
        points, value = optimize_acqf(function, bounds, 2 if "qLog" in name else 1, **settings)
    if name == "qKG":  # its value is the expected maximum, and its point may lie anywhere
        assert value.item() == pytest.approx(5, abs=0.15)
    else:
        assert hill(points).max() > 4.8


def test_the_default_costs_its_rank_and_not_n(at):
    def operations(n):
        model = fitted(tn.Auto(trials=3, rank=20), *samples(n, lambda x: 9 * x.prod(-1))).model
        with FlopCounterMode(display=False) as counter:
            sampler = SobolQMCNormalSampler(torch.Size([2]), seed=0)
            moments(model.fantasize(at, sampler).posterior(at))
            moments(model.posterior(at))
        return counter.get_total_flops()

    assert operations(300) == operations(3000) > 0


def test_many_variances_need_no_square_matrix(estimator, normal):
    assert estimator.model.posterior(normal(10**5, 2)).variance.isfinite().all()  # or 80 GB


def test_the_model_is_a_copy_and_is_not_stored(estimator, at):
    estimator = copy.deepcopy(estimator)
    keys, before = list(estimator.state_dict()), estimator.predict(at[0])
    with torch.inference_mode():
        model = estimator.model
    assert model is estimator.model
    model.posterior(at.clone().requires_grad_()).variance.sum().backward()
    expected = moments(model.posterior(at))
    assert_close(moments(pickle.loads(pickle.dumps(model)).float().posterior(at)), expected)

    for tensor in *model.train_inputs, model.train_targets, *model.parameters():
        tensor.data.add_(1)
    model.likelihood.noise = 2 * model.likelihood.noise
    assert torch.equal(estimator.predict(at[0]), before)
    assert list(estimator.state_dict()) == keys
    assert_close(moments(pickle.loads(pickle.dumps(estimator)).model.posterior(at)), expected)
    estimator.load_state_dict(estimator.state_dict())
    assert_close(moments(estimator.model.posterior(at)), expected)


@pytest.mark.parametrize("name", ["auto-v1", "krr-v1", "v7/auto", "4763fc0/fit", "4763fc0/run"])
def test_fits_of_earlier_releases_have_a_model(name):
    estimator = tn.NestedEstimator.load(FIXTURES / f"{name}.pt")
    at = estimator.samples.x[:5] + 0.01
    posterior = estimator.model.posterior(at)
    assert_close(posterior.mean[:, 0], estimator.predict(at))
    assert ((posterior.variance > 0) & (posterior.variance < estimator.samples.y.var())).all()


@pytest.mark.parametrize("name", ["auto", "krr"])
def test_frames_and_samples_with_gradients(name):
    x, y = samples()
    frame = pd.DataFrame({"size": x[:, 0], "kind": ["a", "b", "c"] * 40})
    estimator = fitted(METHODS[name], frame, y)
    expected = estimator.predict(frame[:3])
    assert_close(estimator.model(frame[["kind", "size"]][:3]).mean, expected)
    assert_close(estimator.model(estimator.samples.x[:3]).mean, expected)
    estimator.fit(x.requires_grad_() * 2, y.requires_grad_() * 2)
    assert not estimator.model.posterior([[0.5, 0.5]]).mean.requires_grad


def test_mistakes_name_their_remedy(at):
    with pytest.raises(tn.NotFittedError):
        _ = tn.NestedEstimator({"mean": tn.Mean()}).model
    for method in "standard", "regression":
        with pytest.raises(ValueError, match='method="auto" or method="krr"'):
            _ = fitted(method, *samples()).model
    model = fitted(METHODS["krr"], *samples()).model
    with pytest.raises(ValueError, match="has 1 columns but the fit has 2"):
        model.posterior(at[..., :1])
    with pytest.raises(ValueError, match=r"as \(\.\.\., 4, 1\)"):
        model.condition_on_observations(at[0], at[0, :, 0])
    with pytest.raises(ValueError, match="negative"):
        model.posterior(at, observation_noise=-at[..., :1])
    with pytest.raises(ValueError, match="condition_on_observations"):
        model.set_train_data(at[0], at[0, :, 0], strict=False)
    with pytest.raises(ValueError, match=r"estimator\.to"):
        model.to("meta")


def test_botorch_is_imported_late_and_leaves_no_trace():
    script = """
import sys, warnings, gpytorch, torchnest as tn
method = tn.KRR(nu=2.5, lengthscale=1, regularization=0.01)
estimator = tn.NestedEstimator({"mean": tn.Mean()}, method=method).fit(range(9), range(9))
before = gpytorch.settings.max_cholesky_size.value(), list(warnings.filters)
assert "botorch" not in sys.modules
estimator.model.posterior([0.5])
assert before == (gpytorch.settings.max_cholesky_size.value(), warnings.filters)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
