"""The risk measures, or heads, that come with torchnest.

A head measures the distribution of the loss Z = E[Y | X] over the scenarios. It is a module that is
called as ``head(z, weights=None)``, and reduces the losses of n scenarios, ``(..., n)``, to
``(...)``. A large loss is bad, so a level near 1 refers to the upper tail.
"""

import math
from collections.abc import Callable
from fractions import Fraction

import torch
from torch import Tensor

from torchnest._checks import probability, real
from torchnest._data.quantiles import between, upper_tail, window
from torchnest._data.weights import probabilities
from torchnest._head import Head, checked

__all__ = [
    "CVaR",
    "Exceedance",
    "Expectation",
    "ExpectedExcess",
    "Head",
    "Mean",
    "Quadratic",
    "VaR",
    "credible_interval",
]


class _Average(Head):
    """A head of the form E[η(Z)]. Its influence is η′."""

    eta: Callable[[Tensor], Tensor]
    is_average = True

    def forward(self, z: Tensor, weights: Tensor | None = None) -> Tensor:
        z = checked(z)
        if weights is not None:  # a scenario without weight may lie outside the domain of η
            weights = probabilities(z, weights)
            z = z[..., weights > 0]
            weights = weights[weights > 0]
        values = self.eta(z)
        if not isinstance(values, Tensor) or values.shape != z.shape:
            raise ValueError(
                "eta must return a tensor of its argument's shape; use torch functions"
            )
        mean = _mean(values if values.is_floating_point() else values.double(), weights)
        if not mean.is_meta and not mean.isfinite().all():
            outside = z[~values.isfinite()]
            if not len(outside):  # only the sum overflowed
                return _mean(values / z.shape[-1], weights) * z.shape[-1]
            remedy = (
                "it overflows, so give the losses in larger units, or subtract a constant in eta"
                if _overflows(values)
                else "define it there, for instance by clamping its argument"
            )
            raise ValueError(
                f"eta is not finite at {len(outside)} of {z.numel()} values, such as "
                f"{outside[:1].tolist()}; {remedy}"
            )
        return mean

    def score_transform(self, z: Tensor) -> Tensor:  # type: ignore[override]
        return torch.as_tensor(self.eta(z), dtype=z.dtype, device=z.device)

    def deciding_tail(self, z: Tensor, weights: Tensor | None = None) -> float | None:
        return None


def _overflows(values: Tensor) -> bool:
    """Whether infinite ``values`` went past the largest float, and not out of a domain."""
    if not values.is_floating_point() or values.isnan().any() or not values.isinf().any():
        return False
    finite = values[values.isfinite()]
    if not len(finite):
        return bool((values > 0).all())
    return bool(finite.abs().max() > torch.finfo(values.dtype).max ** 0.5)


def _mean(values: Tensor, weights: Tensor | None) -> Tensor:
    if weights is None:
        return values.mean(-1)
    shares = probabilities(values, weights)
    # The mean is taken about one of the values, so that rounding cannot take a certainty past 1.
    pivot = values[..., shares.argmax()].double()
    return (pivot + (values.double() - pivot[..., None]) @ shares).to(values.dtype)


