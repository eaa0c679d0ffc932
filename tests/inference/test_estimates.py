"""Values, errors and intervals from draws, against closed forms."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchnest as tn
from torchnest._runtime.seeding import Stream
from torchnest.inference import estimates

Q = stats.norm.ppf(0.975)


def normal_grid(n):
    return torch.special.ndtri((torch.arange(n, dtype=torch.float64) + 0.5) / n)


def test_the_shifts_of_opposite_draws_cancel(normal):
    z, shifts = normal_grid(2000), normal(3, 1)
    values = estimates.apply_head(tn.VaR(0.9), torch.stack([z + shifts, z - shifts]), None)
    assert estimates.median_of_pairs(values).item() == pytest.approx(stats.norm.ppf(0.9), abs=0.003)


@pytest.mark.parametrize("n", [2000, 100_000])
def test_the_bootstrap_matches_the_closed_forms(n):
    z, heads = normal_grid(n), [tn.Mean(), tn.VaR(0.9)]
    stream = Stream(0, "test", z.device)
    errors = estimates.bootstrap(lambda rows: [head(z[rows]) for head in heads], n, 2**13, stream)
    deviations = np.array([1, 0.3 / stats.norm.pdf(stats.norm.ppf(0.9))])
    assert errors == pytest.approx(deviations / n**0.5, rel=3 / 320**0.5)


def interval(*arguments, **shape):
    return estimates.with_interval(*arguments, **shape).interval


def test_an_interval_covers_what_was_omitted_and_allows_for_an_uncertain_error():
    q = stats.t.ppf(0.975, 6)
    assert interval(1, 1, 0.95, omitted=(0.5, 3), dof=6) == pytest.approx((0.5 - q, 4 + q))


def test_an_interval_leans_away_from_the_end_of_a_range():
    assert interval(1, 0.5, 0.95) == pytest.approx((1 - Q / 2, 1 + Q / 2))
    ends = np.array([4 - Q, (2 + Q / 4) ** 2])  # √4 has the standard error 1 / (2 √4)
    assert interval(4, 1, 0.95, (0, np.inf)) == pytest.approx(ends)
    assert interval(0.96, 0.01, 0.95, (0, 1)) == pytest.approx(1 - ends[::-1] / 100)
    assert interval(0.01, 1, 0.95, (0, 1)) == (0, 1)


def test_a_skewed_interval_misses_on_its_long_side_as_often_as_it_should():
    """The means of 100 exponential samples, whose skewness is 2 / √100."""
    samples = np.random.default_rng(0).exponential(size=(4000, 100))
    pairs = zip(samples.mean(1), stats.sem(samples, 1), strict=True)
    ends = [interval(*pair, 0.9, skewness=0.2)[1] for pair in pairs]
    assert np.mean(np.array(ends) < 1) == pytest.approx(0.05, abs=3 * (0.05 * 0.95 / 4000) ** 0.5)
