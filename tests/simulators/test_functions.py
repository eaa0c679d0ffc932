"""Simulators that are a function of one scenario and a seed, and tables of scenarios."""

import random
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm
from toys import error_ratio

import torchnest as tn
from torchnest.samples import pooled
from torchnest.simulators import from_function
from torchnest.simulators._function import sample_seeds

EXAMPLES = Path(__file__).parents[2] / "examples"
QUICK = tn.Auto(trials=1)


def noisy_sum(scenario, seed):
    return scenario.sum() + np.random.default_rng(seed).normal()


def two_normals(rng):
    return rng.normal(size=2)


def run(simulator, budget, method="standard", heads=None, **settings):
    estimator = tn.NestedEstimator(heads or {"var": tn.VaR(0.9)}, method=method, seed=0)
    return estimator.run(simulator, budget, **settings), estimator


def test_each_call_gets_a_row_of_its_own_and_a_new_seed():
    def inner(scenario, seed):
        calls.append((type(scenario), scenario.shape, type(seed), seed))
        value = noisy_sum(scenario, seed)
        scenario[:] = 1e6
        return value

    calls = []
    result, estimator = run(from_function(inner, two_normals), 1000, QUICK)
    assert {call[:3] for call in calls} == {(np.ndarray, (2,), int)}
    assert len(calls) == result.spent
    assert len({call[3] for call in calls}) == len(calls) - 4  # the probe repeats four
    assert estimator.samples.x.max() < 10
    assert abs(result["var"].value - 2**0.5 * norm.ppf(0.9)) < 3.5 * result["var"].stderr


@given(st.integers(0, 2**64), st.integers(0, 10**9))
def test_seeds_are_distinct_and_fit_a_positive_int32(seed, first):
    seeds = sample_seeds(seed, first, 500)
    assert len(set(seeds)) == 500
    assert 0 < min(seeds) < max(seeds) < 2**31
    assert seeds[200:] == sample_seeds(seed, first + 200, 300)


def test_it_follows_the_protocol_too():
    simulator, generator = from_function(noisy_sum, two_normals), torch.Generator().manual_seed(0)
    x = torch.tensor(np.array(simulator.outer(400, generator)))
    noise = simulator.inner(x, 2, generator) - x.sum(1, keepdim=True).numpy()
    assert noise.shape == (400, 2)
    assert abs(noise.std() - 1) < 3.5 / 1600**0.5


@pytest.mark.parametrize(
    ("inner", "outer", "error", "message"),
    [
        (3, two_normals, TypeError, "inner must be a function"),
        (noisy_sum, "scenarios.csv", TypeError, "read the file first"),
        (noisy_sum, [[1.0, np.nan]], ValueError, "outer"),
        (lambda x, seed: None, two_normals, TypeError, "must return one number, got None"),
        (lambda x, seed: x, two_normals, TypeError, "must return one number"),
        (
            noisy_sum,
            lambda rng: rng.normal(size=rng.integers(1, 9)),
            TypeError,
            "different lengths",
        ),
    ],
)
def test_bad_functions_are_named(inner, outer, error, message):
    with pytest.raises(error, match=message):
        run(from_function(inner, outer), 100)


def test_the_heads_refer_to_a_table_and_not_to_its_law():
    table = pd.DataFrame(np.random.default_rng(1).normal(size=(40, 2)) * 5, columns=["a", "b"])
    heads = {"mean": tn.Mean(), "cvar": tn.CVaR(0.9)}
    result, estimator = run(from_function(noisy_sum, table), 2000, QUICK, heads)
    z = torch.tensor(table.to_numpy().sum(1))
    for name, head in heads.items():
        # Sampling 40 scenarios would give an error of over 1.
        assert abs(result[name].value - head(z)) < 3.5 * result[name].stderr < 0.35
    assert (result.n, result.scenarios, result.spent) == (40, 40, 2000)
    assert estimator.samples.names == ("a", "b")
    assert "refer to the table" in repr(result)
    assert "refer to the table" not in repr(estimator.estimate())


def test_rows_whose_losses_no_fit_explains_carry_their_own_noise():
    def experiment(seed):
        return tn.NestedEstimator(heads, method=QUICK, seed=seed).run(
            simulator, 390, inner=6, block=390
        )

    def inner(scenario, seed):
        return z[int(scenario[0])] + random.Random(seed).gauss()

    z = np.random.default_rng(0).lognormal(size=65)
    simulator = from_function(inner, np.arange(65))
    heads = {"var": tn.VaR(0.9), "cvar": tn.CVaR(0.9)}
    truth = {name: head(torch.tensor(z)).item() for name, head in heads.items()}
    for name, accuracy in tn.replicate(experiment, truth, 20).items():
        assert error_ratio(accuracy, truth[name]) < 1.3
        assert all(estimate.stderr < 0.4 for estimate in accuracy.estimates)


def test_a_row_that_a_table_holds_many_times_counts_as_often():
    table = np.r_[np.arange(10.0), np.full(30, 9.0)]
    result, estimator = run(from_function(noisy_sum, table), 800, QUICK, {"mean": tn.Mean()})
    for found in (result["mean"], estimator.estimate()["mean"]):
        assert found.value == pytest.approx(table.mean(), abs=3.5 / 800**0.5)


def test_focus_picks_among_the_rows_of_a_table():
    table = np.random.default_rng(1).normal(size=(5000, 2))
    result, estimator = run(from_function(noisy_sum, table), 2000, QUICK, {"var": tn.VaR(0.99)})
    z = table.sum(1)
    simulated = pooled(estimator.samples).x
    assert set(map(tuple, simulated.tolist())) <= set(map(tuple, table.tolist()))
    assert estimator.samples.focused.x.sum(1).median() > np.quantile(z, 0.9)
    assert abs(result["var"].value - np.quantile(z, 0.99)) < 3.5 * result["var"].stderr


def test_a_table_of_a_few_scenarios_is_refused_before_any_is_simulated():
    with pytest.raises(ValueError, match='the table has 3; give more, or use method="standard"'):
        run(from_function(pytest.fail, [1, 2, 3] * 10), 100, QUICK)


def test_other_methods_give_each_row_of_a_small_table_its_share():
    table = np.arange(8.0)
    result, estimator = run(from_function(noisy_sum, table), 400)
    assert sorted(estimator.samples.x[:, 0].tolist()) == table.tolist()
    assert (result.m, result.spent) == (49, 400)


@pytest.mark.parametrize("name", ["simpy_queue", "quantlib_option"])
def test_real_engines_match_their_closed_forms(name):
    example = runpy.run_path(str(EXAMPLES / f"{name}.py"))
    result, _ = run(example["simulator"], 1500, QUICK, example["HEADS"])
    for head, exact in example["exact"]().items():
        assert abs(result[head].value - exact) < 3.5 * result[head].stderr < 0.25 * exact
