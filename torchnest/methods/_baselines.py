"""The two methods that the paper compares with."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from torchnest._checks import integer
from torchnest._head import Heads
from torchnest.auto.averages import controlled_averages
from torchnest.inference.fit import Solution
from torchnest.inference.surface import Surface
from torchnest.methods._base import Method, normalize
from torchnest.models.polynomial import Polynomial
from torchnest.result import Trial
from torchnest.samples import Samples
from torchnest.tuning._scores import PLAIN

# Cited, from Wang, Wang and Zhang.
_ORDERS = range(1, 6)  # the orders of their regression
_STANDARD_POWER = 1 / 3  # the standard estimator's best m grows as this power of the budget


@dataclass(frozen=True, kw_only=True)
class Regression(Method):
    """Least-squares Monte Carlo on polynomials of each input, without interactions.

    Args:
        order: The degree of the polynomials. By default leave-one-out chooses it, from 1 to 5.
        features: Maps scenarios ``(n, d)`` to further regressors ``(n, k)``.

    Examples:
        >>> import torch
        >>> import torchnest as tn
        >>> x = torch.cartesian_prod(torch.arange(5.0), torch.arange(5.0))
        >>> method = tn.Regression(order=1, features=lambda x: x.prod(1))  # one interaction
        >>> estimator = tn.NestedEstimator({"mean": tn.Mean()}, method=method).fit(x, x.prod(1))
        >>> round(estimator.predict([[1.5, 2.0]]).item(), 3)
        3.0
    """

    order: int | None = None
    features: Callable[[Tensor], Any] | None = None

    name: ClassVar[str] = "regression"

    def __post_init__(self) -> None:
        normalize(self, integer, "order")
        if self.features is not None and not callable(self.features):
            raise TypeError(f"features must be a function of the scenarios, got {self.features!r}")

    def _dense_work(self, n: int, d: int) -> float:
        return n * ((self.order or max(_ORDERS)) * d) ** 2

    def _solve(self, samples: Samples, heads: Heads, seed: int) -> Solution:
        rows = controlled_averages(samples, seed)
        n, d = rows.x.shape
        trace = []
        for order in [self.order] if self.order else _ORDERS:
            model = Polynomial(rows.x, rows.y, order, self.features)
            score = (rows.y - model.loo()).square().mean().item()
            trace.append(Trial({"order": order}, {PLAIN: score}))
            if min(trace, key=lambda trial: trial.scores[PLAIN]) is trace[-1]:
                surface = Surface(rows.y, model, {"order": order})
            if (order + 1) * d >= n:
                break
        return Solution(rows, (surface,), dict.fromkeys(heads, 0), tuple(trace))


@dataclass(frozen=True)
class Standard(Method):
    """Plain nested Monte Carlo: the head on the inner averages, with m = budget^(1/3) in ``run``.

    Examples:
        >>> import torchnest as tn
        >>> estimator = tn.NestedEstimator({"mean": tn.Mean()}, method=tn.Standard(), seed=0)
        >>> result = estimator.run(tn.simulators.Newsvendor(1), budget=1000)
        >>> result.n, result.m
        (96, 10)
    """

    name: ClassVar[str] = "standard"
    _least_rows: ClassVar[int] = 1

    def default_inner(self, budget: int) -> int:
        return round(budget**_STANDARD_POWER)

    def _solve(self, samples: Samples, heads: Heads, seed: int) -> Solution:
        rows = controlled_averages(samples, seed)
        return Solution(rows, (Surface(rows.y, None, {}),), dict.fromkeys(heads, 0))
