"""A finished fit: the samples, and the surfaces that a method has fitted to them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchnest._data.clusters import group_sums
from torchnest._head import Head
from torchnest.inference.estimates import apply_head
from torchnest.inference.surface import Surface
from torchnest.result import Diagnostics, Result, Trial
from torchnest.samples import Averages, Samples, inverse, pooled

_SAME_MEAN = 1e-7  # The rounding allowed for, in standard deviations of the values.


@dataclass(frozen=True, eq=False)
class Solution:
    """What a method's solver returns. ``Method.fit`` adds the samples and their diagnostics.

    Attributes:
        rows: The averages that were fitted, in the order of the surfaces' rows.
        order: As in ``Fit``, or None if the surfaces hold all rows in the order given.
        warnings: Those about the tuning.

    The other attributes are those of ``Fit``.
    """

    rows: Averages
    surfaces: tuple[Surface, ...]
    choice: dict[str, int]
    trace: tuple[Trial, ...] = ()
    order: Tensor | None = None
    copies: Tensor | None = None
    warnings: tuple[str, ...] = ()
    times: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Fit:
    """Everything that an estimator keeps, which is also what a saved file holds.

    Attributes:
        given: The samples. Their x may be a meta tensor, which has a shape and no data; see
            ``holding_x_once``. Read the scenarios from ``x`` or from ``samples``.
        order: For each row of the surfaces, the row of ``pooled`` that it holds.
        copies: How many equal rows each row of the surfaces stands for, or None for one each.
        surfaces: The fits of E[Y | X]. The first has the best plain score, but a head's own score
            may prefer another.
        choice: The index of each head's surface.
        method: The method's name.
        seed: The seed of the fit and of its draws.
        trace: Every tuning trial.
        diagnostics: How well the samples support the fit.
        times: Seconds, by task.
        result: What the run that made this fit returned, or None if no run finished with it.
    """

    given: Samples
    order: Tensor
    copies: Tensor | None
    surfaces: tuple[Surface, ...]
    choice: dict[str, int]
    method: str
    seed: int
    trace: tuple[Trial, ...]
    diagnostics: Diagnostics
    times: dict[str, float]
    result: Result | None = None

    def holding_x_once(self) -> Fit:
        """This fit without a reference to the given x, for a method that shuffles its rows.

        The model of such a method has its own copy of x, which is most of a large fit's memory. A
        second copy is needed only if the model lacks some rows, because copies were merged.
        """
        x = self.given.x.to("meta") if self.copies is None else self.given.x.clone()
        return replace(self, given=replace(self.given, x=x))

    @property
    def x(self) -> Tensor:
        """The fitted scenarios, in no particular order."""
        return self.surfaces[0].fitted().x if self.given.x.is_meta else self.pooled.x

    @cached_property
    @torch.inference_mode(False)
    def samples(self) -> Samples:
        """The samples as they were given. Where only the model holds x, this copies it."""
        if not self.given.x.is_meta:
            return self.given
        return replace(self.given, x=self.x[inverse(self.order)])

    @cached_property
    def pooled(self) -> Samples:
        """The ``given`` samples in one table, with any focused rows after the others."""
        return pooled(self.given)

    @cached_property
    def input_range(self) -> Tensor:
        """Each input's least and greatest fitted value, ``(2, d)``. Every prediction needs it."""
        return torch.stack(self.x.aminmax(dim=0))

    @property
    def clusters(self) -> Tensor | None:
        """The cluster of each row of the surfaces, or None if the rows are independent."""
        return None if self.pooled.clusters is None else self.pooled.clusters[self.order]

    def surface_of(self, head: str | None) -> Surface:
        """The surface of the head that a user names, or for None that of the best plain score."""
        if head is not None and head not in self.choice:
            raise ValueError(f"head must be one of {list(self.choice)}, got {head!r}")
        return self.surfaces[0 if head is None else self.choice[head]]

    def row_weights(self, weights: Tensor | None) -> Tensor | None:
        """The weights of the surfaces' rows, given those of ``pooled``. Copies add up theirs."""
        if weights is None:
            return None if self.copies is None else self.copies.double()
        if self.copies is None:
            return weights[self.order]
        rows = torch.cat([self.pooled.x, self.pooled.mean[:, None]], 1)
        _, original = rows.unique(dim=0, return_inverse=True)
        return group_sums(weights, original)[original[self.order]]

    def gradient_carrier(self) -> Tensor | None:
        """Zeros that carry the gradient of each row's ȳ, since the fit was made without one."""
        y = self.pooled.y
        if not (y.requires_grad and torch.is_grad_enabled()):
            return None
        return ((y - y.detach()).sum(1) / self.pooled.counts)[self.order]


@torch.no_grad()
def is_mean(head: Head, averages: Tensor) -> bool:
    """Whether the head is E[Z]. It is tried on the ``averages``, since it may be a user's own."""
    # The ramp breaks ties. On zeros and ones alone, many heads would equal the mean.
    ramp = torch.linspace(0, 1, len(averages), dtype=averages.dtype, device=averages.device)
    z = averages.lerp(averages.max(), ramp.square_().div_(2))[None, None]
    with suppress(ValueError):  # an average may lie outside the head's domain
        value = apply_head(head, z, None, random=False)
        return bool((value - z.mean()).abs() <= _SAME_MEAN * z.std())
    return False
