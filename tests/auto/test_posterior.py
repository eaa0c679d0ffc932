"""Step 8 of the default method, and the path from draws to intervals, against other answers."""

import copy
import math
import weakref

import numpy as np
import pytest
import torch
from scipy import stats

import torchnest as tn
from torchnest._runtime.seeding import Stream
from torchnest.auto import constants
from torchnest.auto.posterior.bins import Bins, local_weights, membership
from torchnest.auto.posterior.calibration import Calibration
from torchnest.auto.posterior.coefficients import draw_errors
from torchnest.auto.posterior.convexity import Convexity
from torchnest.auto.posterior.donors import Donors
from torchnest.auto.posterior.roughness import draw_shares


def stream():
    return Stream(0, "test", torch.device("cpu"))


def posterior_of(x, y):
    estimator = tn.NestedEstimator({"mean": tn.Mean()}, method=tn.Auto(trials=1), seed=0)
    return estimator.fit(x, y).internal_fit().surfaces[0]


def errors_of(model):
    return draw_errors(model, model.y - model.loo(), None, 4000, stream())[0]


def dense(model):
    """The posterior mean and covariance of f at the fitted scenarios, from the n × n kernel."""
    features = model.features(model.x)
    kernel = features * model.prior @ features.T
    gain = torch.linalg.solve(kernel + model.noise.diag(), kernel).T
    return model.y.mean() + gain @ (model.y - model.y.mean()), kernel - gain @ kernel


@pytest.fixture
def linear(normal):
    """A posterior whose model is right, with enough inputs that it shrinks the fit."""
    x = normal(800, 60)
    return posterior_of(x, x @ normal(60) / 60**0.5 + 2 * normal(800))


def test_the_errors_have_the_dense_posterior_covariance(linear, normal):
    model = linear.model
    errors = errors_of(model)
    contrasts = torch.cat([normal(800, 5), torch.ones(800, 1)], 1)
    found = (model.evaluate(model.x, errors) @ contrasts).var(0)
    expected = (contrasts.T @ dense(model)[1] @ contrasts).diag()
    # A variance from 800 squared residuals and 4,000 draws.
    assert (found / expected - 1).abs().max() < 3 * (2 / 800 + 2 / 4000) ** 0.5


def test_the_errors_follow_noise_that_the_model_misses(normal, monkeypatch):
    """With equal precisions forced on it, the slope's variance is E[x²ε²] / n, not σ² / n."""
    monkeypatch.setattr(constants, "NOISE_LEAST_ROWS", math.inf)
    x = normal(4000)
    model = posterior_of(x, 3 * x + x.abs() * normal(4000)).model
    slopes = model.evaluate(model.x, errors_of(model)) @ model.x[:, 0] / 4000
    terms = x**4
    stderr = (3 * terms.square().mean() / 4000).sqrt() / terms.mean()
    assert abs(slopes.var() * 4000 / terms.mean() - 1) < 3 * (stderr**2 + 2 / 4000) ** 0.5


def test_paired_draws_restore_the_dense_posterior_variance(linear):
    mean, covariance = dense(linear.model)
    z = linear.paired(None, 800, None)
    restored = z.square().mean() - mean.square().mean()
    assert restored.item() == pytest.approx(covariance.diag().mean().item(), rel=0.15)
    assert (z.mean((0, 1)) - mean).square().mean() < 0.05 * covariance.diag().mean()


def test_a_share_of_one_gives_back_the_averages(linear):
    rough = copy.copy(linear)
    rough.share = torch.ones_like(linear.share)
    z = rough.paired(None, 800, None)
    torch.testing.assert_close(z, linear.y.expand_as(z), rtol=0, atol=1e-4)


def test_perturbed_draws_give_the_error_of_a_mean(linear):
    expected = dense(linear.model)[1].mean().sqrt()
    for x in (None, linear.model.x):
        found = linear.perturbed(x, torch.arange(800)).mean(-1).std()
        assert abs(found / expected - 1) < 3 / (2 * constants.DRAWS) ** 0.5


