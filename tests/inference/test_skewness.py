"""An interval leans towards the tail that its few scenarios may have missed."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchnest as tn
from torchnest._runtime.seeding import Stream
from torchnest.inference import skewness as of_errors
from torchnest.inference.estimates import bootstrap, with_interval
from torchnest.inference.influence import InfluenceCurve


def outer_skewness(head, z, weights=None):
    z, order = z.sort()
    weights = None if weights is None else weights[order]
    return of_errors.outer_skewness(InfluenceCurve.of(head, z, weights), None)


def skewness(first, second, third):
    """From the raw moments."""
    return (third - 3 * first * second + 2 * first**3) / (second - first**2) ** 1.5


@pytest.mark.parametrize(
    ("head", "of_one"),
    [
        (tn.Mean(), 2),
        (tn.Quadratic(), skewness(2, 24, 720)),
        (tn.CVaR(0.9), skewness(0.1, 0.2, 0.6)),
        (tn.ExpectedExcess(np.log(10)), skewness(0.1, 0.2, 0.6)),
        (tn.Exceedance(np.log(10)), skewness(0.1, 0.1, 0.1)),
        (tn.VaR(0.9), skewness(0.1, 0.1, 0.1)),
        (tn.VaR(0.1), skewness(0.9, 0.9, 0.9)),
        (tn.Expectation(torch.log), stats.gumbel_l.stats(moments="s")),
    ],
    ids=str,
)
def test_the_skewness_of_exponential_scenarios(head, of_one):
    n = 2**17
    z = torch.from_numpy(stats.expon.ppf((np.arange(n) + 0.5) / n)).flip(0)
    assert outer_skewness(head, z) == pytest.approx(of_one / n**0.5, rel=0.03)


def test_weighted_scenarios_have_the_skewness_of_the_jackknife(normal):
    """It is six times the acceleration of Efron's BCa interval."""
    head, z = tn.CVaR(0.8), normal(1000).exp()
    weights = (0.3 * normal(1000)).exp().where(z > 0.2, 0.0)
    without = np.array([head(z, weights * kept).item() for kept in 1 - torch.eye(1000)])
    expected = -stats.skew(without) / 1000**0.5
    assert outer_skewness(head, z, weights) == pytest.approx(expected, rel=0.02)


def test_it_has_no_units(normal):
    head, z = tn.CVaR(0.9), normal(500)
    assert outer_skewness(head, 1e200 * z) == pytest.approx(outer_skewness(head, z))


def test_a_cvar_of_twenty_scenarios_falls_short_as_seldom_as_it_should(normal):
    head, runs = tn.CVaR(0.9), 1200
    truth = stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1
    stream = Stream(0, "test", torch.device("cpu"))

    def upper_end(z):
        (stderr,) = bootstrap(lambda rows: [head(z[rows])], 200, 200, stream)
        lean = outer_skewness(head, z)
        return with_interval(head(z).item(), stderr, 0.95, skewness=lean).interval[1]

    short = sum(upper_end(z) < truth for z in normal(runs, 200))
    assert short / runs == pytest.approx(0.025, abs=3 * (0.025 * 0.975 / runs) ** 0.5)


def test_skewed_noise_leans_an_interval_the_way_that_the_head_moves(normal):
    """Over many scenarios the error is the fit's, and is skewed as a mean of exponentials is."""
    x = normal(200)
    noise = -3 * torch.special.ndtr(normal(200)).log()
    heads = {"rising": tn.Mean(), "falling": tn.Expectation(torch.neg)}
    estimator = tn.NestedEstimator(heads, method=tn.Auto(trials=1), seed=0).fit(x, x + noise)
    result = estimator.estimate(normal(8000))
    leans = [(sum(e.interval) - 2 * e.value) / e.stderr for e in result.values()]
    expected = 1.45 * stats.skew(noise) / 200**0.5
    assert leans == pytest.approx([expected, -expected], rel=0.25)


class InNumPy(torch.nn.Module):
    """It has no gradient, and fails on a single row."""

    def forward(self, z):
        return torch.from_numpy(np.quantile(z.detach().numpy(), 0.95, axis=-1))


def test_the_default_leans_into_each_tail(normal):
    x = normal(400)
    heads = {"upper": tn.CVaR(0.95), "lower": tn.VaR(0.05), "unknown": InNumPy()}
    estimator = tn.NestedEstimator(heads, method=tn.Auto(trials=1), seed=0)
    result = estimator.fit(x, x[:, None] + 0.01 * normal(400, 2)).estimate()
    leans = {name: (sum(e.interval) - 2 * e.value) / e.stderr for name, e in result.items()}
    # Hall's 1.45 γ, where γ is about 2 / √20 for the CVaR and −1 / √20 for the VaR.
    assert leans == pytest.approx({"upper": 0.6, "lower": -0.3, "unknown": 0.3}, abs=0.12)
