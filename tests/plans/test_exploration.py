"""Large losses in a region that the first scenarios missed, or that the fit took for noise."""

import pickle

import numpy as np
import pytest
import torch
from scipy import stats
from studies.problems import misleading
from toys import Linear, claims

import torchnest as tn
from torchnest._head import as_head
from torchnest.auto.posterior.confirmed import recipients
from torchnest.inference.influence import InfluenceCurve
from torchnest.inference.surface import Surprises
from torchnest.plans.exploration import rarity, similarity, tail_edges
from torchnest.samples import pooled

QUICK = tn.Auto(trials=4)
NEAR = misleading.HiddenRegion((-1.0, 0.0, 0.0, 0.0), 20, 2.65)


def estimator(head, method=QUICK):
    return tn.NestedEstimator({"h": head}, method=method, seed=0)


def assert_right(found, truth, most_stderr):
    assert abs(found.value - truth) < 3 * found.stderr < 3 * most_stderr


@pytest.mark.parametrize(
    ("simulator", "level", "truth"),
    [
        (misleading.RareIndicators(), 0.99, 9.348),
        (misleading.HiddenRegion((-1.0, 0.0, 0.0, 0.0), 20, 3.1), 0.999, 6.381),
        (misleading.SPREAD, 0.99, 4.483),
    ],
    ids=["rare indicators", "a remote region", "an option on a spread"],
)
def test_a_run_finds_a_hidden_region(simulator, level, truth):
    assert simulator.cvar(level) == pytest.approx(truth, abs=2e-3)
    found = estimator(tn.CVaR(level)).run(simulator, 10_000)["h"]
    # A missed region costs a tenth or more. An outer error has only seven degrees of freedom.
    assert abs(found.value - truth) < 5 * found.stderr < 0.2 * truth


class Shortfall(torch.nn.Module):
    """A user's own CVaR at 99%, without a gradient."""

    def forward(self, z):
        return torch.from_numpy(np.sort(z.numpy())[..., -round(z.shape[-1] / 100) :].mean(-1))


def test_a_tolerance_waits_until_the_run_has_explored_for_a_head_of_one_s_own():
    class Own(tn.Head):
        def forward(self, z, weights=None):
            return tn.CVaR(0.99)(z, weights)

    method = tn.Auto(trials=1, learn_controls=False)
    result = estimator(Own(), method).run(NEAR, 100_000, inner=1, block=2000, tolerance=0.25)
    assert result.diagnostics.unseen_scenario <= 0.01 / 4
    assert result.spent < 20_000
    assert_right(result["h"], 4.373, 0.4)


class Scattered:
    """X₀ + ε, but 12 more in one scenario in 100, which no fit could tell from the others."""

    def __init__(self, noise=1.0):
        self.noise = noise

    def outer(self, n, generator):
        return torch.randn(n, 2, generator=generator, dtype=torch.float64)

    def conditional_mean(self, x):
        return x[:, 0] + 12 * (x[:, 1] * 1e6 % 1 < 0.01)

    def inner(self, x, m, generator):
        noise = self.noise * torch.randn(len(x), m, generator=generator)
        return self.conditional_mean(x)[:, None] + noise


class RareLosses(Scattered):
    """The same samples, but for the 12, which is now drawn anew in each."""

    def inner(self, x, m, generator):
        happens = torch.rand(len(x), m, generator=generator) < 0.01
        return x[:, :1] + 12 * happens + torch.randn(len(x), m, generator=generator)


@pytest.fixture(scope="module")
def scattered():
    made = estimator(tn.CVaR(0.95), tn.Auto(trials=1, learn_controls=False))
    return made, made.run(Scattered(), 6000, inner=1)


def test_new_samples_tell_a_hidden_region_from_rare_noise(scattered):
    tail = stats.norm.ppf(0.95 / 0.99)
    assert_right(scattered[1]["h"], (0.99 * stats.norm.pdf(tail) + 0.12) / 0.05, 0.6)
    noisy = estimator(tn.CVaR(0.95), scattered[0].method)
    assert_right(noisy.run(RareLosses(), 6000, inner=1)["h"], 2.063 + 0.12, 0.15)
    assert (noisy.samples.focused.likelihood_ratios == 0).any()


