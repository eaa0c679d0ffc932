"""Focused runs: where their scenarios go, and that all that follows a run is still right."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats
from toys import Linear

import torchnest as tn

HEADS = {"var": tn.VaR(0.99), "cvar": tn.CVaR(0.99)}
Z = stats.norm(0, 2**0.5)  # the loss of Linear
TRUTH = {"var": Z.ppf(0.99), "cvar": 2 * Z.pdf(Z.ppf(0.99)) / 0.01}
BUDGET = 2400


def estimator(heads=HEADS, seed=0, **settings):
    method = tn.Auto(**{"trials": 1, "learn_controls": False} | settings)
    return tn.NestedEstimator(heads, method=method, seed=seed)


def assert_right(result, truth=TRUTH):
    for name, found in result.items():
        assert abs(found.value - truth[name]) < 3.5 * found.stderr


@pytest.fixture(scope="module")
def focused():
    made = estimator(learn_controls=True)
    return made, made.run(Linear(), BUDGET)


def test_the_plain_rows_are_outer_draws_and_the_others_lie_in_the_tail(focused):
    made, result = focused
    plain, others = made.samples, made.samples.focused
    assert stats.kstest(plain.x.sum(1), Z.cdf).pvalue > 0.01
    assert (others.x.sum(1) > Z.ppf(0.95)).double().mean() > 0.6
    assert (result.n, result.focused) == (len(plain.x) + len(others.x), len(others.x))
    assert result.spent == plain.counts.sum() + others.counts.sum() + result.probed > BUDGET - 5
    assert_right(result)


def test_the_likelihood_ratios_restore_the_outer_law(focused):
    both = focused[0].samples, focused[0].samples.focused
    z = torch.cat([each.x.sum(1) for each in both])
    ratios = torch.cat([each.likelihood_ratios for each in both])
    for level in (0, 0.5, 0.9, 0.99, 0.998):
        terms = ratios * (z > Z.ppf(level))
        assert abs(terms.mean() - (1 - level)) < 3.5 * terms.std() / len(z) ** 0.5


def test_they_do_so_where_the_loss_has_atoms():
    class Counts(Linear):
        def outer(self, n, generator):
            return tn.simulators.numpy_rng(generator).poisson(1, (n, 1))

    made = estimator({"three": tn.Exceedance(2.5), "cvar": tn.CVaR(0.95)})
    made.run(Counts(), 3000)
    ratios = torch.cat([made.samples.likelihood_ratios, made.samples.focused.likelihood_ratios])
    assert abs(ratios.mean() - 1) < 3 * ratios.std() / len(ratios) ** 0.5


def test_all_that_follows_a_focused_run_is_right(focused, tmp_path):
    made, _ = focused
    result = made.estimate()
    assert_right(result)
    assert result["cvar"].stderr < 0.05
    assert {k: v.item() for k, v in made().items()} == pytest.approx(
        {k: e.value for k, e in result.items()}
    )
    made.save(tmp_path / "fit.pt")
    for copy in (tn.NestedEstimator.load(tmp_path / "fit.pt"), pickle.loads(pickle.dumps(made))):
        assert copy.estimate() == result
        assert torch.equal(copy.samples.focused.learned, made.samples.focused.learned)

    axes = tn.plots.distribution(made, result, ax=Figure().subplots())
    (bars,) = axes.containers
    centres = [bar.get_x() + bar.get_width() / 2 for bar in bars]
    assert abs(np.average(centres, weights=[bar.get_height() for bar in bars])) < 0.25


def test_both_refits_are_right_and_the_short_one_finds_all(focused):
    made, _ = focused
    kept = made.samples
    plain = estimator().fit(kept.x, kept.y, controls=kept.controls, counts=kept.counts).estimate()
    whole = estimator().fit(kept).estimate()
    assert_right(plain)
    assert whole.estimates == made.estimate().estimates
    assert whole["cvar"].stderr < plain["cvar"].stderr / 3
    for method in ("regression", "standard"):
        mean = tn.NestedEstimator({"mean": tn.Mean()}, method=method, seed=0).fit(kept).estimate()
        assert_right(mean, {"mean": 0})
    with pytest.raises(TypeError, match="pass it alone"):
        estimator().fit(kept, kept.y)


@pytest.mark.parametrize("noise", [0.01, 1.0])
def test_rows_that_were_chosen_by_what_the_fit_misses_do_not_bias_it(noise):
    """Z = x₀ + a wave too fine to fit. The focused rows lie on its crests."""

    def loss(x):
        return x[:, 0] + (1e4 * x[:, 1]).sin()

    generator = torch.Generator().manual_seed(0)
    plain, pool, new = (
        torch.randn(n, 2, generator=generator, dtype=torch.float64) for n in (1000, 4000, 2**16)
    )
    crests = pool[loss(pool) > pool[:, 0]]

    def samples(x, **others):
        y = loss(x)[:, None] + noise * torch.randn(len(x), 4, generator=generator)
        density = len(plain) + 2 * len(crests) * (loss(x) > x[:, 0]).double()
        ratios = (len(plain) + len(crests)) / density
        return tn.Samples(x, y, None, torch.full((len(x),), 4), likelihood_ratios=ratios, **others)

    heads = {"mean": tn.Mean(), "low": tn.VaR(0.1), "cvar": tn.CVaR(0.9)}
    result = estimator(heads).fit(samples(plain, focused=samples(crests))).estimate(new)
    assert_right(result, {name: head(loss(new)).item() for name, head in heads.items()})
    assert result["mean"].stderr < 0.05  # unweighted, the rows' mean is 0.42 too high


def test_weights_after_a_focused_run_are_those_of_its_plain_rows(focused):
    made, _ = focused
    upper = made.samples.x[:, 0] > 0
    found = estimator({"mean": tn.Mean()}).fit(made.samples).estimate(weights=upper)["mean"]
    assert found.value == pytest.approx(made.samples.x[upper].sum(1).mean().item(), abs=0.01)


def test_focus_cuts_the_error_bar():
    with_it, without = (estimator(focus=on).run(Linear(3.0), 4000) for on in (True, False))
    assert without.focused == 0
    assert with_it["cvar"].stderr < 0.7 * without["cvar"].stderr


class LowerTail(torch.nn.Module):
    def forward(self, z):
        return z.sort().values[..., : z.shape[-1] // 50].mean(-1)


class WithoutGradient(torch.nn.Module):
    def forward(self, z):
        return torch.as_tensor(np.quantile(z.detach().numpy(), 0.02, axis=-1))


class Chance(tn.Head):
    def forward(self, z, weights=None):
        return tn.Mean()((z < Z.ppf(0.02)).double(), weights)


@pytest.mark.parametrize("head", [LowerTail(), WithoutGradient(), Chance()], ids=str)
def test_a_user_s_own_head_is_focused_on(head):
    made = estimator({"own": head})
    made.run(Linear(), BUDGET)
    assert (made.samples.focused.x.sum(1) < Z.ppf(0.1)).double().mean() > 0.6


def test_the_mean_needs_no_focus():
    result = estimator({"mean": tn.Mean()}).run(Linear(), BUDGET)
    assert 0 < result.focused < 0.15 * result.n  # the round of rare scenarios alone


def test_costly_scenarios_are_all_simulated():
    class Counted(Linear):
        scenarios = 0

        def outer(self, n, generator):
            self.scenarios += n
            return super().outer(n, generator)

    simulator = Counted()
    result = estimator(fresh_scenarios=False).run(simulator, BUDGET)
    assert result.n == simulator.scenarios - 24  # which the probe drew


class TwoTails:
    """Z = x₀, but for an island far from that tail, which holds most of the losses above 3."""

    def outer(self, n, generator):
        return torch.randn(n, 2, generator=generator, dtype=torch.float64)

    def conditional_mean(self, x):
        return x[:, 0] + 8 * (-(x - x.new_tensor([-1.5, 1.8])).square().sum(1) / 0.4).exp()

    def inner(self, x, m, generator):
        return self.conditional_mean(x)[:, None] + 2 * torch.randn(len(x), m, generator=generator)


def test_a_second_distant_tail_is_found():
    simulator = TwoTails()
    z = simulator.conditional_mean(simulator.outer(2**22, torch.Generator().manual_seed(0)))
    made = estimator(trials=4)
    result = made.run(simulator, 8000)
    assert_right(result, {name: head(z).item() for name, head in HEADS.items()})
    assert result["cvar"].value - 6 * result["cvar"].stderr > tn.CVaR(0.99)(z.clamp_max(3))
    x = made.samples.focused.x
    in_tail = x[simulator.conditional_mean(x) > result["var"].value, 0]
    assert min((in_tail < 0).sum(), (in_tail > 0).sum()) > 15  # plain draws would have 1 of these


def test_workers_and_checkpoints_change_nothing(focused, tmp_path):
    failed = estimator(learn_controls=True)
    with pytest.raises(RuntimeError):
        failed.run(Linear(fail_after=2000), BUDGET, checkpoint=tmp_path)
    assert_right(estimator().fit(failed.samples).estimate())
    with ThreadPoolExecutor(3) as pool:
        resumed = estimator(learn_controls=True).run(
            Linear(), BUDGET, checkpoint=tmp_path, executor=pool
        )
    assert resumed == focused[1]

    # The blocks were paid for, so they serve other heads as they are.
    files = set(tmp_path.iterdir())
    lower = estimator({"low": tn.VaR(0.1)}, learn_controls=True)
    assert_right(lower.run(Linear(), BUDGET, checkpoint=tmp_path), {"low": Z.ppf(0.1)})
    assert set(tmp_path.iterdir()) == files


def test_a_batch_norm_in_training_mode_sees_only_ordinary_scenarios():
    class Normalized:
        def __init__(self):
            self.norm = torch.nn.BatchNorm1d(1).double()

        def outer(self, n):
            return torch.randn(n, 1)

        def inner(self, x, m):
            return 1.5 * self.norm(x) + torch.randn(len(x), m)

    result = tn.NestedEstimator({"cvar": tn.CVaR(0.9)}, seed=0).run(Normalized(), 2000)
    assert result["cvar"].value == pytest.approx(1.5 * 1.755, abs=0.15)  # that of a normal law


def test_scenarios_that_affect_each_other_are_refused_but_shared_noise_is_not():
    class Shifted:
        def __init__(self, shift):
            self.shift = shift

        def outer(self, n):
            return torch.randn(n, 1)

        def inner(self, x, m):
            return 1.5 * (x - self.shift(x)) + torch.randn(len(x), m)

    heads = {"cvar": tn.CVaR(0.9)}
    refused = estimator(heads)
    with pytest.raises(ValueError, match="depend on the others in its call"):
        refused.run(Shifted(torch.mean), BUDGET)
    assert refused.samples.focused is not None

    plain = estimator(heads, focus=False).run(Shifted(torch.mean), BUDGET)
    assert_right(plain, {"cvar": 1.5 * 1.755})  # that of a normal law

    shared = estimator(heads, seed=2)  # whose calls leave a clear gap between the rounds
    shared.run(Shifted(lambda x: 2 * torch.randn(())), BUDGET)
    assert shared.samples.focused is not None
