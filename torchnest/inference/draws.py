"""Plausible values of Z = E[Y | X] over some scenarios, and a head's value on each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchnest._data.quantiles import upper_tail
from torchnest._data.weights import weighted
from torchnest._head import Head

_BATCH = 2**22  # Cost: the values that a head is given at once, where there is a choice.
_MOST_STRAYS = 0.5  # Derived: past half, too few values are left inside to give the strays places.


def total(z: Tensor) -> Tensor:
    """The sum of the outputs, without a copy where there is only one."""
    return z[..., 0, :] if z.shape[-2] == 1 else z.sum(-2)


@dataclass(frozen=True, eq=False)
class Draws:
    """Values of one or more outputs, for each draw and scenario.

    Attributes:
        z: The values, ``(..., outputs, scenarios)``. The leading axes run over the draws.
        weights: Those of the scenarios, on any scale, or None for equal ones.
        random: Whether these are draws from a posterior, or a fit's values as they are.
        combine: How the outputs make the one loss that a head sees.
        clusters: A number for each scenario, which those that are not independent share; or None.
    """

    z: Tensor
    weights: Tensor | None
    random: bool
    combine: Callable[[Tensor], Tensor] = total
    clusters: Tensor | None = None

    @cached_property
    def loss(self) -> Tensor:
        """The loss in each draw and scenario, ``(..., scenarios)``."""
        return self.combine(self.z)

    @cached_property
    def sorted_draw(self) -> Draws:
        """The first of paired draws, in the order of its loss, less the scenarios of no weight."""
        order = self.loss[0, 0].argsort()
        if self.weights is not None:
            order = order[self.weights[order] > 0]
        weights = None if self.weights is None else self.weights[order]
        clusters = None if self.clusters is None else self.clusters[order]
        return replace(self, z=self.z[0, 0][:, order], weights=weights, clusters=clusters)

    def apply(self, head: Head) -> Tensor:
        """The head of each draw, ``(...)``."""
        z = self.loss
        weights = self.weights
        if weights is not None and not weights.all():  # these may lie outside the head's domain
            z = z[..., weights > 0]
            weights = weights[weights > 0]
        value = weighted(head, _within_domain(head, z) if self.random else z, weights)
        if not isinstance(value, Tensor) or value.shape != self.loss.shape[:-1]:
            raise ValueError(f"the head {head} must reduce the last axis: (..., n) to (...)")
        if not value.isfinite().all():
            raise ValueError(
                f"the head {head} gave NaN or infinity; define it for every value of Z, "
                "or make it a Head whose outside_domain says where it is not defined"
            )
        return value.to(self.z.dtype)

    def responses(self, head: Head) -> tuple[float, float]:
        """How far the head of the first draw rises with the lower half of Z, and with the upper.

        The lower half is raised to the median, and the upper half from it.
        """
        z = self.loss.flatten(0, -2)[0]
        median, _ = upper_tail(z, 0.5, self.weights)
        steps = z.repeat(3, 1, 1)
        steps[0].clamp_max_(median)
        steps[2].clamp_min_(median)
        batches = steps.split(max(_BATCH // len(z), 1))
        values = [Draws(batch, self.weights, self.random).apply(head) for batch in batches]
        upper, lower = torch.cat(values).diff().tolist()
        return lower, upper


def _within_domain(head: Head, z: Tensor) -> Tensor:
    """``z``, with the k strays past each end of the domain replaced by the k nearest values.

    A draw can leave the domain, as that of a logarithm, though E[Y | X] does not.
    """
    outside = head.outside_domain(z)
    if not outside.any() or outside.double().mean() >= _MOST_STRAYS:
        return z  # too many are for the head to refuse
    inside = z[~outside]
    below = outside & (z.detach() < inside.mean())
    above = outside & ~below
    z = z.masked_scatter(below, inside.topk(int(below.sum()), largest=False).values)
    return z.masked_scatter(above, inside.topk(int(above.sum())).values)
