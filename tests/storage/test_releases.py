"""What earlier releases stored opens whole. The fixtures are theirs, and are never made again."""

import json
import pickle
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchnest as tn

FIXTURES = Path(__file__).parents[1] / "fixtures"
V1 = FIXTURES / "v1"
EXPECTED = json.loads((V1 / "expected.json").read_text())
METHODS = {
    "auto": tn.Auto(rank=12, trials=5),
    "krr": tn.KRR(trials=3, nu=2.5),
    "regression": tn.Regression(features=torch.sin),
    "standard": tn.Standard(),
}
HEADS = {
    "mean": tn.Mean(),
    "quadratic": tn.Quadratic(1.0),
    "excess": tn.ExpectedExcess(0.5),
    "exceedance": tn.Exceedance(0.5),
    "var:0.8": tn.VaR(0.8),
    "cvar": tn.CVaR(0.8),
}


def assert_values(result, released):
    """Corrections to the default method move its estimates, but not by more than their errors."""
    assert list(result) == list(released)
    for name, found in result.items():
        moved = found.stderr if result.method == "auto" else None
        assert found.value == pytest.approx(released[name], abs=moved)


def assert_whole(estimator, name):
    expected, result = EXPECTED[name], estimator.estimate()
    assert_values(result, expected["values"])
    assert estimator.samples.y.sum().item() == pytest.approx(expected["y"])
    assert len(result.trace) == expected["trials"]
    assert result.diagnostics.loo_r2 == expected["loo_r2"]
    if expected["predictions"]:
        predictions = estimator.predict([[0.5, -1.0], [0.0, 2.0]]).tolist()
        assert predictions == pytest.approx(expected["predictions"])


@pytest.mark.parametrize("name", METHODS)
def test_version_one_files_open(name):
    expected = json.loads((FIXTURES / "expected-v1.json").read_text())[name]
    result = tn.NestedEstimator.load(FIXTURES / f"{name}-v1.pt").estimate()
    assert_values(result, expected)


def test_a_version_one_file_with_copied_rows_and_own_code():
    own = {"exp": tn.Expectation(torch.exp)}
    assert_whole(tn.NestedEstimator.load(V1 / "copies.pt", heads=own), "copies")


def test_a_version_one_file_of_a_subclass_of_a_method():
    estimator = tn.NestedEstimator.load(V1 / "subclass.pt")
    assert estimator.method == tn.Auto()
    assert_whole(estimator, "subclass")


def test_the_noise_of_an_old_fit_is_recovered_from_its_samples_and_controls():
    old = pickle.loads((V1 / "auto.pickle").read_bytes())
    kept = old.samples
    new = tn.NestedEstimator(HEADS, seed=1)
    new.fit(kept.x, kept.y, controls=kept.controls, counts=kept.counts)
    recovered, fitted = (each.internal_fit().surfaces[0] for each in (old, new))
    assert torch.equal(recovered.replicates, fitted.replicates)
    assert (recovered.noise - fitted.noise).abs().mean() < 0.1 * fitted.noise.mean()


def test_a_format_that_was_never_released_is_refused(tmp_path):
    torch.save(torch.load(FIXTURES / "v7" / "auto.pt") | {"version": 5}, tmp_path / "fit.pt")
    with pytest.raises(ValueError, match="version 5, which no release"):
        tn.NestedEstimator.load(tmp_path / "fit.pt")


def test_a_version_seven_file_opens():
    """It has a category, and a loss in parts."""
    expected = json.loads((FIXTURES / "v7" / "expected.json").read_text())
    estimator = tn.NestedEstimator.load(FIXTURES / "v7" / "auto.pt")
    assert_values(estimator.estimate(), expected["values"])
    at = pd.DataFrame({"rate": [0.5], "regime": ["crisis"]})
    assert estimator.predict(at).item() == pytest.approx(expected["prediction"])
    sums = {name: y.sum().item() for name, y in estimator.samples.parts.items()}
    assert sums == pytest.approx(expected["parts"])


@pytest.mark.parametrize("name", METHODS)
def test_version_one_pickles_open(name):
    estimator = pickle.loads((V1 / f"{name}.pickle").read_bytes())
    assert_whole(estimator, name)
    assert (estimator.method, estimator.seed) == (METHODS[name], 1)
    assert estimator.samples.names == ("rate", "equity")
    assert estimator.samples.controls.shape == (30, 3, 1)
    assert_whole(pickle.loads(pickle.dumps(estimator)), name)


@pytest.mark.parametrize("name", METHODS)
def test_version_one_state_dicts_open(name):
    parent = torch.nn.ModuleDict({"risk": tn.NestedEstimator(HEADS, method=METHODS[name])})
    parent.load_state_dict(torch.load(V1 / f"{name}.state.pt", weights_only=True))
    assert_whole(parent["risk"], name)


def test_version_one_pickles_of_the_other_public_classes_open(data):
    found, expected = pickle.loads((V1 / "others.pickle").read_bytes()), EXPECTED["others"]
    at = [[0.5, -1.0]]
    assert expected == pytest.approx(
        {
            "ridge": found["ridge"].predict(at).item(),
            "score": found["score"](2.5, 1.0, 0.01),
            "regressor": found["regressor"].predict(at).item(),
            "result": found["result"]["cvar"].value,
            "failed": found["failed"].samples.y.sum().item(),
        }
    )
    fresh = tn.NestedEstimator(found["unfitted"].heads, seed=1)
    assert found["unfitted"].fit(*data).estimate() == fresh.fit(*data).estimate()
    for simulator in found["simulators"]:
        assert found["failed"].run(simulator, 100, inner=2).n == 50
