"""Inputs that could get a confident wrong answer get the right one, or a warning of the cause."""

import copy
import math
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from scipy.stats import norm
from toys import Linear, Mirrored

import torchnest as tn
from torchnest.auto import constants

QUICK = tn.Auto(trials=4)  # the fixed trials alone


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def strict():
    with warnings.catch_warnings(action="error", category=tn.DataWarning):
        yield


def fit(head, x, y, method=QUICK, **keywords):
    return tn.NestedEstimator({"h": head}, method=method, seed=0).fit(x, y, **keywords)


def assert_near(result, truth, most_stderr):
    assert abs(result["h"].value - truth) < 3 * result["h"].stderr < 3 * most_stderr


def default_chance(x):
    return norm.cdf((norm.ppf(0.02) + 0.2**0.5 * x) / 0.8**0.5)


def test_rare_defaults_are_not_understated(rng):
    def experiment(seed):
        x = rng.normal(size=2000)
        return fit(tn.VaR(0.99), x, rng.random((2000, 2)) < default_chance(x)[:, None]).estimate()

    found = tn.replicate(experiment, {"h": default_chance(norm.ppf(0.99))}, 20)["h"]
    assert abs(found.bias) < 3 * found.bias_stderr
    assert found.coverage > 0.88


def test_a_loss_that_compounds_keeps_more_of_its_tail(rng, monkeypatch):
    def error(estimator):
        return estimator()["h"].item() - math.exp(0.5**2 / 2) * norm.cdf(0.5 - 2.3263) / 0.01

    fits = []
    for x in rng.normal(size=(12, 1000, 12)):
        y = np.exp(0.5 * x.sum(1, keepdims=True) / 12**0.5) * rng.gamma(2, 0.5, (1000, 4))
        fits.append(fit(tn.CVaR(0.99), x, y, tn.Auto(trials=1)))
    errors = np.array([error(each) for each in fits])
    monkeypatch.setattr(constants, "CONVEXITY_SCALES", (1e-9, 1e-9))
    gains = errors - [error(copy.deepcopy(each)) for each in fits]
    assert abs(errors.mean()) < 3 * errors.std() / 12**0.5
    assert gains.mean() > 3 * gains.std() / 12**0.5


def test_rows_of_high_leverage_do_not_explain_their_own_residuals_away(rng):
    def products(x):
        return np.abs((x[:, ::2] * x[:, 1::2]).sum(1))

    new = rng.normal(size=(4000, 6))
    truth = tn.CVaR(0.95)(torch.tensor(products(new))).item()
    errors = []
    for x in rng.normal(size=(4, 400, 6)):
        y = products(x)[:, None] + 0.02 * rng.normal(size=(400, 2))
        found = fit(tn.CVaR(0.95), x, y).estimate(new)["h"]
        errors.append((found.value - truth) / found.stderr)
    assert min(errors) > -4


def test_the_mean_is_that_of_the_averages_less_any_controls(rng):
    x, counts = rng.normal(size=(400, 2)), rng.integers(1, 4, 400)
    y = rng.exponential(np.exp(x[:, :1]), (400, 3))
    averages = np.array([row[:m].mean() for row, m in zip(y, counts, strict=True)])
    assert fit(tn.Mean(), x, y, counts=counts)()["h"].item() == pytest.approx(averages.mean())
    controls = rng.normal(size=(400, 3))
    controlled, plain = (
        fit(tn.Mean(), x, y + 9 * controls, method, controls=controls)()["h"].item()
        for method in (QUICK, "standard")
    )
    assert controlled == pytest.approx(plain, abs=1e-3)
    assert controlled == pytest.approx(y.mean(), abs=0.02)


@pytest.mark.parametrize("driver", [0, 2])
def test_new_scenarios_borrow_the_roughness_of_like_ones(driver, rng):
    def f(x):
        return 3 * x[:, 0] + 8**0.5 * expit(4 * x[:, driver]) * np.sin(1e4 * x[:, 1])

    x, new = rng.normal(size=(1500, 3)), rng.normal(size=(20_000, 3)) * [0.5, 1, 1]
    new = new[new[:, driver] < -0.5]
    estimator = fit(tn.CVaR(0.95), x, f(x)[:, None] + 0.1 * rng.normal(size=(1500, 4)))
    assert_near(estimator.estimate(new), tn.CVaR(0.95)(torch.tensor(f(new))), 0.08)


