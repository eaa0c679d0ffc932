"""A newcomer's ordinary mistakes get their cause and remedy, and never a silent wrong answer."""

import json
import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from toys import Linear

import torchnest as tn
from torchnest.cli import main
from torchnest.simulators import from_function, numpy_rng

pytestmark = pytest.mark.filterwarnings("error::torchnest.DataWarning")


def estimator(head=None, method="standard"):
    return tn.NestedEstimator({"h": head or tn.Mean()}, method=method, seed=0)


def simulator(**methods):
    return SimpleNamespace(**{"outer": Linear().outer, "inner": Linear().inner} | methods)


def shocks(x, m, generator):
    return numpy_rng(generator).normal(size=(len(x), m))


@pytest.mark.parametrize(
    ("model", "remedy"),
    [
        (simulator(outer=lambda n, g: g.normal(size=(n, 2))), "numpy_rng(generator)"),
        (simulator(inner=lambda x, m, g: np.random.default_rng(g)), "numpy_rng(generator)"),
        (simulator(inner=lambda x, m, g: shocks(x, m, g) + x[:, :1]), "x.numpy()"),
        (simulator(inner=lambda x, m, g: x.copy()), "x.numpy()"),
        (simulator(inner=lambda x, m, g: x["r"]), "no column names"),
        (from_function(lambda s, rng: rng.normal(), lambda rng: 1), "default_rng(seed)"),
        (from_function(lambda s, seed: s["rate"], lambda rng: 1), "scenario[0]"),
        (from_function(lambda s, seed: 0, lambda rng: {"rate": 1}), "list its values"),
        (Linear, "pass Linear()"),
        (lambda scenario, seed: 0, "from_function"),
    ],
)
@pytest.mark.filterwarnings("ignore:Using a non-tuple sequence")
@pytest.mark.parametrize("budget", [40, 200])  # too small for a probe, and not
def test_a_mistaken_argument_gets_its_remedy(model, remedy, budget):
    with pytest.raises(Exception, match=re.escape(remedy)):
        estimator().run(model, budget, inner=2)


def test_a_simulator_that_has_worked_is_not_told_of_its_arguments():
    with pytest.raises(RuntimeError, match="mend it, or pass") as caught:
        estimator().run(Linear(fail_after=100), 400)
    assert "x.numpy()" not in str(caught.value)


@pytest.mark.parametrize("on_failure", ["raise", "skip"])
@pytest.mark.parametrize("convert", [np.asarray, torch.as_tensor])
def test_a_column_that_broadcasts_only_by_accident_is_never_skipped(convert, on_failure):
    model = simulator(inner=lambda x, m, g: convert(x.numpy()[:, 0]) + convert(shocks(x, m, g)))
    with pytest.raises((ValueError, RuntimeError), match=re.escape("x[:, [0]]")):
        estimator().run(model, 2000, inner=2, on_failure=on_failure)


def test_the_two_functions_are_checked_at_once():
    with pytest.raises(TypeError, match="before outer"):
        from_function(lambda rng: 0, lambda scenario, seed: 0)
    with pytest.raises(TypeError, match=re.escape("outer(rng)")):
        from_function(lambda scenario, seed: 0, lambda: 0)


@pytest.mark.parametrize("layer", [lambda x, w: x @ w[0], torch.nn.functional.linear])
def test_a_simulator_in_float32_gets_its_own_scenarios_back(layer):
    def model(outer_dtype, convert):
        def inner(x, m, generator):
            noise = torch.randn(len(x), m, generator=generator)
            return layer(convert(x), torch.tensor([[1.0, 2.0]])).view(-1, 1) + noise

        return simulator(
            outer=lambda n, g: torch.randn(n, 2, generator=g, dtype=outer_dtype), inner=inner
        )

    as_written = estimator().run(model(torch.float32, lambda x: x), 400)
    assert as_written == estimator().run(model(torch.float32, torch.Tensor.float), 400)
    with pytest.raises(RuntimeError, match=r"[Dd]ouble"):  # rounding would change the scenarios
        estimator().run(model(torch.float64, lambda x: x), 400)