def test_membership_interpolates(normal):
    knots, values, at = normal(6).sort().values, normal(6), 2 * normal(50)
    np.testing.assert_allclose(values @ membership(knots, at), np.interp(at, knots, values))


@pytest.mark.parametrize(("rough", "modelled"), [(0.3, 0.3), (1.0, 0.05)])
def test_the_shares_are_quantiles_of_their_posterior(rough, modelled, normal, monkeypatch):
    """With one bin, against a sum over a fine grid of its share and of the common term."""
    monkeypatch.setattr(constants, "DRAWS", 2000)
    y = rough**0.5 * normal(300, 1) + normal(300, 3)
    ones = y.new_ones(300)
    monkeypatch.setattr("torchnest.auto.posterior.bins.membership", lambda *_: y.new_ones(1, 300))
    one_bin = Bins(y.new_zeros(1), ones, ones, y.new_tensor([301]))
    median, shares = draw_shares(
        one_bin, y.mean(1), y.new_tensor([modelled]), y.var(1) / 3, 2 * ones, ones, stream()
    )

    noise, squares = (y.var(1) / 3).numpy(), y.mean(1).square().numpy()
    ratio = noise.mean() / squares.mean()
    stderr = max((noise - ratio * squares).std() / squares.mean(), ratio) / 300**0.5
    logs, common = np.linspace(-6, 0, 3000), np.linspace(-8, 33, 2000)[:, None]
    own = logs - math.log(modelled / squares.mean()) - common
    prior = stats.cauchy.pdf(common)
    prior = (prior * stats.t.pdf(own, constants.BIN_DOF, scale=constants.BIN_SCALE)).sum(0)
    mass = prior * stats.norm.pdf(1 - ratio, np.exp(logs), constants.BIN_OVERLAP * stderr)
    levels = np.interp(torch.cat([median, shares[:, 0]]).log(), logs, mass.cumsum() / mass.sum())
    assert levels[0] == pytest.approx(0.5, abs=0.03)
    assert stats.kstest(levels[1:], "uniform").statistic < 0.05


def test_roughness_in_one_tail_stays_there(normal):
    x = normal(3000)
    f = 3 * x + 2 * (x > 1) * normal(3000)
    z = posterior_of(x, f[:, None] + normal(3000, 4)).paired(None, 3000, None)
    for tail in (tn.CVaR(0.98), tn.VaR(0.1)):
        assert tail(z).mean().item() == pytest.approx(tail(f).item(), abs=0.2)