def test_repeated_surprises_are_kept_with_the_samples_but_not_fitted(scattered, tmp_path):
    made, result = scattered
    rows = pooled(made.samples)
    is_repeat = rows.likelihood_ratios == 0
    assert 0 < is_repeat.sum() < 0.08 * 6000
    assert result.spent == rows.counts.sum() + result.probed <= 6000
    assert len(made.internal_fit().surfaces[0].y) == (~is_repeat).sum()

    expected = made.estimate()
    assert made()["h"].item() == pytest.approx(expected["h"].value)
    made.save(tmp_path / "fit.pt")
    for copy in (tn.NestedEstimator.load(tmp_path / "fit.pt"), pickle.loads(pickle.dumps(made))):
        assert copy.estimate() == expected
    assert estimator(tn.CVaR(0.95), made.method).fit(made.samples).estimate()["h"] == expected["h"]


def fitted(simulator, m, head=None):
    generator = torch.Generator().manual_seed(0)
    x, new = simulator.outer(2000, generator), simulator.outer(2**15, generator)
    return estimator(head or tn.CVaR(0.99)).fit(x, simulator.inner(x, m, generator)), x, new


@pytest.mark.parametrize("head", [tn.CVaR(0.99), Shortfall(), tn.VaR(0.995)], ids=str)
def test_a_fit_counts_the_surprises_that_their_own_samples_confirm(head):
    simulator = Scattered(noise=0.5)
    made, x, new = fitted(simulator, 4, head)
    own, truth = (head(simulator.conditional_mean(each)[None]).item() for each in (x, new))
    assert made.estimate()["h"].value == pytest.approx(own, abs=0.3)
    found = made.estimate(new)["h"]
    assert found.value == pytest.approx(own, abs=0.6)
    assert found.interval[0] < truth < found.interval[1]


def test_with_one_sample_surprises_that_lie_together_widen_the_interval():
    simulator = misleading.HiddenRegion((0.5, -0.5, 0.5, -0.5), 20, 2.6)
    made, _, new = fitted(simulator, 1)
    assert made.estimate(new)["h"].interval[1] > simulator.cvar(0.99)
    made, _, new = fitted(RareLosses(), 1)
    assert made.estimate(new)["h"].interval[1] < 4  # these could be anywhere, so they are noise


def test_a_doubt_reaches_a_threshold_that_no_prediction_does():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 20))
    y = x[:, 0] + rng.normal(size=1000)
    y[(x[:, 1:] @ rng.choice([-1, 1], 19)).argsort()[-6:]] += 20
    assert estimator(tn.Exceedance(10)).fit(x, y).estimate()["h"].interval[1] > 0.006


def test_the_gradient_reaches_the_samples_of_the_surprises():
    simulator, generator = Scattered(noise=0.5), torch.Generator().manual_seed(0)
    x, new = simulator.outer(1000, generator), simulator.outer(10_000, generator)
    y = simulator.inner(x, 4, generator).requires_grad_()
    estimator(tn.CVaR(0.95)).fit(x, y)(new)["h"].backward()
    is_hidden = simulator.conditional_mean(x) > x[:, 0]
    assert y.grad[is_hidden].sum().item() == pytest.approx(is_hidden.sum() / 50, rel=0.25)


def test_the_rare_round_gives_the_far_tails_their_probability():
    class Uniform(Linear):
        def outer(self, n, generator):
            return torch.rand(n, 20, generator=generator, dtype=torch.float64)

    made = estimator(tn.Mean(), tn.Auto(trials=1, learn_controls=False))
    made.run(Uniform(), 8000, inner=1, block=8000)
    rows = pooled(made.samples)
    is_far = ((rows.x - 0.5).abs() > 0.5 - 1e-4).any(1)
    assert is_far.sum() > 150
    assert rows.weights[is_far].sum() / rows.weights.sum() == pytest.approx(20 * 2e-4, rel=0.15)


def test_a_table_that_was_all_simulated_hides_no_scenario():
    table = tn.simulators.from_function(claims, np.linspace(20, 60, 100))
    result = estimator(tn.CVaR(0.8), tn.Auto(trials=1)).run(table, 12_000, tolerance=0.1)
    assert result.diagnostics.unseen_scenario == 0
    assert result.spent < 3000


def test_an_input_that_never_moved_widens_the_interval():
    made, _, new = fitted(misleading.RareIndicators(), 2)
    with pytest.warns(tn.DataWarning, match="beyond the fitted range"):
        low, high = made.estimate(new)["h"].interval
    assert low < 9.348 < high


def test_a_rare_inner_event_is_not_weighted_down():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 2))
    for events in (1, 2, 4):
        y = x[:, :1] + rng.normal(size=(2000, 5))
        y[x[:, 1].argsort()[rng.integers(1200, 2000, events)], 0] += 4000
        found = estimator(tn.Mean()).fit(x, y).estimate(x)["h"]
        assert found.value == pytest.approx(y.mean(), rel=0.2)
        assert found.interval[1] > 1.8 * y.mean()


