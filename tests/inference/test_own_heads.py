"""A user's own head gets all that ours do."""

import math
import warnings

import pytest
import torch
from matplotlib.figure import Figure
from scipy.stats import norm
from toys import Linear, error_ratio

import torchnest as tn


class Shortfall(tn.Head):
    """CVaR, where the tail holds a whole number of scenarios. It takes no weights."""

    def __init__(self, tail):
        super().__init__()
        self.tail = tail

    def forward(self, z):
        return z.topk(max(round(self.tail * z.shape[-1]), 1)).values.mean(-1)

    def marked_loss(self, value):
        return value


class StopLoss(tn.Head):
    value_range = (0.0, math.inf)

    def forward(self, z, weights=None):
        return tn.Mean()((z - 2.5).relu(), weights)


class Plain(torch.nn.Module):
    def __init__(self, level):
        super().__init__()
        self.level = level

    def forward(self, z):
        return torch.from_numpy(z.numpy().mean(-1))


class Percent(tn.Exceedance):
    def forward(self, z):
        return 100 * super().forward(z)


def flat(estimate):
    return [estimate.value, estimate.stderr, *estimate.interval]


@pytest.mark.parametrize("copied", [False, True])
def test_a_twin_of_one_of_ours_gets_the_same_estimate(method, data, copied):
    rows = torch.cat([torch.arange(200), torch.arange(10 * copied).repeat(5)])
    twins = [
        (Shortfall(0.1), tn.CVaR(0.9)),
        (StopLoss(), tn.ExpectedExcess(2.5)),
        (Plain(1.0), tn.Mean()),
    ]
    heads = {f"{k} {j}": head for k, pair in enumerate(twins) for j, head in enumerate(pair)}
    if isinstance(method, tn.KRR):  # or the excess would have a fit of its own
        method = tn.KRR(trials=3, objective="plain")
    estimator = tn.NestedEstimator(heads, method=method, seed=0).fit(data[0][rows], data[1][rows])
    result = estimator.estimate()
    for k in range(len(twins)):
        # Resamples of clusters differ in size, so a tail is no longer a whole number of scenarios.
        close = 5e-3 if copied else 1e-6
        assert flat(result[f"{k} 0"]) == pytest.approx(flat(result[f"{k} 1"]), rel=close)
    assert estimator.heads == heads


def test_the_error_bar_of_a_new_head_covers():
    class Spread(tn.Head):
        def forward(self, z, weights=None):
            return tn.VaR(0.75)(z, weights) - tn.VaR(0.25)(z, weights)

    def experiment(seed):
        method = tn.Auto(trials=1, learn_controls=False, focus=False)
        estimator = tn.NestedEstimator({"iqr": Spread()}, method=method, seed=seed)
        return estimator.run(Linear(2.0), 900, inner=3, block=900)

    truth = 2 * 2**0.5 * norm.ppf(0.75)
    accuracy = tn.replicate(experiment, {"iqr": truth}, 30)["iqr"]
    assert accuracy.coverage >= 0.9
    assert 0.5 < error_ratio(accuracy, truth) < 1.2


def test_the_default_tail_follows_the_influence(normal):
    class Median(tn.Head):
        def forward(self, z):
            return z.median(-1).values

    class InNumPy(tn.Head):
        forward = Plain.forward

    z = normal(1000)
    with torch.inference_mode():
        assert Shortfall(0.02).deciding_tail(z.clone()) == pytest.approx(0.02)
    assert Median().deciding_tail(z) == pytest.approx(0.5)
    assert StopLoss().deciding_tail(z) == pytest.approx((z > 2.5).double().mean().item())
    assert InNumPy().deciding_tail(z) is None
    with pytest.raises(NotImplementedError, match="no gradient"):
        InNumPy().influence(z)


def test_a_smooth_head_has_the_tail_that_its_heaviest_scenario_gives(normal):
    class Entropic(tn.Head):
        def forward(self, z):
            return (5 * z).exp().mean(-1).log() / 5

    z = normal(1000)
    assert 1000 * Entropic().deciding_tail(z) == pytest.approx(1 / (5 * z).softmax(0).max().item())


def test_a_head_with_a_domain_of_its_own(normal):
    class Geometric(tn.Head):
        def forward(self, z):
            return z.log().mean(-1).exp()

        def outside_domain(self, z):
            return z <= 0

    x = normal(400)
    estimator = tn.NestedEstimator({"own": Geometric()}, seed=0)
    with pytest.warns(tn.DataWarning, match="own: the head is not defined"):
        found = estimator.fit(x, x[:, None] ** 2 + 0.03 + 2 * normal(400, 2)).estimate()["own"]
    assert abs(found.value - Geometric()(x**2 + 0.03)) < 3 * found.stderr


def test_the_domain_of_an_average_is_that_of_eta_whatever_tunes_it():
    class PlainlyTuned(tn.Expectation):
        score_transform = None

    assert PlainlyTuned(torch.log).outside_domain(torch.tensor([-1.0, 1])).tolist() == [True, False]


def test_a_head_sees_copied_rows_as_rows(data):
    """So one that centres its values, by a hook or in η, centres them on the right mean."""
    hooked = tn.CVaR(0.9)
    hooked.register_forward_hook(lambda head, inputs, value: value - inputs[0].mean(-1))
    heads = {"hooked": hooked, "cvar": tn.CVaR(0.9), "less": tn.Expectation(torch.neg)}
    rows = torch.cat([torch.arange(200), data[1].mean(1).topk(10).indices.repeat(9)])
    result = tn.NestedEstimator(heads, seed=0).fit(data[0][rows], data[1][rows]).estimate()
    gap = result["cvar"].value + result["less"].value
    assert result["hooked"].value == pytest.approx(gap, abs=1e-3)


def test_a_thin_tail_draws_a_warning(data):
    class OwnInfluence(tn.Head):
        def forward(self, z):
            return (z > 4).double().mean(-1)

        def influence(self, z, weights=None):
            return (z > 3.5).double()

    def warned(head):
        estimator = tn.NestedEstimator({"own": head}, method="standard").fit(*data)
        with warnings.catch_warnings(record=True, action="always") as caught:
            estimator.estimate()
        return any("own: too few scenarios in the tail" in str(w.message) for w in caught)

    assert all(map(warned, [Shortfall(0.01), OwnInfluence(), Plain(0.99)]))
    assert not any(map(warned, [Shortfall(0.1), Plain(0.5), Plain(1.0), Plain("high")]))


def test_a_subclass_is_not_held_to_a_range_that_it_inherits(data):
    heads = {"share": tn.Exceedance(0), "percent": Percent(0)}
    result = tn.NestedEstimator(heads, method="standard").fit(*data).estimate()
    assert flat(result["percent"]) == pytest.approx([100 * v for v in flat(result["share"])], 0.01)


def test_a_plot_marks_it(data):
    estimator = tn.NestedEstimator({"a": Shortfall(0.1), "b": StopLoss()}, method="standard")
    result = estimator.fit(*data).estimate()
    (line,) = tn.plots.distribution(estimator, result, ax=Figure().subplots()).lines
    assert line.get_xdata()[0] == result["a"].value


def test_a_head_that_is_no_head_says_why(data):
    class Whole(tn.Head):
        def forward(self, z):
            return z.mean()

    for head, error, message in [
        (tn.Head(), NotImplementedError, "needs a method forward"),
        (Whole(), ValueError, "must reduce the last axis"),
    ]:
        with pytest.raises(error, match=message):
            tn.NestedEstimator({"own": head}, method="standard").fit(*data).estimate()
