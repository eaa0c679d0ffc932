"""Each check warns of its own cause, and is silent on samples that lack it."""

import numpy as np
import pandas as pd
import pytest

import torchnest as tn


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def warnings(x, y, at=None, **keywords):
    estimator = tn.NestedEstimator({"mean": tn.Mean()}, method="regression", seed=0)
    return " ".join(estimator.fit(x, y, **keywords).estimate(at).diagnostics.warnings)


def test_a_control_whose_mean_is_not_zero(rng):
    x, controls = rng.normal(size=200), rng.normal(size=(200, 2, 3))
    y = x[:, None] + controls[..., 0]
    assert not warnings(x, y, controls=controls)
    assert "the mean of control 1 (" in warnings(x, y, controls=controls + np.array([0, 0.4, 0]))


def test_a_level_with_few_samples(rng):
    x = pd.DataFrame({"rate": rng.normal(size=300), "crisis": np.arange(300) < 4})
    y = x.rate + rng.normal(size=300)
    assert not warnings(x, y, at=x)
    message = warnings(x, y, at=x.assign(crisis=np.arange(300) < 150))
    assert "50% of the scenarios have input 'crisis' at 1, but only 4 of" in message
