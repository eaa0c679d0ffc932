"""A fit against precise values."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import torchnest as tn

X = np.linspace(-1, 1, 400)


@pytest.fixture(scope="module")
def exact():
    """Its prediction is 2 x."""
    return tn.NestedEstimator({"mean": tn.Mean()}, method=tn.Regression(order=1)).fit(X, 2 * X)


def test_the_errors_by_hand(exact):
    found = exact.validate([0, 0.5, 1], [0.1, 0.7, 2.5])
    figures = found.mae, found.net_mae, found.bias, found.worst, found.net_worst, found.rmse
    assert figures == pytest.approx((0.3, 0.3, -0.1, 0.5, 0.5, (0.35 / 3) ** 0.5), abs=1e-6)
    assert list(found.to_frame().error) == pytest.approx([-0.1, 0.3, -0.5], abs=1e-6)
    drawn = tn.plots.validation(found, ax=Figure().subplots()).containers[0][0]
    assert list(drawn.get_ydata()) == list(found.to_frame().error)


@pytest.mark.parametrize("own", [0.0, 0.3])
def test_the_noise_of_the_precise_values_is_taken_out(exact, own):
    rng = np.random.default_rng(0)
    samples = (2 * X + own * rng.normal(size=400))[:, None] + 2 * rng.normal(size=(400, 100))
    given = exact.validate(X, samples.mean(1), 0.2)
    true = own * (2 / np.pi) ** 0.5
    for found in (given, exact.validate(X, samples)):
        # Squares, whose error is known at 0 too: sd |e| is 0.755 E|e| for a normal e.
        assert abs(found.net_mae**2 - true**2) < 3 * 2 * 0.755 * found.mae**2 / 20
        assert (found.net_worst > found.net_mae) == (own > 0)
        assert abs(found.bias) < 3 * found.bias_stderr


def test_the_worst_error_is_no_smaller_than_the_mean(exact):
    found = exact.validate(X, 2 * X + 0.3, 0.2)  # no single point stands out from its noise
    assert found.net_worst == pytest.approx((0.3**2 - 2 / np.pi * 0.2**2) ** 0.5, abs=1e-5)


def test_an_understated_loss_is_warned_of(exact):
    with pytest.warns(tn.DataWarning, match="understates the loss at these points, by 0.1"):
        exact.validate(X, 2 * X + 0.1, 0.05)


def test_the_points_keep_their_inputs():
    x = pd.DataFrame({"regime": ["calm", "storm"] * 200, "rate": X})
    estimator = tn.NestedEstimator({"mean": tn.Mean()}, method=tn.Regression(order=1)).fit(x, X)
    points = pd.DataFrame({"rate": [0.5, -0.25], "regime": ["storm", "calm"]})
    inputs = estimator.validate(points, [0, 0]).to_dict()["inputs"]
    assert inputs == points.to_dict("list")


@pytest.mark.parametrize(
    ("y", "stderr", "message"),
    [([1], None, "rows"), ([1, np.nan], None, "finite"), ([1, 2], -1, "negative")],
)
def test_bad_input(exact, y, stderr, message):
    with pytest.raises(ValueError, match=message):
        exact.validate([0, 1], y, stderr)