def test_undeclared_pairs_draw_a_warning(rng, method):
    x, shocks = rng.normal(size=300), 3 * rng.normal(size=(300, 1))
    with pytest.warns(tn.DataWarning, match="vary less .* antithetic"):
        fit(tn.VaR(0.9), x, x[:, None] + shocks * [1, -1], method)


@pytest.mark.parametrize("order", [[0, 2, 1, 3], [0, 1, 2, 3]], ids=["neighbours", "halves"])
def test_declared_pairs_show_a_rough_function(order, rng, strict):
    x, f, shocks = rng.normal(size=400), rng.normal(size=400), rng.normal(size=(400, 2))
    shocks = np.hstack([shocks, -shocks])[:, order]
    y = f[:, None] + 3 * shocks + 0.1 * (shocks**2 - 1)
    result = fit(tn.VaR(0.95), x, y, controls=shocks**2 - 1, antithetic=True).estimate()
    assert result["h"].value == pytest.approx(tn.VaR(0.95)(torch.tensor(f)).item(), abs=0.01)
    assert result.m == 4


def test_one_pair_cannot_show_a_rough_function(rng):
    x, shocks = rng.normal(size=300), rng.normal(size=(300, 1))
    with pytest.warns(tn.DataWarning, match="one antithetic pair"):
        fit(tn.VaR(0.9), x, (x + np.sin(1e4 * x) * 2)[:, None] + shocks * [1, -1], antithetic=True)
    with pytest.raises(ValueError, match=r"even number .* row 0"):
        fit(tn.Mean(), x, shocks * [1, -1, 1], antithetic=True)


def test_a_run_of_pairs_keeps_to_its_budget(tmp_path, strict):
    estimator, simulator = (
        tn.NestedEstimator({"h": tn.VaR(0.9)}, method=QUICK, seed=0),
        Mirrored(5.0),
    )
    result = estimator.run(simulator, 1001, inner=4, antithetic=True, checkpoint=tmp_path)
    assert (simulator.drawn, result.n, result.m) == (1000, 241, 4)
    assert_near(result, 2**0.5 * norm.ppf(0.9), 0.02)
    with pytest.raises(ValueError, match="antithetic=True"):
        estimator.run(simulator, 500, inner=2, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="inner must be even"):
        estimator.run(simulator, 500, inner=3, antithetic=True)


def test_columns_that_are_not_samples_of_one_loss(rng, method):
    x, noise = rng.normal(size=(300, 1)), rng.normal(size=(300, 3))
    with pytest.warns(tn.DataWarning, match="columns of y plainly differ in their means"):
        fit(tn.Mean(), x, x + noise + [0, 1, 2], method)
    with pytest.warns(tn.DataWarning, match="columns of y plainly differ in their trends"):
        fit(tn.Mean(), x, (x - x.mean()) * [1, 2, 3] + noise, method)


@pytest.mark.parametrize("law", ["lognormal", "rare", "padded"])
def test_independent_samples_draw_no_warning(law, rng, strict):
    x = rng.normal(size=(400, 1))
    y = rng.lognormal(x, 1.5, (400, 30)) if law != "rare" else rng.random((400, 30)) < expit(x - 4)
    counts = rng.integers(1, 31, 400) if law == "padded" else None
    assert not fit(tn.Mean(), x, y + 3 * x, counts=counts).estimate().diagnostics.warnings


def test_a_column_without_a_rare_loss_draws_no_warning(rng, strict):
    y = np.zeros((500, 20))
    y[np.arange(40), rng.integers(1, 20, 40)] = 1  # the first column has none in one run of eight
    assert fit(tn.Mean(), np.arange(500), y, "standard")()["h"] == pytest.approx(y.mean())


def test_rare_losses_that_never_meet_in_a_row_are_independent(rng, strict):
    y = np.zeros((20_000, 2))
    y[:80, 0] = 1
    estimator = fit(tn.Mean(), np.arange(20_000), rng.permuted(y, axis=1), "standard")
    assert not estimator.estimate().diagnostics.warnings


@pytest.mark.parametrize("method", [QUICK, "standard"])
def test_a_loss_that_never_occurred_draws_a_warning(method, rng):
    x = rng.normal(size=200)
    with pytest.warns(tn.DataWarning, match="every inner sample is 0,.*3 in 400"):
        fit(tn.Mean(), x, np.zeros((200, 2)), method)


def test_losses_too_small_to_square_are_refused(rng):
    x = rng.normal(size=200)
    with pytest.raises(ValueError, match="rescale y"):
        fit(tn.Mean(), x, 1e-120 * x)


