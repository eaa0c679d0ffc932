"""A fixed table of scenarios with a vectorised simulator, and the names of a frame's columns."""

import json
import runpy
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from toys import Controlled, Linear, Mirrored, claims

import torchnest as tn
from torchnest.cli import main
from torchnest.simulators import from_function, numpy_rng

EXAMPLES = Path(__file__).parents[2] / "examples"
QUICK = tn.Auto(trials=1, rank=8)
TABLE = np.random.default_rng(1).normal(size=(300, 2))
HEADS = {"mean": tn.Mean(), "cvar": tn.CVaR(0.9)}


def run(simulator, budget=1500, method=QUICK, **options):
    estimator = tn.NestedEstimator(HEADS, method=method, seed=0)
    return estimator.run(simulator, budget, **options), estimator


@pytest.mark.parametrize(
    ("simulator", "options"),
    [
        (SimpleNamespace(inner=Linear().inner), {}),
        (Controlled(), {}),
        (Mirrored(), {"antithetic": True}),
    ],
)
def test_the_heads_refer_to_the_table_and_the_controls_are_kept(simulator, options):
    result, estimator = run(simulator, scenarios=TABLE, **options)
    again = tn.NestedEstimator(HEADS, method=QUICK, seed=0).fit(estimator.samples).estimate(TABLE)
    for name, head in HEADS.items():
        exact = head(torch.tensor(TABLE.sum(1))).item()
        # Without a control, the mean alone would have an error of 1 / √1500 = 0.026.
        assert abs(result[name].value - exact) < 4 * result[name].stderr < 0.04
        assert again[name].value == pytest.approx(exact, abs=0.04)
    assert estimator.samples.antithetic == bool(options)
    assert (estimator.samples.controls is not None) == isinstance(simulator, Controlled)


def test_noise_that_a_call_shares_counts_in_the_error_though_scenarios_repeat():
    def inner(x, m):
        return x[:, :1] + 0.1 * torch.randn(len(x), m) + torch.randn(m)

    result = run(SimpleNamespace(inner=inner), 800, scenarios=TABLE[:20], inner=2, block=40)[0]
    # About 20 calls share two draws each, and the rows of the table all come in the first.
    assert 0.5 < result["mean"].stderr * 40**0.5 < 2
    assert result["mean"].value == pytest.approx(TABLE[:20, 0].mean(), abs=0.5)


def call(x, shocks):
    return ((0.2 * x[:, :1] + 0.5 * shocks).exp() - 1).relu()


def test_one_set_of_paths_for_all_rows_gives_the_value_of_the_table():
    simulator = SimpleNamespace(inner=lambda x, m: call(x, torch.randn(m)))
    with pytest.warns(UserWarning, match="share their inner draws"):
        result, estimator = run(simulator, 3000, scenarios=TABLE)
    # Surprises were simulated again, so the fit lacks some of the rows that were drawn.
    assert (estimator.samples.focused.likelihood_ratios == 0).any()
    exact = call(torch.tensor(TABLE), torch.special.ndtri(torch.arange(0.5, 1000) / 1000)).mean(1)
    for name, head in HEADS.items():
        assert abs(result[name].value - head(exact)) < 3 * result[name].stderr < 0.2


@pytest.mark.parametrize("rows", [40, 300])
def test_shared_noise_is_found_and_counted_where_no_fit_can_follow_the_loss(rows):
    def rough(x):
        return 5 * (1000 * x[:, :1]).sin()

    def inner(x, m):
        return rough(x) + 0.1 * torch.randn(len(x), m) + 0.3 * torch.randn(m)

    method = tn.Auto(trials=1, rank=8, learn_controls=False)
    options = {"scenarios": TABLE[:rows], "inner": 2, "block": 120}
    result = run(SimpleNamespace(inner=inner), 1200, method, **options)[0]
    # A dozen calls share two draws each, which gives the mean an error of 0.3 / √24 = 0.06.
    assert result["mean"].stderr > 0.04
    for name, head in HEADS.items():
        exact = head(rough(torch.tensor(TABLE[:rows]))[:, 0])
        assert abs(result[name].value - exact) < 3 * result[name].stderr < 1


def test_draws_that_are_partly_shared_are_spread_over_many_calls():
    def inner(x, m):
        return x[:, :1] + 0.1 * torch.randn(len(x), m) + 0.4 * torch.randn(m)

    method = tn.Auto(trials=1, rank=8, learn_controls=False)
    result = run(SimpleNamespace(inner=inner), 1200, method, scenarios=TABLE[:40], inner=2)[0]
    for name, head in HEADS.items():  # a dozen calls would leave an error of 0.4 / √24 = 0.08
        exact = head(torch.tensor(TABLE[:40, 0]))
        assert abs(result[name].value - exact) < 3 * result[name].stderr < 0.15


def test_two_draws_of_one_law_keep_their_own_layouts_in_square_blocks():
    def inner(x, m):
        return x[:, :1] + torch.randn(m, len(x)).T + 2 * torch.randn(len(x), m)

    # The blocks have two rows or three, so in some both draws have the shape (2, 2).
    result = run(SimpleNamespace(inner=inner), 1200, scenarios=TABLE, inner=2)[0]
    assert result.diagnostics.noise_removed > 0.99


