"""The two methods that the paper compares with."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from torchnest._checks import integer
from torchnest.inference.fit import Heads
from torchnest.inference.surface import Surface
from torchnest.methods._base import Method, Tuned, normalize
from torchnest.models.polynomial import Polynomial
from torchnest.result import Trial
from torchnest.samples import Samples
from torchnest.tuning._exact import PLAIN, best


@dataclass(frozen=True, kw_only=True)
class Regression(Method):
    """Least-squares Monte Carlo on polynomials of each input, without interactions.

    ``order`` is chosen from 1 to 5 by leave-one-out unless given. ``features`` maps scenarios
    ``(n, d)`` to further regressors ``(n, k)``.

    >>> Regression(order=2, features=lambda x: x.prod(1)).order
    2
    """

    order: int | None = None
    features: Callable[[Tensor], Any] | None = None

    name: ClassVar[str] = "regression"

    def __post_init__(self) -> None:
        normalize(self, integer, "order")
        if self.features is not None and not callable(self.features):
            raise TypeError(f"features must be a function of the scenarios, got {self.features!r}")

    def _tune(self, samples: Samples, heads: Heads, seed: int) -> Tuned:
        y, trace = samples.mean, []
        for order in [self.order] if self.order else range(1, 6):
            model = Polynomial(samples.x, y, order, self.features)
            trace.append(Trial({"order": order}, {PLAIN: (y - model.loo()).square().mean().item()}))
            if best(trace, PLAIN) is trace[-1]:
                surface = Surface(y, model, {"order": order})
            if (order + 1) * samples.x.shape[1] >= len(y):
                break
        return Tuned([surface], dict.fromkeys(heads, 0), trace)


@dataclass(frozen=True)
class Standard(Method):
    """Plain nested Monte Carlo: the head on the inner averages, with m = budget^(1/3) in ``run``.

    >>> Standard().name
    'standard'
    """

    name: ClassVar[str] = "standard"
    _least_rows: ClassVar[int] = 1

    def _inner(self, budget: int) -> int:
        return round(budget ** (1 / 3))

    def _tune(self, samples: Samples, heads: Heads, seed: int) -> Tuned:
        return Tuned([Surface(samples.mean, None, {})], dict.fromkeys(heads, 0))