def test_a_lack_of_signal_draws_a_warning_unless_only_the_mean_is_asked_for(rng, strict):
    x, y = rng.normal(size=(2, 400, 3))
    assert_near(fit(tn.Mean(), x, y).estimate(), 0, 0.04)
    with pytest.raises(tn.DataWarning, match="no signal"):
        tn.NestedEstimator({"mean": tn.Mean(), "var": tn.VaR(0.9)}, method=QUICK, seed=0).fit(x, y)


@pytest.mark.parametrize("where", ["below zero", "at random"])
def test_the_noise_of_rows_without_replicates_is_not_taken_for_roughness(where, rng):
    x = rng.uniform(-1, 1, 1500)
    y = x[:, None] + np.exp(x)[:, None] * rng.normal(size=(1500, 4))
    is_replicated = x < 0 if where == "below zero" else rng.random(1500) < 0.05
    assert_near(fit(tn.CVaR(0.95), x, y, counts=1 + 3 * is_replicated).estimate(), 0.95, 0.35)


def test_replicates_of_some_rows_show_the_roughness_of_all(rng):
    x = rng.normal(size=3000)
    y = (x + rng.normal(size=3000))[:, None] + rng.normal(size=(3000, 4))
    found = fit(tn.VaR(0.9), x, y, counts=1 + 3 * (rng.random(3000) < 0.3)).estimate()
    assert_near(found, 2**0.5 * norm.ppf(0.9), 0.1)


def test_a_few_replicates_without_noise_show_that_all_is_roughness(rng):
    x = rng.normal(size=4000)
    f = x + rng.normal(size=4000)
    y = f[:, None] + 0.01 * rng.normal(size=(4000, 2))
    found = fit(tn.CVaR(0.95), x, y, counts=1 + (np.arange(4000) < 200)).estimate()["h"]
    assert abs(found.value - np.sort(f)[-200:].mean()) < 0.2 * found.stderr


def test_a_fine_wave_without_replicates_draws_a_warning(rng, strict):
    x = rng.normal(size=(1500, 2))
    noise = rng.normal(size=1500)
    fit(tn.CVaR(0.9), x, x[:, 0] + noise).estimate()
    fit(tn.CVaR(0.9), x, rng.random(1500) < expit(x[:, 0])).estimate()
    with pytest.raises(tn.DataWarning, match="give two inner samples"):
        fit(tn.CVaR(0.9), x, x[:, 0] + np.sin(1e4 * x[:, 1]) + 0.2 * noise).estimate()


@pytest.mark.parametrize("side", [1, -1])
def test_an_infinite_variance_draws_a_warning_for_the_heads_that_it_moves(side, rng, strict):
    x = rng.normal(size=3000)
    heavy = side * norm.sf(x) ** (-1 / 1.3)  # Pareto, with the tail index 1.3
    fit(tn.Mean(), x, side * norm.sf(x) ** (-1 / 4), "standard").estimate()
    fit(tn.Mean(), x, side * np.maximum(x - 2.1, 1e-3 * x), "standard").estimate()
    fit(tn.VaR(0.9), x, heavy, "standard").estimate()
    with pytest.raises(tn.DataWarning, match=r"no finite variance: their tail index is about 1\."):
        fit(tn.Mean(), x, heavy, "standard").estimate()


def test_an_average_has_the_tail_of_its_own_terms(rng, strict):
    x = rng.normal(size=10_000)
    mild, heavy = (norm.sf(x) ** (-1 / index) for index in (2.6, 1.3))  # Pareto
    fit(tn.Mean(), x, mild, "standard").estimate()
    fit(tn.Expectation(torch.log), x, heavy, "standard").estimate()  # an exponential
    fit(tn.Exceedance(np.quantile(heavy, 0.996)), x, heavy, "standard").estimate()
    with pytest.raises(tn.DataWarning, match=r"their tail index is about 1\."):
        fit(tn.Quadratic(), x, mild, "standard").estimate()


def test_intervals_reach_towards_the_long_tail_of_the_noise(rng):
    def lean(head, y):
        found = fit(head, x, y).estimate(new)["h"]
        return (sum(found.interval) - 2 * found.value) / found.stderr

    class Gain(tn.Head):
        def forward(self, z):
            return -tn.CVaR(0.98)(z)

    class Unexpected(tn.Head):
        def forward(self, z):
            return tn.CVaR(0.98)(z) - z.mean(-1)

    x, new = rng.normal(size=1000), rng.normal(size=2**15)
    claims = 3 * rng.exponential(size=1000)  # their skewness is 2, and 20 rows are in the tail
    expected = pytest.approx(2 / 20**0.5 * (2 * 1.96**2 + 1) / 6, rel=0.3)
    assert lean(tn.CVaR(0.98), x + claims) == expected
    assert -lean(tn.CVaR(0.98), x - claims) == expected
    assert -lean(Gain(), x + claims) == expected
    assert lean(Unexpected(), x + claims) > 0
    assert lean(tn.CVaR(0.98), x + 3 * rng.normal(size=1000)) == pytest.approx(0, abs=1e-4)


