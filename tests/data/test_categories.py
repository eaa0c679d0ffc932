"""Text columns as inputs, in frames and in files."""

import json

import numpy as np
import pandas as pd
import pytest

import torchnest as tn
from torchnest.cli import main
from torchnest.cli._left_out import left_out_warnings

SHIFTS = {"calm": 0.0, "=crisis": 8.0, "boom": -1.0}
VAR = 8.0  # at 95%: the median of the tenth of scenarios that are a crisis


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    regime = rng.choice(list(SHIFTS), 1500, p=[0.6, 0.1, 0.3])
    frame = pd.DataFrame({"rate": rng.normal(size=1500), "regime": regime})
    frame["desk"] = rng.choice(["north", "south"], 1500)
    return frame.assign(loss=frame.rate + frame.regime.map(SHIFTS) + rng.normal(size=1500))


def fit(x, y, method="auto"):
    return tn.NestedEstimator({"var": tn.VaR(0.95)}, method=method, seed=0).fit(x, y)


@pytest.mark.parametrize(("kind", "method"), [(object, "auto"), ("category", "regression")])
def test_a_regime_moves_the_loss(frame, kind, method, tmp_path):
    fit(frame[["rate", "regime"]].astype({"regime": kind}), frame.loss, method).save(tmp_path / "f")
    estimator = tn.NestedEstimator.load(tmp_path / "f")
    result = estimator.estimate()
    assert abs(result["var"].value - VAR) < 3 * result["var"].stderr < 1
    assert list(result.diagnostics.importance) == ["regime", "rate"]
    at = pd.DataFrame({"regime": ["=crisis", "boom"], "rate": [1.0, 0.0]})
    assert estimator.predict(at).tolist() == pytest.approx([9, -1], abs=0.35)
    refit = tn.NestedEstimator(estimator.heads, method=method, seed=0).fit(estimator.samples)
    assert refit.predict(at).tolist() == estimator.predict(at).tolist()
    with pytest.raises(ValueError, match=r"'regime' has the level 'Calm'.*use one of 'calm'"):
        estimator.predict(at.assign(regime="Calm"))


def test_a_level_with_few_samples_is_warned_of_where_it_counts(frame):
    frame.loc[:1, "desk"] = "east"
    x = frame[["desk", "regime"]].assign(band=pd.cut(frame.rate, [-9, 0, 9]))
    estimator = fit(x, frame.loss, "regression")
    assert len(estimator.samples.categories["band"]) == 2
    assert not [each for each in estimator.estimate(x).diagnostics.warnings if "east" in each]
    with pytest.warns(tn.DataWarning, match="'desk=east' at 1, but only 2"):
        estimator.estimate(x.assign(desk="east"))


def test_two_spellings_of_a_level_are_warned_of(frame):
    frame.loc[0, "regime"] = "Calm "
    with pytest.warns(tn.DataWarning, match="'Calm ' and 'calm'"):
        fit(frame.regime, frame.loss, "regression")


def test_what_is_no_category_is_refused(frame):
    for column, message in [
        ([f"run {k}" for k in range(1500)], "looks like an id"),
        ([None, *frame.regime[1:]], "no level in row 0"),
        (["n/a", *frame.rate[1:]], "'n/a' among its numbers"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            fit(frame[["rate"]].assign(other=column), frame.loss)


def test_the_command_uses_a_text_column_where_it_is_named(frame, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame.to_csv("runs.csv", index=False)
    frame[frame.regime == "=crisis"].to_csv("at.csv", index=False)
    command = "estimate runs.csv --y loss --head var:0.95 --seed 0 --json"

    assert main(command.split()) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["ignored"] == ["regime", "desk"]
    (warning,) = (each for each in printed["diagnostics"]["warnings"] if "left out" in each)
    assert "'regime'" in warning
    assert main(f"{command} --x rate --method regression".split()) == 0
    assert "'regime' was left out" in capsys.readouterr().err

    assert main(f"{command} --x rate,regime --at at.csv --fitted out.csv".split()) == 0
    found = json.loads(capsys.readouterr().out)["estimates"]["var:0.95"]
    assert abs(found["value"] - (8 + 1.645)) < 3 * found["stderr"] < 1
    assert set(pd.read_csv("out.csv").regime) == {"'=crisis"}


def test_a_left_out_column_is_seen_by_its_slope_and_not_by_rare_claims():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 1))
    side = rng.choice(["long", "short"], 2000)
    loss = np.where(side == "long", 1, -1) * x[:, 0] + rng.normal(size=2000)
    assert list(left_out_warnings({"side": side}, x, loss, np.zeros(2000)))
    rare = np.where(np.arange(2000) < 3, "crisis", "calm")
    assert list(
        left_out_warnings({"rare": rare}, x, loss + 30 * (rare == "crisis"), np.zeros(2000))
    )
    idle = {str(k): rng.integers(2 + k, size=2000).astype(str) for k in range(100)}
    claims = rng.pareto(2.5, 2000) * (rng.uniform(size=2000) < 0.02)
    assert not list(left_out_warnings(idle, x, claims, np.full(2000, claims.mean())))
