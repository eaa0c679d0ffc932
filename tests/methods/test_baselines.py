"""The other methods keep their values, and their intervals count their bias and fit error."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchnest as tn

HEADS = {"cvar": tn.CVaR(0.9)}


@pytest.mark.parametrize(
    ("method", "shape", "truth"),
    [
        ("standard", lambda x: x, stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1),
        (tn.Regression(order=1), np.abs, 2 * stats.norm.pdf(stats.norm.ppf(0.95)) / 0.1),
        (tn.KRR(nu=2.5, lengthscale=1.0, regularization=0.1), np.abs, 2.063),
    ],
    ids=["noise", "a wrong basis", "shrinkage"],
)
def test_a_biased_value_gets_an_interval_that_reaches_the_truth(method, shape, truth):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 1))
    y = shape(x) + 2 * rng.normal(size=(1000, 4))
    estimator = tn.NestedEstimator(HEADS, method=method, seed=0).fit(x, y)
    found = estimator.estimate()["cvar"]
    z = torch.tensor(y.mean(1)) if method == "standard" else estimator.predict(x)
    assert found.value == pytest.approx(HEADS["cvar"](z).item())
    error = abs(found.value - truth)
    assert error > 0.5
    assert found.stderr == pytest.approx(error, rel=0.3)
    assert found.interval[0] < truth < found.interval[1] < found.interval[0] + 2 * error


def test_a_bias_that_cannot_be_measured_is_warned_of():
    estimator = tn.NestedEstimator(HEADS, method="standard").fit([0, 1, 2], [1, 5, 2])
    with pytest.warns(tn.DataWarning) as caught:
        estimator.estimate()
    assert any("leave out the method's bias" in str(each.message) for each in caught)
