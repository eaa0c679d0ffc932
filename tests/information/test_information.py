"""The value of information, against closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from scipy.stats import norm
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


def test_the_best_decision_is_named_for_each_willingness_to_pay(psa):
    _, effects, costs = psa  # the new one gains about 0.1 for 10 more
    table = tn.value_of_information(effects=effects, costs=costs, wtp=[500, 20, 1000, 50, 200])
    assert table.best_decisions == ("new", "usual", "new", "usual", "new")
    assert "is usual at a wtp of 20 to 50, and new at a wtp of 200 to 1,000." in str(table)
    assert "the best decision is new." in str(tn.value_of_information(None, 200 * effects - costs))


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
        ({"effects": np.ones((500, 2)), "costs": np.ones((500, 2))}, "the same table"),
        ({"horizon": 10}, "needs a population"),
        ({"population": 9, "discount": 0.03}, "needs a horizon"),
        ({"population": 9, "horizon": 5, "discount": 3.5}, "0.035 means"),
        ({"population": 9, "study_cost": (1, 1)}, "needs a study"),
        ({"population": 9, "study_cost": 1, "study": print, "sizes": [10]}, "must be a pair"),
        ({"study": lambda *_: np.ones(3), "sizes": [10]}, "each of the 500 draws"),
    ],
)
def test_bad_input(psa, change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tn.value_of_information(psa[0], **{"effects": psa[1], "costs": psa[2], "wtp": 1} | change)


ARMS = ["Usual care", "Drug", "Surgery"]
EFFECTS, COSTS = np.random.default_rng(1).normal([0, 1, 2], size=(2, 200, 3))
EVPI = (EFFECTS - COSTS).max(1).mean() - (EFFECTS - COSTS).mean(0).max()


def evpi_of(effect_names, cost_names, order):
    effects = pd.DataFrame(EFFECTS, columns=effect_names)
    costs = pd.DataFrame(COSTS[:, order], columns=cost_names)
    return tn.value_of_information(effects=effects, costs=costs, wtp=1)


@pytest.mark.parametrize(
    ("effect_names", "cost_names"),
    [
        (ARMS, ["Usual.care", "Surgery", "Drug"]),
        (ARMS, ["USUAL_CARE cost", "Cost (surgery)", "cost.drug"]),
        (["qalyUsualCare", "qalyDrug", "qalySurgery"], ["c.usual.care", "c.surgery", "c.drug"]),
        (["effects1", "effects2", "effects3"], ["costs1", "costs3", "costs2"]),
        (["e none", "e test+", "e test-"], ["c none", "c test-", "c test+"]),
        (["0 mg", "5 mg", "10 mg"], ["X0.mg", "X10.mg", "X5.mg"]),
    ],
)
def test_names_match_however_they_are_spelt(effect_names, cost_names):
    table = evpi_of(effect_names, cost_names, [0, 2, 1])
    assert (table[0].value, table.warnings) == (pytest.approx(EVPI), ())


def test_position_counts_only_where_the_names_do_not_speak_against_it():
    table = evpi_of(ARMS, ["SoC", "Surgery", "Drug"], [0, 2, 1])
    assert table[0].value == pytest.approx(EVPI)
    assert "by position: 'Usual care' with 'SoC';" in table.warnings[0]
    for effect_names, cost_names in [
        (ARMS, ["Drug", "SoC", "Surgery"]),
        (ARMS, ["UC", "Surg", "Drg"]),
        (["arm0", "arm1", "arm2"], ["arm1", "arm2", "arm3"]),
    ]:
        with pytest.raises(ValueError, match="cannot tell which costs belong"):
            evpi_of(effect_names, cost_names, [0, 1, 2])


def test_rows_are_matched_by_an_index_of_one_name():
    effects, costs = (pd.DataFrame(each).rename_axis("iteration") for each in (EFFECTS, COSTS))
    table = tn.value_of_information(effects=effects, costs=costs[::-1], wtp=1)
    assert (table[0].value, table.warnings) == (pytest.approx(EVPI), ())
    with pytest.raises(ValueError, match="the iteration 0 is in one table but not in another"):
        tn.value_of_information(effects=effects, costs=costs.rename({0: 200}), wtp=1)


def test_only_the_evpi_needs_no_parameters():
    benefit = pd.DataFrame(EFFECTS - COSTS, columns=ARMS)
    assert tn.value_of_information(net_benefit=benefit)[0].value == pytest.approx(EVPI)
    with pytest.raises(TypeError, match="needs the draws of the parameters"):
        tn.value_of_information(net_benefit=benefit, groups=["a"])
    (warning,) = tn.value_of_information(benefit[["Drug"]], benefit, groups=[]).warnings
    assert "also among the decisions" in warning


def test_parameters_of_another_run_are_told_from_ones_that_do_not_matter():
    p, other = np.random.default_rng(0).normal(size=(2, 300, 3))
    benefit = np.column_stack([np.zeros(300), p[:, 0] * p[:, 1]])
    for parameters, remedy in [(p, "use more draws"), (other, "rows may not correspond")]:
        assert (
            remedy in tn.value_of_information(parameters, benefit, groups=[2], seed=0).warnings[-1]
        )


def test_the_net_benefit_of_a_study_and_its_best_size():
    # A gain is N(0.5, 1), and a study measures it with the variance 4 / n.
    gain = np.random.default_rng(0).normal(0.5, 1, 1000)
    effects, costs = np.column_stack([0 * gain, gain]), np.zeros((1000, 2))
    table = tn.value_of_information(
        gain, effects=effects, costs=costs, wtp=[1, 0.1], seed=0, sizes=[1, 16, 256],
        study=lambda gain, n, rng: rng.normal(gain, 2 / n**0.5),
        population=400, horizon=3, discount=0.25, study_cost=lambda n: 50 + n,
    )  # fmt: skip
    people = 400 + 320 + 256
    assert table.population == pytest.approx(people)
    studies = table.to_frame().query("measure == 'EVSI' and wtp == 1").astype({"size": int})
    n = studies["size"]
    spread = (n / (n + 4)) ** 0.5  # of the posterior mean
    true = people * (spread * norm.pdf(0.5 / spread) - 0.5 * norm.sf(0.5 / spread)) - 50 - n
    assert ((studies.enbs - true).abs() < 3 * studies.enbs_stderr).all()
    np.testing.assert_allclose(studies.enbs_upper, people * studies.upper - 50 - n)
    assert (table.best_size(1), table.best_size(0.1)) == (16, 0)
    assert "The best of these sizes at a wtp of 1 is 16." in str(table)
    assert "No study of these sizes is worth its cost at a wtp of 0.1." in table._repr_html_()
    with pytest.raises(ValueError, match="choose a wtp"):
        table.best_size()
