"""Scenarios that raise, or give no finite sample."""

import multiprocessing
import re
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy.stats import norm
from toys import Controlled, Linear

import torchnest as tn
from torchnest.samples import pooled
from torchnest.simulators import from_function


class Brittle(Controlled):
    """It fails, in the given way, where ``is_bad`` says so of the scenarios."""

    def __init__(self, way, is_bad=lambda x: (x[:, 0] - 0.1).abs() < 0.02):
        super().__init__()
        self.way, self.is_bad, self.bad = way, is_bad, set()

    def inner(self, x, m, generator):
        return self.inner_with_controls(x, m, generator)[0]

    def inner_with_controls(self, x, m, generator):
        y, controls = super().inner_with_controls(x, m, generator)
        is_bad = self.is_bad(x)
        self.bad |= set(map(tuple, x[is_bad].tolist()))
        if self.way == "raises" and is_bad.any():
            raise ArithmeticError("no convergence")
        y[is_bad] = np.nan if self.way == "nan" else np.inf
        return y, controls


def estimator(method="standard"):
    return tn.NestedEstimator({"var": tn.VaR(0.9)}, method=method, seed=0)


def unlucky(scenario, seed):
    if seed % 50 == 0:
        raise KeyError(seed)
    return scenario[0] + np.random.default_rng(seed).normal()


@pytest.mark.parametrize("way", ["raises", "nan", "inf"])
def test_the_error_says_how_to_repeat_it(way):
    simulator = Brittle(way)
    with pytest.raises(ArithmeticError if way == "raises" else ValueError) as caught:
        estimator().run(simulator, 2000, inner=2)
    text = str(caught.value)
    assert any(str(list(scenario)) in text for scenario in simulator.bad)
    call, generator, x = re.search(r"call (.*) with generator = (.*) and x = (.*);", text).groups()
    again = Brittle("nan")
    names = {"torch": torch, "simulator": again, "error": caught.value}
    names["generator"] = eval(generator, names)
    names["x"] = torch.as_tensor(eval(x, names))
    assert eval(call, names).isnan().any()


def test_a_functions_error_keeps_its_type_and_gives_its_seed():
    simulator = from_function(unlucky, lambda rng: rng.normal())
    found = []
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        for executor in (None, pool):
            with pytest.raises(KeyError) as caught:
                estimator().run(simulator, 1000, executor=executor)
            found.append(caught.value.__notes__[0])
    assert found[0] == found[1]
    scenario, seed = re.search(r"scenario \[(.*)\] with the seed (\d+)", found[0]).groups()
    with pytest.raises(KeyError, match=seed):
        simulator.sample([float(scenario)], int(seed))


@pytest.mark.parametrize("way", ["raises", "nan"])
def test_only_the_failing_scenarios_are_skipped(way):
    simulator = Brittle(way)
    with pytest.warns(tn.DataWarning, match="scenarios failed.*chance could explain that"):
        result = estimator().run(simulator, 2000, inner=2, on_failure="skip")
    assert result.diagnostics.failed == len(simulator.bad) == 982 - result.n > 5
    assert result.to_dict()["diagnostics"]["failed"] == len(simulator.bad)


@pytest.mark.parametrize("way", ["raises", "nan"])
def test_the_default_method_learns_and_focuses_around_failures(way, tmp_path):
    simulator, made = Brittle(way), estimator(tn.Auto(trials=1))
    settings = {"block": 100, "on_failure": "skip", "checkpoint": tmp_path / "run"}
    result = made.run(simulator, 1500, **settings)
    found = result["var"]
    assert abs(found.value - 2**0.5 * norm.ppf(0.9)) < 3.5 * found.stderr
    assert result.diagnostics.noise_removed > 0.9
    assert result.focused
    assert not simulator.bad & set(map(tuple, pooled(made.samples).x.tolist()))
    assert result.diagnostics.failed == len(simulator.bad)
    assert made.run(Brittle(way), 1500, **settings) == result
    made.save(tmp_path / "fit.pt")
    loaded = tn.NestedEstimator.load(tmp_path / "fit.pt")
    assert loaded.estimate().diagnostics.failed == len(simulator.bad)


@pytest.mark.parametrize("method", ["standard", tn.Auto(trials=1, learn_controls=False)], ids=str)
def test_failures_in_the_tail_are_said_to_be(method):
    simulator = Brittle("nan", lambda x: x.sum(1) > 3)
    with pytest.warns(tn.DataWarning, match="more than chance.*may be understated"):
        result = estimator(method).run(simulator, 2000, inner=2, on_failure="skip")
    count = len(simulator.bad)
    assert f"{count} in the highest 5% and none in the lowest" in result.diagnostics.warnings[0]