def test_loud_rows_keep_their_signal_where_the_quiet_ones_have_none(rng):
    def experiment(seed):
        x = rng.normal(size=(800, 10))
        f = np.exp(0.8 * x.sum(1) / 10**0.5)
        with warnings.catch_warnings(action="ignore"):
            estimator = fit(tn.Mean(), x, f * (1 + 8 * rng.normal(size=800)))
            return estimator.estimate(rng.normal(size=(4000, 10)))

    found = tn.replicate(experiment, {"h": math.exp(0.32)}, 16)["h"]
    assert abs(found.bias) < 3 * found.bias_stderr


def test_discrete_scenarios_in_single_precision_are_within_the_range(rng, strict):
    x = rng.choice([-0.1, 0.1], 300)  # float32 rounds both away from 0
    estimator = fit(tn.Mean(), x, 10 * x + rng.normal(size=300))
    torch.testing.assert_close(estimator.predict(x.astype("float32")), estimator.predict(x))


def test_labels_in_another_order(rng):
    x = pd.DataFrame(rng.normal(size=(60, 2)))
    y = x.sum(axis=1)
    with pytest.warns(tn.DataWarning, match=r"matched by position.* y.loc\[x.index\]"):
        result = fit(tn.Mean(), x, y.sample(frac=1, random_state=0)).estimate()
    assert "by position" in result.diagnostics.warnings[0]
    assert not fit(tn.Mean(), x, y.set_axis(range(60, 120))).estimate().diagnostics.warnings


def test_pareto_inputs(rng):
    def f(x):
        return np.minimum(x, 10).sum(1)

    x, new = 1 + rng.pareto(1.1, (500, 2)), 1 + rng.pareto(1.1, (20_000, 2))
    estimator = fit(tn.CVaR(0.95), x, f(x)[:, None] + rng.normal(size=(500, 4)))
    assert_near(estimator.estimate(new), tn.CVaR(0.95)(torch.tensor(f(new))), 0.3)


def test_scenarios_beyond_the_fitted_ones(rng, strict):
    x = pd.DataFrame(rng.normal(size=(400, 2)), columns=["rate", "equity"])
    estimator = fit(tn.VaR(0.9), x, x.to_numpy()[:, :1] + rng.normal(size=(400, 2)))
    new = rng.normal(size=(5000, 2))
    estimator.predict(new)
    estimator.estimate(new)
    for call, at in [(estimator.estimate, np.add(new, [0, 2])), (estimator.predict, [[0, 9]])]:
        with pytest.warns(tn.DataWarning, match="beyond the fitted range of input 'equity'"):
            call(at)
    far = np.arange(5000) < 2500
    estimator.estimate(new + 9 * far[:, None], weights=~far)


def test_an_estimate_that_rests_on_extrapolation(rng):
    """Each input stays within its range, but the two have parted."""
    x = rng.normal(size=(400, 1)) + 0.1 * rng.normal(size=(400, 2))
    estimator = fit(tn.CVaR(0.9), x, (x[:, :1] - x[:, 1:]) + 0.01 * rng.normal(size=(400, 2)))
    with pytest.warns(tn.DataWarning, match="rests on extrapolation"):
        estimator.estimate(np.stack([x[:, 0], x[::-1, 1]], 1))


def test_an_atom_draws_a_warning_only_at_itself(rng):
    x = rng.normal(size=1000)
    y = np.maximum(x - 1, 0)[:, None] * rng.exponential(size=(1000, 4))
    heads = {"at": tn.Exceedance(1e-6), "median": tn.VaR(0.5), "clear": tn.VaR(0.95)}
    result = tn.NestedEstimator(heads, method=QUICK, seed=0).fit(x, y).estimate()
    warned = [text.partition(":")[0] for text in result.diagnostics.warnings if "atom" in text]
    assert warned == ["at", "median"]


