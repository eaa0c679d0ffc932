"""What release 4763fc0 stored opens whole. The fixtures are its own, and are never made again."""

import json
import pickle
from pathlib import Path

import pytest
import torch

import torchnest as tn

FIXTURES = Path(__file__).parents[1] / "fixtures" / "4763fc0"
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())
AT = [[0.5, -1.0], [0.0, 2.0]]


def sums(samples):
    found = {"rows": len(samples.x), "samples": samples.counts.sum().item()}
    return found | {"x": samples.x.sum().item(), "y": samples.y.sum().item()}


def from_file(name):
    return tn.NestedEstimator.load(FIXTURES / f"{name}.pt")


def from_pickle(name):
    return pickle.loads((FIXTURES / f"{name}.pickle").read_bytes())


def from_state_dict(name):
    estimator = tn.NestedEstimator({"mean": tn.Mean(), "var": tn.VaR(0.9), "cvar": tn.CVaR(0.9)})
    estimator.load_state_dict(torch.load(FIXTURES / f"{name}.state.pt", weights_only=True))
    return estimator


@pytest.mark.parametrize("name", ["fit", "run"])
@pytest.mark.parametrize("opened", [from_file, from_pickle, from_state_dict])
def test_an_estimator_keeps_its_samples_and_predictions(opened, name):
    estimator, expected = opened(name), EXPECTED[name]
    assert sums(estimator.samples) == pytest.approx(expected["plain"])
    if expected["focused"]:
        assert sums(estimator.samples.focused) == pytest.approx(expected["focused"])
    assert estimator.predict(AT).tolist() == pytest.approx(expected["predictions"])
    for head, found in estimator.estimate().items():
        assert found.value == pytest.approx(expected["values"][head], abs=found.stderr / 2)


def test_pickles_of_the_other_public_classes_open():
    found = from_pickle("others")
    assert EXPECTED["others"] == pytest.approx(
        {
            "result": found["result"]["cvar"].value,
            "part": found["result in parts"]["cvar"].parts["life"].value,
            "samples": found["samples"].focused.y.sum().item(),
            "validation": found["validation"].mae,
            "information": found["information"][1].value,
            "accuracy": found["accuracy"].rrmse,
            "kernel": found["kernel"](found["ridge"].x[:2]).to_dense()[0, 1].item(),
            "ridge": found["ridge"].predict(AT)[0].item(),
            "score": found["score"](2.5, 1.0, 0.01),
            "regressor": found["regressor"].predict(AT)[0].item(),
            "failed": found["failed"].samples.y.sum().item(),
        }
    )
    assert "seed 1" in repr(found["result"])
    assert found["result"].to_dict()["spent"] == found["result"].spent
    assert [head(torch.arange(5.0)).item() for head in found["heads"][:3]] == [
        2,
        3,
        pytest.approx(1.6),
    ]
    assert found["methods"][:2] == [tn.Auto(trials=3, focus=False), tn.KRR(nu=2.5)]
    assert found["theory"][0] == tn.theory.rate(tn.VaR(0.9), nu=2.5, dim=2)
    assert found["unfitted"].fit(found["samples"]).estimate().focused == found["result"].focused
    for simulator in found["simulators"]:
        assert found["failed"].run(simulator, 100, inner=2).spent > 90
