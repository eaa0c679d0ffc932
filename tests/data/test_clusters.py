"""Rows that are not independent, and averages whose errors are known."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchnest as tn
from torchnest._data.clusters import clusters_of
from torchnest.cli import main

QUICK = tn.Auto(trials=4)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def fit(x, y, heads=None, method=QUICK, **keywords):
    heads = heads or {"mean": tn.Mean(), "var": tn.VaR(0.9)}
    return tn.NestedEstimator(heads, method=method, seed=0).fit(x, y, **keywords)


@pytest.fixture
def paths(rng):
    """100 paths at eight dates. All dates of a path share its noise, of deviation 2."""
    path = np.arange(100).repeat(8)
    x = rng.normal(size=(800, 2))
    return x, x[:, 0] + 2 * rng.normal(size=100)[path], path


def test_declared_clusters_count_in_both_errors(paths, rng, method):
    x, y, path = paths
    estimator = fit(x, y, method=method, clusters=[f"path {k}" for k in path])
    stderr = y.reshape(100, 8).mean(1).std(ddof=1) / 10
    assert estimator.estimate()["mean"].stderr == pytest.approx(stderr, rel=0.2)
    if method != "standard":
        new = rng.normal(size=(8000, 2))
        assert estimator.estimate(new)["mean"].stderr == pytest.approx(stderr, rel=0.25)


def test_a_prediction_leaves_out_the_whole_cluster(paths):
    x, y, path = paths
    clusters = np.minimum(path, 60) + 100 * (np.arange(800) % 11 == 0)  # of many sizes
    kept = fit(x, y, clusters=clusters).internal_fit()
    model = kept.surfaces[0].model
    features = model.features(model.x)
    kernel = features * model.prior @ features.T
    for cluster in (kept.clusters.bincount().argmax(), kept.clusters.bincount().argmin()):
        own = kept.clusters == cluster
        others = kernel[~own][:, ~own] + model.noise[~own].diag()
        dense = kernel[own][:, ~own] @ torch.linalg.solve(others, (model.y - model.y.mean())[~own])
        torch.testing.assert_close(model.loo()[own], dense + model.y.mean(), atol=1e-5, rtol=0)


def test_the_surprises_of_one_cluster_count_as_one(rng):
    x, path = rng.normal(size=(1000, 2)), np.arange(100).repeat(10)
    y = x[:, :1] + 30 * (path == 0)[:, None] + rng.normal(size=(1000, 4))
    found = fit(x, y, clusters=path).estimate(rng.normal(size=(8000, 2)))["mean"]
    assert found.stderr == pytest.approx(30 / 100, rel=0.3)


def test_contributions_count_the_clusters(paths):
    x, y, path = paths
    parts = {"shared": y, "own": x[:, 1]}
    found = fit(x, parts, {"mean": tn.Mean()}, clusters=path).estimate()["mean"].parts
    assert found["shared"].stderr == pytest.approx(y.reshape(100, 8).mean(1).std() / 10, rel=0.3)
    assert found["own"].stderr == pytest.approx(800**-0.5, rel=0.4)


def test_clusters_and_errors_are_saved(paths, tmp_path):
    x, y, path = paths
    estimator = fit(x, y, clusters=path, stderr=2)
    estimator.save(tmp_path / "fit.pt")
    assert tn.NestedEstimator.load(tmp_path / "fit.pt").estimate() == estimator.estimate()
    assert fit(estimator.samples, None).estimate().estimates == estimator.estimate().estimates


def test_rows_that_come_four_times_have_the_error_of_one_copy(rng, method):
    x = rng.normal(size=(150, 2))
    y = x[:, :1] + rng.normal(size=(150, 2))
    once, copied = (fit(x.repeat(k, 0), y.repeat(k, 0), None, method).estimate() for k in (1, 4))
    assert copied["mean"].stderr == pytest.approx(once["mean"].stderr, rel=0.25)


def test_a_resampled_parameter_that_does_not_matter_is_worth_nothing(rng):
    calibrated = rng.normal(size=(300, 2))[rng.integers(300, size=1000)]
    parameters = np.column_stack([calibrated, rng.normal(size=1000)])
    gain = 1000 * (parameters[:, 0] + parameters[:, 2] / 2)
    benefit = np.column_stack([0 * gain, gain])
    evpi, idle = tn.value_of_information(parameters, benefit, groups=[1], seed=0)
    assert idle.interval[0] == 0
    assert idle.value < 0.15 * evpi.value
    assert tn.evppi(parameters[:, 1], benefit, seed=0).interval[0] == 0
    (independent,) = tn.value_of_information(parameters, benefit, groups=[], clusters=range(1000))
    assert evpi.stderr > 1.5 * independent.stderr


def test_the_rows_of_a_saltelli_design_are_found(rng):
    a, b = rng.normal(size=(2, 200, 3))
    x = np.vstack([a, b, *(np.where(np.arange(3) == j, b, a) for j in range(3))])
    clusters = clusters_of(torch.tensor(x), None).view(5, 200)
    assert (clusters == clusters[0]).all()
    assert len(clusters.unique()) == 200


def test_two_posteriors_that_were_resampled_apart_do_not_chain_all_rows(rng):
    x = torch.tensor(rng.normal(size=(2, 200))[[0, 1], rng.integers(200, size=(1000, 2))])
    for column in (0, 1):
        clusters = clusters_of(x, None, first=[column])
        assert torch.equal(clusters.bincount()[clusters], (x[:, column] == x[:, [column]]).sum(1))


COLUMNS = {
    "rounded": lambda rng, n: rng.normal(size=n).round(2),
    "finely rounded": lambda rng, n: rng.normal(size=n).round(3),
    "rounded, then logged": lambda rng, n: np.log(rng.lognormal(3, 1, n).round(1) + 0.1),
    "three figures": lambda rng, n: np.array([float(f"{v:.3g}") for v in rng.lognormal(0, 1, n)]),
    "a grid": lambda rng, n: rng.choice(np.linspace(0, 1, 101), n),
    "a geometric grid": lambda rng, n: rng.choice(np.geomspace(0.01, 30, 60), n),
    "dates": lambda rng, n: rng.choice(rng.integers(40_000, 50_000, 100), n).astype(float),
    "weekdays, in years": lambda rng, n: (7 * rng.integers(50, size=n) + np.arange(n) % 5) / 365,
    "mostly 0": lambda rng, n: rng.normal(size=n).clip(0),
    "float32": lambda rng, n: rng.random(n, dtype=np.float32).astype(float),
}


@pytest.mark.parametrize("kind", COLUMNS)
@pytest.mark.parametrize("n", [300, 3000, 30_000])
def test_rounded_inputs_grids_and_dates_are_no_resampled_draws(kind, n, rng):
    x = np.column_stack([COLUMNS[kind](rng, n) for _ in range(5)])
    assert clusters_of(torch.tensor(x), None) is None


def test_resampled_draws_are_found_in_a_file_of_six_figures(rng):
    draws = rng.integers(500, size=1000)
    clusters = clusters_of(torch.tensor(rng.normal(size=(500, 1)).round(5)[draws]), None)
    assert len(clusters.unique()) == pytest.approx(len(set(draws)), abs=3)


@pytest.fixture
def averages(rng):
    """50 precise averages, among 450 of one path each."""
    x, stderr = rng.normal(size=(500, 2)), np.where(np.arange(500) < 50, 0.1, 10.0)
    return x, x[:, 0] + x[:, 1] ** 2 / 2 + stderr * rng.normal(size=500), stderr


@pytest.mark.filterwarnings("error::torchnest.DataWarning")
def test_precise_averages_count_for_more(averages, rng):
    x, y, stderr = averages
    estimator = fit(x, y, {"mean": tn.Mean(), "var": tn.VaR(0.95)}, stderr=stderr)
    found = estimator.estimate(rng.normal(size=(30_000, 2)))["var"]
    assert abs(found.value - 2.59) < 3 * found.stderr < 0.25
    assert estimator.estimate()["mean"].stderr < 0.1


def test_a_known_error_tells_a_rough_function_from_noise(rng):
    x = rng.normal(size=2000)
    y = x + rng.normal(size=2000)
    for stderr, deviation in ((0, 2**0.5), (1, 1)):
        found = fit(x, y, stderr=stderr).estimate()["var"]
        assert abs(found.value - deviation * stats.norm.ppf(0.9)) < 3 * found.stderr < 0.25


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"clusters": [1, 2]}, "one label for each row"),
        ({"clusters": [0, 1] * 5}, "only 2 different labels"),
        ({"clusters": [*range(9), None]}, "no label in row 9"),
        ({"clusters": [0.0, *range(8), np.nan]}, "no label in row 9"),
        ({"stderr": [1, 2]}, "one for each row"),
        ({"stderr": -1}, "none negative"),
        ({"stderr": [np.nan] * 10}, "NaN"),
        ({"stderr": 1, "controls": np.zeros(10)}, "one finished average"),
    ],
)
def test_bad_labels_and_errors_are_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        fit(range(10), range(10), **keywords)


def printed(capsys, *arguments):
    assert main([*map(str, arguments), "--seed", "0", "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_the_command_reads_clusters_and_errors(averages, tmp_path, capsys):
    x, y, stderr = averages
    path = [f"p{k // 2}" for k in range(500)]
    pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "Path": path}).to_csv(tmp_path / "x.csv", index=False)
    pd.DataFrame({"loss": y, "se": stderr}).to_csv(tmp_path / "y.csv", index=False)
    flags = ["--y", "loss", "--stderr", "se", "--cluster", "path", "--head", "var:0.9"]
    found = printed(capsys, "estimate", tmp_path / "x.csv", tmp_path / "y.csv", *flags)
    expected = fit(x, y, {"var": tn.VaR(0.9)}, "auto", stderr=stderr, clusters=path).estimate()
    assert found["inputs"] == ["a", "b"]
    assert found["estimates"]["var:0.9"]["stderr"] == pytest.approx(expected["var"].stderr)


def test_the_command_reads_the_clusters_of_draws(paths, tmp_path, capsys):
    x, y, path = paths
    pd.DataFrame({"a": x[:, 0], "chain": path}).to_csv(tmp_path / "p.csv", index=False)
    pd.DataFrame({"old": 0.0, "new": y}).to_csv(tmp_path / "b.csv", index=False)
    flags = "--net-benefit", tmp_path / "b.csv", "--cluster", "chain"
    found = printed(capsys, "evppi", tmp_path / "p.csv", *flags)
    assert [row["group"] for row in found["rows"]] == [["a"]]
    regret = np.maximum(y * -np.sign(y.mean()), 0).reshape(100, 8).mean(1)
    assert found["evpi"][0]["stderr"] == pytest.approx(stats.sem(regret))


def test_a_tail_of_many_rows_but_few_clusters_is_warned_of(rng):
    path = np.arange(100).repeat(5)
    x = rng.normal(size=100)[path] + 1e-4 * rng.normal(size=500)
    estimator = fit(x, x, {"cvar": tn.CVaR(0.96)}, method="standard", clusters=path)
    with pytest.warns(tn.DataWarning, match=r"too few effective scenarios in the tail \(about 4"):
        estimator.estimate()
