import math

import numpy as np
import pytest
import torch
from scipy.stats import truncnorm
from sklearn.gaussian_process.kernels import Matern
from studies import problems

from torchnest.simulators import MaternFunction, Newsvendor, OptionPortfolio

SIMULATORS = {
    "portfolio": OptionPortfolio.random(3, seed=1),
    "low barrier": OptionPortfolio([[0.3]], barrier=112, strikes=(80, 120), steps=8, rate=0.1),
    "low volatility": OptionPortfolio([[1e-5]]),
    "newsvendor": Newsvendor(7),
    "matern": MaternFunction(3, 1.2),
}


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


def z_scores(samples, mean=0):
    return (samples.mean(1) - mean).abs() / (samples.std(1) / samples.shape[1] ** 0.5 + 1e-5)


@pytest.mark.parametrize("name", SIMULATORS)
def test_inner_samples_average_to_the_conditional_mean(name, generator):
    simulator = SIMULATORS[name]
    x = simulator.outer(6, generator)
    assert z_scores(simulator.inner(x, 30_000, generator), simulator.conditional_mean(x)).max() < 4


@pytest.mark.parametrize("name", ["portfolio", "low barrier", "newsvendor"])
def test_controls_have_mean_zero_and_explain_the_noise(name, generator):
    simulator = SIMULATORS[name]
    x = simulator.outer(3, generator)
    y, controls = simulator.inner_with_controls(x, 20_000, generator)
    assert z_scores(controls).max() < 4
    assert z_scores(y, simulator.conditional_mean(x)).max() < 4
    noise = (y - y.mean(1, keepdim=True)).flatten().numpy()
    design = controls.flatten(0, 1).numpy()
    assert (
        np.std(noise - design @ np.linalg.lstsq(design, noise, rcond=None)[0]) < 0.4 * noise.std()
    )


@pytest.mark.parametrize(
    ("assets", "value"), [(10, 435.187436), (20, 858.477959), (50, 2204.225852), (100, 4363.278269)]
)
def test_portfolio_matches_the_reference_values(assets, value):
    simulator, heads, truth = problems.portfolio(assets)
    assert simulator.initial_value == pytest.approx(value, abs=1e-6)
    z = problems.exact_values(simulator, 2**17 if assets == 10 else 2**14)
    for name, head in heads.items():
        stderr = head(z.view(16, -1)).std().item() / 4
        assert abs(head(z).item() - truth[name]) < 4 * math.hypot(stderr, 0.0016 * truth[name])


def test_portfolio_scenarios_and_european_prices(generator):
    portfolio = OptionPortfolio([[0.04]], strikes=[100], maturity=50 / 47)
    price, _, peak = portfolio.outer(1000, generator).T
    assert (peak >= price.clamp_min(100)).all()
    assert portfolio.european_prices(torch.full((1, 3), 100.0)).item() == pytest.approx(
        10.4506, abs=1e-4
    )


def test_newsvendor_by_quadrature():
    share = math.exp(4 - 3.2) / (1 + math.exp(4 - 3.2))
    order, demand = 100 + 400 * 1.2 / 3.2, np.linspace(100, 500, 400_001)
    expected = share * (3.2 * np.minimum(demand, order).mean() - 2 * order)
    assert Newsvendor(1).conditional_mean(torch.tensor([[4.0]])).item() == pytest.approx(
        expected, rel=1e-5
    )


def test_matern_function(generator):
    problem = MaternFunction(2, 3.5, seed=1)
    x = problem.outer(20_000, generator)
    assert x.abs().max() <= 1
    assert z_scores(x.T**2, truncnorm(-1, 1).var()).max() < 4
    expected = Matern(10, nu=3.5)(x[:5], problem.centres) @ problem.weights.numpy()
    np.testing.assert_allclose(problem.conditional_mean(x[:5]), expected)


def test_bad_parameters():
    with pytest.raises(ValueError, match="positive definite"):
        OptionPortfolio([[1, 2], [2, 1]])
    with pytest.raises(ValueError, match="below its price"):
        Newsvendor(2, cost=9)


@pytest.mark.parametrize(
    ("simulator", "name"),
    [
        (OptionPortfolio([[0.09]], barrier=130, steps=6, horizon_steps=1), "spot"),
        (OptionPortfolio([[0.09]], barrier=130, steps=6, horizon_steps=1), "covariance"),
        (Newsvendor(2), "price"),
        (MaternFunction(2, 1.2), "centres"),
    ],
)
def test_gradients_average_to_that_of_the_conditional_mean(simulator, name):
    value = torch.as_tensor(getattr(simulator, name), dtype=torch.float64)

    def at(value):
        setattr(simulator, name, value)
        return simulator.outer(1, torch.Generator().manual_seed(0))

    up, down = (simulator.conditional_mean(at(value * factor)) for factor in (1.001, 0.999))
    scale = torch.ones((), requires_grad=True)
    simulator.inner(at(value * scale), 40_000, torch.Generator().manual_seed(1)).mean().backward()
    assert scale.grad.item() == pytest.approx((up - down).item() / 0.002, rel=0.05, abs=0.1)


def test_a_portfolio_loads_the_state_dict_of_an_earlier_release():
    stored, fresh = (OptionPortfolio.random(2, seed) for seed in (0, 1))
    factor = torch.linalg.cholesky(stored.covariance)
    fresh.load_state_dict(stored.state_dict() | {"_cholesky": factor})
    assert fresh.initial_value == stored.initial_value
