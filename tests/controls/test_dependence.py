"""Simulators whose samples are not what a control, or the fit, takes them for."""

import pytest
import torch
from studies.problems import misleading
from toys import Linear, SoldPut

import torchnest as tn
from torchnest.controls.dependence import adds_noise_to_calls, adds_noise_to_rows, share_noise


def run(simulator, head, budget=4000, **settings):
    estimator = tn.NestedEstimator({"h": head}, method=tn.Auto(trials=1), seed=0)
    return estimator.run(simulator, budget, **settings)


@pytest.mark.parametrize(("over", "truth"), [("call", 39.09), ("row", 39.35)])
def test_a_control_does_not_undo_moment_matching(over, truth):
    result = run(misleading.MatchedPut(over), tn.VaR(0.99), inner=5)
    assert abs(result["h"].value - truth) < 3 * result["h"].stderr < 2.4
    assert "moment-matched" in str(result)


def test_a_nearly_perfect_control_over_a_few_calls_is_kept():
    result = run(Linear(), tn.CVaR(0.99), 1000, inner=2, block=500)
    assert result.diagnostics.noise_removed > 0.99


def test_a_cap_beyond_all_samples_is_within_the_error():
    simulator = misleading.CappedClaim()
    assert simulator.var() == pytest.approx(11.560, abs=1e-3)
    generator = torch.Generator().manual_seed(0)
    x = torch.from_numpy(simulator.outer(2000, generator))
    y = torch.from_numpy(simulator.inner(x, 2, generator))
    assert y.max() < 3000  # so this control, whose mean ignores the cap, leaves no noise at all
    controls = y - x * torch.e**2
    estimator = tn.NestedEstimator({"h": tn.VaR(0.99)}, method=tn.Auto(trials=1), seed=0)
    scenarios = (0.2 * torch.special.ndtri((torch.arange(2**16) + 0.5) / 2**16)).exp()
    low, high = estimator.fit(x, y, controls=controls).estimate(scenarios)["h"].interval
    assert 10 < low < 11.560 < high < 14


def test_noise_that_the_rows_of_a_call_share_counts_in_the_error():
    result = run(misleading.SharedShock(), tn.Mean(), inner=4, block=100)
    # Each of about 40 calls shares four draws of 0.4.
    assert result["h"].stderr == pytest.approx(0.4 / 160**0.5, rel=0.4)
    assert abs(result["h"].value) < 3 * result["h"].stderr
    assert "share part of their noise" in str(result)


def test_a_control_that_removes_nearly_all_of_a_loud_noise_leaves_no_bias():
    result = run(misleading.HedgedBook(), tn.CVaR(0.95), 10_000)
    assert result.diagnostics.noise_removed > 0.99
    assert abs(result["h"].value - 4.582) < 3 * result["h"].stderr < 0.3


def test_a_fixed_seed_for_one_source_of_two_is_refused():
    class HalfFixed(Linear):
        def inner(self, x, m, generator):
            fixed = torch.randn(len(x), m, generator=torch.Generator().manual_seed(1))
            return x[:, :1] + fixed + torch.randn(len(x), m, generator=generator)

    with pytest.raises(ValueError, match="repeats its inner draws"):
        run(HalfFixed(), tn.Mean())


def test_independent_samples_pass_each_test(normal):
    calls, rounds = torch.arange(2000) // 20, torch.arange(2000) // 1000
    for _ in range(50):
        control = normal(2000, 3) * normal(2000, 1).exp()
        # A control that is too large, and a fit that misses f, most in one round.
        residual = 0.01 * (normal(2000, 3) - control) + normal(2000, 1) + rounds[:, None]
        assert not adds_noise_to_rows(residual, control)
        assert not adds_noise_to_calls(residual.sum(1), 10 * control.sum(1), calls)
    alarms = sum(share_noise(normal(2000) + rounds, calls, rounds, rounds) for _ in range(200))
    assert alarms <= 2


def test_skewed_averages_of_unequal_counts_share_no_noise(normal):
    calls = torch.arange(6000) // 1000
    counts = 1 + 7 * (calls > 2)
    claims = normal(6000, 8).exp()
    assert not share_noise(
        claims[:, 0].where(counts == 1, claims.mean(1)), calls, 0 * calls, counts
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_nearly_perfect_control_makes_no_clusters(seed):
    estimator = tn.NestedEstimator({"h": tn.CVaR(0.99)}, method=tn.Auto(trials=1), seed=seed)
    estimator.run(SoldPut(), 10_000)
    assert estimator.samples.clusters is None


def test_matching_over_a_few_large_calls_is_seen(normal):
    shocks = normal(4, 500)
    residual = 0.05 * normal(4, 500) - shocks.mean(1, keepdim=True)
    assert adds_noise_to_calls(residual.flatten(), shocks.flatten(), torch.arange(2000) // 500)


def test_noise_that_a_few_large_calls_share_is_not_taken_for_matching(normal):
    calls = torch.arange(6000) // 500
    shared = (normal(12)[calls] + 0.1 * normal(6000) for _ in range(200))
    assert sum(adds_noise_to_calls(each, 5 * normal(6000), calls) for each in shared) <= 4
