import math
from fractions import Fraction

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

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
