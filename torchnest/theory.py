"""How fast the error of the published estimator falls, by the theory of Wang, Wang and Zhang.

The theory assumes that E[Y | X] has the Matérn smoothness ν, and that a scenario has ``dim``
inputs. With a budget of Γ inner samples, the error is then at most of the order Γ^−κ (log Γ)^κ̃.
Plain nested simulation has κ = 1/3, and a simulation that is not nested has κ = 1/2.

Three more exponents describe the distribution of the loss Z. Leave them at 1 if Z has a positive,
bounded density. The exponent α ≤ 1 says how little probability lies near a head's threshold. The
exponents β ≤ 1 and γ ≥ 1 are the Hölder exponents of the distribution and quantile functions of Z.
The function inside an ``Expectation`` is assumed to be smooth.
"""

import math
from typing import NamedTuple

from torch import nn

from torchnest._checks import integer, positive
from torchnest._head import as_head
from torchnest.heads import CVaR, Exceedance, ExpectedExcess, VaR

__all__ = ["Allocation", "Rate", "Thresholds", "allocation", "rate", "thresholds"]


class Rate(NamedTuple):
    """How fast the error falls with the budget Γ: it is at most of the order Γ^−κ (log Γ)^κ̃.

    Attributes:
        kappa: The exponent κ of the budget. The larger it is, the faster the error falls.
        log_power: The exponent κ̃ of the budget's logarithm.

    Examples:
        >>> import torchnest as tn
        >>> kappa, log_power = tn.theory.rate(tn.VaR(0.99), nu=40, dim=10)
        >>> round(2 ** (1 / kappa), 1)  # the factor of the budget that about halves the error
        5.7
    """

    kappa: float
    log_power: float


class Allocation(NamedTuple):
    """A way to divide a budget, with the regularisation that suits it.

    Attributes:
        n: The number of scenarios.
        m: The number of inner samples for each scenario.
        regularization: The regularisation λ of the kernel ridge regression.

    Examples:
        >>> import torchnest as tn
        >>> plan = tn.theory.allocation(tn.VaR(0.99), nu=40, dim=10, budget=10_000)
        >>> plan.n, plan.m  # where E[Y | X] is so smooth, one sample for each scenario is best
        (10000, 1)
    """

    n: int
    m: int
    regularization: float


class Thresholds(NamedTuple):
    """The least smoothness ν with which the error falls at each of two rates.

    A value of 0 means that any smoothness will do. Infinity means that the rate is only approached
    as ν grows, and None means that it is never reached.

    Attributes:
        cubic: The least ν for the cube root of the budget, which is κ = 1/3.
        square_root: The least ν for the square root of the budget, which is κ = 1/2.

    Examples:
        >>> import torchnest as tn
        >>> cubic, square_root = tn.theory.thresholds(tn.Mean(), dim=10)
        >>> square_root, tn.theory.rate(tn.Mean(), nu=square_root, dim=10).kappa
        (5.0, 0.5)
    """

    cubic: float | None
    square_root: float | None


def rate(
    head: nn.Module, nu: float, dim: int, *, alpha: float = 1, beta: float = 1, gamma: float = 1
) -> Rate:
    """How fast the error falls with the budget, if the budget is divided as ``allocation`` says.

    Args:
        head: One of torchnest's own heads.
        nu: The smoothness ν of E[Y | X = x].
        dim: The number of inputs.
        alpha: The exponent α, which matters to ``ExpectedExcess`` and ``Exceedance``.
        beta: The exponent β, which matters to ``VaR`` and ``CVaR``.
        gamma: The exponent γ, which matters to ``VaR`` and ``CVaR``.

    Examples:
        >>> rate(VaR(0.99), nu=40, dim=10)
        Rate(kappa=0.4, log_power=0.5)
    """
    ratio = _ratio(nu, dim)
    powers = _powers(head, alpha, beta, gamma)
    if powers is None:
        return Rate(0.5 if ratio <= 2 else (2 + ratio) / (2 + 3 * ratio), 0.0)
    power, root = powers
    kappa = min(0.5, power / (2 * root * (1 + min(ratio, power))))
    saturated = isinstance(head, ExpectedExcess) and ratio <= alpha
    return Rate(kappa, 0.0 if saturated else power / (2 * root))


