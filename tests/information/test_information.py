"""The value of information, against closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from studies import information

import torchnest as tn

pytestmark = pytest.mark.filterwarnings("ignore:the EV.* cannot be told from 0")


def test_the_closed_forms_are_the_published_ones():
    truth = information.MODELS["voi"](np.random.default_rng(0), 1)[2]
    published = [0.479811, 0.083315, 0.395593, 0.479811, 0, 0, 0.072325]
    assert truth == pytest.approx(published, abs=1e-6)


@pytest.mark.parametrize("name", information.MODELS)
def test_each_row_is_near_its_closed_form(name):
    for true, error, has_held, stderr in information.trial(name, 2000, seed=0).values():
        assert abs(error) < 3.5 * stderr < 0.15 if true else has_held


@pytest.fixture
def psa():
    rng = np.random.default_rng(0)
    parameters = pd.DataFrame(rng.normal(size=(500, 2)), columns=["efficacy", "price"])
    parameters["model"] = rng.choice(["weibull", "gompertz"], 500)
    gain = 0.1 * parameters.efficacy + np.where(parameters.model == "weibull", 0.3, -0.1)
    effects = pd.DataFrame({"usual": 1.0, "new": 1 + gain})
    return parameters, effects, pd.DataFrame({"new": 15 + 3 * parameters.price, "usual": 5.0})


def test_a_grid_of_willingness_to_pay(psa):
    parameters, effects, costs = psa
    table = tn.value_of_information(parameters, effects=effects, costs=costs, wtp=[100, 50], seed=0)
    frame = table.to_frame()
    assert list(frame.group[::2]) == ["", "efficacy", "price", "model"]
    assert list(frame.wtp) == [100, 50] * 4
    for k, wtp in enumerate([100, 50]):
        benefit = wtp * effects - costs  # which pandas aligns by name
        assert table[k].value == pytest.approx(benefit.max(axis=1).mean() - benefit.mean().max())
    for row, true in zip(table[6:], [10, 2.5], strict=True):
        assert abs(row.value - true) < 3 * row.stderr < 2
    assert json.loads(json.dumps(table.to_dict()))["rows"][6]["group"] == ["model"]
    curve = tn.plots.information(table, ax=Figure().subplots()).lines[0]
    assert curve.get_xydata().tolist() == [[50, table[1].value], [100, table[0].value]]


def test_evppi_is_one_row_and_a_shared_term_changes_nothing(psa):
    parameters, effects, costs = psa
    benefit = (100 * effects - costs).to_numpy()
    table = tn.value_of_information(parameters, benefit, groups=["efficacy"], seed=1)
    assert tn.evppi(parameters.efficacy, benefit, seed=1).interval == table[1].interval
    moved = tn.evppi(parameters.efficacy, benefit + 1e3 * costs[["new"]].to_numpy(), seed=1)
    assert moved.value == pytest.approx(table[1].value, rel=1e-4)
    bars = tn.plots.information(table, ax=Figure().subplots()).patches
    assert [bar.get_width() for bar in bars] == [row.value for row in table]


def test_a_study_is_seeded_and_cannot_change_the_draws():
    p = np.random.default_rng(0).normal(size=(400, 1))
    benefit = np.column_stack([0 * p, p])

    def study(own, size, rng):
        own += np.random.normal(size=own.shape) / size**0.5
        return own

    first, second = (
        tn.value_of_information(p, benefit, study=study, sizes=[1, 30], seed=2) for _ in range(2)
    )
    assert first == second
    assert np.array_equal(p, benefit[:, 1:])
    assert [row.size for row in first] == [None, 1, 30]
    assert first[1].value < first[2].value <= first[0].value
    assert list(tn.plots.information(first, ax=Figure().subplots()).lines[0].get_xdata()) == [1, 30]


def test_decisions_are_matched_by_name_and_repeated_draws_are_warned_of(psa):
    parameters, effects, costs = (each.loc[np.arange(100).repeat(2)] for each in psa)
    named = {"effects": effects.add_prefix("qaly_"), "costs": costs.add_suffix(" cost")}
    with pytest.warns(tn.DataWarning, match="each draw of the parameters comes 2 times"):
        (evpi,) = tn.value_of_information(parameters.price, **named, wtp=100, groups=[])
    benefit = 100 * effects - costs
    assert evpi.value == pytest.approx(benefit.max(axis=1).mean() - benefit.mean().max())


def test_warnings_point_at_the_caller_and_inference_mode_changes_nothing():
    p, *benefit = np.random.default_rng(0).normal(size=(3, 200))
    with pytest.warns(tn.DataWarning, match="cannot be told from 0") as caught:
        plain = tn.evppi(p, np.transpose(benefit), seed=0)
        with torch.inference_mode():
            table = tn.value_of_information(p, np.transpose(benefit), seed=0)
    assert table[1].interval == plain.interval
    assert {warning.filename for warning in caught} == {__file__}


def test_a_decision_that_never_changes_is_warned_of():
    p = np.random.default_rng(0).uniform(size=200)
    with pytest.warns(tn.DataWarning, match="hardly any draw changes the decision"):
        table = tn.value_of_information(p, np.column_stack([p, 2 + 0 * p]), seed=0)
    assert [row.value for row in table] == [0, 0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"wtp": None}, "either net_benefit"),
        ({"wtp": [-1]}, "none negative"),
        ({"costs": np.ones((500, 3))}, "costs has 3"),
        ({"costs": np.ones((499, 2))}, r"\(500, decisions\)"),
        ({"groups": ["cost"]}, "no parameter"),
        ({"groups": [[]]}, "empty"),
        ({"sizes": [10]}, "needs both"),
        ({"study": lambda *_: np.ones(3), "sizes": [10]}, "each of the 500 draws"),
    ],
)
def test_bad_input(psa, change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tn.value_of_information(psa[0], **{"effects": psa[1], "costs": psa[2], "wtp": 1} | change)