def test_failures_in_the_tail_are_told_from_the_focus_on_it():
    simulator = Brittle("nan", lambda x: x.sum(1) > 3.6)
    method = tn.Auto(trials=1, learn_controls=False)
    made = tn.NestedEstimator({"var": tn.VaR(0.98)}, method=method, seed=0)
    with pytest.warns(tn.DataWarning, match="more than chance"):
        assert made.run(simulator, 2000, block=500, on_failure="skip").focused


def test_failures_that_come_of_the_draws_are_said_to_understate():
    class Overflowing(Linear):
        def inner(self, x, m, generator):
            noise = super().inner(0 * x, m, generator)
            if noise.max() > 2.8:
                raise OverflowError("too large")
            return noise

    for simulator in (Overflowing(), from_function(unlucky, lambda rng: rng.normal())):
        with pytest.warns(tn.DataWarning, match=r"in \d+ cases .* every risk is understated"):
            estimator().run(simulator, 2000, inner=4, on_failure="skip")


def test_quick_failures_that_come_in_first_do_not_end_a_run():
    def inner(scenario, seed):
        if len(probed) < 8:  # the probe's calls come first, and alone
            probed.append(seed)
            return seed
        if scenario[0] < 0:
            failures.append(seed)
            if len(failures) > 60:
                enough.set()
            raise ValueError("negative")
        assert enough.wait(60)
        return scenario[0]

    failures, probed, enough = [], [], threading.Event()
    simulator = from_function(inner, lambda rng: rng.normal())
    with ThreadPoolExecutor(128) as pool:
        result = estimator().run(simulator, 200, inner=1, executor=pool, on_failure="skip")
    assert result.diagnostics.failed == len(failures) > 60
    assert result.n + len(failures) == 200 - result.probed


def test_skipped_failures_are_tried_again_without_skip(tmp_path):
    settings = {"inner": 2, "block": 100}
    estimator().run(Brittle("nan"), 2000, checkpoint=tmp_path, on_failure="skip", **settings)
    mended = Brittle("nan", lambda x: x[:, 0].isnan())
    result = estimator().run(mended, 2000, checkpoint=tmp_path, **settings)
    assert mended.drawn < 1500
    assert result == estimator().run(mended, 2000, **settings)


def test_the_other_samples_of_a_scenario_outlive_one_that_failed():
    def inner(scenario, seed):
        values.append(unlucky(scenario, seed))
        return values[-1]

    values, made = [], estimator()
    simulator = from_function(inner, lambda rng: rng.normal())
    probed = made.run(simulator, 1000, inner=4, on_failure="skip").probed
    del values[:probed]
    assert made.samples.counts.sum() == len(values) < 1000
    assert made.samples.y.sum().item() == pytest.approx(sum(values))


@pytest.mark.parametrize("on_failure", ["raise", "skip"])
def test_a_simulator_that_never_works_stops_early_and_can_be_repaired(on_failure, tmp_path):
    broken = Brittle("raises", lambda x: x[:, 0].isfinite())
    with pytest.raises(ArithmeticError, match="no convergence"):
        estimator().run(broken, 2000, inner=2, on_failure=on_failure, checkpoint=tmp_path)
    assert len(broken.bad) < 100
    repaired = estimator().run(Linear(), 2000, inner=2, checkpoint=tmp_path)
    assert repaired == estimator().run(Linear(), 2000, inner=2)


def test_a_run_that_raised_goes_on_with_skip(tmp_path):
    with pytest.raises(ValueError, match="NaN"):
        estimator().run(Brittle("nan"), 2000, inner=2, checkpoint=tmp_path)
    settings = {"inner": 2, "on_failure": "skip"}
    resumed = estimator().run(Brittle("nan"), 2000, checkpoint=tmp_path, **settings)
    assert resumed == estimator().run(Brittle("nan"), 2000, **settings)


def test_a_failure_in_the_probe_is_raised_or_skipped_as_any_other():
    def is_first(x):
        first.append(x[0])
        return (x == first[0]).all(1)

    first = []
    with pytest.raises(ArithmeticError, match="to repeat it, call") as caught:
        estimator().run(Brittle("raises", is_first), 2000, inner=2)
    assert str(first[0].tolist()) in str(caught.value)
    assert estimator().run(Brittle("raises", is_first), 2000, inner=2, on_failure="skip").n > 950


def test_an_unknown_choice_is_refused():
    with pytest.raises(ValueError, match='"raise" or "skip"'):
        estimator().run(Linear(), 100, on_failure="ignore")
