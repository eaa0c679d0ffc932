"""A run that stops once its intervals are tight enough."""

import math

import numpy as np
import pytest
from toys import Linear

import torchnest as tn


def estimator(seed=0, method="standard"):
    return tn.NestedEstimator({"square": tn.Quadratic()}, method=method, seed=seed)


def test_it_stops_within_the_tolerance_and_draws_no_more(tmp_path):
    simulator, made = Linear(3.0), estimator(method=tn.Auto(trials=1, learn_controls=False))
    result = made.run(simulator, 10**6, tolerance=0.15, checkpoint=tmp_path)
    found = result["square"]
    assert 0.85 * found.value <= found.interval[0] < found.interval[1] <= 1.15 * found.value
    assert abs(found.value - 2) < 3.5 * found.stderr
    assert 1500 < result.spent == simulator.drawn < 20_000
    assert not result.diagnostics.warnings
    assert made.run(simulator, 10**6, tolerance=0.15, checkpoint=tmp_path) == result
    assert simulator.drawn - result.spent < 0.2 * result.spent  # two blocks are drawn again


def test_a_stage_that_is_far_from_the_tolerance_draws_few_fresh_scenarios():
    class Counted(Linear):
        scenarios = 0

        def outer(self, n, generator):
            self.scenarios += n
            return np.sort(super().outer(n, generator), 0)  # which keeps the draws plain

    simulator, made = Counted(0.1), estimator(method=tn.Auto(trials=1, focus=False))
    result = made.run(simulator, 1500, inner=2, block=500, tolerance=1e-4)
    assert result.scenarios > 2**14
    checks = 24 + 2 * 3 * 2**11  # the probe, and the test for Sobol points in each stage
    assert simulator.scenarios == checks + result.n + 2**14 + result.scenarios


def test_it_says_when_the_cap_came_first():
    with pytest.warns(tn.DataWarning, match="budget ran out, at 3,000 .* 1% .* square still"):
        result = estimator().run(Linear(), 3000, inner=2, tolerance=0.01)
    assert "budget ran out" in result.diagnostics.warnings[-1]


def test_a_loss_that_never_occurred_is_no_reason_to_stop():
    never = tn.NestedEstimator({"rare": tn.Exceedance(50)}, method="standard", seed=0)
    with pytest.warns(tn.DataWarning, match="budget ran out.* rare is 0"):
        assert never.run(Linear(), 3000, inner=2, tolerance=0.5).spent == 3000


def test_coverage_survives_stopping_on_a_skewed_loss():
    class Skewed(Linear):
        def inner(self, x, m, generator):
            return x[:, :1].exp().expand(-1, m)

    def experiment(seed):
        made = tn.NestedEstimator({"mean": tn.Mean()}, method="standard", seed=seed)
        return made.run(Skewed(), 10**5, inner=1, block=10**5, tolerance=0.06)

    accuracy = tn.replicate(experiment, {"mean": math.exp(0.5)}, 150)["mean"]
    assert accuracy.coverage > 0.95 - 2.5 * (0.95 * 0.05 / 150) ** 0.5
    assert abs(accuracy.bias) < 3 * accuracy.bias_stderr


@pytest.mark.parametrize("tolerance", [0, -0.1, float("nan")])
def test_a_tolerance_must_be_positive(tolerance):
    with pytest.raises(ValueError, match="tolerance"):
        estimator().run(Linear(), 1000, tolerance=tolerance)