def test_the_result_says_what_could_have_gone_unseen():
    result = (
        estimator(tn.Mean(), "standard").fit(range(600), np.ones((600, 5)).cumsum(0)).estimate()
    )
    found = result.diagnostics
    # Each is missed with the chance (1 − p)ⁿ.
    assert (1 - found.unseen_scenario) ** 600 == pytest.approx(0.05, abs=0.001)
    assert (1 - found.unseen_event) ** 3000 == pytest.approx(0.05, abs=0.001)
    assert "rarer than 1 in 200 and inner events rarer than 1 in 1,000" in str(result)


def test_scenarios_that_come_in_order_are_focused_on_too():
    class Stratified(Linear):
        def outer(self, n, generator):
            levels = (torch.arange(n) + torch.rand(n, generator=generator).double()) / n
            return torch.special.ndtri(levels.clamp(1e-12, 1 - 1e-12))[:, None]

    made = estimator(tn.CVaR(0.99), tn.Auto(trials=1, learn_controls=False))
    assert_right(made.run(Stratified(), 2000)["h"], 2.665, 0.1)
    assert (made.samples.focused.x > stats.norm.ppf(0.95)).double().mean() > 0.5


def test_rarity_counts_the_halvings_of_the_least_tail(normal):
    pool = torch.column_stack([normal(2**14), (torch.arange(2**14) < 20).double()])
    x = pool.new_tensor([[0, 0], [stats.norm.ppf(0.2), 0], [stats.norm.isf(0.02), 0], [0, 1]])
    # Beyond no tail; beyond 1/4; beyond 1/4 to 1/32; and beyond 1/4 to 1/512.
    assert rarity(x, tail_edges(pool)).tolist() == [0, 1, 4, 8]


def test_a_surprise_is_like_the_others_and_not_like_itself():
    surprises = torch.tensor([[3.0, 0.0], [0.0, 2.0]], dtype=torch.float64)
    units = surprises.new_tensor([[0, 0], [1, 1]])
    x = torch.cat([surprises, surprises.new_tensor([[2.0, 1.0]])])
    assert similarity(x, surprises, units).tolist() == pytest.approx([1, 1, np.e**2 + np.e])


def test_surprises_get_their_shares_of_the_nearest_scenarios():
    expected = torch.linspace(0, 1, 1000, dtype=torch.float64)
    at, shares = expected.new_tensor([[0.5, 2.0, 0.5, 0.1], [0.01, 0.003, 0.02, 0.5]])
    counted = torch.tensor([True, True, True, False])
    found = at + at.new_tensor([1, 2, 3, 4])
    surprises = Surprises(counted, at, found, 0 * at, shares, counted, ~counted, counted)
    scenarios, k = recipients(surprises, expected, shares, 0.5)
    assert len(scenarios.unique()) == len(scenarios)
    assert k.bincount().tolist() == [10, 3, 20]
    assert (expected[scenarios[k != 1]] - 0.5).abs().max() < 0.02
    assert scenarios[k == 1].tolist() == [997, 998, 999]


@pytest.mark.parametrize("head", [tn.CVaR(0.99), Shortfall()], ids=str)
def test_the_influence_curve_of_a_cvar_is_the_excess(head, normal):
    z = normal(20_000).sort().values
    curve = InfluenceCurve.of(as_head(head), z, None)
    at = z.new_tensor([0.0, 3.0, 10.0])
    excess = (at - tn.VaR(0.99)(z)).relu() / 0.01
    assert curve(at).tolist() == pytest.approx(excess.tolist(), rel=0.1, abs=0.01)


@pytest.mark.parametrize(("m", "seed"), [(2, 0), (2, 4), (4, 6), (4, 8)])
def test_surprises_that_lie_where_the_noise_is_large_do_not_widen_the_interval(m, seed):
    """A life insurer's guarantee pays only if the fund falls, so its noise is skewed and uneven."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-4.5, 4.5, (4000, 4))
    rate, equity, longevity, lapse = np.hsplit(x, 4)
    bonds, stocks = rng.normal(size=(2, 4000, m))
    shortfall = np.exp(-0.03 * rate) - np.exp(0.15 * equity + 0.3 * stocks - 0.045)
    y = 500 * (1 - 0.05 * lapse) * shortfall.clip(0) + 25 * (rate + bonds)
    y += 900 * np.exp(0.02 * longevity - 0.04 * rate) - 960
    fitted = estimator(tn.VaR(0.995)).fit(x, y)
    assert_right(fitted.estimate(rng.normal(size=(50_000, 4)))["h"], 134, 5)
