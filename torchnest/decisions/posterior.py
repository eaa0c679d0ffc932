"""The posterior of the risk θ(a): the head of each draw of f(·, a), over one pool of scenarios.

All decisions share the pool and the draws, so the differences between their risks are far more
certain than the risks themselves. The gradient comes from the head's influence I, which even a
quantile or a probability has:

    ∇θ(a) = E[I(Z) ∇Z],    Z = f(X(a), a).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchnest._data.weights import equally_weighted, probabilities, takes_weights, weighted
from torchnest._head import Head
from torchnest._runtime.seeding import Stream
from torchnest.auto.influence import Influences
from torchnest.auto.posterior.bins import interpolate
from torchnest.decisions.fit import JointFit
from torchnest.decisions.outer import QuantileRegression
from torchnest.inference.influence import influence

_PAIRS = 8  # Cost: the pairs of opposite draws of f.
_INFLUENCE_DRAWS = 4  # Cost: the draws over which a scenario's influence is averaged.
_PLAIN_SHARE = 0.35  # Chosen: the share of the scenarios that is taken at random.
_GROUPS = 8  # Chosen: the parts of the pool whose risks show its sampling error.
_ROWS_AT_ONCE = 2**15  # Cost: the pairs of a decision and a scenario that are held together.


@dataclass(frozen=True, eq=False)
class RiskPosterior:
    """Draws of θ(a) for any decisions.

    Attributes:
        coefficients: Those of each draw of f, ``(draws, features)``. Neighbours are opposite.
        x: The pool of scenarios, ``(n, inputs)``.
        weights: Their weights, or None for equal ones.
        regression: How the quantiles of the inputs depend on the decision, or None if they do not.
        levels: The level of each entry of ``x`` among those quantiles, or None.
    """

    head: Head
    fit: JointFit
    coefficients: Tensor
    x: Tensor
    weights: Tensor | None = None
    regression: QuantileRegression | None = None
    levels: Tensor | None = None

    @classmethod
    def of(cls, head: Head, fit: JointFit, x: Tensor, stream: Stream) -> Self:
        mean = fit.model.coefficients
        errors = stream.normal(_PAIRS, len(mean)) @ fit.model.covariance_root.T
        return cls(head, fit, mean + torch.stack([errors, -errors], 1).flatten(0, 1), x)

    def moving(self, regression: QuantileRegression, drawn_for: np.ndarray, stream: Stream) -> Self:
        """This posterior with a pool that moves with the decision, from one it was drawn for."""
        x, levels = regression.split(self.x, self.x.new_tensor(drawn_for), stream)
        return replace(self, x=x, regression=regression, levels=levels)

    def thinned(self, decision: np.ndarray, sizes: Sequence[int], stream: Stream) -> Iterator[Self]:
        """This posterior over pools of these ``sizes``, which favour what matters at a decision."""
        draws = self.coefficients[:_INFLUENCE_DRAWS]
        z = self._losses(self.x.new_tensor(decision[None]), draws)[:, 0]
        # Scenarios of a similar loss will matter at the decisions nearby, and get half the pool.
        influences = Influences(prediction := z.mean(0))
        nearby = interpolate(influences(self.head, z).sqrt(), influences.knots, prediction)
        chances = (self._chances(z) + nearby / nearby.sum()) / 2
        order = prediction.argsort()  # so that the choice is stratified by the loss
        for n in sizes:
            rows, counts = order[stream.choices(chances[order], n)].unique(return_counts=True)
            levels = None if self.levels is None else self.levels[rows]
            yield replace(self, x=self.x[rows], weights=counts / chances[rows], levels=levels)

    def chances(self, rows: Tensor) -> Tensor:
        """The chances with which to simulate some ``rows``: one decision, with its scenarios."""
        return self._chances(self.fit.evaluate(rows, self.coefficients[:_INFLUENCE_DRAWS]))

    def draws(self, decisions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The draws of each decision's risk, ``(draws, k)``, and its worst fitted loss."""
        risks, worst = [], []
        for some in self.x.new_tensor(decisions).split(max(_ROWS_AT_ONCE // len(self.x), 1)):
            z = self._losses(some, self.coefficients)
            risks.append(self._risks(z))
            worst.append(z.mean(0).amax(-1))
        return torch.cat(risks, 1).cpu().numpy(), torch.cat(worst).cpu().numpy()

    def stderr(self, decision: np.ndarray) -> float:
        """The error of a decision's fitted risk: the fit's own, and that of sampling the pool."""
        z = self._losses(self.x.new_tensor(decision[None]), self.coefficients)[:, 0]
        groups = z.mean(0).unfold(0, size := len(self.x) // _GROUPS, size)
        return self._risks(z).std().hypot(self._risks(groups).std() / _GROUPS**0.5).item()

    @torch.enable_grad()
    def risk_and_gradient(self, decision: np.ndarray) -> tuple[float, np.ndarray]:
        """The risk of one decision by the fit itself, and its gradient."""
        at = self.x.new_tensor(decision).requires_grad_()
        z = self._losses(at[None], self.fit.model.coefficients[None])[0, 0]
        slopes = influence(self.head, z.detach(), self.weights) * probabilities(z, self.weights)
        (gradient,) = torch.autograd.grad(z, at, slopes.nan_to_num(0, 0, 0))
        return self._risks(z.detach()[None]).item(), gradient.cpu().numpy()

    def _losses(self, decisions: Tensor, coefficients: Tensor) -> Tensor:
        """Z for each row of ``coefficients``, ``(rows, decisions, scenarios)``."""
        x = self.x.expand(len(decisions), -1, -1)
        if self.regression is not None and self.levels is not None:
            x = x + self.regression(decisions).gather(1, self.levels.expand_as(x))
        rows = torch.cat([decisions[:, None].expand(-1, len(self.x), -1), x], -1)
        return self.fit.evaluate(rows.flatten(0, 1), coefficients).unflatten(1, rows.shape[:2])

    @torch.no_grad()
    def _risks(self, z: Tensor) -> Tensor:
        if (outside := self.head.outside_domain(z)).any():
            # A fit may stray outside the head's domain. The nearest sampled average then stands in.
            y = self.fit.model.y
            if len(inside := y[~self.head.outside_domain(y)]):
                z = z.where(~outside, z.clamp(inside.min(), inside.max()))
        rows, weights = z.flatten(0, -2), self.weights
        if weights is not None and not takes_weights(self.head):  # fewer values than it would get
            rows, weights = equally_weighted(rows, weights, least=0), None
        return weighted(self.head, rows, weights).view(z.shape[:-1]).double()

    def _chances(self, z: Tensor) -> Tensor:
        """In proportion to √E[I²] over draws ``(draws, scenarios)``, mixed with equal chances."""
        slopes = torch.stack([influence(self.head, each) for each in z])
        sizes = slopes.nan_to_num(0, 0, 0).norm(dim=0)
        chances = _PLAIN_SHARE + (1 - _PLAIN_SHARE) * (sizes / sizes.mean()).nan_to_num()
        return chances / chances.sum()