def allocation(
    head: nn.Module,
    nu: float,
    dim: int,
    budget: int,
    *,
    alpha: float = 1,
    beta: float = 1,
    gamma: float = 1,
) -> Allocation:
    """The numbers of scenarios and of inner samples, and the regularisation, that attain ``rate``.

    The theory says only how these should grow with the budget, so each constant factor is taken to
    be 1. They never use more inner samples than the budget allows.

    Args:
        head: One of torchnest's own heads.
        nu: The smoothness ν of E[Y | X = x].
        dim: The number of inputs.
        budget: The total number of inner samples.
        alpha: The exponent α, which matters to ``ExpectedExcess`` and ``Exceedance``.
        beta: The exponent β, which matters to ``VaR`` and ``CVaR``.
        gamma: The exponent γ, which matters to ``VaR`` and ``CVaR``.

    Examples:
        >>> allocation(VaR(0.99), nu=2.5, dim=10, budget=10_000)
        Allocation(n=100, m=100, regularization=0.0001)
    """
    ratio = _ratio(nu, dim)
    powers = _powers(head, alpha, beta, gamma)
    # m = Γ^growth and λ = Γ^−decay
    if powers is None:
        growth = max(ratio - 2, 0) / (2 + 3 * ratio)
        decay = 1 - growth
    else:
        power, _ = powers
        growth = 0 if ratio <= power else 1 / (power + 1)
        decay = 1
    budget = integer("budget", budget)
    m = round(budget**growth)
    return Allocation(budget // m, m, 1 / budget**decay)


def thresholds(
    head: nn.Module, dim: int, *, alpha: float = 1, beta: float = 1, gamma: float = 1
) -> Thresholds:
    """How smooth E[Y | X] must be for the error to fall as the budget's cube or square root.

    Args:
        head: One of torchnest's own heads.
        dim: The number of inputs.
        alpha: The exponent α, which matters to ``ExpectedExcess`` and ``Exceedance``.
        beta: The exponent β, which matters to ``VaR`` and ``CVaR``.
        gamma: The exponent γ, which matters to ``VaR`` and ``CVaR``.

    Examples:
        >>> thresholds(Exceedance(0.0), dim=10)
        Thresholds(cubic=20.0, square_root=inf)
    """
    dim = integer("dim", dim)
    powers = _powers(head, alpha, beta, gamma)
    if powers is None:
        return Thresholds(0.0, dim / 2)
    power = powers[0] / powers[1]
    if 3 * power <= 2:
        return Thresholds(None, None)
    cubic = 0.0 if power == 2 else 2 * dim / (3 * power - 2)
    if power < 1:
        return Thresholds(cubic, None)
    return Thresholds(cubic, math.inf if power == 1 else dim / alpha)


def _ratio(nu: float, dim: int) -> float:
    return integer("dim", dim) / positive("nu", nu, finite=False)


def _powers(head: nn.Module, alpha: float, beta: float, gamma: float) -> tuple[float, float] | None:
    """(a, b), where a uniform error ρ in f costs ρ^(a/b) in θ; None for a smooth η."""
    if not (0 < alpha <= 1 and 0 < beta <= 1 <= gamma):
        raise ValueError(
            f"need 0 < alpha <= 1 and 0 < beta <= 1 <= gamma, got {alpha}, {beta} and {gamma}"
        )
    if isinstance(head, VaR | CVaR):
        return beta, gamma
    if isinstance(head, Exceedance):
        return alpha, 1
    if isinstance(head, ExpectedExcess):
        return alpha + 1, 1
    if as_head(head).is_average:
        return None
    raise TypeError(f"the theory covers torchnest's own heads, such as VaR(0.99); got {head!r}")
