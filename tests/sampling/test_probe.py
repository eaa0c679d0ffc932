"""What a few calls show of a simulator, before its budget is spent."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.stats import norm
from torch import nn
from toys import Linear, Mirrored

import torchnest as tn
from torchnest.sampling.probe import probe
from torchnest.sampling.simulation import Simulation
from torchnest.simulators import from_function, numpy_rng

QUICK = tn.Auto(trials=1, learn_controls=False)


def estimator(method="standard", seed=0):
    return tn.NestedEstimator({"var": tn.VaR(0.9)}, method=method, seed=seed)


class Given(Linear):
    """Its losses are ``loss(x₀, rng, shape)``. It counts them, and those that are not 0."""

    def __init__(self, loss):
        super().__init__()
        self.loss, self.nonzero = loss, 0

    def inner(self, x, m, generator):
        y = self.loss(x.numpy()[:, :1], numpy_rng(generator), (len(x), m))
        self.drawn += y.size
        self.nonzero += np.count_nonzero(y)
        return y


def guarantee(x, rng, shape):
    """It pays in a few scenarios in a hundred, and all have the same paths."""
    paths = np.random.default_rng(1234).normal(size=shape[1])
    return np.maximum(0.6 - np.exp(0.2 * x + 0.1 * paths), 0)


def matched(shocks):
    return (shocks - shocks.mean(1, keepdims=True)) / shocks.std(1, keepdims=True)


SOUND = {
    "normal": lambda x, rng, shape: x + rng.normal(size=shape),
    "coin": lambda x, rng, shape: rng.random(shape) < 0.5,
    "default": lambda x, rng, shape: rng.random(shape) < 0.03,
    "poisson": lambda x, rng, shape: rng.poisson(np.exp(x), shape),
    "matched": lambda x, rng, shape: x + matched(rng.normal(size=shape)),
    "mirrored": lambda x, rng, shape: (
        rng.choice([-1, 1], (shape[0], 1)) * (-1) ** np.r_[: shape[1]]
    ),
    "noiseless": lambda x, rng, shape: x + np.zeros(shape),
    "rounded": lambda x, rng, shape: x * (1 + 1e-7 * np.arange(shape[1])),
}


@pytest.mark.parametrize("inner", [None, 2])
@pytest.mark.parametrize("name", SOUND)
def test_a_sound_simulator_raises_no_alarm_and_pays_a_few_dozen_samples(name, inner):
    for seed in range(25):
        simulation = Simulation(simulator := Given(SOUND[name]), seed, torch.device("cpu"))
        findings = probe(simulation, None, inner, usual=2500, most=5000)
        assert 0 < findings.taken == simulator.drawn <= 60
        assert not findings.warnings
        assert not findings.unseeded


@pytest.mark.parametrize("name", ["normal", "default", "noiseless"])
@pytest.mark.parametrize("budget", [10, 150, 300, 1000])
def test_the_probe_counts_in_the_budget(name, budget):
    simulator = Given(SOUND[name])
    result = estimator().run(simulator, budget, inner=5)
    assert 0.75 * budget - 5 < simulator.drawn == result.spent <= budget
    assert result.spent - result.probed == 5 * result.n
    assert "m = 5," in repr(result)
    assert "repeat" not in repr(result)


def test_a_result_from_before_the_probe_took_none():
    result = estimator().run(Linear(), 500)
    del vars(result)["probed"]
    assert pickle.loads(pickle.dumps(result)).probed == 0


@pytest.mark.parametrize("settings", [{}, {"inner": 1}, {"inner": 2, "antithetic": True}], ids=str)
@pytest.mark.parametrize("name", ["normal", "coin", "poisson"])
def test_a_fixed_seed_is_refused_before_any_block(name, settings):
    made = estimator(QUICK)
    fixed = Given(lambda x, rng, shape: SOUND[name](x, np.random.default_rng(1), shape))
    with pytest.raises(ValueError, match="as a fixed seed would"):
        made.run(fixed, 10_000, **settings)
    assert made.samples is None


@pytest.mark.parametrize("inner", [None, 1])
def test_a_guarantee_with_fixed_paths_is_refused_once_it_has_paid(method, inner):
    for seed in range(3):
        simulator = Given(guarantee)
        with pytest.raises(ValueError, match="as a fixed seed would"):
            estimator(method, seed).run(simulator, 3000, inner=inner)
        assert simulator.drawn <= 3000


def test_a_loss_on_one_late_path_is_refused():
    def late(x, rng, shape):
        return np.maximum(x - 1.5, 0) * (np.arange(shape[1]) == 17)

    with pytest.raises(ValueError, match="as a fixed seed would"):
        estimator().run(Given(late), 10_000)


def test_one_fixed_antithetic_pair_is_refused_once_it_has_paid():
    def mirrored(x, m, generator):
        shocks = np.random.default_rng(1234).normal(size=m // 2)
        return np.maximum(-3 - x.numpy() - np.r_[shocks, -shocks], 0)

    simulator = SimpleNamespace(outer=lambda n, g: torch.randn(n, 1, generator=g), inner=mirrored)
    for seed in range(4):
        with pytest.raises(ValueError, match="as a fixed seed would"):
            estimator("auto", seed).run(simulator, 2000, antithetic=True)


def test_a_second_probe_is_remembered(tmp_path):
    def rare(x, rng, shape):
        return np.maximum(x - 1.5, 0) * rng.exponential(size=shape)

    simulator = Given(rare)
    result = estimator(QUICK).run(simulator, 1000, checkpoint=tmp_path)
    assert 12 < result.probed < 60
    assert simulator.drawn == result.spent
    assert estimator(QUICK).run(Given(rare), 1000, checkpoint=tmp_path) == result


def test_shared_draws_are_warned_of_with_single_samples_and_on_resuming(tmp_path):
    shared = Given(lambda x, rng, shape: x + rng.normal(size=shape[1]))
    for _ in range(2):
        with pytest.warns(tn.DataWarning, match="share their inner draws"):
            estimator().run(shared, 1000, inner=1, checkpoint=tmp_path)


@pytest.mark.parametrize("inner", [1, 20])
def test_a_simulator_may_know_only_the_users_m(inner):
    simulator = Given(lambda x, rng, shape: x + rng.normal(size=(len(x), inner)))
    assert estimator().run(simulator, 1000, inner=inner).probed


def test_pairs_are_asked_for_in_pairs():
    class Pairs(Mirrored):
        def inner(self, x, m, generator):
            assert m == 2
            return super().inner(x, m, generator)

    simulator = Pairs()
    result = estimator().run(simulator, 1000, inner=8, antithetic=True)
    assert (result.probed, result.spent) == (36, simulator.drawn)


def test_outer_and_inner_have_seeds_of_their_own():
    def normal(generator, *shape):
        return np.random.default_rng(generator.initial_seed()).normal(size=shape)

    simulator = SimpleNamespace(
        outer=lambda n, generator: normal(generator, n, 1),
        inner=lambda x, m, generator: x.numpy() + normal(generator, len(x), m),
    )
    found = estimator("regression").run(simulator, 4000, inner=1)["var"]
    assert found.value == pytest.approx(norm.ppf(0.9), abs=0.15)  # and not twice that


@pytest.mark.parametrize("budget", [40, 400])  # too small for a probe, and not
@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU, nn.LayerNorm, nn.BatchNorm1d])
def test_a_model_with_float32_weights_runs(kind, budget, tmp_path):
    def inner(x, m, generator):
        dtypes.append(x.dtype)
        found = layer(x[None])[0][0] if is_recurrent else layer(x)
        return found[:, :1] + torch.randn(len(x), m, generator=generator)

    dtypes, is_recurrent = [], issubclass(kind, nn.RNNBase)
    with torch.random.fork_rng(devices=[]):
        layer = (kind(2, 2, batch_first=True) if is_recurrent else kind(2)).eval()
    simulator = SimpleNamespace(outer=lambda n, g: torch.randn(n, 2, generator=g), inner=inner)
    result = estimator().run(simulator, budget, inner=2, checkpoint=tmp_path)
    assert estimator().run(simulator, budget, inner=2, checkpoint=tmp_path) == result
    assert dtypes.count(torch.float64) == 1 or not result.probed


@pytest.mark.parametrize("one_by_one", [False, True])
def test_too_many_inputs_are_refused_before_any_inner_sample(one_by_one):
    wide = SimpleNamespace(outer=lambda n, g: torch.randn(n, 2001, generator=g), inner=pytest.fail)
    if one_by_one:
        wide = from_function(lambda x, seed: pytest.fail(), lambda rng: rng.normal(size=2001))
    with pytest.raises(ValueError, match="at most 2,000 inputs"):
        estimator("auto").run(wide, 10_000)