def test_noise_that_a_short_length_scale_fits_by_chance_is_no_signal():
    rng = np.random.default_rng(2)
    x, noise = rng.normal(size=(500, 5)), rng.normal(size=(500, 10))
    with pytest.warns(tn.DataWarning, match="no signal"):
        estimator = tn.NestedEstimator({"h": tn.VaR(0.9)}, seed=2).fit(x, noise[:, 5] - noise[:, 1])
    assert estimator.estimate().diagnostics.loo_r2 < 0.02
    assert estimator.estimate()["h"].value < 0.5


def test_tied_decisions_have_no_value_of_information(rng):
    with pytest.warns(tn.DataWarning, match="cannot be told from 0"):
        found = tn.evppi(rng.normal(size=300), rng.normal(size=(300, 6)), seed=0)
    assert found.interval[0] == 0


def test_without_noise_a_run_is_as_precise_as_the_most_plain_scenarios_would_make_it():
    result = tn.NestedEstimator({"h": tn.Exceedance(1)}, method=QUICK, seed=0).run(Linear(0.0), 400)
    assert result.scenarios < 2**16
    assert_near(result, norm.sf(0.5**0.5), 0.001)


def test_the_largest_rank_draws_a_warning_if_it_is_too_small(rng, monkeypatch):
    monkeypatch.setattr(constants, "MOST_RANK", 8)
    x = rng.normal(size=(600, 2))
    with pytest.warns(tn.TuningWarning, match=r"not settled .*Auto\(rank=16\)"):
        fit(tn.Mean(), x, np.sin(2 * x.prod(1)), tn.Auto(trials=1))


@pytest.mark.parametrize("level", [400, 705])
def test_huge_exponentials(level, rng):
    x = rng.uniform(size=200)
    y = x[:, None] + 0.1 * rng.normal(size=(200, 2))
    huge, small = (fit(tn.Expectation(torch.exp), x, y + c).estimate()["h"] for c in (level, 0))
    assert huge.value / math.exp(level) == pytest.approx(small.value, rel=1e-3)
    assert huge.stderr / math.exp(level) == pytest.approx(small.stderr, rel=0.05)
    with pytest.raises(ValueError, match="overflows, so give the losses in larger units"):
        fit(tn.Expectation(torch.exp), x, y + 709).estimate()


@pytest.mark.parametrize(
    "y", [[[1, 2], [3]], [[1, 2], [3, math.nan]], [torch.ones(2), torch.ones(1)]]
)
def test_unequal_rows_are_told_of_counts(y):
    with pytest.raises((ValueError, TypeError), match="pass counts"):
        fit(tn.Mean(), [0, 1], y, "standard")


def test_dates_are_not_numbers():
    class Temporal:
        def is_temporal(self):
            return True

    class PolarsFrame(list):
        """As Polars does, it hands NumPy its dates as numbers."""

        columns, dtypes = ("when",), (Temporal(),)

    zoned = pd.Series(pd.date_range("2030-01-01", periods=3, tz="UTC"))
    for x in (zoned, zoned.to_frame(), pd.Index(zoned), PolarsFrame([[1], [2], [3]])):
        with pytest.raises(TypeError, match="dates"):
            fit(tn.Mean(), x, [1, 2, 3], "standard")


def test_weighted_scenarios_cannot_make_up_for_a_tail_in_which_few_were_fitted(rng):
    x, new = rng.normal(size=300), rng.normal(3, size=5000)
    estimator = fit(tn.VaR(0.999), x, x[:, None] + rng.normal(size=(300, 2)))
    with pytest.warns(tn.DataWarning) as found:
        estimator.estimate(new, weights=np.exp(-3 * new))
    assert any("too few effective scenarios in the tail" in str(w.message) for w in found)


def test_a_head_without_weights_is_told_of_a_tail_that_its_quantiles_miss(rng, strict):
    class Beyond(torch.nn.Module):
        def __init__(self, threshold):
            super().__init__()
            self.threshold = threshold

        def forward(self, z):
            return (z > self.threshold).double().mean(-1)

    x = 2 * rng.normal(size=2000)
    weights = np.exp(-3 / 8 * x**2)  # back to a standard normal
    assert_near(fit(Beyond(2), x, x, "standard", weights=weights).estimate(), norm.sf(2), 0.003)
    with pytest.raises(tn.DataWarning, match="give its forward a weights argument"):
        fit(Beyond(4.2), x, x, "standard", weights=weights).estimate()


def test_equal_weights_are_no_weights(rng):
    x = rng.normal(size=200).repeat(4)
    estimator = fit(tn.CVaR(0.9), x, x + rng.normal(size=200).repeat(4))
    assert estimator.estimate(weights=np.full(800, 3.0))["h"] == estimator.estimate()["h"]
