import math
from fractions import Fraction

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import torchnest as tn


@given(st.lists(st.integers(-5, 5), min_size=1, max_size=120), st.integers(1, 999))
def test_quantile_heads_match_exact_arithmetic(values, thousandths):
    level, z = Fraction(thousandths, 1000), torch.tensor(values, dtype=torch.float64)
    var = sorted(values)[math.ceil(level * len(values)) - 1]
    cvar = var + Fraction(sum(max(v - var, 0) for v in values), len(values)) / (1 - level)
    assert tn.VaR(float(level))(z) == var
    assert tn.CVaR(float(level))(z).item() == pytest.approx(float(cvar), abs=1e-11)


@pytest.mark.parametrize(
    ("head", "expected"),
    [
        (tn.Mean(), 2),
        (tn.Quadratic(), 6),
        (tn.Quadratic(1), 3),
        (tn.ExpectedExcess(2.5), 0.4),
        (tn.Exceedance(3), 0.4),
        (tn.Expectation(lambda z: z**3), 20),
        (tn.VaR(0.75), 3),
        (tn.CVaR(0.75), 3.8),
        (tn.CVaR(0.999), 4),
    ],
)
def test_heads_reduce_the_last_axis(head, expected):
    torch.testing.assert_close(
        head(torch.arange(5).expand(2, 3, 5)), torch.full((2, 3), expected).double()
    )


def test_ranks_survive_the_rounding_of_levels():
    assert tn.VaR(0.55)(torch.arange(1.0, 101)) == 55
    ends = tn.credible_interval(0.95)
    assert [head(torch.arange(1.0, 1001)) for head in ends.values()] == [25, 975]


def test_more_values_than_torch_quantile_takes():
    n = 2**24 + 3
    z = torch.arange(1, n + 1, dtype=torch.float64).flip(0)
    assert tn.VaR(0.999)(z) == -(-999 * n // 1000)


@pytest.mark.parametrize("head", [tn.VaR(0.5), tn.CVaR(0.5), tn.Exceedance(0), tn.Mean()])
def test_nan_is_never_hidden(head):
    with pytest.raises(ValueError, match=r"index \[1\]"):
        head(torch.tensor([0, math.nan, 1]))


def test_bad_parameters():
    with pytest.raises(ValueError, match=r"0\.95"):
        tn.VaR(95)
    for level in (0, 1, math.nan):
        with pytest.raises(ValueError, match="level"):
            tn.CVaR(level)
    with pytest.raises(TypeError, match="threshold"):
        tn.Exceedance("3")
    with pytest.raises(ValueError, match="not finite at 1 of 2"):
        tn.Expectation(torch.log)(torch.tensor([-1.0, 1]))


OURS = [tn.Mean(), tn.Quadratic(1), tn.ExpectedExcess(0.5), tn.Exceedance(1), tn.Expectation(abs)]


@given(
    st.lists(st.tuples(st.integers(-5, 5), st.integers(0, 4)), min_size=1, max_size=60),
    st.integers(1, 99),
    st.sampled_from([1, 0.1, 1e-300, 1e307]),
)
def test_whole_weights_on_any_scale_are_repeated_rows(pairs, percent, scale):
    values, counts = torch.tensor([*pairs, (0, 1)]).T
    z = torch.stack([values, -values]).double()
    for head in [*OURS, tn.VaR(percent / 100), tn.CVaR(percent / 100)]:
        expected = head(z.repeat_interleave(counts, -1))
        torch.testing.assert_close(head(z, counts.double() * scale), expected, rtol=0, atol=1e-11)


def test_equal_weights_keep_the_rank_among_many_values():
    z = torch.arange(1.0, 10**6 + 1, dtype=torch.float64)
    assert tn.VaR(0.55)(z, torch.full_like(z, 0.1)) == 550_000


def test_a_certainty_is_exactly_one(normal):
    for _ in range(20):
        assert tn.Exceedance(-9)(normal(100), normal(100).abs()) == 1


def test_a_scenario_without_weight_may_lie_outside_the_domain():
    z = torch.tensor([-1.0, 4], requires_grad=True)
    value = tn.Expectation(torch.sqrt)(z, [0, 2])
    assert value == 2
    assert torch.autograd.grad(value, z)[0].tolist() == [0, 0.25]


@pytest.mark.parametrize("level", [0.3, 0.7])
def test_ties_leave_the_influence_of_cvar_within_its_bounds(level):
    influence = tn.CVaR(level).influence((torch.arange(10.0) / 4).floor(), torch.ones(10))
    assert influence.mean().item() == pytest.approx(1)
    assert influence.min() > -1e-6
    assert influence.max() < 1 / (1 - level) + 1e-6


@pytest.mark.parametrize("head", [tn.Mean(), tn.VaR(0.5), tn.CVaR(0.5)])
def test_bad_weights(head):
    for message, weights in {
        r"shape \(3,\)": [1, 1],
        r"weight 1 .* is -1": [1, -1, 1],
        r"weight 2 .* is nan": [1, 1, math.nan],
        r"weight 0 .* is inf": [math.inf, 1, 1],
        r"all zero": [0, 0, 0],
    }.items():
        with pytest.raises(ValueError, match=message):
            head(torch.arange(3.0), weights)


@pytest.mark.parametrize("weighted", [False, True])
def test_influence_predicts_the_change_of_a_head(weighted):
    """Z ~ N(0, 1) becomes (1 + ε) Z + ε, for which each head has a closed form."""
    grid = torch.special.ndtri((torch.arange(40_000, dtype=torch.float64) + 0.5) / 40_000)
    z = 2 * grid if weighted else grid
    weights = (-3 * z**2 / 8).exp() if weighted else None  # from N(0, 4) back to N(0, 1)
    shares = torch.full_like(z, 1 / len(z)) if weights is None else weights / weights.sum()
    q, pdf = norm.ppf(0.95), norm.pdf
    for head, slope in [
        (tn.Mean(), 1),
        (tn.Quadratic(), 2),
        (tn.ExpectedExcess(1), norm.sf(1) + pdf(1)),
        (tn.Exceedance(1), 2 * pdf(1)),
        (tn.VaR(0.95), 1 + q),
        (tn.CVaR(0.95), 1 + pdf(q) / 0.05),
    ]:
        influence = head.influence(z, weights)
        assert (shares * influence * (z + 1)).sum().item() == pytest.approx(slope, rel=0.01)
        assert (influence != 0).sum() > 100
    assert not tn.Exceedance(99).influence(z, weights).any()
