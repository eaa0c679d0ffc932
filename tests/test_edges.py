"""Plots, scikit-learn and missing extras."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import torchnest as tn
from torchnest.sklearn import NestedRegressor


def test_every_public_name_loads_and_is_documented():
    reference = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    for name in tn.__all__:
        assert getattr(tn, name).__doc__
        assert name in reference


def test_scikit_learn_checks():
    check_estimator(NestedRegressor(method=tn.Auto(trials=2)))


def test_pipeline(data):
    x, y = data[0].numpy(), data[1].mean(1).numpy()
    pipeline = make_pipeline(StandardScaler(), NestedRegressor(random_state=0)).fit(x, y)
    expected = tn.NestedEstimator({"mean": tn.Mean()}, seed=0).fit(x, y).predict(x)
    np.testing.assert_allclose(pipeline.predict(x), expected, atol=1e-4)


@pytest.mark.parametrize("kind", ["object", "string", "category"])
def test_the_regressor_takes_a_text_column_for_a_category(kind):
    x = pd.DataFrame({"rate": np.linspace(0, 1, 40), "regime": ["calm", "crisis"] * 20})
    x = x.astype({"regime": kind})
    y = x.rate + 5 * (x.regime == "crisis").astype(float)
    regressor = NestedRegressor(method="regression").fit(x, y)
    np.testing.assert_allclose(regressor.predict(x[1::2]), y[1::2], atol=1e-6)
    with pytest.raises(ValueError, match="feature names"):
        regressor.predict(x[["regime", "rate"]])


def test_plots_show_the_result(data, tmp_path):
    estimator = tn.NestedEstimator({"_$\\bad$": tn.VaR(0.9), "p": tn.Exceedance(1)}, seed=0).fit(
        *data
    )
    result, figure = estimator.estimate(), Figure()
    axes = figure.subplots(4)
    assert tn.plots.distribution(estimator, ax=axes[0]) is axes[0]
    assert [line.get_xdata()[0] for line in axes[0].lines] == [result["_$\\bad$"].value, 1]
    assert len(axes[0].get_legend().texts) == 4
    points = tn.plots.leave_one_out(estimator, ax=axes[1]).lines[0].get_ydata()
    np.testing.assert_allclose(np.sort(points), np.sort(data[1].mean(1)))
    assert len(tn.plots.tuning(result, ax=axes[2]).lines[0].get_xdata()) == len(result.trace)
    studies = {b: {"a": tn.Accuracy(0, 0, b**-0.5, 0, 1, 0, ())} for b in (100, 10_000)}
    assert (
        tn.plots.convergence(studies, ax=axes[3]).get_legend().texts[0].get_text()
        == "a (slope -0.50)"
    )
    figure.savefig(tmp_path / "all.png")


def test_a_missing_extra_is_named(data, monkeypatch):
    estimator = tn.NestedEstimator({"mean": tn.Mean()}, method="standard").fit(*data)
    for module in ("matplotlib.pyplot", "pandas", "sklearn", "sklearn.base"):
        monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, "torchnest.sklearn")
    for extra, call in {
        "plot": lambda: tn.plots.distribution(estimator),
        "pandas": estimator.estimate().to_frame,
        "sklearn": lambda: importlib.import_module("torchnest.sklearn"),
    }.items():
        with pytest.raises(ImportError, match=rf"torchnest\[{extra}\]"):
            call()
