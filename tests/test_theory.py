import math

import pytest

import torchnest as tn
from torchnest.theory import allocation, rate, thresholds

SMOOTH, HOCKEY, STEP, VAR = tn.Quadratic(), tn.ExpectedExcess(0), tn.Exceedance(0), tn.VaR(0.9)


@pytest.mark.parametrize(
    ("head", "nu", "extra", "kappa", "log_power", "m_power", "ridge_power"),
    [
        (SMOOTH, 5, {}, 1 / 2, 0, 0, -1),
        (SMOOTH, 2.5, {}, 15 / 35, 0, 5 / 35, -30 / 35),
        (HOCKEY, 10, {}, 1 / 2, 0, 0, -1),
        (HOCKEY, 5, {}, 1 / 3, 1, 0, -1),
        (HOCKEY, 2.5, {"alpha": 0.5}, 1.5 / 5, 0.75, 1 / 2.5, -1),
        (STEP, 40, {"alpha": 0.5}, 20 / 100, 0.25, 0, -1),
        (STEP, 5, {}, 1 / 4, 0.5, 1 / 2, -1),
        (VAR, 40, {"beta": 0.5, "gamma": 2}, 20 / 200, 0.125, 0, -1),
        (tn.CVaR(0.9), 5, {"beta": 0.5, "gamma": 2}, 0.5 / 6, 0.125, 1 / 1.5, -1),
        (VAR, math.inf, {}, 1 / 2, 0.5, 0, -1),
    ],
)
def test_rates_and_allocations_in_ten_dimensions(
    head, nu, extra, kappa, log_power, m_power, ridge_power
):
    assert rate(head, nu, 10, **extra) == pytest.approx((kappa, log_power))
    m = round(1e6**m_power)
    assert allocation(head, nu, 10, 10**6, **extra) == pytest.approx(
        (10**6 // m, m, 1e6**ridge_power)
    )


@pytest.mark.parametrize(
    ("head", "extra", "expected"),
    [
        (SMOOTH, {}, (0, 5)),
        (HOCKEY, {}, (0, 10)),
        (HOCKEY, {"alpha": 0.5}, (8, 20)),
        (STEP, {}, (20, math.inf)),
        (STEP, {"alpha": 0.75}, (80, None)),
        (STEP, {"alpha": 2 / 3}, (None, None)),
        (VAR, {"gamma": 1.25}, (50, None)),
    ],
)
def test_thresholds_in_ten_dimensions(head, extra, expected):
    assert thresholds(head, 10, **extra) == pytest.approx(expected)


def test_bad_exponents():
    with pytest.raises(ValueError, match="gamma"):
        rate(VAR, 1, 1, gamma=0.5)
