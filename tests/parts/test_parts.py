"""Euler contributions, against the closed form for normal losses."""

import copy
import json
from dataclasses import astuple, replace

import numpy as np
import pytest
import torch
from scipy.stats import norm
from toys import Books, two_books

import torchnest as tn

LEVEL = 0.95
WITH_TOTAL = Books.LOADINGS @ Books.LOADINGS.sum(0)
SLOPES = WITH_TOTAL / WITH_TOTAL.sum() ** 0.5  # Cov(Z_k, Z) / sd(Z)
Q = norm.ppf(LEVEL)
TRUTH = {
    "mean": Books.MEANS,
    "var": Books.MEANS + SLOPES * Q,
    "cvar": Books.MEANS + SLOPES * norm.pdf(Q) / (1 - LEVEL),
    "excess": SLOPES * (norm.pdf(Q) - Q * (1 - LEVEL)),
}
HEADS = {
    "mean": tn.Mean(),
    "var": tn.VaR(LEVEL),
    "cvar": tn.CVaR(LEVEL),
    "excess": tn.ExpectedExcess(TRUTH["var"].sum()),
}


def draw(n, m, seed=0, noise=1.0):
    generator = torch.Generator().manual_seed(seed)
    x = Books().outer(n, generator)
    return x, Books(noise).inner(x, m, generator)


def estimator(method="auto", heads=HEADS):
    return tn.NestedEstimator(heads, method=method, seed=0)


def errors(result):
    """In standard errors, ``(heads, parts)``."""
    parts = [[(e.value, e.stderr) for e in result[name].parts.values()] for name in TRUTH]
    values, stderrs = np.moveaxis(parts, -1, 0)
    return (values - list(TRUTH.values())) / stderrs


def assert_adds_up(result):
    for total in result.values():
        assert sum(part.value for part in total.parts.values()) == pytest.approx(total.value)
        assert all(np.isfinite([e.stderr, *e.interval]).all() for e in total.parts.values())


def test_no_part_is_fitted_to_the_noise_of_another(normal):
    x = normal(2000, 60)
    halves = x.unflatten(1, (2, 30)).sum(2) / 30**0.5
    y = {"loud": halves[:, :1] + 6 * normal(2000, 4), "exact": halves[:, 1]}
    part = estimator().fit(x, y).estimate()["cvar"].parts["exact"]
    assert abs(part.value - norm.pdf(Q) / (1 - LEVEL) / 2**0.5) < 3 * part.stderr < 0.8


def test_the_error_bars_hold_and_the_hedge_is_negative():
    results = [estimator(tn.Auto(trials=1)).fit(*draw(1000, 2, k)).estimate() for k in range(20)]
    found = np.stack(list(map(errors, results)))
    assert np.abs(found.mean(0)).max() < 4 / len(found) ** 0.5
    squares = (found**2).mean((1, 2))
    assert abs(squares.mean() - 1) < 3 * squares.std() / len(found) ** 0.5
    hedges = [result["cvar"].parts["hedge"] for result in results]
    assert all(hedge.value < 0 for hedge in hedges)
    # The truth is four standard errors below 0, so one interval in 40 reaches 0.
    assert sum(hedge.interval[1] >= 0 for hedge in hedges) <= 2


def test_each_method_gives_the_total_that_it_would_without_parts(method):
    x, y = draw(400, 8, noise=0.5)
    result = estimator(method).fit(x, y).estimate()
    whole = estimator(method).fit(x, sum(y.values())).estimate()
    assert [astuple(e)[:3] for e in result.values()] == list(map(astuple, whole.values()))
    assert not whole["var"].parts
    assert_adds_up(result)
    assert np.abs(errors(result)).max() < 4


def test_new_scenarios_narrow_the_intervals_and_weights_count():
    x, y = draw(2000, 4)
    fitted = estimator(tn.Auto(trials=1)).fit(x, y)
    shifted = np.random.default_rng(1).normal([0.3, 0.9], 1, (10_000, 2))
    result = fitted.estimate(shifted, weights=np.exp(-shifted @ [0.3, 0.9]))
    assert_adds_up(result)
    assert np.abs(errors(result)).max() < 3.5
    hedges = [each["cvar"].parts["hedge"] for each in (result, fitted.estimate())]
    assert hedges[0].stderr < 0.6 * hedges[1].stderr


def test_a_part_that_cancels_in_the_total_is_still_seen(normal):
    x = normal(2000, 2)
    swap = 3 * x[:, 1:].square() + normal(2000, 2)
    y = {"book": x[:, :1] + normal(2000, 2) + swap, "swap": -swap}
    part = estimator().fit(x, y).estimate()["cvar"].parts["swap"]
    assert abs(part.value + 3) < 3.5 * part.stderr < 2


@pytest.mark.parametrize("inputs", [3, 30])
def test_interactions_that_cancel_count_in_other_scenarios(inputs, normal):
    x = normal(1000, inputs)
    product = x[:, :1] * x[:, 1:2]
    y = {"a": x[:, 2:3] + product + normal(1000, 4), "b": normal(1000, 4) - product}
    fitted = estimator(heads={"mean": tn.Mean()}).fit(x, y)
    stressed = normal(2000, inputs) / 2
    stressed[:, :2] += 1
    part = fitted.estimate(stressed)["mean"].parts["a"]
    assert abs(part.value - 1) < 3.5 * part.stderr < 0.5


