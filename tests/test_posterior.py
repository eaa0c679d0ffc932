"""Step 8 of the default method, and the path from draws to intervals, against other answers."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import torchnest as tn
from torchnest._random import Stream
from torchnest.auto import constants
from torchnest.auto.coefficients import draw_errors, draw_prior_effects
from torchnest.auto.link import Link
from torchnest.auto.model.splines import Part
from torchnest.auto.roughness import draw_shares
from torchnest.inference.draws import Draws
from torchnest.inference.estimates import measure, with_interval
from torchnest.samples import Averages


def stream():
    return Stream(0, "test", torch.device("cpu"))


def posterior_of(x, y):
    estimator = tn.NestedEstimator({"mean": tn.Mean()}, method=tn.Auto(trials=1), seed=0)
    return estimator.fit(x, y).internal_fit().surfaces[0]


def dense(model, prior=None):
    """The posterior mean and covariance of f at the fitted scenarios, from the n × n kernel."""
    features = model.features(model.x)
    kernel = features * (model.prior if prior is None else prior) @ features.T
    gain = torch.linalg.solve(kernel + model.noise.diag(), kernel).T
    return model.y.mean() + gain @ (model.y - model.y.mean()), kernel - gain @ kernel


@pytest.fixture
def linear(normal):
    """A posterior whose model is right, with enough inputs that it shrinks the fit."""
    x = normal(800, 60)
    return posterior_of(x, x @ normal(60) / 60**0.5 + 2 * normal(800))


def test_the_errors_have_the_dense_posterior_covariance(linear, normal, monkeypatch):
    monkeypatch.setattr(constants, "DRAWS", 4000)
    model = linear.model
    errors, _ = draw_errors(model, stream())
    contrasts = torch.cat([normal(800, 5), torch.ones(800, 1)], 1)
    found = (model.evaluate(model.x, errors) @ contrasts).var(0)
    expected = (contrasts.T @ dense(model)[1] @ contrasts).diag()
    # A variance from 800 squared residuals and 4,000 draws.
    assert (found / expected - 1).abs().max() < 3 * (2 / 800 + 2 / 4000) ** 0.5


def test_the_errors_follow_noise_that_the_model_misses(normal, monkeypatch):
    """With equal precisions forced on it, the slope's variance is E[x²ε²] / n, not σ² / n."""
    monkeypatch.setattr(constants, "NOISE_LEAST_ROWS", math.inf)
    monkeypatch.setattr(constants, "DRAWS", 2000)
    x = normal(4000)
    model = posterior_of(x, 3 * x + x.abs() * normal(4000)).model
    slopes = model.evaluate(model.x, draw_errors(model, stream())[0]) @ model.x[:, 0] / 4000
    terms = x**4
    stderr = (3 * terms.square().mean() / 4000).sqrt() / terms.mean()
    assert abs(slopes.var() * 4000 / terms.mean() - 1) < 3 * (stderr**2 + 2 / 2000) ** 0.5


def test_the_prior_effects_are_the_slopes_of_dense_refits(data):
    class Units:
        def normal(self, draws, parts):
            return torch.eye(parts, dtype=torch.float64)

    model = posterior_of(*data).model
    effects = model.evaluate(model.x, draw_prior_effects(model, Units()))
    parts = model.features.splines.layout(model.features.rank).part
    features = model.features(model.x)
    inverse = torch.linalg.inv(features * model.prior @ features.T + model.noise.diag())
    for effect, part in zip(effects, list(Part)[1:], strict=True):
        step = 1e-3 * (parts == part).double()
        up, down = (dense(model, model.prior * (sign * step).exp())[0] for sign in (1, -1))
        gamma = (model.prior * (features.T @ inverse @ features).diag())[parts == part]
        stderr = (2 / (1 + gamma.square().sum())).sqrt().item()
        if part == Part.MATERN:
            stderr = max(stderr, constants.SMOOTHING_BIAS_ALLOWANCE)
        torch.testing.assert_close(effect, stderr * (up - down) / 2e-3, rtol=1e-3, atol=1e-5)


def test_paired_draws_restore_the_dense_posterior_variance(linear):
    mean, covariance = dense(linear.model)
    z = linear.paired(None, 800, None)
    restored = z.square().mean() - mean.square().mean()
    assert restored.item() == pytest.approx(covariance.diag().mean().item(), rel=0.15)
    assert (z.mean((0, 1)) - mean).square().mean() < 0.05 * covariance.diag().mean()


def test_a_share_of_one_gives_back_the_averages(linear):
    rough = replace(linear, shares=torch.ones_like(linear.shares))
    rough = replace(rough, residual=rough.y - rough.model.loo() - rough.link(rough.model.loo()))
    z = rough.paired(None, 800, None)
    torch.testing.assert_close(z, linear.y.expand_as(z))


def test_perturbed_draws_give_the_error_of_a_mean(linear):
    expected = dense(linear.model)[1].mean().sqrt()
    for x in (None, linear.model.x):
        found = linear.perturbed(x).mean(-1).std()
        assert abs(found / expected - 1) < 3 / (2 * constants.DRAWS) ** 0.5


