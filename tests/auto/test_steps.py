"""Steps 3 to 7 of the default method, each against an independent answer."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import interpolate, optimize, stats
from sklearn.gaussian_process.kernels import Matern

from torchnest.auto import constants
from torchnest.auto.additive import Design, fit_additive
from torchnest.auto.noise import weigh
from torchnest.auto.rank import solve
from torchnest.auto.sweep import Sweep
from torchnest.models.constants import RELEVANCE_DOF, VARIANCE_PRIOR
from torchnest.models.evidence import Moments, Variances, maximize_evidence
from torchnest.models.splines import Layout, Part, Splines
from torchnest.samples import Averages, as_samples


def dense_residuals(covariance, y):
    """Each row less its prediction from the others, by n separate solves."""
    residuals = []
    for i in range(len(y)):
        rest = torch.arange(len(y)) != i
        alpha = torch.linalg.solve(covariance[rest][:, rest], y[rest])
        residuals.append(y[i] - covariance[i, rest] @ alpha)
    return torch.stack(residuals)


@pytest.fixture
def additive(normal):
    """A weighted additive fit to 60 rows, their precisions, and the covariance that it implies."""
    x, precision = normal(60, 2), (0.5 * normal(60)).exp()
    y = x[:, 0] + x.prod(1) + 0.3 * normal(60) / precision.sqrt()
    fit = Design(fit_additive(Averages.of(as_samples(x, y))).data, precision).fit()
    features = fit.data.splines(fit.design.u)
    prior = fit.variances.prior(fit.data.splines.layout())
    noise = (fit.variances.noise / precision).diag()
    return fit, precision, features * prior @ features.T + noise


def test_splines_are_natural_cubics_with_the_smoothing_prior(normal):
    x = normal(500, 1).exp()
    splines = Splines.of(x, 6)
    z, knots = splines.standardize(x), splines.knots[0]
    curves = splines(z)[:, 2:8]
    natural = interpolate.CubicSpline(knots, splines(knots[:, None])[:, 2:8], bc_type="natural")
    np.testing.assert_allclose(curves, natural(z[:, 0]), atol=1e-8)
    np.testing.assert_allclose(curves.T @ splines(z)[:, :2], 0, atol=1e-7)
    # Past the first, which has its own variance, the roughness ∫ f″ g″ is a multiple of I.
    second = natural(np.linspace(knots[0], knots[-1], 100_000), 2)[:, 1:]
    roughness = second.T @ second
    np.testing.assert_allclose(roughness / roughness[0, 0], np.eye(5), atol=1e-5)


def test_combining_splines_is_a_matrix_product(normal):
    splines = Splines.of(normal(200, 4), 12)
    z, coefficients = normal(7, 4), normal(3, splines.width)
    torch.testing.assert_close(splines.combination(coefficients)(z), coefficients @ splines(z).T)


def test_the_variances_maximise_the_dense_evidence(normal):
    """Two parts of 12 features each, from three inputs of very different relevance."""
    part = torch.tensor([Part.SPLINE] * 12 + [Part.MATERN] * 12)
    layout = Layout(part, torch.tensor([0, 1, 2] * 4 + [3] * 12))
    features, precision = normal(80, 24), (0.5 * normal(80)).exp()
    deviation = torch.tensor([2, 0.5, 0.1] * 4 + [0.3] * 12)
    y = features @ (deviation * normal(24)) + 0.7 * normal(80) / precision.sqrt()
    weighted = features.T * precision
    moments = Moments(weighted @ features, weighted @ y, precision @ y**2, 80)
    start = Variances(y.new_ones(6), y.new_ones(4), y.new_tensor(1))
    found = maximize_evidence(moments, layout, start)

    def covariance(prior, noise):
        return features * prior @ features.T + (noise / precision).diag()

    def objective(logs):
        spline, matern, noise, *relevance = np.exp(logs)
        prior = y.new_tensor([spline * r for r in relevance] * 4 + [matern] * 12)
        evidence = stats.multivariate_normal(cov=covariance(prior, noise)).logpdf(y)
        student = RELEVANCE_DOF / 2 * sum(np.log(r) + 1 / r for r in relevance)
        return student - evidence - VARIANCE_PRIOR / 2 * logs[:2].sum()

    ours = torch.cat([found.parts[part[[0, -1]]], found.noise[None], found.relevance[:3]]).log()
    best = optimize.minimize(objective, np.zeros(6))
    assert objective(ours.numpy()) < best.fun + 0.01 < objective(np.zeros(6)) - 5
    np.testing.assert_allclose(ours, best.x, atol=0.1)

    prior = found.prior(layout)
    mean, root = moments.solve(prior, found.noise)
    gain = (features * prior).T @ covariance(prior, found.noise).inverse()
    torch.testing.assert_close(mean, gain @ y)
    torch.testing.assert_close(root @ root.T, prior.diag() - gain @ features * prior)


def test_the_additive_residuals_match_refits(additive):
    fit, precision, covariance = additive
    expected = dense_residuals(covariance, fit.data.y)
    torch.testing.assert_close(fit.residual / precision.sqrt(), expected)
    torch.testing.assert_close(Sweep(fit).without_matern().residual, expected)


def test_a_sweep_finds_the_variance_that_refits_find(additive):
    fit, precision, covariance = additive
    metric = precision.new_tensor([0.4, 0.7])
    candidate = Sweep(fit)(metric, 2.5, 1.5)
    matern = torch.from_numpy(Matern(1.5, nu=2.5)(fit.design.u * metric)) * fit.variances.noise

    def refitted(signal_to_noise):
        residual = dense_residuals(covariance + signal_to_noise * matern, fit.data.y)
        return residual, 60 * (precision * residual**2).mean().log().item()

    residual, deviance = refitted(candidate.signal_to_noise)
    torch.testing.assert_close(candidate.residual, residual, rtol=0, atol=1e-4)
    assert candidate.deviance == pytest.approx(deviance, abs=1e-2)
    for neighbour in (10**0.5, 10**-0.5):
        assert deviance < refitted(neighbour * candidate.signal_to_noise)[1]


@pytest.mark.parametrize("m", [1, 4])
def test_the_precisions_follow_the_noise_unless_it_is_skewed(m, normal, monkeypatch):
    x = normal(6000, 2)
    deviation = 1 + 4 * x[:, 0].sigmoid()
    counts = torch.arange(6000) % m + 1

    def precision(noise):
        samples = as_samples(x, x[:, 1:] + deviation[:, None] * noise, counts=counts)
        return weigh(fit_additive(Averages.of(samples)))[1]

    true = counts / deviation**2
    assert (precision(normal(6000, m)) / true).log().std() < 0.35 * true.log().std()
    assert len(precision(normal(6000, m) ** 2 - 1).unique()) == m
    # Weights that are refused for another reason also leave those of the counts.
    monkeypatch.setattr(constants, "WEIGHTED_SIGNAL", torch.inf)
    assert len(precision(normal(6000, m)).unique()) == m


def test_a_heavy_tailed_input_is_warped_only_where_that_fits_better(normal):
    x = torch.cat([(2 * normal(500, 1)).exp(), normal(500, 1)], 1)

    def warp(f):
        return fit_additive(Averages.of(as_samples(x, f + 0.1 * normal(500)))).data.splines.warp

    assert warp(x[:, 0].log()).columns.tolist() == [0]
    assert warp(x[:, 0]) is None


def test_rows_that_are_all_but_interpolated_keep_their_residuals(normal):
    """A Matérn part that is white noise at the rows predicts none of them from the others."""
    x, y = normal(200, 5), normal(200)
    additive = fit_additive(Averages.of(as_samples(x, y)))
    white = replace(Sweep(additive)(x.new_ones(5), 1.5, 1e-3), signal_to_noise=1e12)
    model = solve(additive, torch.ones_like(y), white, None).model
    assert (y - model.loo()).square().mean().item() == pytest.approx(y.var().item(), rel=0.1)