def test_a_control_that_removes_all_noise_leaves_a_small_table_a_small_error():
    result = run(Linear(), scenarios=TABLE[:40])[0]
    # What is left is the unseen tail of the shocks, which is about one deviation in 1,500 samples.
    assert abs(result["mean"].value - TABLE[:40].sum(1).mean()) < 4 * result["mean"].stderr < 0.008


@pytest.mark.parametrize("method", [tn.KRR(trials=2), "regression", "standard"], ids=str)
def test_the_other_methods_take_a_table_and_never_call_outer(method):
    simulator = SimpleNamespace(outer=pytest.fail, inner=Linear(noise=0.01).inner)
    result, estimator = run(simulator, 636, method, scenarios=TABLE[:40], inner=15)
    assert sorted(estimator.samples.x.tolist()) == sorted(TABLE[:40].tolist())
    assert result["mean"].value == pytest.approx(TABLE[:40].sum(1).mean(), abs=0.01)


def test_a_function_takes_its_table_in_either_way():
    rates = pd.DataFrame({"rate": np.arange(1.0, 9.0)})
    result, estimator = run(from_function(claims), 200, "standard", scenarios=rates)
    assert result == run(from_function(claims, rates), 200, "standard")[0]
    assert estimator.samples.names == ("rate",)


def test_a_checkpoint_resumes_on_its_own_table_alone(tmp_path):
    options = {"budget": 400, "method": "standard", "checkpoint": tmp_path, "block": 20}
    first = run(Linear(), scenarios=TABLE, **options)[0]
    with ThreadPoolExecutor(2) as pool:
        assert run(resumed := Linear(), scenarios=TABLE, executor=pool, **options)[0] == first
    assert resumed.drawn < 100
    with pytest.raises(ValueError, match="made with table="):
        run(Linear(), scenarios=TABLE[::-1], **options)


class Regimes:
    """The inputs are a rate, and the indicators of a calm and of a wild regime."""

    def inner(self, x, m):
        return x[:, [0]] + 3 * x[:, [2]] + 0.01 * torch.randn(len(x), m)


REGIMES = pd.DataFrame({"rate": TABLE[:40, 0], "regime": ["wild", "calm"] * 20})


def test_a_frame_keeps_its_names_and_categories():
    estimator = run(Regimes(), 300, scenarios=REGIMES)[1]
    assert estimator.samples.names == ("rate", "regime=calm", "regime=wild")
    new = pd.DataFrame({"regime": ["calm", "wild"], "rate": [1.0, 0.0]})
    assert estimator.predict(new).tolist() == pytest.approx([1, 3], abs=0.05)


def make_regimes(unused=1, too=2):
    return Regimes()


@pytest.mark.parametrize("name", ["Regimes", "make_regimes"])
def test_the_command_gives_a_table_to_a_simulator(name, tmp_path, capsys):
    REGIMES.to_csv(path := tmp_path / "table.csv", index=False)
    flags = "--x rate,regime --budget 236 --inner 5 --head mean --method standard --json"
    assert main(["run", f"{__file__}:{name}", "--scenarios", str(path), *flags.split()]) == 0
    mean = json.loads(capsys.readouterr().out)["estimates"]["mean"]["value"]
    assert mean == pytest.approx(REGIMES.rate.mean() + 1.5, abs=0.01)


@pytest.mark.parametrize(
    ("simulator", "scenarios", "remedy"),
    [
        (Regimes(), None, "pass a table as scenarios="),
        (from_function(claims), None, "give from_function an outer"),
        (Regimes(), "table.csv", "read the file first"),
        (Regimes(), [[1, 2], [3, np.nan]], "scenarios has NaN or infinity in row 1"),
    ],
)
def test_missing_or_bad_scenarios_get_their_remedy(simulator, scenarios, remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        run(simulator, scenarios=scenarios)


class Framed:
    def outer(self, n, generator):
        return pd.DataFrame(numpy_rng(generator).normal(size=(n, 2)), columns=["a", "b"])

    def inner(self, x, m, generator):
        return x[:, [0]] - 2 * x[:, [1]] + 0.01 * torch.randn(len(x), m, generator=generator)


def test_an_outer_that_returns_a_frame_keeps_its_names(tmp_path):
    for _ in range(2):  # the second run reads every block
        estimator = run(Framed(), 300, tn.Regression(order=1), checkpoint=tmp_path)[1]
        reordered = pd.DataFrame({"b": [3.0], "a": [0.0]})
        assert estimator.predict(reordered).item() == pytest.approx(-6, abs=0.05)


def test_columns_that_change_their_order_are_refused():
    class Shuffled(Framed):
        def outer(self, n, generator):
            return super().outer(n, generator).sample(frac=1, axis=1)

    with pytest.raises(ValueError, match="same columns, in the same order"):
        run(Shuffled(), 300, "standard")


def test_a_lifelib_model_has_paths_of_its_own_that_agree_with_black_and_scholes():
    pytest.importorskip("lifelib")
    savings = runpy.run_path(str(EXAMPLES / "lifelib_savings.py"))["Savings"](years=1)
    x = torch.tensor([[450_000, 0.1], [450_000, 0.1], [500_000, 0.2]], dtype=torch.float64)
    y, other = (savings.inner(x, 1000, torch.Generator().manual_seed(k)) for k in range(2))
    savings.projection.model.close()
    assert (abs(y.mean(1) - savings.conditional_mean(x).numpy()) < 4 * y.std(1) / 1000**0.5).all()
    assert abs(np.corrcoef([y[0], y[1], other[0]]) - np.eye(3)).max() < 0.12