def test_inner_draws_that_all_scenarios_share_are_warned_of():
    shared = simulator(inner=lambda x, m, g: (x.numpy()[:, :1] + shocks([0], m, g)).clip(0))
    with pytest.raises(tn.DataWarning, match="share their inner draws"):
        estimator().run(shared, 2000, inner=2)


def test_a_tolerance_in_per_cent_is_refused():
    with pytest.raises(ValueError, match=re.escape("did you mean 0.02?")):
        estimator().run(Linear(), 2000, tolerance=2)


def test_a_cvar_of_the_wrong_tail_is_remarked_on():
    def printed(level):
        return str(estimator(tn.CVaR(level)).fit(range(400), range(400)).estimate())

    assert "for the worst 5%, give the level 0.95" in printed(0.05)
    assert "worst" not in printed(0.95)


@pytest.fixture
def accounts():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"rate": rng.normal(size=300), "fees": rng.uniform(1e3, 2e3, 300)})
    frame["claims"] = 1e4 * rng.lognormal(0.3 * frame.rate)
    frame["loss"] = frame.claims - frame.fees
    return frame.round(2)


@pytest.mark.parametrize(("left_in", "named"), [(["claims", "fees"], "claims"), (["loss"], "loss")])
def test_a_result_among_the_inputs_is_warned_of(accounts, left_in, named):
    estimator(method="regression").fit(accounts[["rate", "fees"]], accounts.loss)
    with pytest.raises(tn.DataWarning, match=f"chiefly of '{named}'"):
        estimator(method="regression").fit(accounts[["rate", *left_in]], accounts.loss)


@pytest.mark.parametrize(
    ("y", "other", "flags", "is_warned"),
    [
        ("loss", "loss_se", [], True),
        ("loss", "SD loss", [], True),
        ("loss_1", "loss_2", [], True),
        ("loss_1", "loss_2", ["--x", "rate,loss_2"], False),
        ("loss", "loss_ratio", [], False),
    ],
)
def test_an_input_named_like_a_result(accounts, y, other, flags, is_warned, tmp_path, capsys):
    path = tmp_path / "runs.csv"
    frame = accounts[["rate", "fees", "loss"]].set_axis(["rate", other, y], axis=1)
    frame.to_csv(path, index=False)
    flags = ["--y", y, "--head", "mean", "--method", "standard", "--profit", "--json", *flags]
    assert main(["estimate", str(path), *flags]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert any(repr(other) in each for each in printed["diagnostics"]["warnings"]) == is_warned
    assert "minus the profit" in printed["notes"][0]


def test_the_decisions_are_named_and_row_numbers_among_them_are_warned_of(accounts):
    gains = pd.DataFrame({"usual care": 0.0, "new": accounts.rate})
    table = tn.value_of_information(accounts.rate, gains, groups=[])
    assert "decisions: usual care, new" in str(table)
    with pytest.raises(tn.DataWarning, match="'sim' seems to number the draws"):
        tn.value_of_information(accounts.rate, gains.assign(sim=range(1, 301)), groups=[])
    with pytest.raises(TypeError, match=re.escape("list(groups.values())")):
        tn.value_of_information(accounts.rate, gains, groups={"all": ["rate"]})
    with pytest.raises(TypeError, match="to_frame"):
        table["rate"]


def test_a_result_lists_its_heads_and_is_no_estimator():
    result = estimator().fit([0, 1], [[1, 2], [3, 0]], counts=[2, 1]).estimate()
    assert "n = 2, m = 1.5" in str(result)
    with pytest.raises(KeyError, match=re.escape("named ['h']")):
        result["H"]
    with pytest.raises(TypeError, match="the estimator first"):
        tn.plots.distribution(result)