@pytest.mark.parametrize(("rough", "model_share"), [(0.3, 0.4), (1.0, 0.05)])
def test_the_shares_are_quantiles_of_their_posterior(rough, model_share, normal):
    y = rough**0.5 * normal(300, 1) + normal(300, 3)
    rows = Averages(y, y.mean(1), torch.full((300,), 3.0), y.var(1), None)
    shares = draw_shares(rows.y, torch.ones_like(rows.y), model_share, rows, stream()).sort().values

    noise, squares = (rows.variance / 3).numpy(), rows.y.square().numpy()
    ratio = noise.mean() / squares.mean()
    stderr = (noise - ratio * squares).std() / squares.mean() / 300**0.5

    def density(log_s):
        prior = stats.cauchy.pdf(log_s, math.log(model_share), constants.SHARE_PRIOR_SCALE)
        return prior * stats.norm.pdf(1 - ratio, np.exp(log_s), stderr)

    logs = np.linspace(math.log(model_share) - constants.SHARE_GRID_LOGS, 0, 100_000)
    cdf = integrate.cumulative_trapezoid(density(logs), logs, initial=0)
    levels = np.interp(shares.log(), logs, cdf / cdf[-1])
    np.testing.assert_allclose(levels, (np.arange(128) + 0.5) / 128, atol=0.01)


class Predictions:
    """All that a link reads of a model."""

    def __init__(self, prediction, y):
        self.loo, self.y, self.noise = lambda: prediction, y, torch.ones_like(y)


def link_of(prediction, residual, normal):
    signs = normal(2000, len(residual)).sign()
    return Link.of(Predictions(prediction, prediction + residual), signs * residual, stream())


def test_the_link_and_its_error_are_those_of_least_squares(normal):
    prediction, at = normal(3000), torch.tensor([-1.5, 0, 1.5], dtype=torch.float64)
    residual = 0.2 * (prediction**2 - 1) + normal(3000)
    link = link_of(prediction, residual, normal)
    basis, new = (
        link.splines(link.splines.standardize(p[:, None]))[:, 2:6] for p in (prediction, at)
    )
    covariance = torch.linalg.inv(basis.T @ basis)
    stderr = (new @ covariance @ new.T).diag().sqrt()
    assert ((link(at) - new @ covariance @ basis.T @ residual).abs() < 2 * stderr).all()
    assert ((link(at) - 0.2 * (at**2 - 1)).abs() < 3 * stderr).all()
    # Shrinkage can take the error down to that of the quadratic term alone, and no further.
    least = (at**2 - 1).abs() / (2 * 3000) ** 0.5
    assert (0.8 * least < link.errors(at).std(0)).all()
    assert (link.errors(at).std(0) < 1.1 * stderr).all()


def test_noise_alone_gets_no_link(normal):
    prediction = normal(3000)
    assert not link_of(prediction, normal(3000), normal)(prediction).any()


@pytest.mark.parametrize("n", [2000, 100_000])
def test_the_errors_of_draws_match_their_closed_forms(n, normal):
    z = torch.special.ndtri((torch.arange(n, dtype=torch.float64) + 0.5) / n)
    shifts = 0.3 * normal(128, 1, 1)
    paired = Draws(torch.stack([z + shifts[:3], z - shifts[:3]]), None, random=True)
    perturbed = Draws(z[::10] + shifts, None, random=True)
    found = measure({"mean": tn.Mean(), "var": tn.VaR(0.9)}, paired, perturbed, seed=0)
    q = stats.norm.ppf(0.9)
    for name, value, deviation in [("mean", 0, 1), ("var", q, 0.3 / stats.norm.pdf(q))]:
        assert found[name].value == pytest.approx(value, abs=5 / n)
        assert found[name].fit_error == pytest.approx(shifts.std().item())
        assert found[name].outer_error == pytest.approx(deviation / n**0.5, rel=3 / 320**0.5)


def test_intervals():
    q = stats.norm.ppf(0.975)
    assert with_interval(1, 0.5, 0.95, tn.Mean()).interval == pytest.approx((1 - q / 2, 1 + q / 2))
    roots = 2 - q / 4, 2 + q / 4  # √4, with the standard error 1 / (2 √4)
    assert with_interval(4, 1, 0.95, tn.Quadratic()).interval == pytest.approx(np.square(roots))
    near_one = with_interval(0.96, 0.01, 0.95, tn.Exceedance(0)).interval
    assert near_one == pytest.approx(1 - np.square(roots)[::-1] / 100)
    assert with_interval(0.01, 1, 0.95, tn.Exceedance(0)).interval == (0, 1)


@pytest.mark.parametrize("copies", [100, 5000])
def test_copied_rows_count_in_the_fit_error(copies, normal):
    """Ten rows, copied many times each, carry most of the mean, and so most of its error."""
    x = normal(300, 3)
    y = (x[:, 0] + x[:, 1] * x[:, 2])[:, None] + 2 * normal(300, 2)
    rows = torch.cat([torch.arange(300), torch.arange(10).repeat(copies)])
    estimator = tn.NestedEstimator({"mean": tn.Mean()}, seed=0).fit(x[rows], y[rows])
    fitted, given = (estimator.estimate(at)["mean"].stderr for at in (None, x[rows]))
    assert fitted == pytest.approx(given, rel=0.15)
