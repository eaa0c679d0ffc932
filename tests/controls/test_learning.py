"""The learnt control: it has a mean of zero, removes noise, or says why it stands aside."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import toys

import torchnest as tn
from torchnest._runtime.seeding import Stream
from torchnest.auto.additive import fit_additive
from torchnest.controls.batch import Batch
from torchnest.controls.hinges import Hinges, Weights
from torchnest.controls.linear import Linear
from torchnest.controls.network import Network
from torchnest.controls.pairs import contrasts, precisions
from torchnest.models.polynomial import hermite
from torchnest.samples import Averages
from torchnest.simulators import numpy_rng


def randn(generator, *shape):
    return torch.randn(*shape, generator=generator, dtype=torch.float64)


def run(inner, budget=2000, seed=0, heads=None, **settings):
    simulator = SimpleNamespace(outer=lambda n, g: randn(g, n, 1), inner=inner)
    method = tn.Auto(trials=1, fresh_scenarios=False, **settings)
    estimator = tn.NestedEstimator(heads or {"mean": tn.Mean()}, method=method, seed=seed)
    return estimator.run(simulator, budget, inner=2), estimator.samples


@pytest.fixture
def layer(normal):
    return Weights(normal(2, 3, 5), normal(2, 4, 5), normal(2, 1, 5))


def test_the_hinges_have_a_mean_of_zero_at_every_input(layer, normal):
    units = Hinges(layer, normal(2, 6, 3), normal(2, 20_000 * 6, 4)).units.view(2, -1, 6, 5)
    assert (units.sum(1).abs() < 4 * units.norm(dim=1) + 1).all()


def test_their_gradient_is_that_of_finite_differences(layer, normal):
    def total(weights):
        return (g @ Hinges(weights, x, z).units * weights.outputs).sum()

    x, z, g = normal(2, 6, 3), normal(2, 12, 4), normal(2, 1, 12)
    gradient = Hinges(layer, x, z).gradient(g)
    for name, weights in layer._asdict().items():
        step = 1e-6 * normal(*weights.shape)
        up, down = (total(layer._replace(**{name: weights + s})) for s in (step, -step))
        change = (up - down).item() / 2
        assert (getattr(gradient, name) * step).sum() == pytest.approx(change, rel=1e-5)


def test_the_polynomials_are_orthonormal():
    nodes, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(10))
    values = torch.stack(hermite(nodes, 4))
    torch.testing.assert_close(values * weights / weights.sum() @ values.T, torch.eye(5).double())


def test_weighted_contrasts_are_generalised_least_squares(normal):
    residual = 2 * normal(50_000, 2) + 3 * normal(50_000, 1)
    covariance = 4 * torch.eye(2).double() + 9
    rotation = contrasts(torch.eye(2).double())
    inverse = rotation * precisions(contrasts(residual)) @ rotation.T
    torch.testing.assert_close(inverse, 4 * covariance.inverse(), rtol=0.03, atol=0)


def test_an_error_that_a_pair_shares_does_not_hold_the_regression_back(normal):
    scores, error = normal(400, 2, 1).float(), 3 * normal(400, 1).float()
    target = 2 * scores[..., 0] + error + 0.01 * normal(400, 2).float()
    batch = Batch(error, error[:, 0], torch.arange(400) % 4, target, scores[..., :0], {})
    # Ordinary least squares would have a standard error of 0.12.
    assert (Linear([scores], batch, passes=2).coefficients - 2).abs().max() < 0.005


def option(x, m, g):
    return (x + randn(g, len(x), m)).relu()


def test_an_option_loses_nearly_all_its_noise_and_none_of_its_samples():
    result, samples = run(option, 4000)
    plain, as_drawn = run(option, 4000, learn_controls=False)
    assert torch.equal(samples.y, as_drawn.y)
    assert as_drawn.learned is plain.diagnostics.noise_removed is None

    x = samples.x
    noise = samples.y - x * torch.special.ndtr(x) - (-(x**2) / 2).exp() / (2 * np.pi) ** 0.5
    removed = 1 - (noise - samples.learned).var() / noise.var()
    assert removed > 0.99
    assert result.diagnostics.noise_removed == pytest.approx(removed.item(), abs=0.005)
    assert "Controls removed 99." in repr(result)


def rejection(x, m, g):
    """A normal below 0.5, drawn again for all samples until each has one."""
    value = randn(g, len(x), m)
    while (rejected := value > 0.5).any():
        value = value.where(~rejected, randn(g, len(x), m))
    return x + value


def rejection_of_some(x, m, g):
    rng = numpy_rng(g)
    value = np.ones((len(x), m))
    while (rejected := value > 0.5).any():
        value[rejected] = rng.normal(size=rejected.sum())
    return x.numpy() + value


def early_exit(x, m, g):
    """The steps that a walk takes to pass 1, for one sample at a time."""
    rng = numpy_rng(g)
    steps = np.zeros((len(x), m))
    for cell in np.ndindex(steps.shape):
        level = 0
        while level < 1:
            level += rng.uniform()
            steps[cell] += 1
    return x.numpy() + steps


def early_exit_of_all(x, m, g):
    level, steps = x.new_zeros(2, len(x), m)
    while (level < 1).any():
        steps += level < 1
        level += torch.rand(len(x), m, generator=g)
    return x + steps


def shuffled(x, m, g):
    """The draws go to other samples than their layout says, by their own sizes."""
    shocks = randn(g, len(x), m)
    return x + shocks.exp().roll(int(shocks.argmax()))


def claims(x, m, g):
    rng = numpy_rng(g)
    counts = rng.poisson(2 + x.numpy().repeat(m).clip(-1, 1))
    sizes = rng.lognormal(0, 0.7, counts.sum())
    return np.bincount(np.arange(len(counts)).repeat(counts), sizes, len(counts)).reshape(-1, m)


@pytest.mark.parametrize(
    "inner", [option, rejection, rejection_of_some, early_exit, early_exit_of_all, shuffled, claims]
)
def test_whatever_is_done_with_the_draws_the_control_has_a_mean_of_zero(inner):
    result, samples = run(inner, 3000)
    if samples.learned is None:
        assert inner not in (option, rejection, claims)
        assert "No control was learnt" in repr(result)
        return
    for weight in (1, samples.x, samples.x > 1):
        terms = samples.learned * weight
        assert terms.sum().abs() < 3.5 * terms.norm()


def test_no_sample_s_own_noise_enters_its_control(normal):
    """These targets have nothing to do with the scores, which are enough to learn them by heart."""
    u, target, scores = (
        normal(400, 2).float(),
        normal(400, 2).float(),
        normal(400, 2, 1, 100).float(),
    )
    batch = Batch(
        u, u[:, 0], torch.arange(400) % 4, target, target[..., None][..., :0], {"scores": scores}
    )
    network = Network(batch, 0 * target, Stream(0, "test", u.device))
    terms = network(batch, 0 * target) * target
    assert terms.sum().abs() < 3 * terms.norm()

    batch = replace(batch, target=target + scores[:, :, 0].sum(-1))
    changed = replace(batch, target=batch.target * (1 + (batch.fold == 0)[:, None]))
    before, after = (Linear([scores[:, :, 0]], each).coefficients for each in (batch, changed))
    assert (before == after).all(1).tolist() == [True, False, False, False]
    assert before.mean().item() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("seed", [0, 1])
def test_the_control_of_an_event_that_never_occurred_takes_no_signal(seed):
    def inner(x, m, g):
        chance = 1e-5 * torch.nn.functional.softplus(4 * (9 * x).sin()).expand(-1, m)
        return 3 * (9 * x).sin() + randn(g, len(x), m) + torch.bernoulli(chance, generator=g)

    _, samples = run(inner, seed=seed)
    terms = samples.learned * (9 * samples.x).sin()
    assert terms.sum().abs() < 3.5 * terms.norm()


@pytest.mark.parametrize("seed", range(3))
def test_equal_scenarios_are_not_told_apart_by_their_own_noise(seed):
    simulator = SimpleNamespace(
        outer=lambda n, g: (torch.rand(n, 1, generator=g) < 0.1).double(),
        inner=lambda x, m, g: x + randn(g, len(x), m),
    )
    method = tn.Auto(trials=1)
    estimator = tn.NestedEstimator({"mean": tn.Mean()}, method=method, seed=seed)
    found = estimator.run(simulator, 1000, inner=1)["mean"]
    assert abs(found.value - 0.1) < 3.5 * found.stderr < 0.01


def test_the_first_fit_leaves_whole_folds_out(normal):
    x, fold = normal(60, 2), torch.arange(60) % 3
    fit = fit_additive(Averages(x, x.sum(1) + normal(60), torch.ones(60), None, None))
    data = fit.data
    features = data.splines(data.splines.standardize(x))
    kernel = features * fit.variances.prior(data.splines.layout()) @ features.T
    seen = fold != 1
    covariance = kernel[seen][:, seen] + fit.variances.noise * torch.eye(40)
    expected = kernel[~seen][:, seen] @ torch.linalg.solve(covariance, data.y[seen])
    found = (fit.held_out(fold)[~seen] - data.centre) / data.scale
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("inner", "budget", "reason"),
    [
        (option, 200, "too few samples"),
        (lambda x, m, g: x + torch.randint(5, (len(x), m), generator=g), 600, "could be matched"),
        (lambda x, m, g: x + 0 * randn(g, len(x), m), 600, "no noise"),
        (lambda x, m, g: x + (1e4 * randn(g, len(x), m)).sin(), 600, "too little of the noise"),
    ],
)
def test_it_says_why_it_stands_aside(inner, budget, reason):
    result, samples = run(inner, budget)
    assert samples.learned is None
    assert reason in repr(result)
    assert result.estimates == run(inner, budget, learn_controls=False)[0].estimates


def test_the_simulator_s_own_controls_still_count():
    class Partly(toys.Linear):
        def inner_with_controls(self, x, m, generator):
            control = torch.randint(-2, 3, (len(x), m), generator=generator)  # which is not seen
            return self.inner(x, m, generator) + control.numpy(), control

    estimator = tn.NestedEstimator({"var": tn.VaR(0.9)}, method=tn.Auto(trials=1), seed=0)
    assert estimator.run(Partly(), 1000).diagnostics.noise_removed > 0.998
    assert estimator.samples.controls.shape[2] == 1


def test_it_learns_the_same_under_autocast_and_inference_mode():
    expected = run(option, 600)[1].learned
    with torch.inference_mode():
        assert torch.equal(run(option, 600)[1].learned, expected)
    with torch.autocast("cpu"):
        assert torch.equal(run(option, 600)[1].learned, expected)
