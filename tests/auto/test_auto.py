"""The default method's accuracy, intervals, invariances and warnings."""

import math
import warnings
from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm
from studies import problems
from toys import Controlled, Linear, error_ratio

import torchnest as tn
from torchnest.plans.pilot import later_inner
from torchnest.samples import Averages, as_samples

HEADS = {"square": tn.Quadratic(), "var": tn.VaR(0.9), "cvar": tn.CVaR(0.9), "top": tn.VaR(0.91)}
TRUTH = {"square": 2, "var": 2**0.5 * norm.ppf(0.9), "cvar": 2**0.5 * norm.pdf(norm.ppf(0.9)) / 0.1}


def estimate(x, y, heads=HEADS, **keywords):
    return tn.NestedEstimator(heads, seed=0).fit(x, y, **keywords).estimate()


def sample(seed, n=120):
    normal = torch.randn(n, 6, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    x = normal[:, :3]
    return x, (x[:, 0] + x[:, 1] * x[:, 2])[:, None] + normal[:, 3:]


@pytest.mark.parametrize("name", problems.TOYS)
def test_awkward_problems_are_within_four_standard_errors(name):
    simulator, heads, truth = problems.toy(name, 2**20)
    inner = problems.TOYS[name].inner
    # A learnt control would take most of the noise away, so it is tried only where that is awkward.
    method = tn.Auto(learn_controls=name in ("binary", "heavy tails", "curved, exponential noise"))
    estimator = tn.NestedEstimator(heads, method=method, seed=0)
    result = estimator.run(simulator, 5000, inner=inner, block=200)
    for key, found in result.items():
        assert abs(found.value - truth[key]) < 4 * found.stderr
    assert result["var"].stderr < (0.5 if "noise" in name else 0.1) * truth["var"]


def test_the_intervals_of_many_fits_cover():
    def experiment(seed):
        generator = torch.Generator().manual_seed(seed)
        x = torch.as_tensor(simulator.outer(400, generator))
        estimator = tn.NestedEstimator({k: HEADS[k] for k in TRUTH}, method=method, seed=seed)
        return estimator.fit(x, simulator.inner(x, 3, generator)).estimate()

    simulator, method = Linear(3.0), tn.Auto(trials=1)
    coverages = [each.coverage for each in tn.replicate(experiment, TRUTH, 150).values()]
    assert min(coverages) > 0.9
    assert 0.925 < sum(coverages) / len(coverages) < 0.99


def test_intervals_cover_and_are_not_wasteful():
    def experiment(seed):
        method = tn.Auto(trials=1, learn_controls=False)  # which would leave no noise to test
        estimator = tn.NestedEstimator({k: HEADS[k] for k in TRUTH}, method=method, seed=seed)
        return estimator.run(Linear(3.0), 1500, inner=3, block=500)

    runs = 20
    for name, accuracy in tn.replicate(experiment, TRUTH, runs).items():
        assert error_ratio(accuracy, TRUTH[name]) < 1.3
        assert abs(accuracy.bias) < 3.5 * accuracy.bias_stderr
        stderr = sum(e.stderr for e in accuracy.estimates) / runs / TRUTH[name]
        assert abs(math.log(stderr / accuracy.rrmse)) < 3.5 / (2 * runs) ** 0.5


@pytest.mark.parametrize("n", [30, 100, 140, 400])
@pytest.mark.parametrize("d", [2, 20])
def test_noise_is_not_interpolated(n, d, normal):
    x = normal(n, d)
    y = x[:, 0] + 2 * normal(n)
    estimator = tn.NestedEstimator(HEADS, seed=0).fit(x, y)
    assert estimator.estimate().diagnostics.loo_r2 < 0.6
    assert (estimator.predict(x) - x[:, 0]).square().mean() < 2


def test_one_product_is_found_among_many_inputs(normal):
    x = normal(2000, 60)
    f = x[:, 3] * x[:, 57]
    estimator = tn.NestedEstimator(HEADS, seed=0).fit(x, f + normal(2000))
    assert (estimator.predict(x) - f).square().mean() < 0.1 * f.var()


def test_shrinkage_is_undone_in_many_dimensions(normal):
    x = normal(1200, 150)
    f = x @ normal(150) / 150**0.5
    estimator = tn.NestedEstimator(HEADS, seed=0).fit(x, f + 2 * normal(1200))
    found, true = estimator.estimate()["square"], f.square().mean()
    assert abs(found.value - true) < 2.5 * found.stderr
    assert estimator.predict(x).square().mean() < 0.8 * found.value


def test_a_rough_function_falls_back_on_the_averages(normal):
    x, f = normal(400, 2), normal(400).exp()
    result = estimate(x, f[:, None] + 1e-3 * normal(400, 2))
    for name, head in HEADS.items():
        assert result[name].value == pytest.approx(head(f).item(), rel=2e-3)


@settings(max_examples=2)
@given(st.integers(0, 10**6))
def test_invariances(seed):
    x, y = sample(seed)
    base, flipped = estimate(x, y), torch.arange(len(x)).flip(0)
    assert base["var"].value <= base["top"].value
    assert base["var"].value <= base["cvar"].value
    constant = torch.cat([torch.full_like(x[:, :1], 0.1), x], 1)
    units = x.new_tensor([1e8, 1e-20, 1])
    for changed in [
        (x + 1e8, y),
        (x * units, y),
        (constant, y),
        (x[flipped], y[flipped]),
        (x.float(), y.float()),
    ]:
        for name, found in estimate(*changed).items():
            assert abs(found.value - base[name].value) < 0.02 * base[name].stderr
    for shift, scale in [(1e8, 1), (0, 1e-20), (-5e9, 1e9)]:
        moved = (estimate(x, shift + scale * y)["var"].value - shift) / scale
        assert abs(moved - base["var"].value) < 0.02 * base["var"].stderr


def test_repeated_rows_and_inference_mode(data):
    base = estimate(*data)
    repeated = estimate(data[0].repeat(3, 1), data[1].repeat(3, 1))
    assert repeated.n == 600
    assert abs(repeated["cvar"].value - base["cvar"].value) < 0.1 * base["cvar"].stderr
    rows = torch.cat([torch.arange(200), data[1].mean(1).argmax().repeat(100)])
    assert estimate(data[0][rows], data[1][rows])["var"].value > base["cvar"].value
    with torch.inference_mode():
        assert estimate(data[0].clone(), data[1].clone()) == base


def test_equal_rows_of_a_discrete_y_are_replicates(normal):
    x = (normal(3000) * 8).round().clamp(-15, 15)
    y = (normal(3000) < x / 8 - 1).double()
    estimator = tn.NestedEstimator(HEADS, seed=0).fit(x, y)
    assert estimator.predict([0.0]).item() == pytest.approx(norm.cdf(-1), abs=0.05)


@pytest.mark.parametrize("constant", [0.0, 0.1])
def test_constant_y(constant, data):
    heads = {"var": tn.VaR(0.9), "at": tn.Exceedance(constant)}
    result = estimate(data[0], torch.full((200,), constant, dtype=torch.float64), heads)
    assert result["var"] == tn.Estimate(constant, 0, (constant, constant))
    assert result["at"].value == 1


def test_predict_does_not_depend_on_the_heads(data):
    first, second = (
        tn.NestedEstimator(h, seed=0).fit(*data) for h in (HEADS, {"p": tn.Exceedance(1)})
    )
    assert torch.equal(first.predict(data[0]), second.predict(data[0]))


@pytest.mark.parametrize("m", [1, 3])
def test_controls_remove_their_share_of_the_noise(m, normal):
    x, controls = normal(400, 2), normal(400, m, 3)
    y = 3 * x[:, :1] + controls @ x.new_tensor([4, -2, 0]) + 0.1 * normal(400, m)
    estimator = tn.NestedEstimator(HEADS, seed=0).fit(x, y, controls=controls)
    assert estimator.estimate().diagnostics.noise_variance == pytest.approx(0.01, rel=0.3)
    assert (estimator.predict(x) - 3 * x[:, 0]).abs().max() < 0.1
    with pytest.warns(tn.DataWarning, match="control 1 .* not zero"):
        estimate(x, y, controls=controls + x.new_tensor([0, 0.5, 0]))


def test_controls_and_fresh_scenarios_can_be_turned_off(monkeypatch):

    def run(**settings):
        return tn.NestedEstimator(HEADS, method=tn.Auto(**settings), seed=0).run(Controlled(), 2000)

    both = run(learn_controls=False)
    plain = run(controls=False, learn_controls=False)
    fitted = run(fresh_scenarios=False, learn_controls=False)
    assert both["var"].stderr < min(plain["var"].stderr, fitted["var"].stderr) / 3
    assert both.scenarios >= plain.scenarios > fitted.scenarios == fitted.n


def test_the_pilot_gives_a_rough_function_more_inner_samples():
    def inner(name):
        method = tn.Auto(fresh_scenarios=False, learn_controls=False)
        return tn.NestedEstimator(HEADS, method=method, seed=0).run(problems.Toy(name), 4000).m

    assert inner("too fine") > 10
    assert inner("hardly any noise") == 2
    assert inner("too fine, hardly any noise") == 1


def test_a_larger_budget_buys_more_scenarios_until_they_would_not_fit(normal):
    x = normal(2000, 3)
    rows = Averages.of(as_samples(x, x[:, :1] + normal(2000, 4)))
    inner = partial(later_inner, rows, rows.y - x[:, 0], has_rounds=True)
    assert inner(10**4) == inner(10**6) <= 5 < inner(10**8)


def test_diagnostics(normal):
    x = normal(600, 4) * torch.tensor([1e3, 1, 1e-3, 1])
    with warnings.catch_warnings(action="error", category=tn.DataWarning):
        found = estimate(x, 2e3 * x[:, 2:3] + normal(600, 4)).diagnostics
    assert found.signal_variance == pytest.approx(4, rel=0.2)
    assert found.noise_variance == pytest.approx(1, rel=0.15)
    assert found.loo_r2 == pytest.approx(4 / 4.25, abs=0.02)
    assert found.importance["2"] > 0.99
    with pytest.warns(tn.DataWarning, match="no signal"):
        estimate(x, normal(600, 4))
    with pytest.warns(tn.DataWarning, match="too few scenarios in the tail"):
        estimate(x, x[:, 1], {"far": tn.VaR(0.999)})


def test_eta_with_a_bounded_domain(normal):
    x = normal(800)
    y, heads = x.square()[:, None] + 0.01 + normal(800, 2), {"root": tn.Expectation(torch.sqrt)}
    found = estimate(x, y, heads)["root"]
    assert abs(found.value - (x.square() + 0.01).sqrt().mean()) < 3 * found.stderr
    for method, shifted in [("standard", y), ("auto", y - 50)]:
        with pytest.raises(ValueError, match="eta is not finite"):
            tn.NestedEstimator(heads, method=method, seed=0).fit(x, shifted).estimate()


def test_evppi_of_three_decisions(normal):
    x, shared = normal(3000), 20 * normal(3000, 1)
    benefit = torch.stack([x, -x, torch.full_like(x, 0.5)], 1) + normal(3000, 3) + shared
    true = 2 * norm.pdf(0.5) + 0.5 * (2 * norm.cdf(0.5) - 1) - 0.5
    found = tn.evppi(x, benefit, seed=0)
    assert abs(found.value - true) < 3 * found.stderr < 0.12
    assert tn.evppi(x, shared.expand(-1, 2), seed=0).value == 0
    with pytest.raises(ValueError, match="two decisions"):
        tn.evppi(x, x)


def test_replicate_reports_the_moments():
    values = iter([9.0, 11.0, 13.0, 11.0])

    def experiment(seed):
        value = next(values)
        return {"a": tn.Estimate(value, 1, (value - 2, value + 2))}

    accuracy = tn.replicate(experiment, {"a": 10}, 4)["a"]
    assert (accuracy.bias, accuracy.rrmse, accuracy.coverage) == pytest.approx(
        (1, 3**0.5 / 10, 0.75)
    )
    stderrs = accuracy.bias_stderr, accuracy.rrmse_stderr, accuracy.coverage_stderr
    assert stderrs == pytest.approx(((2 / 3) ** 0.5, 1 / 3**0.5 / 10, 0.25))
