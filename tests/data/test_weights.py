"""Scenario weights, from the arguments to the errors, the plot, the file and the command."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from scipy.stats import norm

import torchnest as tn
from torchnest._runtime.seeding import Stream
from torchnest.cli import main
from torchnest.inference.draws import subsample

QUICK = tn.Auto(trials=4)


class Plain(torch.nn.Module):
    level = 0.9

    def forward(self, z):
        return tn.CVaR(self.level)(z)


class Unweighted(tn.Head):
    def forward(self, z):
        return tn.CVaR(0.9)(z)


HEADS = {"mean": tn.Mean(), "var": tn.VaR(0.9), "cvar": tn.CVaR(0.9), "p": tn.Exceedance(1)}
HEADS |= {"plain": Plain(), "unweighted": Unweighted()}


def estimator(method=QUICK, heads=HEADS):
    return tn.NestedEstimator(heads, method=method, seed=0)


def values(result):
    return {name: found.value for name, found in result.items()}


def tilted(normal, n, shift):
    """Scenarios from N(shift, 1), noisy samples of Z = X, and the weights back to N(0, 1)."""
    x = normal(n) + shift
    return x, x[:, None] + normal(n, 2), (shift**2 / 2 - shift * x).exp()


@pytest.mark.parametrize("method", [QUICK, "standard"], ids=str)
def test_whole_weights_give_the_values_of_repeated_rows(method, data):
    x, y = data
    counts = torch.arange(200) % 3 + 1
    repeated = estimator(method).fit(x.repeat_interleave(counts, 0), y.repeat_interleave(counts, 0))
    expected = repeated.estimate()
    for name, found in estimator(method).fit(x, y, weights=counts * 1e-30).estimate().items():
        slack = 0.1 * found.stderr if method is QUICK else 1e-12  # copies are shuffled otherwise
        assert found.value == pytest.approx(expected[name].value, abs=slack)


def test_every_way_to_pass_them_agrees(data, normal, tmp_path):
    weights = (0.5 * normal(200)).exp()
    weighted, plain = estimator().fit(*data, weights=weights), estimator().fit(*data)
    result = weighted.estimate()
    assert result == plain.estimate(weights=weights.numpy()[:, None])
    assert weighted.estimate(weights=torch.ones(200))["cvar"].value == pytest.approx(
        plain.estimate()["cvar"].value
    )
    assert weighted.estimate(data[0]) == plain.estimate(data[0])
    assert {name: value.item() for name, value in weighted().items()} == values(result)
    assert result["mean"].value == pytest.approx(np.average(data[1].mean(1), weights=weights))
    for name in ("plain", "unweighted"):
        assert result[name].value == pytest.approx(result["cvar"].value, rel=2e-3)
        assert result[name].stderr == pytest.approx(result["cvar"].stderr, rel=0.02)
    weighted.save(tmp_path / "fit.pt")
    own = {name: HEADS[name] for name in ("plain", "unweighted")}
    assert tn.NestedEstimator.load(tmp_path / "fit.pt", heads=own).estimate() == result


def test_copied_rows_add_up_their_weights(data):
    x, y = data
    weights = torch.rand(400, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    heads = {"var": tn.VaR(0.9)}
    copied = estimator(heads=heads).fit(x.repeat(2, 1), y.repeat(2, 1), weights=weights)
    summed = estimator(heads=heads).fit(x, y, weights=weights[:200] + weights[200:])
    assert copied()["var"].item() == pytest.approx(summed()["var"].item(), abs=0.01)


def test_importance_sampling_finds_the_tail_with_an_honest_error(normal):
    heads = {"var": tn.VaR(0.99), "mean": tn.Mean()}

    def experiment(seed):
        x, y, weights = tilted(normal, 500, 1.0)
        return estimator(heads=heads).fit(x, y + 1, weights=weights).estimate()

    truth = {"var": 1 + norm.ppf(0.99), "mean": 1}
    for name, found in tn.replicate(experiment, truth, 16).items():
        assert abs(found.bias) < 3 * found.bias_stderr
        stderr = np.mean([each.stderr for each in found.estimates]) / truth[name]
        assert abs(stderr - found.rrmse) < 3 * found.rrmse_stderr


def test_many_weighted_scenarios_have_the_closed_form_error(normal):
    x, _, weights = tilted(normal, 30_000, 0.5)
    fitted = estimator(heads={"mean": tn.Mean()}).fit(x[:300], x[:300])
    found = fitted.estimate(x, weights=weights)["mean"]
    shares = weights / weights.sum()
    assert found.value == pytest.approx((shares @ x).item(), abs=1e-4)
    assert found.stderr == pytest.approx(
        (shares * (x - shares @ x)).norm().item(), rel=3 / 320**0.5
    )


def test_a_subsample_stands_for_all_the_weights(normal):
    x, _, weights = tilted(normal, 50_000, 2.0)
    weights[::2] = 0
    rows, kept = subsample(50_000, weights, 4000, Stream(0, "test", x.device))
    assert len(rows) == 4000
    for head in (tn.Mean(), tn.VaR(0.999)):
        assert abs(head(x[rows], kept) - head(x, weights)) < 0.06


def test_gradients_reach_the_weights(data, normal):
    fitted, x = estimator(heads={"cvar": tn.CVaR(0.5)}).fit(*data), normal(8, 3)
    weights = normal(8).exp().requires_grad_()
    assert torch.autograd.gradcheck(lambda w: fitted(x, weights=w)["cvar"], weights)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -1, 1], "weight 1 .* is -1"),
        ([1, 1, float("nan")], "weight 2 .* is nan"),
        ([float("inf"), 1, 1], "weight 0 .* is inf"),
        ([0, 0, 0], "all zero"),
        ([1, 1], r"shape \(3,\)"),
    ],
)
def test_bad_weights(weights, message):
    fitted = estimator("standard").fit([0, 1, 2], [0, 1, 2])
    for call in (
        fitted.estimate,
        fitted,
        lambda **given: fitted.fit([0, 1, 2], [5, 5, 5], **given),
    ):
        with pytest.raises(ValueError, match=message):
            call(weights=weights)
    assert fitted.estimate()["mean"].value == 1


def test_few_effective_scenarios(normal):
    x, _, weights = tilted(normal, 400, 1.0)
    heads = {"high": tn.VaR(0.99), "low": tn.VaR(0.02), "p": tn.Exceedance(2.5)}
    fitted = estimator("standard", heads).fit(x, x)
    (warning,) = fitted.estimate(weights=weights).diagnostics.warnings
    assert warning.startswith("low: too few effective scenarios in the tail")
    with pytest.warns(tn.DataWarning, match="the weights leave too few effective scenarios"):
        fitted.estimate(weights=weights**6)


def test_the_plot_shows_the_weighted_distribution(normal):
    x, y, weights = tilted(normal, 2000, 1.0)
    fitted = estimator(heads={"mean": tn.Mean()}).fit(x, y, weights=weights)

    def centre(**keywords):
        ax = tn.plots.distribution(fitted, ax=Figure().subplots(), **keywords)
        corners = ax.patches[-2].get_xy()  # the outline of E[Y | X], before the interval's band
        return np.average(corners[:, 0], weights=corners[:, 1])

    assert centre() == pytest.approx(0, abs=0.15)
    assert centre(x=x) == pytest.approx(1, abs=0.15)


def test_the_command(normal, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    x, y, weights = tilted(normal, 200, 1.0)
    ids = torch.arange(200).repeat(2)
    frame = pd.DataFrame({"id": ids, "x": x[ids], "weight": weights[ids], "y": y.T.flatten()})
    frame.to_csv("runs.csv", index=False)
    frame.head(100).to_csv("at.csv", index=False)
    frame.assign(weight=-frame.weight).to_csv("negative.csv", index=False)
    frame.assign(weight=range(400)).to_csv("uneven.csv", index=False)

    def run(flags):
        status = main(f"estimate {flags} --y y --id id --head var:0.9 --seed 0 --json".split())
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out)

    fitted = estimator("auto", {"var:0.9": tn.VaR(0.9)}).fit(x, y, weights=weights)
    for flags, expected in [
        ("runs.csv", fitted.estimate()),
        ("runs.csv --at at.csv --plot at.png", fitted.estimate(x[:100], weights=weights[:100])),
    ]:
        found = run(f"{flags} --weight weight")
        assert found["inputs"] == ["x"]
        assert found["estimates"]["var:0.9"]["value"] == pytest.approx(expected["var:0.9"].value)
    assert "'weight' was taken as an input" in run("runs.csv")["diagnostics"]["warnings"][0]
    assert "cannot be negative" in run("negative.csv --weight weight")
    assert "give it one weight" in run("uneven.csv --weight weight")
    assert "no file has the column 'wait'" in run("runs.csv --weight wait")