def test_fewer_scenarios_than_lenders_still_give_the_error_of_all_donors(normal):
    residual, position = normal(2, 8000)
    donors = Donors(position, torch.zeros(8000, dtype=torch.long))
    for count in (500, 8000):
        places = torch.arange(0, 8000, 8000 // count)
        means = residual[donors.resampled_rows(places, 400, stream())].mean(1)
        assert means.std().item() * 8000**0.5 == pytest.approx(1, abs=0.3)


def calibration_of(prediction, residual, normal, convexity=None):
    ones = torch.ones_like(residual)
    convexity = 0 * ones if convexity is None else convexity
    calibration = Calibration(prediction, convexity, residual, ones, 0.0, stream())
    refits = normal(2000, len(residual)).sign() * (residual - calibration(prediction, convexity))
    errors = calibration.draw_errors(refits, stream())
    return calibration, errors[:, :1] + errors[:, 1:] @ calibration.basis(prediction, convexity).T


def convexity_without_each_row(model):
    """By dense refits: the fit's square at the row, less the other rows' fit to that square."""
    fitted = model.predict(model.x)
    features = model.features(model.x)
    kernel = features * model.prior @ features.T
    level = model.y.mean()
    found = []
    for i, others in enumerate(~torch.eye(len(kernel), dtype=torch.bool)):
        noisy = kernel[others][:, others] + model.noise[others].diag()
        smoother = torch.linalg.solve(noisy, kernel[others]).T
        offset = level + smoother @ (model.y[others] - level) - fitted.median()
        square = offset.square() / fitted.std()
        found.append(square[i] - smoother[i] @ square[others])
    return torch.stack(found)


@pytest.mark.parametrize("sampled_below", [1e-9, 0.5])
def test_a_row_s_convexity_comes_from_the_other_rows_alone(normal, monkeypatch, sampled_below):
    monkeypatch.setattr(constants, "CONVEXITY_LEVERAGE", sampled_below)
    x = normal(200, 4)
    y = (0.5 * x).exp().sum(1, keepdim=True) + x[:, :1] * x[:, 1:2] + 0.3 * normal(200, 2)
    model = posterior_of(x, y).model
    convexity = Convexity(model)
    expected = convexity_without_each_row(model)
    residual = model.y - model.loo()
    errors = convexity.held_out - expected
    assert errors.norm() < (0.02 if sampled_below < 0.1 else 0.2) * expected.norm()
    # In standard errors of the calibration's coefficient.
    assert abs(errors @ residual) < 0.5 * expected.norm() * residual.std()

    fitted = model.predict(model.x)
    beyond = fitted.max() + torch.arange(3, dtype=x.dtype)
    assert convexity(torch.stack([beyond, 0 * beyond])).diff(n=2).abs() < 1e-9


def test_the_calibration_is_the_posterior_of_its_prior(normal, monkeypatch):
    """With one scale for every hinge, it is a Gaussian process, here solved densely."""
    monkeypatch.setattr(constants, "CALIBRATION_SCALES", (0.2, 0.2))
    monkeypatch.setattr(constants, "CONVEXITY_SCALES", (0.2, 0.2))
    prediction, convexity = normal(2, 600)
    residual = 0.2 * prediction**2 + 0.1 * convexity + normal(600)
    calibration, errors = calibration_of(prediction, residual, normal, convexity)
    middle = len(calibration.knots) // 2
    hinges = [(knot - prediction).relu() for knot in calibration.knots[:middle]]
    hinges += [(prediction - knot).relu() for knot in calibration.knots[middle:]]
    kernel = 0.2**2 * (basis := torch.stack([*hinges, prediction, convexity], 1).T).T @ basis
    kernel = kernel - kernel.mean(0) - kernel.mean(1, keepdim=True) + kernel.mean()
    gain = torch.linalg.solve(kernel + torch.eye(600), kernel)
    torch.testing.assert_close(
        calibration(prediction, convexity), residual.mean() + gain @ residual
    )
    ratio = errors.var(0).mean() / ((kernel - gain @ kernel).diag().mean() + 1 / 600)
    assert ratio.item() == pytest.approx(1, abs=0.2)


def test_the_calibration_takes_a_clear_bias_in_a_tail_and_leaves_noise_alone(normal):
    prediction, noise = normal(3000), normal(3000)
    bias, tail = 4 * (prediction - 1.8).relu(), prediction > 2.3
    calibration, errors = calibration_of(prediction, bias + noise, normal)
    error = errors[:, tail].mean(1).std()
    assert abs((calibration(prediction) - bias)[tail].mean()) < 3 * error < 0.25 * bias[tail].mean()
    # The one-step correction in full would have the error 1 / √rows.
    _, quiet = calibration_of(prediction, noise, normal)
    assert quiet[:, tail].mean(1).std() < 0.7 / tail.sum() ** 0.5


def test_donors_are_near_in_prediction_and_of_the_same_stratum(normal):
    position, prediction = normal(2000), normal(5000)
    strata, wanted = torch.arange(2000) % 2, torch.arange(5000) % 2
    donors = Donors(position, strata)
    places = donors.places(prediction, wanted)
    for rows in (donors.rows(places), *donors.resampled_rows(places, 2, stream())):
        assert torch.equal(strata[rows], wanted)
        gaps = torch.special.ndtr(position[rows]) - torch.special.ndtr(prediction)
        assert gaps.abs().max() < 0.04


def test_like_rows_lend_by_their_likelihood_ratios(normal):
    position, prediction = normal(4000), normal(40_000)
    is_heavy = torch.arange(4000) % 20 < 2  # a tenth of the rows, with 30 / 39 of the weight
    ratios = torch.where(is_heavy, 30.0, 1.0) * (-position).exp()
    strata, wanted = torch.arange(4000) % 2, torch.arange(40_000) % 2
    donors = Donors(position, strata, ratios)
    rows = donors.rows(donors.places(prediction, wanted))
    assert torch.equal(strata[rows], wanted)
    assert is_heavy[rows].double().mean() == pytest.approx(30 / 39, abs=0.02)
    assert (position[rows] - prediction).mean().abs() < 0.02


def test_ratios_that_follow_the_prediction_weigh_all_rows_alike(normal):
    position = normal(4000)
    omega = local_weights(position, (-2 * position).sigmoid())
    assert (omega - 1).abs().quantile(0.95) < 0.1


@pytest.mark.parametrize("copies", [100, 5000])
def test_the_copies_of_a_row_count_as_one_draw(copies, normal):
    """Ten rows, copied many times each, carry most of the mean, and so most of its error."""
    x = normal(300, 3)
    y = (x[:, 0] + x[:, 1] * x[:, 2])[:, None] + 2 * normal(300, 2)
    rows = torch.cat([torch.arange(300), torch.arange(10).repeat(copies)])
    estimator = tn.NestedEstimator({"mean": tn.Mean()}, seed=0).fit(x[rows], y[rows])
    shares = rows.bincount() / len(rows)
    stderr = (shares * (y.mean(1) - y[rows].mean())).norm().item()  # of 300 independent rows
    assert estimator.estimate()["mean"].stderr == pytest.approx(stderr, rel=0.25)


def test_chunks_of_rows_give_what_all_at_once_do(heads, normal, monkeypatch):
    x, new = normal(300, 2), normal(100, 2)
    y = (x[:, :1] + normal(300, 1) + normal(300, 3) * x[:, 1:].exp()).requires_grad_()
    counts = torch.arange(300) % 3 + 1

    def numbers():
        estimator = tn.NestedEstimator(heads, method=tn.Auto(trials=1), seed=0)
        estimator.fit(x, y, counts=counts)
        with torch.inference_mode():  # the donors are made here, and meet autograd below
            found = [*estimator.estimate().values(), *estimator.estimate(new).values()]
        (gradient,) = torch.autograd.grad(estimator()["cvar"] + estimator(new)["cvar"], y)
        return [(each.value, each.stderr, *each.interval) for each in found], gradient

    whole = numbers()
    monkeypatch.setattr("torchnest.models.linalg._CHUNK_CELLS", 1)
    torch.testing.assert_close(numbers(), whole, rtol=1e-6, atol=1e-8)


def test_a_pass_over_the_rows_lets_go_of_each_chunk(normal, monkeypatch):
    """Results that are kept break up the heap, and ten million rows then take 20 GiB."""
    x = normal(3000, 2)
    estimator = tn.NestedEstimator({"mean": tn.Mean()}, method=tn.Auto(trials=1), seed=0)
    held = []

    def watched(function, chunks, device):
        results = []
        for chunk in chunks:
            result = function(chunk)
            results.append(weakref.ref(result[0] if isinstance(result, tuple) else result))
            held.append(sum(each() is not None for each in results))
            yield result

    monkeypatch.setattr("torchnest.models.linalg._CHUNK_CELLS", 1)  # twelve chunks
    monkeypatch.setattr("torchnest.models.linalg.in_parallel", watched)
    estimator.fit(x, x[:, :1].exp() + normal(3000, 2))
    assert len(held) >= 36
    assert max(held) <= 3  # the first, the last and the new one


def test_a_bin_without_a_rare_loss_borrows_the_variance_of_the_others():
    position = torch.linspace(0, 1, 2000, dtype=torch.float64)
    squares = torch.full_like(position, 1e-4)
    squares[:1800:100] = 1  # none in the top tenth
    bins = Bins.of(position, torch.zeros_like(position), torch.ones_like(position))
    assert bins.mean(squares)[-1] < 0.1 * squares.mean()
    assert bins.pooled_variance(squares)[-1] > 0.4 * squares.mean()
