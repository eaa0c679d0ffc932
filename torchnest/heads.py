"""The functionals T in θ = T(Z).

A head is a module that reduces the last axis of a tensor: ``(..., n) -> (...)``.
Z is a loss, so large is bad and a level near 1 is the upper tail.
"""

import math
from collections.abc import Callable
from fractions import Fraction

import torch
from torch import Tensor, nn

from torchnest._checks import probability, real

__all__ = [
    "CVaR",
    "Exceedance",
    "Expectation",
    "ExpectedExcess",
    "Mean",
    "Quadratic",
    "VaR",
    "credible_interval",
]


def _checked(z: Tensor) -> Tensor:
    if not isinstance(z, Tensor):
        raise TypeError(f"a head takes a tensor, got {type(z).__name__}; use torch.as_tensor")
    if z.ndim == 0 or z.shape[-1] == 0:
        raise ValueError(f"a head needs values along the last axis, got shape {tuple(z.shape)}")
    if not z.is_floating_point():
        return z.double()
    # A sum is the cheapest probe; selection and comparison would hide a NaN.
    if not z.is_meta and not z.sum().isfinite() and not z.isfinite().all():
        where = (~z.isfinite()).nonzero()[0].tolist()
        raise ValueError(f"a head got NaN or infinity at index {where}; it needs finite values")
    return z


class _Average(nn.Module):
    """A head of the form E[η(Z)]."""

    eta: Callable[[Tensor], Tensor]

    def forward(self, z: Tensor) -> Tensor:
        values = self.eta(_checked(z))
        if not isinstance(values, Tensor) or values.shape != z.shape:
            raise ValueError(
                "eta must return a tensor of its argument's shape; use torch functions"
            )
        mean = (values if values.is_floating_point() else values.double()).mean(-1)
        if not mean.is_meta and not mean.isfinite().all():
            outside = z[~values.isfinite()]
            raise ValueError(
                f"eta is not finite at {len(outside)} of {z.numel()} values, such as "
                f"{outside[:1].tolist()}; define it there, for instance by clamping its argument"
            )
        return mean


class Expectation(_Average):
    """E[η(Z)] for any elementwise torch function η.

    >>> import torch
    >>> Expectation(torch.sqrt)(torch.tensor([1.0, 9.0]))
    tensor(2.)
    """

    def __init__(self, eta: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        if not callable(eta):
            raise TypeError(f"eta must be a function of a tensor, such as torch.exp; got {eta!r}")
        self.eta = eta

    def extra_repr(self) -> str:
        return getattr(self.eta, "__name__", "")


class Mean(_Average):
    """E[Z].

    >>> import torch
    >>> Mean()(torch.arange(5.0))
    tensor(2.)
    """

    def eta(self, z: Tensor) -> Tensor:
        return z


class Quadratic(_Average):
    """E[(Z − target)²].

    >>> import torch
    >>> Quadratic(target=2.0)(torch.arange(5.0))
    tensor(2.)
    """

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

    def extra_repr(self) -> str:
        return repr(self.threshold)


class ExpectedExcess(_Threshold):
    """E[max(Z − threshold, 0)].

    >>> import torch
    >>> ExpectedExcess(2.0)(torch.arange(5.0))
    tensor(0.6000)
    """

    def eta(self, z: Tensor) -> Tensor:
        return (z - self.threshold).relu()


class Exceedance(_Threshold):
    """P(Z ≥ threshold). Its gradient is zero.

    >>> import torch
    >>> Exceedance(3.0)(torch.arange(5.0))
    tensor(0.4000)
    """

    def eta(self, z: Tensor) -> Tensor:
        step = (z >= self.threshold).to(z.dtype)
        # Staying in the graph lets a loss that includes this head call backward.
        return step + 0 * z if z.requires_grad else step


class _Quantile(nn.Module):
    def __init__(self, level: float) -> None:
        super().__init__()
        self.level = probability("level", level)

    def _upper_tail(self, z: Tensor) -> Tensor:
        """The ⌈level · n⌉-th smallest value and all that rank above it, in no order."""
        z = _checked(z)
        n = z.shape[-1]
        # 0.55 * 100 is 55.00000000000001, so forgive the rounding of the level itself.
        rank = math.ceil(Fraction(self.level) * n * (1 - Fraction(1, 2**51)))
        return z.topk(n - rank + 1, sorted=False).values

    def extra_repr(self) -> str:
        return repr(self.level)


class VaR(_Quantile):
    """Value at risk: the ⌈level · n⌉-th smallest of n values.

    >>> import torch
    >>> VaR(0.75)(torch.arange(5.0))
    tensor(3.)
    """

    def forward(self, z: Tensor) -> Tensor:
        return self._upper_tail(z).amin(-1)


class CVaR(_Quantile):
    """Conditional value at risk: VaR + E[max(Z − VaR, 0)] / (1 − level).

    >>> import torch
    >>> CVaR(0.75)(torch.arange(5.0))
    tensor(3.8000)
    """

    def forward(self, z: Tensor) -> Tensor:
        tail = self._upper_tail(z)
        var = tail.amin(-1)
        return var + (tail - var[..., None]).sum(-1) / (z.shape[-1] * (1 - self.level))


def credible_interval(level: float) -> dict[str, VaR]:
    """The two heads that bound the central ``level`` of the distribution of Z.

    >>> credible_interval(0.9)
    {'lower': VaR(0.05), 'upper': VaR(0.95)}
    """
    # In decimals, so that 0.95 gives 0.025 and not 0.025000000000000022, which is a rank higher.
    tail = (1 - Fraction(repr(probability("level", level)))) / 2
    return {"lower": VaR(float(tail)), "upper": VaR(float(1 - tail))}


def _eta(head: nn.Module) -> Callable[[Tensor], Tensor] | None:
    """The η by which a head scores a prediction, or None where that is the identity."""
    if isinstance(head, _Average) and not isinstance(head, Mean):
        return lambda z: torch.as_tensor(head.eta(z), dtype=z.dtype, device=z.device)
    return None


def _range(head: nn.Module) -> tuple[float, float]:
    """The values that a head can take."""
    if isinstance(head, Exceedance):
        return 0.0, 1.0
    return (0.0 if isinstance(head, Quadratic | ExpectedExcess) else -math.inf), math.inf