def test_nearby_rows_correct_what_no_product_fits(normal):
    x = normal(2000, 2)
    corner = 3.0 * ((x[:, :1] - 1).square() + (x[:, 1:] - 1).square() < 0.25)
    y = {"a": corner + 0.3 * normal(2000, 2), "b": x[:, :1] - corner + 0.3 * normal(2000, 2)}
    result = estimator(heads={"mean": tn.Mean()}).fit(x, y).estimate(1 + 0.1 * normal(500, 2))
    part = result["mean"].parts["a"]
    assert abs(part.value - 3) < min(0.5, 2 * part.stderr)


def test_a_small_part_keeps_a_small_error_beside_a_large_one(normal):
    x = normal(500)
    y = {"large": 1e6 * (x + normal(500)), "small": x + normal(500), "fee": 5 + 0 * x}
    parts = estimator().fit(x, y).estimate()["var"].parts
    assert abs(parts["small"].value - Q) < 3.5 * parts["small"].stderr < 2
    assert parts["fee"].stderr < 0.01


@pytest.mark.filterwarnings("ignore::torchnest.DataWarning")
def test_tied_scenarios_share_alike():
    rows = torch.arange(500.0)
    result = estimator("standard").fit(rows, {"a": rows < 60, "b": rows >= 440}).estimate()
    for name in ("var", "cvar"):
        assert result[name].parts["a"].value == pytest.approx(0.5)


def test_a_focused_run_resumes_and_is_saved_whole(tmp_path):
    made = estimator()
    result = made.run(Books(), 3000, checkpoint=tmp_path / "run")
    assert result.focused
    assert_adds_up(result)
    assert np.abs(errors(result)).max() < 3.5
    again = Books()
    assert estimator().run(again, 3000, checkpoint=tmp_path / "run") == result
    assert again.drawn < 1000
    made.save(tmp_path / "fit.pt")
    assert tn.NestedEstimator.load(tmp_path / "fit.pt").estimate() == made.estimate()
    assert np.abs(errors(estimator().fit(made.samples).estimate())).max() < 3.5


def test_a_function_on_a_table_with_a_scenario_that_fails():
    simulator = tn.simulators.from_function(two_books, np.arange(-1.0, 20))
    with pytest.warns(tn.DataWarning):
        result = estimator(heads={"mean": tn.Mean()}).run(simulator, 600, on_failure="skip")
    for name, true in {"claims": 9, "premium": -4.5}.items():  # the fit reaches the failed row
        part = result["mean"].parts[name]
        assert part.value == pytest.approx(true, abs=3.5 * part.stderr + 1e-6)


@pytest.mark.filterwarnings("ignore::torchnest.DataWarning")
@pytest.mark.parametrize("n", [5, 60])
def test_awkward_samples_add_up(n, method, normal):
    x = normal(n, 2).round()
    y = {"a": x[:, :1] + normal(n, 4), "fee": torch.full((n,), 2.0), "none": torch.zeros(n, 4)}
    counts = torch.arange(n) % 4 + 1
    result = estimator(method).fit(x, y, counts=counts, controls=normal(n, 4, 1)).estimate()
    assert_adds_up(result)
    for name, value in {"fee": 2, "none": 0}.items():
        assert result["var"].parts[name].value == pytest.approx(value, abs=1e-6)


def test_one_part_is_the_whole(data):
    result = estimator().fit(data[0], {"all": data[1]}).estimate()
    for total in result.values():
        assert total.parts["all"].value == pytest.approx(total.value)
        assert total.parts["all"].stderr == pytest.approx(total.stderr, rel=0.35)


def test_what_a_result_shows():
    made = estimator("regression", {"var": tn.VaR(0.9), "p": tn.Exceedance(3)}).fit(*draw(300, 2))
    result = made.estimate()
    hedge = result["var"].parts["hedge"]
    assert not result["p"].parts
    assert "\n  hedge " in repr(result)
    assert "Only the mean, VaR, CVaR and excess" in repr(result)
    assert result.to_frame(parts=True).loc[("var", "hedge"), "value"] == hedge.value
    stored = json.loads(json.dumps(result.to_dict()))
    assert stored["estimates"]["var"]["parts"]["hedge"]["stderr"] == hedge.stderr
    assert copy.deepcopy(result) == result


def test_bad_parts_are_refused():
    x, y = draw(50, 4)
    for parts, message in [
        ({}, "names of parts"),
        (y | {"life": y["life"][:, :3]}, r"'life'.*\(50, 3\)"),
        (y | {"life": y["life"][:40]}, "40"),
        (y | {"motor": y["motor"] * np.nan}, "'motor'"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            estimator("standard").fit(x, parts)
    samples = estimator("standard", {"mean": tn.Mean()}).fit(x, y).samples
    with pytest.raises(ValueError, match="do not add up"):
        estimator().fit(replace(samples, y=2 * samples.y))

    def changing(scenario, seed):
        return {"gain" if scenario[0] < 0 else "loss": 1.0}

    with pytest.raises(ValueError, match="same parts"):
        estimator().run(tn.simulators.from_function(changing, lambda rng: rng.normal()), 100)


def test_a_small_part_does_not_take_the_outer_error_of_a_large_one():
    class Uneven:
        def outer(self, n, generator):
            return torch.randn(n, 2, generator=generator)

        def inner(self, x, m, generator):
            noise = 0.01 * torch.randn(2, len(x), m, generator=generator)
            return {"large": x[:, :1] + noise[0], "small": 0.01 * x[:, 1:] + noise[1]}

    method = tn.Auto(trials=1, learn_controls=False, focus=False)
    result = estimator(method, {"cvar": HEADS["cvar"]}).run(Uneven(), 600, inner=2)
    assert_adds_up(result)
    small = result["cvar"].parts["small"]
    assert abs(small.value) < 3 * small.stderr < 0.01
