"""An interval leans towards the tail that its few scenarios may have missed."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import torchnest as tn
from torchnest.inference import skewness as of_errors
from torchnest.inference.draws import Draws
from torchnest.inference.estimates import Measurement, measure, with_interval
from torchnest.inference.influence import InfluenceCurve

OUTER_ALONE = Measurement(0.0, fit_error=0.0, outer_error=1.0)


def draws(z, weights=None):
    return Draws(z[None, None, None], weights, random=True)


def outer_skewness(head, found, paired):
    draw = paired.sorted_draw
    return of_errors.outer_skewness(found, InfluenceCurve.of(head, draw.loss, draw.weights), None)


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
    assert outer_skewness(head, OUTER_ALONE, draws(z)) == pytest.approx(of_one / n**0.5, rel=0.03)


def test_weighted_scenarios_have_the_skewness_of_the_jackknife(normal):
    """It is six times the acceleration of Efron's BCa interval."""
    head, z = tn.CVaR(0.8), normal(1000).exp()
    weights = (0.3 * normal(1000)).exp().where(z > 0.2, 0.0)
    without = np.array([head(z, weights * kept).item() for kept in 1 - torch.eye(1000)])
    expected = -stats.skew(without) / 1000**0.5
    assert outer_skewness(head, OUTER_ALONE, draws(z, weights)) == pytest.approx(expected, rel=0.02)


def test_it_counts_by_the_cube_of_its_share_and_has_no_units(normal):
    z = normal(500)
    alone = outer_skewness(tn.CVaR(0.9), OUTER_ALONE, draws(z))
    shared = outer_skewness(tn.CVaR(0.9), Measurement(0.0, 4.0, 3.0), draws(1e200 * z))
    assert shared == pytest.approx(alone * 0.6**3)


def test_a_cvar_of_twenty_scenarios_falls_short_as_seldom_as_it_should(normal):
    head, runs = tn.CVaR(0.9), 1200
    truth = stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1
    short = 0
    for seed, paired in enumerate(map(draws, normal(runs, 200))):
        found = measure({"cvar": head}, paired, None, seed)["cvar"]
        lean = outer_skewness(head, found, paired)
        short += with_interval(replace(found, skewness=lean), 0.95, head).interval[1] < truth
    assert short / runs == pytest.approx(0.025, abs=3 * (0.025 * 0.975 / runs) ** 0.5)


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