class Expectation(_Average):
    """The mean of any function η of the loss, E[η(Z)].

    Args:
        eta: A torch function that acts on each element of a tensor. It need only be defined for
            the losses that can occur.

    Examples:
        >>> Expectation(torch.sqrt)(torch.tensor([1.0, 9.0]))
        tensor(2.)
    """

    def __init__(self, eta: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        if not callable(eta):
            raise TypeError(f"eta must be a function of a tensor, such as torch.exp; got {eta!r}")
        self.eta = eta

    def outside_domain(self, z: Tensor) -> Tensor:
        values = torch.as_tensor(self.eta(z.detach()), device=z.device)
        outside = ~values.isfinite()
        return outside & (not _overflows(values)) if outside.any() else outside

    def extra_repr(self) -> str:
        return getattr(self.eta, "__name__", "")


class Mean(_Average):
    """The mean loss, E[Z].

    Examples:
        >>> Mean()(torch.arange(5.0))
        tensor(2.)
        >>> Mean()(torch.tensor([0.0, 4.0]), weights=torch.tensor([1, 3]))
        tensor(3.)
    """

    score_transform = None  # type: ignore[assignment]

    def eta(self, z: Tensor) -> Tensor:
        return z

    def marked_loss(self, value: float) -> float:
        return value


class Quadratic(_Average):
    """The mean squared distance of the loss from a target, E[(Z − target)²].

    Args:
        target: The loss from which deviations are measured.

    Examples:
        >>> Quadratic(target=2.0)(torch.arange(5.0))
        tensor(2.)
    """

    value_range = (0.0, math.inf)

    def __init__(self, target: float = 0.0) -> None:
        super().__init__()
        self.target = real("target", target)

    def eta(self, z: Tensor) -> Tensor:
        return (z - self.target).square()

    def extra_repr(self) -> str:
        return repr(self.target)


class _Threshold(_Average):
    def __init__(self, threshold: float) -> None:
        super().__init__()
        self.threshold = real("threshold", threshold)

    def _reached(self, z: Tensor, weights: Tensor | None) -> float:
        """P(Z ≥ threshold)."""
        return _mean((z >= self.threshold).double(), weights).item()

    def marked_loss(self, value: float) -> float:
        return self.threshold

    def extra_repr(self) -> str:
        return repr(self.threshold)


class ExpectedExcess(_Threshold):
    """The mean amount by which the loss exceeds a threshold, E[max(Z − threshold, 0)].

    Insurers call this the stop-loss premium.

    Args:
        threshold: The loss above which the excess counts.

    Examples:
        >>> ExpectedExcess(2.0)(torch.arange(5.0))
        tensor(0.6000)
    """

    value_range = (0.0, math.inf)

    def eta(self, z: Tensor) -> Tensor:
        return (z - self.threshold).relu()

    def deciding_tail(self, z: Tensor, weights: Tensor | None = None) -> float:
        return self._reached(z, weights)


class Exceedance(_Threshold):
    """The probability that the loss reaches a threshold, P(Z ≥ threshold).

    It counts scenarios, so its gradient with respect to their losses is zero. Its ``influence`` is
    therefore spread over the scenarios whose losses lie near the threshold.

    Args:
        threshold: The least loss that counts.

    Examples:
        >>> Exceedance(3.0)(torch.arange(5.0))
        tensor(0.4000)
    """

    value_range = (0.0, 1.0)

    def eta(self, z: Tensor) -> Tensor:
        step = (z >= self.threshold).to(z.dtype)
        # Staying in the graph lets a loss that includes this head call backward.
        return step + 0 * z if z.requires_grad else step

    def influence(self, z: Tensor, weights: Tensor | None = None) -> Tensor:
        # 1{low ≤ z ≤ high} / (high − low), whose mean is the density at the threshold.
        z = checked(z)
        level = 1 - self._reached(z, weights)
        if not 0 < level < 1:
            return torch.zeros_like(z)
        low, high = window(z, level, weights)
        return between(z, low, high) / (high - low)

    def deciding_tail(self, z: Tensor, weights: Tensor | None = None) -> float:
        reached = self._reached(z, weights)
        return min(reached, 1 - reached)


class _Quantile(Head):
    def __init__(self, level: float) -> None:
        super().__init__()
        self.level = probability("level", level)

    def deciding_tail(self, z: Tensor, weights: Tensor | None = None) -> float:
        return min(self.level, 1 - self.level)

    def marked_loss(self, value: float) -> float:
        return value

    def extra_repr(self) -> str:
        return repr(self.level)


class VaR(_Quantile):
    """The value at risk, which is a quantile of the loss.

    It is the least v for which P(Z ≤ v) ≥ level. Among n losses of equal weight, that is the
    ⌈level · n⌉-th smallest.

    Args:
        level: The probability of a loss no greater than the VaR, such as 0.99.

    Examples:
        >>> VaR(0.75)(torch.arange(5.0))
        tensor(3.)
    """

    def forward(self, z: Tensor, weights: Tensor | None = None) -> Tensor:
        var, _ = upper_tail(checked(z), self.level, weights)
        return var

    def influence(self, z: Tensor, weights: Tensor | None = None) -> Tensor:
        # 1{low ≤ z ≤ high} / P(low ≤ Z ≤ high), whose mean is 1: a shift of Z shifts the VaR.
        z = checked(z)
        near = between(z, *window(z, self.level, weights))
        return near / _mean(near, weights)


class CVaR(_Quantile):
    """The conditional value at risk, or expected shortfall, which is the mean of the worst losses.

    At the level 0.99, it is the mean of the worst 1%. In general it is
    VaR + E[max(Z − VaR, 0)] / (1 − level).

    Args:
        level: The level of the VaR beyond which losses are averaged, such as 0.99.

    Examples:
        >>> CVaR(0.75)(torch.arange(5.0))
        tensor(3.8000)
    """

    def forward(self, z: Tensor, weights: Tensor | None = None) -> Tensor:
        var, excess = upper_tail(checked(z), self.level, weights)
        return var + excess / (1 - self.level)

    def _remark(self) -> str | None:
        if self.level >= 1 / 2:
            return None
        return (
            f"is the mean of the worst {100 * (1 - self.level):g}% of scenarios; "
            f"for the worst {100 * self.level:g}%, give the level {1 - self.level:g}."
        )


def credible_interval(level: float) -> dict[str, VaR]:
    """The two heads that give the ends of a central interval of the loss.

    Pass the result as the heads of a ``NestedEstimator``. Where the scenarios are plausible inputs
    of a model, this interval shows how uncertain the model's mean output is.

    Args:
        level: The probability inside the interval, such as 0.95.

    Returns:
        ``{"lower": VaR((1 − level) / 2), "upper": VaR((1 + level) / 2)}``.

    Examples:
        >>> credible_interval(0.9)
        {'lower': VaR(0.05), 'upper': VaR(0.95)}
    """
    # In decimals, so that 0.95 gives 0.025 and not 0.025000000000000022, which is a rank higher.
    tail = (1 - Fraction(repr(probability("level", level)))) / 2
    return {"lower": VaR(float(tail)), "upper": VaR(float(1 - tail))}
